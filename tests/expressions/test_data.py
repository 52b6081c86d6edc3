"""Data as users hold it gives the same answer as clean float64, and bad data says where it is bad."""

import datetime
import operator
import subprocess
import sys
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pandas as pd
import pylops
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import adamodel as am
from adamodel.expressions.data import densified

pytestmark = pytest.mark.filterwarnings("ignore:the matrix subclass")

MATRIX = np.array([[3.0, 1.0, 2.0], [1.0, 120.0, 5.0], [4.0, 2.0, 6.0]])
POINT = np.random.default_rng(0).uniform(1, 2, (3, 3))
BINARY = ("add", "sub", "mul", "truediv", "matmul", "eq", "le", "ge", "rshift", "lshift")


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


def labelled(array, dtype=None):
    """With labels that would reorder it, if they were used."""
    if array.ndim == 1:
        return pd.Series(array, index=[2, 0, 1], dtype=dtype)
    return pd.DataFrame(array, index=[2, 0, 1], columns=["c", "matvec", "a"], dtype=dtype)


DTYPES = ("i1", "i4", "i8", "u1", "u8", "f2", "f4", ">f8", "g", "O")
ANY_SHAPE = {
    "list": np.ndarray.tolist,
    "tuple": lambda a: tuple(map(tuple, a)) if a.ndim > 1 else tuple(a),
    **{dtype: lambda a, dtype=dtype: a.astype(dtype) for dtype in DTYPES},
    **{kind.__name__: np.frompyfunc(kind, 1, 1) for kind in (Fraction, Decimal)},
    "read-only": read_only,
    "strided": lambda a: np.repeat(a[::-1], 2, axis=-1)[..., ::2][::-1] if a.ndim > 1 else np.repeat(a, 2)[::2],
    "nothing masked": np.ma.array,
    **{f"pandas {t}": lambda a, t=t: labelled(a, t) for t in ("float64", "uint8", "Int64", "Float32", "object")},
    "pandas sparse": lambda a: labelled(a).astype(pd.SparseDtype(float, 0.0)),
}
FORMATS = [
    f"{name}_{kind}" for name in ("csr", "csc", "coo", "bsr", "dia", "lil", "dok") for kind in ("matrix", "array")
]
MATRICES = ANY_SHAPE | {"np.matrix": np.matrix} | {name: getattr(sp, name) for name in FORMATS}
MATRICES["unsigned sparse"] = lambda a: sp.csc_matrix(a.astype(np.uint8))
OPERATORS = {"LinearOperator": aslinearoperator, "PyLops": pylops.MatrixMult}


def each(holders):
    return pytest.mark.parametrize("hold", holders.values(), ids=holders)


def outcome(built):
    if isinstance(built, am.Constraint):
        return np.concatenate([densified(arg.value).ravel() for arg in built.args])
    assert isinstance(built, am.Expression)
    return densified(built.value)


def check_operators(data, clean, x, names=BINARY):
    for function in (getattr(operator, name) for name in names):
        assert_allclose(outcome(function(x, data)), outcome(function(x, clean)), err_msg=function.__name__)
        assert_allclose(outcome(function(data, x)), outcome(function(clean, x)), err_msg=function.__name__)


@each(MATRICES)
def test_a_matrix_on_either_side_of_every_operator(hold):
    check_operators(hold(MATRIX), MATRIX, am.Variable((3, 3), value=POINT))
    check_operators(hold(MATRIX), MATRIX, am.Variable(3, value=POINT[0]), ["matmul", "sub"])
    check_operators(hold(MATRIX), MATRIX, am.Variable(value=1.5), ["mul", "le"])


@each(OPERATORS)
def test_an_operator_on_either_side_and_its_own_spellings_of_the_product(hold):
    data, x = hold(MATRIX), am.Variable(3, value=POINT[0])
    check_operators(data, MATRIX, am.Variable((3, 3), value=POINT), [name for name in BINARY if name != "mul"])
    for product in (data * x, data.dot(x), (data * am.Parameter(value=1.0)) @ x, am.Constant(data.T).T @ x):
        assert_allclose(product.value, MATRIX @ POINT[0])


@each(ANY_SHAPE | {"sparse vector": sp.coo_array})
def test_a_vector_on_either_side_of_every_operator(hold):
    check_operators(hold(MATRIX[1]), MATRIX[1], am.Variable(3, value=POINT[0]), BINARY[:-2])


@pytest.mark.parametrize(
    "number", [True, np.True_, np.uint8(200), np.float32(0.5), np.array(3), Fraction(1, 4), 10**30]
)
def test_a_number_on_either_side_of_every_operator(number):
    check_operators(number, float(number), am.Variable((3, 3), value=POINT), [n for n in BINARY if n != "matmul"])


@each(MATRICES | OPERATORS)
def test_arguments_bounds_and_values(hold):
    data, X = hold(MATRIX), am.Variable((3, 3), value=POINT)
    assert_allclose(am.maximum(X, data).value, np.maximum(POINT, MATRIX))
    assert_allclose(am.multiply(data, X).value, POINT * MATRIX)
    assert_allclose(am.hstack([data, X]).value, np.hstack([MATRIX, POINT]))
    assert_allclose((am.Parameter((3, 3), value=data) @ X).value, MATRIX @ POINT)
    assert_array_equal(am.Variable((3, 3), value=data).value, MATRIX)
    bounded, x = am.Variable((3, 3), bounds=[data, None]), am.Variable(3)
    am.Minimize(am.sum(bounded) + am.sum_squares(data @ x - MATRIX @ POINT[0])).solve(tol=1e-9)
    assert_allclose(bounded.value, MATRIX)
    assert_allclose(x.value, POINT[0], atol=1e-3)


def test_booleans_and_unsigned_integers_do_not_wrap_around():
    x = am.Variable(2, value=[1.0, 2.0])
    assert_array_equal((x - np.array([True, False])).value, [0, 2])
    assert_array_equal((x - pd.Series([True, False], dtype="boolean")).value, [0, 2])
    assert_array_equal((-am.Constant(np.array([1, 255], dtype=np.uint8))).value, [-1, -255])
    repeated = sp.coo_array((np.array([200, 200], dtype=np.uint8), ([0, 0], [1, 1])), shape=(1, 2))
    assert (repeated @ x).value == 800 and repeated.nnz == 2


@pytest.mark.parametrize(
    "key",
    [
        [2, 0],
        range(2, -1, -2),
        np.array([2, 0], dtype=np.uint8),
        np.array([2, 0], dtype=object),
        np.ma.array([2, 0]),
        pd.Index([2, 0]),
        pd.Series([2, 0], index=[1, 0], dtype="Int64"),
    ],
)
def test_positions_as_an_index(key):
    X = am.Variable((3, 3), value=POINT)
    assert_array_equal(X[key].value, POINT[[2, 0]])
    assert_array_equal(X[1, key].value, POINT[1, [2, 0]])


@pytest.mark.parametrize("hold", [np.matrix, sp.csr_matrix, labelled, lambda a: labelled(a, "boolean")])
def test_a_mask_as_an_index(hold):
    assert_array_equal(am.Variable((3, 3), value=POINT)[hold(MATRIX > 3)].value, POINT[MATRIX > 3])


def test_an_index_with_a_missing_value_is_refused():
    for key in (pd.Series([0, None], dtype="Int64"), np.ma.array([0, 1], mask=[0, 1])):
        with pytest.raises(ValueError, match=r"The index has a .*(position 1|index \(1,\))"):
            am.Variable(3)[key]


def test_clean_data_is_held_by_reference(tmp_path):
    big = np.random.default_rng(0).standard_normal((300, 200))
    np.save(tmp_path / "big.npy", big)
    mapped, frame, csr = np.load(tmp_path / "big.npy", mmap_mode="r"), pd.DataFrame(big), sp.csr_matrix(big)
    for data in (big, big.T, big[::2], big[:, :150], read_only(big), np.asmatrix(big), mapped, frame):
        assert np.shares_memory(am.Constant(data).value, np.asarray(data))
    assert np.shares_memory(am.Constant(csr).value.data, csr.data)
    x = am.Variable(200)
    am.Minimize(am.sum_squares(mapped @ x - big.sum(axis=1))).solve()
    assert_allclose(x.value, 1, atol=1e-3)


def test_a_big_matrix_that_blas_cannot_follow_is_copied_once():
    big = np.random.default_rng(0).standard_normal((300, 200))
    for view in (big[:, ::2], big[::-1], big.T[::2]):
        held = am.Constant(view).value
        assert held.flags.forc and np.array_equal(held, view)


def test_pylops_takes_an_image_as_it_takes_an_array():
    image = np.random.default_rng(0).standard_normal((4, 5))
    for data in (pylops.FirstDerivative((4, 5), axis=1), pylops.Gradient((4, 5))):
        assert_allclose((data @ am.Variable((4, 5), value=image)).value, data @ image)
        assert_allclose((data @ am.Variable(20, value=image.ravel())).value, data @ image.ravel())


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ([1.0, "2"], r"the text '2' at index \(1,\)"),
        (np.array(["1", "2"]), r"the text '1' at index \(0,\)"),
        ("1.5", "is the text '1.5'"),
        (None, r"is a missing value \(None\)"),
        ([[1, 2], [None, 4]], r"missing value \(None\) at index \(1, 0\)"),
        ([1.0, np.nan], r"NaN at index \(1,\)"),
        (float("nan"), "NaN"),
        (sp.csc_array([[0, np.nan]]), r"NaN at index \(0, 1\)"),
        (np.ma.array([1, 2], mask=[0, 1]), r"masked value at index \(1,\)"),
        ([np.ones(2), np.ma.array([1, 2], mask=[1, 0])], r"masked value at index \(1, 0\)"),
        ([[1, 2], [3]], r"ragged: item \[1\] has shape \(1,\)"),
        ([[[1], [2]], [[3], [4, 5]]], r"ragged: item \[1\]\[1\]"),
        (np.array(["2020-01-01"], dtype="M8[ns]"), "date or time"),
        (np.array([1, 2], dtype="m8[ns]"), "date or time"),
        ([1, datetime.date(2020, 1, 1)], r"date or time \(2020-01-01\) at index \(1,\)"),
        (np.zeros(2, dtype=[("a", float)]), "named fields"),
        ({1, 2}, "type set"),
        (10**400, "too big"),
        (pd.DataFrame({"age": [1, 2], "zip": ["10", "20"]}), "column 'zip', has the text '10'"),
        (pd.DataFrame({"age": [1, 2], "town": pd.Categorical(["a", "b"])}), "column 'town', has the text 'a'"),
        (pd.DataFrame({"age": [1, 2], "day": pd.date_range("2020", periods=2)}), "column 'day', has a date"),
        (pd.DataFrame({"age": [1, 2], "pay": [1, np.nan]}, index=["p", "q"]), r"column 'pay'.* 1 \(row q\)"),
        (pd.DataFrame({"age": pd.array([1, None]), "pay": [1, 2]}), "column 'age'.* missing value at position 1"),
        (pd.Series([1, None], dtype="Int64", name="pay"), "column 'pay'.* position 1"),
    ],
    ids=lambda item: type(item).__name__,
)
def test_bad_data_says_where(data, message):
    for use in (am.Constant, lambda data: am.Variable() - data, lambda data: am.maximum(am.Variable(), data)):
        with pytest.raises(ValueError, match=message):
            use(data)


def test_only_a_bound_may_be_infinite():
    x, spoiled = am.Variable(2), np.array([[1.0, np.inf], [0.0, 1.0]])
    for product in (lambda: spoiled @ x, lambda: x @ spoiled, lambda: sp.csr_array(spoiled) @ x):
        with pytest.raises(ValueError, match=r"infinite entry at index \(0, 1\)"):
            product()
    assert am.Problem(am.Minimize(am.sum_squares(x - 2)), [x <= spoiled[0]]).solve() == pytest.approx(1)
    assert am.Constant([1e300, 1e300]).finite


def test_a_huge_operator_is_never_written_out():
    huge = LinearOperator((10**5, 10**5), matvec=np.copy, rmatvec=np.copy, dtype=float)
    with pytest.raises(ValueError, match="can only multiply"):
        _ = (huge + am.Variable(value=1.0)).value


def test_a_dask_array_is_never_gathered_in_silence():
    import dask.array

    with pytest.raises(ValueError, match="compute"):
        _ = am.log_det(dask.array.eye(3)).value
    with pytest.raises(ValueError, match="compute"):
        am.Parameter(3, value=dask.array.ones(3))


def test_other_operands_of_the_wrapped_classes_behave_as_before():
    frame, ones = pd.DataFrame(MATRIX), np.ones(3)
    for product in (
        frame @ ones,
        frame.dot(other=ones),
        aslinearoperator(MATRIX) * ones,
        pylops.MatrixMult(MATRIX) @ ones,
    ):
        assert_array_equal(product, MATRIX @ ones)
    assert (np.ma.array([1, 2], mask=[0, 1]) + 1).tolist() == [2, None]


@pytest.mark.parametrize("order", ["{ours}; {theirs}", "{theirs}; {ours}"])
def test_the_order_of_imports_does_not_matter(order):
    imports = order.format(ours="import adamodel as am; x = am.Variable(1)", theirs="import pandas, pylops")
    check = "for data in pandas.DataFrame([[2.0]]), pylops.Identity(1): assert isinstance(data @ x, am.Expression)"
    subprocess.run([sys.executable, "-c", f"{imports}\n{check}"], check=True)
