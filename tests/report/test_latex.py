"""Expressions, constraints and problems as LaTeX."""

import re

import numpy as np
import pytest
from test_atoms import SAMPLES

import adamodel as am
from adamodel.expressions.operation import Operation
from adamodel.report.latex import constraint_latex, expression_latex, one_legend, typeset

x, y, s = am.Variable(5, "x"), am.Variable(5, "y"), am.Variable(name="s")
M, A = am.Variable((5, 5), "M"), am.Constant(np.eye(5), "A")


def compact(item):
    return re.sub(r"\\left|\\right|\\mathopen\{\}|\\,| ", "", typeset(item))


def assert_well_formed(latex):
    assert latex[0] == latex[-1] == "$"
    bare = re.sub(r"\\[\\{}$%#&_]", "", latex[1:-1])
    assert not set(bare) & set("$%#<>\0\n")
    depths = np.cumsum([(c == "{") - (c == "}") for c in bare])
    assert depths.min() >= 0 and depths[-1] == 0
    assert bare.count(r"\left") == bare.count(r"\right")


@pytest.mark.parametrize(
    ("item", "expected"),
    [
        (am.sum_squares(A @ x - y) + 0.1 * am.norm1(x), r"\|Ax-y\|_2^2+0.1\|x\|_1"),
        (x - (y - x), "x-(y-x)"),
        (x + -y, "x-y"),
        (-(x + y), "-(x+y)"),
        (2 * (3 * s), r"2\cdot3s"),
        (s * -2, "s(-2)"),
        (1e-5 * s, "10^{-5}s"),
        ((s + 1) / 2, r"\dfrac{s+1}{2}"),
        (am.square(s + 1), "(s+1)^{2}"),
        (am.square(am.square(s)), "(s^{2})^{2}"),
        (am.square(-s), "(-s)^{2}"),
        (am.sum(x + y), r"\sum(x+y)"),
        (am.sum(x) * 2, r"(\sumx)\cdot2"),
        (A @ am.multiply(x, y), r"A(x\odoty)"),
        (y @ A @ x, r"y^\topAx"),
        (am.quad_form(x - y, A), r"(x-y)^\topA(x-y)"),
        (M[0, 1], "M_{0,1}"),
        (x[1:], "x[1{:}]"),
        (am.norm1(M), r"\|\operatorname{vec}(M)\|_1"),
        (am.norm(M, 1), r"\|M\|_1"),
        (np.ones((7, 5)) @ x, r"\mathsf{data}_{7\times5}x"),
        (x >= 0, r"x\geq0"),
        (x <= y, r"x\leqy"),
        (s == 1, "s=1"),
        (M >> 0, r"M\succeq0"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_notation(item, expected):
    assert compact(item) == expected


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("alpha", r"\alpha"),
        ("x_1", "x_{1}"),
        ("beta2", r"\beta_{2}"),
        ("xnorm", r"\mathrm{xnorm}"),
        ("my_long_name", r"\mathrm{my\_long\_name}"),
        (r"\input{a}", r"\mathrm{{\backslash}input\{a\}}"),
        ("<b>$&", r"\mathrm{{\lt}b{\gt}\$\&}"),
    ],
)
def test_names(name, expected):
    assert expression_latex(am.Variable(name=name)) == f"${expected}$"


@pytest.mark.parametrize("name", ["a}b{", "50% #1", "$x$", "a\\", "\\right)", "two\nlines", "^~", "", "\0"])
def test_odd_names_stay_text(name):
    odd = am.Variable(2, name, nonneg=True)
    assert_well_formed(am.Problem(am.Minimize(am.huber(odd) + odd[0]), [odd <= 1])._repr_latex_())


def test_every_atom_is_typeset():
    for sample in SAMPLES:
        built = sample.build(am)[0]
        if isinstance(built, am.Expression | am.Constraint):
            assert_well_formed((constraint_latex if isinstance(built, am.Constraint) else expression_latex)(built))


@pytest.mark.parametrize(("name", "shown"), [("my_atom", r"\mathrm{my\_atom}(x)"), ("a)$", r"\mathrm{a})\$(x)")])
def test_a_new_atom_needs_no_entry(name, shown):
    class New(Operation):
        function_name = name

    assert compact(New([x], ())) == shown
    assert_well_formed(expression_latex(New([x], ())))


def test_long_deep_and_shared_expressions_are_cut_short():
    deep = shared = s
    for _ in range(3000):
        deep, shared = am.abs(deep) + 1, shared + shared
    for expression in (deep, shared, sum(am.abs(s - i) for i in range(5000)), am.hstack([s] * 5000)):
        latex = expression_latex(expression)
        assert_well_formed(latex)
        assert "dots" in latex and len(latex) < 3000


def test_unnamed_data_gets_distinct_symbols_and_a_legend():
    first, second, b = np.ones((7, 5)), np.zeros((7, 5)), am.Variable(7, "b")
    problem = am.Problem(am.Minimize(np.ones(5) @ x), [first @ x <= np.ones(7), second @ x == b, first @ y >= A[0, 0]])
    latex = re.sub(r"\\,| ", "", problem._repr_latex_())
    assert_well_formed(latex)
    for part in (r"c^\topx", r"Bx\leqd", "Cx=b", "By", r"B\in\mathbb{R}^{7\times5}", r"d\in\mathbb{R}^{7}"):
        assert part in latex
    assert latex.count(r"B\in") == 1
    assert r"C^\top\nu" in re.sub(r"\\,| ", "", problem.dual()._repr_latex_())
    assert "with data" in expression_latex(first @ x) and "with data" in constraint_latex(first @ x <= 1)


def test_several_formulas_share_one_legend():
    first, second = np.ones((7, 5)) @ x, np.zeros((7, 5)) @ x
    with one_legend([first, second]) as legend:
        assert [compact(second), compact(first)] == ["Cx", "Bx"] and legend.text().startswith(r"C \in")
    assert "data" in compact(first)


def test_problem():
    p = am.Variable(5, "p", bounds=[0, 2])
    latex = am.Problem(am.Maximize(am.sum(p)), [p[0] <= i for i in range(100)])._repr_latex_()
    assert_well_formed(latex)
    for part in ("maximize", "subject to", "88 more", r"p \in \mathbb{R}^{5}", r"p \leq 2"):
        assert part in latex
