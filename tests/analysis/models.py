"""A small model around each sample of each atom."""

import os

import numpy as np
import pytest
from test_atoms import SAMPLES

import adamodel as am
from adamodel.atoms.base import Atom
from adamodel.expressions.traversal import postorder


def usable(sample):
    built = sample.build(am)[0]
    roots = built.args if isinstance(built, am.Constraint) else [built]
    # Its two big cones take seconds, and quantum_rel_entr reaches the same code.
    quick = sample.name != "quantum_cond_entr" or os.environ.get("ADAMODEL_ALL_SAMPLES")
    return (
        quick
        and built.is_dcp()
        and built.variables()
        and not any(getattr(root, "holds_complex", False) for root in roots)
    )


USABLE = [sample for sample in SAMPLES if usable(sample)]


def is_curved(sample):
    built = sample.build(am)[0]
    return isinstance(built, am.Constraint) or not built.is_affine()


def each(samples):
    return pytest.mark.parametrize("sample", samples, ids=[f"{sample.name}-" for sample in samples])


def nodes_reached(built):
    """The linear nodes and the atoms without a definition that a sample comes down to."""
    meanings = {}

    def below(node):
        definition = meanings[id(node)] = node.definition() if isinstance(node, Atom) and not node.fixed else None
        return node.args if definition is None else [definition.expression]

    nodes = postorder(built.args if isinstance(built, am.Constraint) else [built], below)
    return [node for node in nodes if not node.fixed and node.args and meanings[id(node)] is None]


def covering(samples, traits):
    """The samples that reach something which none before them did; or all, if ADAMODEL_ALL_SAMPLES is set."""
    seen, chosen = set(), []
    for sample in samples:
        built = sample.build(am)[0]
        found = {(type(node), traits(node)) for node in nodes_reached(built)}
        found |= {type(built)} if isinstance(built, am.Constraint) else set()
        if found - seen or os.environ.get("ADAMODEL_ALL_SAMPLES"):
            chosen.append(sample)
        seen |= found
    return chosen


def oracle_of(node):
    """Its kind, and that of the function of a spectrum."""
    if not isinstance(node, Atom) or not node.has_oracle:
        return None
    return type(oracle := node.oracle()), type(getattr(oracle, "function", None))


EVERY_ORACLE = covering([sample for sample in USABLE if is_curved(sample)], oracle_of)


def model_around(sample, role, centre=lambda value: value):
    """The point nearest to the sample's values, with its atom as a "cost" or in a "bound"; or None."""
    built, variables = sample.build(am)
    distance = sum(am.sum_squares(variable - centre(variable.value)) for variable in variables)
    if isinstance(built, am.Constraint):
        return am.Problem(am.Minimize(distance), [built]) if role == "bound" else None
    convex = built if built.is_convex() else -built
    if role == "cost":
        weights = np.linspace(0.5, 1.5, convex.size).reshape(convex.shape) if convex.size > 1 else 0.7
        return am.Problem(am.Minimize(distance + am.sum(am.multiply(weights, convex))))
    if not np.isfinite(convex.value).all() or "indicator" in sample.name:
        return None
    # A level between the value here and at a point with a smaller one can be met with room to spare.
    here, nearer = np.array(convex.value), am.Problem(am.Minimize(distance + am.sum(convex)))
    nearer.solve()
    level = np.maximum((here + convex.value) / 2, convex.value + 1e-2)
    return am.Problem(am.Minimize(distance), [convex <= level])
