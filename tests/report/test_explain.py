"""What `explain` says about a model."""

import numpy as np
import pytest
from scipy.sparse.linalg import LinearOperator
from test_atoms import SAMPLES

import adamodel as am

rng = np.random.default_rng(0)
D, b = rng.standard_normal((20, 6)), rng.standard_normal(20)


@pytest.fixture
def x():
    return am.Variable(6, "x")


def explain(objective, *constraints, **options):
    return am.Problem(am.Minimize(objective), constraints).explain(**options)


def terms(part):
    return [placement.term for placement in part]


def test_headline_model(x):
    explanation = explain(am.logistic(D @ x) + 0.5 * am.norm1(x) + am.indicator_box(x))
    assert terms(explanation.f) == ["sum(logistic(<20x6 data> @ x))"]
    assert terms(explanation.g) == ["0.5 * norm1(x)", "indicator_box(x, lower=-1, upper=1)"]
    assert explanation.h == [] and explanation.A is None and explanation.method == "adaPGM"
    assert "1/(1 + exp(−u))" in explanation.f[0].operation
    assert "soft-threshold" in str(explanation.g[0]) and "clip" in str(explanation.g[1])
    assert repr(explanation) == str(explanation)
    for part in (*terms(explanation.f + explanation.g), explanation.method, explanation.reason):
        assert part in str(explanation)


def test_linear_program():
    p = am.Variable(6, "p", nonneg=True)
    problem = am.Problem(am.Maximize(D[0] @ p), [D @ p <= 1, D[:2] @ p == 0])
    explanation = problem.explain()
    assert terms(explanation.f) == ["-<6 data> @ p"] and "negated" in str(explanation)
    assert terms(explanation.g) == ["p >= 0"] and "attributes of p" in str(explanation.g[0])
    assert terms(explanation.h) == list(map(str, problem.constraints))
    assert explanation.A.shape == (22, 6)
    assert [(block.shape, block.storage) for block in explanation.A.blocks] == [((20, 6), "dense"), ((2, 6), "dense")]


def test_storage_of_blocks():
    z = am.Variable(5000, "z")
    flip = LinearOperator((5000, 5000), matvec=np.flip, rmatvec=np.flip, dtype=float)
    explanation = explain(am.norm(flip @ z) + am.tv(z))
    assert {block.term: block.storage for block in explanation.A.blocks} == {
        "norm(<5000x5000 operator> @ z)": "matrix-free",
        "tv(z)": "sparse",
    }


def test_rewritten_terms_keep_their_spelling(x):
    weight = am.Parameter(name="weight", nonneg=True, value=2.0)
    problem = am.Problem(am.Minimize(am.norm(x - 1) ** 2 + weight * am.tv(x)))
    explanation = problem.explain()
    assert terms(explanation.g) == ["weight * tv(x)"] and "taut string" in explanation.g[0].operation
    assert "tv(x)  →  norm1(x[1:] - x[:-1])" in str(explanation) and "single atom" in str(explanation)
    assert terms(problem.explain(plain=True).h) == ["weight * tv(x)"]


def test_simplex(x):
    explanation = explain(am.sum_squares(D @ x - b), x >= 0, am.sum(x) == 1)
    assert terms(explanation.g) == ["x >= 0", "sum(x) == 1"] and "hyperplane" in explanation.g[1].operation


def test_nested_atoms_add_variables(x):
    explanation = explain(am.exp(am.norm(D @ x - b)))
    (added,) = explanation.added_variables
    assert "upper bound on norm(" in str(added)
    assert explanation.f[0].stand_ins == (added.name,)
    assert "epigraph" in explanation.h[0].reason and explanation.A.shape == (21, 7)


def test_a_divided_term_is_in_both_places(x):
    explanation = explain(am.norm1(x) + am.indicator_ball(x[4:]))
    in_g, in_h = (next(p for p in part if p.term == "norm1(x)") for part in (explanation.g, explanation.h))
    assert (in_g.entries, in_h.entries) == (4, 2) and "2 of its 6 entries" in in_h.reason


def test_weights_add_up_over_repeated_terms(x):
    penalty = am.norm1(x)
    explanation = explain(penalty + 2 * (penalty + x[0]))
    assert terms(explanation.g) == ["3 * norm1(x)"] and terms(explanation.f) == ["a linear cost on x"]


def test_it_is_a_snapshot(x):
    weight = am.Parameter(nonneg=True, value=1.0)
    problem = am.Problem(am.Minimize(am.sum_squares(D @ x - b) + weight * am.tv(x)))
    explanation = problem.explain()
    before = str(explanation), explanation._repr_html_()
    weight.value = 0.0
    problem.solve(plain=True)
    assert (str(explanation), explanation._repr_html_()) == before
    assert str(problem.explain()) != before[0]


def test_a_large_model_gets_a_summary():
    z = am.Variable(5000, "z")
    explanation = explain(sum(am.square(z[i] - i) + am.abs(z[i] - z[i - 1]) for i in range(5000)))
    assert len(explanation.f) == len(explanation.h) == 5000
    assert "4,999 more like it" in str(explanation)
    assert len(str(explanation)) < 1500 and len(explanation._repr_html_()) < 4000


def test_names_stay_text():
    odd = am.Variable(2, "<i>a</i> & $b$", nonneg=True)
    page = explain(am.norm(D[:, :2] @ odd) + 2 * (am.exp(am.norm(odd)) + odd[0]))._repr_html_()
    assert "<i>" not in page
    assert "<code>the attributes of &lt;i&gt;a&lt;/i&gt; &amp; $b$</code>" in page


def test_every_atom_is_explained_and_the_blocks_fill_A():
    explained = 0
    for sample in SAMPLES:
        built = sample.build(am)[0]
        if not isinstance(built, am.Expression) or built.is_affine() or not built.is_dcp():
            continue
        total = am.sum(built if built.convex else -built)
        for explanation in (explain(total), explain(0, total <= 1)):
            assert explanation.method in str(explanation) and explanation.method in explanation._repr_html_()
            assert bool(explanation.h) == bool(explanation.A)
            if explanation.A:
                assert sum(block.shape[0] for block in explanation.A.blocks) == explanation.A.shape[0]
            explained += 1
    assert explained > 100
