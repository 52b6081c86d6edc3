"""Every linear map against its dense twin, which is built here without it."""

import importlib
import pkgutil

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.linalg import convolution_matrix
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import adamodel.linops
from adamodel.error import SolverError
from adamodel.linops.arrays import as_dense
from adamodel.linops.base import Framed, LinOp, Matrix, Product, Sum, Transpose, settled
from adamodel.linops.rows import Rows
from adamodel.linops.structured import AlongAxis, Convolution, CumulativeSum, External, transposed

RNG = np.random.default_rng(0)


def draw(*shape, density=1.0):
    """Read-only, so that a map that writes to its data or its operand fails."""
    values = RNG.standard_normal(shape) * (RNG.random(shape) < density)
    values.flags.writeable = False
    return values


def framed(core, twin, shape, target, source):
    left, right, full = draw(twin.shape[0]), draw(twin.shape[1]), np.zeros(shape)
    full[np.ix_(np.arange(shape[0])[target], np.arange(shape[1])[source])] = left[:, None] * twin * right
    return Framed(core, shape, target=target, left=left, source=source, right=right), full


def along(core, twin, before, after):
    return AlongAxis(core, before, after), np.kron(np.eye(before), np.kron(twin, np.eye(after)))


SMALL, OTHER, THIN = draw(5, 4), draw(4, 6), draw(9, 7, density=0.3)
BIG, BIG_THIN, KERNEL = draw(2100, 260), draw(900, 400, density=0.4), draw(700)
SHORT = draw(3)

# Maps whose squared products are exact, then those that only estimate them.
EXACT = {
    "dense": (Matrix(SMALL), SMALL),
    "fortran": (transposed(Matrix(SMALL)), SMALL.T),
    "sparse": (Matrix(sp.csr_array(THIN)), THIN),
    "sparse transposed": (transposed(Matrix(sp.csr_array(THIN))), THIN.T),
    "one row": (Matrix(SMALL[:1]), SMALL[:1]),
    "transpose": (Transpose(Matrix(sp.csr_array(THIN))), THIN.T),
    "big dense": (Matrix(BIG), BIG),
    "big sparse": (Matrix(sp.csr_array(BIG_THIN)), BIG_THIN),
    "framed by slices": framed(Matrix(SMALL), SMALL, (9, 8), slice(2, 7), slice(1, 5)),
    "framed by lists": framed(Matrix(SMALL), SMALL, (9, 8), np.array([8, 0, 3, 4, 1]), np.array([5, 2, 7, 0])),
    "framed by both": framed(Matrix(SMALL), SMALL, (5, 8), slice(0, 5), np.array([5, 2, 7, 0])),
    "permuted": framed(Matrix(SMALL), SMALL, (5, 4), np.array([4, 0, 3, 2, 1]), np.array([1, 2, 3, 0])),
    "framed sparse": framed(Matrix(sp.csr_array(THIN)), THIN, (200, 150), slice(40, 49), np.arange(7)[::-1] * 3),
    "framed convolution": framed(Convolution(SHORT, 4), convolution_matrix(SHORT, 4), (9, 8), slice(0, 6), slice(4, 8)),
    "disjoint sum": (
        Sum([Framed(Matrix(SMALL), (14, 7), target=slice(0, 5), source=slice(0, 4)), Matrix(np.eye(14, 9, -5) @ THIN)]),
        np.vstack([np.pad(SMALL, ((0, 0), (0, 3))), THIN]),
    ),
    "along dense": along(Matrix(SMALL), SMALL, 2, 3),
    "along sparse": along(Matrix(sp.csr_array(THIN)), THIN, 1, 2),
    "along convolution": along(Convolution(SHORT, 4), convolution_matrix(SHORT, 4), 3, 1),
    "cumsum": (CumulativeSum((120,), 0), np.tri(120)),
    "cumsum of a cube": (CumulativeSum((2, 4, 3), 1), np.kron(np.eye(2), np.kron(np.tri(4), np.eye(3)))),
    "convolution": (Convolution(SHORT, 6), convolution_matrix(SHORT, 6)),
    "long kernel": (Convolution(KERNEL[:9], 2), convolution_matrix(KERNEL[:9], 2)),
    "convolution by FFT": (Convolution(KERNEL, 800), convolution_matrix(KERNEL, 800)),
}
ESTIMATED = {
    "product": (Product(Matrix(SMALL), Matrix(OTHER)), SMALL @ OTHER),
    "sparse product": (Product(Matrix(sp.csr_array(THIN.T)), Matrix(sp.csr_array(THIN))), THIN.T @ THIN),
    "sum": (Sum([Matrix(SMALL), Matrix(sp.csr_array(THIN[:5, :4]))]), SMALL + THIN[:5, :4]),
    "external": (External(aslinearoperator(THIN), "A"), THIN),
    "external transposed": (transposed(External(aslinearoperator(THIN), "A")), THIN.T),
}
PAIRS = EXACT | ESTIMATED
each = pytest.mark.parametrize(("operator", "twin"), PAIRS.values(), ids=PAIRS)


def assert_twins(operator, twin):
    random = np.random.default_rng(1)
    x, y = random.standard_normal(twin.shape[1]), random.standard_normal(twin.shape[0])
    x.flags.writeable = y.flags.writeable = False
    assert operator.shape == twin.shape
    assert_allclose(operator.forward(x), twin @ x, atol=1e-10)
    assert_allclose(operator.adjoint(y), twin.T @ y, atol=1e-10)
    assert operator.forward(x) @ y == pytest.approx(x @ operator.adjoint(y), abs=1e-9)
    assert np.allclose(as_dense(operator.explicit()), twin, rtol=0, atol=1e-10)


def descendants(kind):
    return {found for child in kind.__subclasses__() for found in {child} | descendants(child)}


def test_every_map_has_a_twin():
    for module in pkgutil.walk_packages(adamodel.linops.__path__, "adamodel.linops."):
        importlib.import_module(module.name)
    ours = {kind for kind in descendants(LinOp) if kind.__module__.startswith("adamodel.linops")}
    assert ours == {type(operator) for operator, _ in PAIRS.values()}


@each
def test_products_and_matrix(operator, twin):
    assert_twins(operator, twin)
    assert_twins(settled(operator), twin)
    assert operator.cost > 0 and operator.entries >= np.count_nonzero(twin)


@each
def test_rows_and_columns(operator, twin):
    random = np.random.default_rng(2)
    for axis, length in enumerate(twin.shape):
        shuffled = random.permutation(length)[: length // 2 + 1]
        for index in (slice(0, length), slice(length // 3, length - 1), shuffled, np.sort(shuffled), shuffled[:0]):
            part, expected = (operator.columns(index), twin[:, index]) if axis else (operator.rows(index), twin[index])
            assert_twins(part, expected)


@each
def test_scaling(operator, twin):
    random = np.random.default_rng(3)
    left, right = (random.uniform(0.5, 2.0, length) for length in twin.shape)
    assert_twins(operator.scaled(left, None), left[:, None] * twin)
    assert_twins(operator.scaled(None, right).scaled(left, right), left[:, None] * twin * right**2)
    assert_twins(operator, twin)


@each
def test_gram_and_norm(operator, twin):
    height = len(twin)
    for weights in (np.full(height, 2.0), np.zeros(height), np.maximum(np.cos(np.arange(height)), 0.0)):
        assert_allclose(operator.gram(weights), twin.T @ (weights[:, None] * twin), atol=1e-8)
    assert operator.norm() == pytest.approx(np.sqrt(np.linalg.eigvalsh(twin.T @ twin)[-1]), rel=1e-4)


@pytest.mark.parametrize("name", PAIRS)
def test_squared_products(name):
    operator, twin = PAIRS[name]
    for spread in (0.0, 1.0):
        x, y = (1 + spread * np.sin(np.arange(length)) ** 2 for length in twin.shape[::-1])
        for ours, exact in ((operator.squared_forward(x), twin**2 @ x), (operator.squared_adjoint(y), y @ twin**2)):
            assert ours.shape == exact.shape
            if name in EXACT:
                assert_allclose(ours, exact, atol=1e-9)
            else:
                assert ours.min() >= 0 and 0.1 < ours.sum() / exact.sum() < 10


@pytest.mark.parametrize("width", [1, 3, 20])
def test_light_rows(width):
    random = np.random.default_rng(4)
    rows, inner = (Rows(random.integers(0, 6, (6, width)), random.standard_normal((6, width))) for _ in range(2))
    twin, inner_twin = ((np.eye(6)[r.columns] * r.values[:, :, None]).sum(axis=1) for r in (rows, inner))
    x, unit = random.standard_normal(6), Rows.picking(np.arange(6))
    assert_allclose(rows.forward(x), twin @ x)
    assert_allclose(rows.adjoint(x, 6), x @ twin)
    assert_allclose(rows.sparse(6).toarray(), twin)
    assert_allclose(rows.tidied().dense(6), twin)
    assert_allclose(rows.after(inner).dense(6), twin @ inner_twin)
    assert_allclose(Rows.adding([rows, inner]).dense(6), twin + inner_twin)
    assert_allclose(Rows.stacking([rows, unit]).dense(6), np.vstack([twin, np.eye(6)]))
    assert (rows.single_entries() is None) == (width > 1)


def test_a_faulty_operator_is_named():
    def external(matvec, rmatvec):
        return External(LinearOperator((5, 4), matvec, rmatvec, dtype=float), "A")

    external(SMALL.dot, SMALL.T.dot).check_adjoint()
    with pytest.raises(ValueError, match="not the adjoint"):
        external(SMALL.dot, (1.001 * SMALL).T.dot).check_adjoint()
    with pytest.raises(ValueError, match="no adjoint"):
        external(SMALL.dot, None).check_adjoint()
    with pytest.raises(SolverError, match="NaN"):
        external(lambda x: np.full(5, np.nan), SMALL.T.dot).forward(np.ones(4))
