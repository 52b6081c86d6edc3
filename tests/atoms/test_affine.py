"""Random affine expressions: the value is NumPy's, and so is that of the assembled linear map."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.sparse.linalg import aslinearoperator

import adamodel as am
from adamodel.expressions.arithmetic import Add
from adamodel.expressions.data import densified
from adamodel.expressions.traversal import evaluate, postorder
from adamodel.linops.arrays import as_dense
from adamodel.linops.assembly import assemble
from adamodel.linops.forms import Affine, Linear
from adamodel.linops.rows import Rows

LARGEST = 40_000


def assembled(expression, random):
    """The expression as (map, offset), and the unknowns at the variables' values, in a random order."""
    nodes = postorder([expression])
    forms, unknowns = evaluate([node for node in nodes if node.fixed], {}), np.zeros(0)
    for node in nodes:
        if isinstance(node, am.Variable):
            count, layout = node.layout()
            forms[id(node)] = Affine(Linear(node.size, Rows(layout.columns + len(unknowns), layout.values)))
            unknowns = np.append(unknowns, layout.adjoint(np.ravel(node.value), count))
        elif isinstance(node, Add) and not node.fixed:
            summands = node.summands()
            forms[id(node)] = node.linearize_summands(summands, [forms[id(term)] for _, term in summands])
        elif not node.fixed:
            forms[id(node)] = node.linearize(*(forms[id(arg)] for arg in node.args))
        assert node.fixed or forms[id(node)].size == node.size
    form, count = forms[id(expression)], len(unknowns)
    renumbered = random.permutation(count) if random.random() < 0.5 else np.arange(count)
    return assemble([form.linear], renumbered, count), form.full_offset(), unknowns[np.argsort(renumbered)]


def check(expression, expected, random):
    slack = 1e-10 * (1 + np.abs(expected).max(initial=0.0))
    assert expression.shape == np.shape(expected), expression
    assert_allclose(densified(expression.value), expected, atol=slack, err_msg=str(expression))
    operator, offset, x = assembled(expression, random)
    assert_allclose(operator.forward(x) + offset, np.ravel(expected), atol=slack, err_msg=str(expression))
    y = random.standard_normal(expression.size)
    assert operator.forward(x) @ y == pytest.approx(x @ operator.adjoint(y), abs=slack * (1 + expression.size))
    if operator.entries < 200_000:
        assert_allclose(operator.explicit() @ x, operator.forward(x), atol=slack)


class Trees:
    """Each `grow_` method maps an expression and its value to a larger pair, or to None if the shape does not fit."""

    def __init__(self, seed, lengths, dimensions):
        self.random, self.lengths, self.dimensions = np.random.default_rng(seed), lengths, dimensions
        self.steps = [getattr(self, name) for name in dir(self) if name.startswith("grow_")] + [self.grow_product] * 3

    def pick(self, options):
        return options[self.random.integers(len(options))]

    def array(self, shape):
        values = np.array(self.random.standard_normal(shape) * (self.random.random(shape) < 0.7))
        values.flags.writeable = False
        return values

    def data(self, shape, kinds=(np.asarray, sp.csr_array, sp.csc_matrix)):
        values = self.array(shape)
        data = self.pick(kinds)(values) if len(shape) == 2 and values.size else values
        return am.Parameter(shape, value=data) if self.random.random() < 0.2 else am.Constant(data), values

    def variable(self, shape):
        values = self.array(shape)
        if len(shape) == 2 and shape[0] == shape[1] and self.random.random() < 0.4:
            return am.Variable(shape, value=values + values.T, symmetric=True), values + values.T
        return am.Variable(shape, value=values), values

    def tree(self, depth):
        pair = self.variable(tuple(self.pick(self.lengths) for _ in range(self.pick(self.dimensions))))
        while depth:
            grown = self.pick(self.steps)(*pair)
            if grown is not None and grown[0].size <= LARGEST:
                pair, depth = (grown[0], np.asarray(grown[1])), depth - 1
        return pair

    def axis(self, e):
        return int(self.random.integers(-e.ndim, e.ndim))

    def grow_product(self, e, v):
        if not e.ndim:
            return None
        kinds, length = (np.asarray, sp.csr_array, aslinearoperator), self.pick(self.lengths)
        batch = (2,) if e.ndim < 3 and e.size * length < 500 and self.random.random() < 0.2 else ()
        if self.random.random() < 0.5:
            data, values = self.data(self.pick([(e.shape[-1],), *[(*batch, e.shape[-1], length)] * 3]), kinds)
            return e @ data, v @ values
        inner = e.shape[-2:][0]
        data, values = self.data(self.pick([(inner,), *[(*batch, length, inner)] * 3]), kinds)
        return data @ e, values @ v

    def grow_sum(self, e, v):
        shape = self.pick([e.shape, e.shape, (), e.shape[-1:], tuple(self.pick([1, n]) for n in e.shape)])
        other, values = self.pick([self.variable, self.data])(shape)
        return self.pick([(e + other, v + values), (other - e, values - v), (e - (other - 2 * e), 3 * v - values)])

    def grow_scaled(self, e, v):
        factor, values = self.data(self.pick([e.shape, (), e.shape[-1:]]))
        return self.pick([(am.multiply(factor, e), values * v), (e / (1 + values**2), v / (1 + values**2)), (-e, -v)])

    def grow_indexed(self, e, v):
        if not e.size or not e.ndim:
            return e[None], v[None]
        listed = self.random.integers(0, e.shape[0], 3)
        key = self.pick([-1, listed, slice(None, None, -2), (..., slice(1, None)), self.array(e.shape) > 0])
        return e[key], v[key]

    def grow_reduced(self, e, v):
        axis, keepdims = self.pick([None, self.axis(e)]) if e.ndim else None, self.pick([False, True])
        name = self.pick(["sum", "mean"]) if e.size else "sum"
        return getattr(am, name)(e, axis, keepdims), getattr(np, name)(v, axis, keepdims=keepdims)

    def grow_reshaped(self, e, v):
        order = self.pick("CF")
        return self.pick(
            [
                (am.reshape(e, e.shape[::-1], order), v.reshape(e.shape[::-1], order=order)),
                (am.flatten(e, order), v.ravel(order)),
                (am.squeeze(e), v.squeeze()),
                (e.T, v.T),
                (am.broadcast_to(e, (2, *e.shape)), np.broadcast_to(v, (2, *e.shape))),
            ]
        )

    def grow_moved(self, e, v):
        if not e.ndim:
            return None
        name, axes = self.pick(["swapaxes", "moveaxis"]), (self.axis(e), self.axis(e))
        return getattr(am, name)(e, *axes), getattr(np, name)(v, *axes)

    def grow_joined(self, e, v):
        other, values = self.pick([self.variable, self.data])(e.shape)
        name = self.pick(["hstack", "vstack", "stack", "concatenate"] if e.ndim else ["hstack", "vstack"])
        options = {} if name in ("hstack", "vstack") else {"axis": self.axis(e)}
        return getattr(am, name)([e, other, -e], **options), getattr(np, name)([v, values, -v], **options)

    def grow_differences(self, e, v):
        axis, order = self.axis(e) if e.ndim else 0, self.pick([1, 2, 3])
        return (am.diff(e, order, axis), np.diff(v, order, axis)) if e.ndim and e.shape[axis] > order else None

    def grow_running_sum(self, e, v):
        axis = self.pick([None, self.axis(e)]) if e.ndim else None
        return am.cumsum(e, axis), np.cumsum(v, axis)

    def grow_from_vector(self, e, v):
        if e.ndim != 1 or not 0 < e.size < 400:
            return None
        (data, values), k = self.data((self.pick(self.lengths) + 1,)), self.pick([-1, 0, 2])
        return self.pick(
            [
                (am.convolve(data, e), np.convolve(values, v)),
                (am.convolve(e, data), np.convolve(values, v)),
                (am.outer(e, data), np.outer(v, values)),
                (am.outer(data, e), np.outer(values, v)),
                (am.diag(e, k), np.diag(v, k)),
            ]
        )

    def grow_from_matrix(self, e, v):
        if e.ndim != 2:
            return None
        (small, entries), (like, values) = self.data((2, 3)), self.data(e.shape)
        options = [
            (am.kron(small, e), np.kron(entries, v)),
            (am.kron(e, small), np.kron(v, entries)),
            (am.vdot(like, e), np.vdot(values, v)),
            (am.trace(like.T @ e), np.vdot(values, v)),
            (am.trace(e @ like.T), np.vdot(values, v)),
            (am.bmat([[e, like], [like, e]]), np.block([[v, values], [values, v]])),
        ]
        if e.shape[0] == e.shape[1] > 1:
            above = v[np.triu_indices(len(v), 1)][:, None]
            options += [(am.trace(e), np.trace(v)), (am.diag(e, -1), np.diag(v, -1)), (am.upper_tri(e), above)]
        return self.pick(options)


@pytest.mark.parametrize(
    ("lengths", "dimensions", "count"),
    [((1, 2, 3, 5), (0, 1, 2, 2, 3), 500), ((0, 1, 3), (1, 2, 3), 300), ((3, 40, 130, 250), (1, 1, 1, 2), 200)],
    ids=["small", "empty", "big"],
)
def test_random_trees(lengths, dimensions, count):
    for seed in range(count):
        trees = Trees(seed, lengths, dimensions)
        check(*trees.tree(1 + seed % 6), trees.random)


def test_the_trace_of_a_product_has_one_entry_for_each_of_the_data():
    trees = Trees(0, (), ())
    x, data = am.Variable((300, 300), value=trees.array((300, 300))), trees.array((300, 300))
    for factor in (data, sp.csr_array(data), aslinearoperator(data)):
        check(am.trace(am.Constant(factor) @ x), np.trace(data @ x.value), trees.random)
        assert assembled(am.trace(am.Constant(factor) @ x), trees.random)[0].entries <= x.size


def test_structured_maps_are_not_multiplied_out():
    random = np.random.default_rng(0)
    x, kernel = am.Variable(50_000, value=random.standard_normal(50_000)), random.standard_normal(2000)
    for expression in (am.cumsum(x), am.convolve(kernel, x), am.diff(x, 2)):
        assert assembled(expression, random)[0].cost < 1000 * x.size
    block = am.Variable((4, 4), value=np.ones((4, 4)))
    operator = assembled(am.kron(sp.eye_array(100), block), random)[0]
    assert operator.entries == np.count_nonzero(as_dense(operator.explicit())) == 1600


X, V = am.Variable((4, 4), name="X"), am.Variable(3, name="v")


@pytest.mark.parametrize(
    "text",
    [
        "diff(X, k=2, axis=1)",
        "cumsum(v)",
        "diag(v, k=-1)",
        "trace(X @ X.T)",
        "bmat([[X, X], [X, X]])",
        "convolve([1, 2], v)",
        "outer(v, [1, 2])",
        "vdot(v, [1, 2, 3])",
        "vec_to_upper_tri(v, strict=True)",
        "swapaxes(X, 0, 1)",
        "partial_trace(X, (2, 2), axis=1)",
    ],
)
def test_prints_as_written(text):
    assert str(eval(text, vars(am) | {"X": X, "v": V})) == text


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: am.diff(V, 3), "k < 3"),
        (lambda: am.cumsum(V, axis=1), "out of range"),
        (lambda: am.diag(X[:2]), "square"),
        (lambda: am.diag(X, 4), "no diagonal"),
        (lambda: am.trace(V), "square"),
        (lambda: am.kron(V, X), "two matrices"),
        (lambda: am.outer(X, V), "two vectors"),
        (lambda: am.convolve([], V), "with entries"),
        (lambda: am.vdot(X, V), "one size"),
        (lambda: am.vec_to_upper_tri(V[:2]), "entries"),
        (lambda: am.squeeze(X, 0), "squeeze cannot take"),
        (lambda: am.broadcast_to(V, (2, 4)), "Cannot broadcast"),
        (lambda: am.partial_trace(X, (2, 3)), "product of dims"),
        (lambda: am.bmat([[X, V]]), "do not fit"),
    ],
)
def test_bad_shapes_are_explained(build, message):
    with pytest.raises(ValueError, match=message):
        build()
