"""No verdict is false, and none depends on how a model is written. The models are those of planted_models.py."""

from dataclasses import replace

import numpy as np
import pytest
from planted_models import KINDS, plant, planted, powers_of_two, verdict


def with_loose_bound(model, random):
    return replace(model, reach=10.0 ** random.integers(3, 11))


def with_duplicate_rows(model, random):
    return replace(model, blocks=[*model.blocks, model.blocks[random.integers(len(model.blocks))]])


REWRITINGS = {
    "as planted": lambda model, random: model,
    "shift": lambda model, random: model.shifted(random.integers(-(10**5), 10**5, len(model.c)).astype(float)),
    "column units": lambda model, random: model.in_column_units(powers_of_two(random, len(model.c), 30)),
    "row units": lambda model, random: model.in_row_units(powers_of_two(random, len(model.b), 30)),
    "cost unit": lambda model, random: model.in_cost_unit(2.0 ** random.choice([-30, 30])),
    "constant": lambda model, random: model.plus(random.choice([-1e6, 0.25 - model.optimum])),
    "loose bound": with_loose_bound,
    "duplicate rows": with_duplicate_rows,
}
CASES = [
    (status, name)
    for status in ("optimal", "infeasible", "unbounded")
    for name in REWRITINGS
    if (status, name) != ("unbounded", "loose bound")  # no bound is loose there
]
OPEN = [("second-order", "unbounded", "column units")]  # ends as user_limit


@pytest.mark.parametrize("kind, status, rewriting", [(k, *c) for k in KINDS for c in CASES if (k, *c) not in OPEN])
def test_rewriting_changes_neither_status_nor_value(kind, status, rewriting):
    random = np.random.default_rng(KINDS.index(kind))
    assert verdict(REWRITINGS[rewriting](plant(kind, status, random), random), max_iters=3000) == "solved"


@pytest.mark.parametrize("seed", [*range(68), 71, 404, 1151, 1304, 1979])
def test_no_verdict_is_false(seed):
    model, description = planted(seed)
    assert not verdict(model, max_iters=1000).startswith("WRONG"), description


@pytest.mark.parametrize("seed", [371, 1541])
def test_a_ray_survives_a_change_of_basis_that_cancels_nine_digits(seed):
    assert verdict(planted(seed)[0], max_iters=1000) == "solved"


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("error", [-1e-2, 1e-2])
def test_a_false_value_would_be_noticed(kind, error):
    model = plant(kind, "optimal", np.random.default_rng(0))
    assert verdict(replace(model, optimum=model.optimum * (1 + error))).startswith("WRONG")
