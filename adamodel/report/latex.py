"""LaTeX for expressions, constraints and problems. What is too long or too deep to read is cut short with dots."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from adamodel.expressions.arithmetic import Add, Divide, Multiply, Negate
from adamodel.expressions.base import Expression
from adamodel.expressions.constraints import Constraint, Equality, Inequality
from adamodel.expressions.leaves import Constant, Leaf, Variable, of_type
from adamodel.expressions.products import MatMul
from adamodel.expressions.shaping import Indexed, Reshaped, Transposed
from adamodel.report.symbols import data_symbols, is_written_out

DEEPEST, MOST_NODES = 12, 120  # the first also bounds the depth of the calls, whatever the expression
MOST_ITEMS, MOST_CONSTRAINTS, LONGEST_NAME = 7, 12, 60

# How tightly a piece binds. A SIGNED one starts with a minus; an OPEN one, such as a Σ, would swallow what follows.
SUM, SIGNED, OPEN, PRODUCT, SCRIPTED, CLOSED = range(6)


class Piece(NamedTuple):
    text: str
    level: int = CLOSED

    def at(self, level: int) -> str:
        return self.text if self.level >= level else rf"\left({self.text}\right)"


DOTS = Piece(r"\cdots")
_shared: ContextVar[_Legend | None] = ContextVar("legend", default=None)

# Math-mode spellings, since MathJax, KaTeX and LaTeX disagree on what may be escaped inside \text.
_ESCAPES = {character: "\\" + character for character in "#$%&_{} "} | {
    "\\": r"{\backslash}",
    "<": r"{\lt}",
    ">": r"{\gt}",
    "^": r"{\wedge}",
    "~": r"{\sim}",
    "-": r"\text{-}",
    "'": r"\text{'}",
}

# Calls that have a notation of their own, by their plain text. In both columns # stands for the argument.
_NOTATIONS = {
    "abs(#)": Piece(r"\left|#\right|"),
    "sqrt(#)": Piece(r"\sqrt{#}", SCRIPTED),
    "norm(#)": Piece(r"\left\|#\right\|_2", SCRIPTED),
    "norm2(#)": Piece(r"\left\|#\right\|_2", SCRIPTED),
    "norm1(#)": Piece(r"\left\|#\right\|_1", SCRIPTED),
    "norm(#, 1)": Piece(r"\left\|#\right\|_1", SCRIPTED),
    "norm_inf(#)": Piece(r"\left\|#\right\|_\infty", SCRIPTED),
    "norm(#, inf)": Piece(r"\left\|#\right\|_\infty", SCRIPTED),
    "norm(#, 'inf')": Piece(r"\left\|#\right\|_\infty", SCRIPTED),
    "norm(#, 'fro')": Piece(r"\left\|#\right\|_F", SCRIPTED),
    "norm(#, 'nuc')": Piece(r"\left\|#\right\|_*", SCRIPTED),
    "normNuc(#)": Piece(r"\left\|#\right\|_*", SCRIPTED),
    "sum_squares(#)": Piece(r"\left\|#\right\|_2^2", SCRIPTED),
    "pos(#)": Piece(r"\left(#\right)_+", SCRIPTED),
}
# On a matrix those would read as induced norms, but these atoms go by entries.
_ON_MATRICES = {
    "norm1(#)": Piece(r"\left\|\operatorname{vec}\left(#\right)\right\|_1", SCRIPTED),
    "norm_inf(#)": Piece(r"\left\|\operatorname{vec}\left(#\right)\right\|_\infty", SCRIPTED),
    "sum_squares(#)": Piece(r"\left\|#\right\|_F^2", SCRIPTED),
}
_SIGNS = {"nonneg": r"\geq", "pos": r"\gt", "nonpos": r"\leq", "neg": r"\lt"}
_NUMBER = r"\d+(?:\.\d+)?(?:e[-+]\d+)?"
_TOKEN = re.compile(rf"\0(\d+)\0|({_NUMBER})|([^\W\d]\w*)|(.)", re.DOTALL)
_PUNCTUATION = {
    "(": r"\left(",
    ")": r"\right)",
    "[": r"\left[",
    "]": r"\right]",
    " ": r"\,",
    "-": "{-}",
    "=": "{=}",
    ":": "{:}",
    "·": r"{\,\cdot\,}",
}


def expression_latex(expr: Expression) -> str:
    legend = _Legend([expr])
    return legend.beside(_Typesetter(legend).piece(expr, 0).text)


def constraint_latex(constraint: Constraint) -> str:
    legend = _Legend(constraint.args)
    return legend.beside(_Typesetter(legend).constraint(constraint))


def function_latex(name: str, arguments: Sequence[Expression], expr: Expression) -> str:
    legend, listed = _Legend([expr]), _some(arguments, lambda leaf: _name(leaf.name()).text, r"\ldots")
    return legend.beside(f"{name}({', '.join(listed)}) = {_Typesetter(legend).piece(expr, 0).text}")


def problem_latex(direction: float, expr: Expression, constraints: Sequence[Constraint]) -> str:
    roots = [expr, *(arg for constraint in constraints for arg in constraint.args)]
    variables = of_type(Variable, roots)
    legend = _Legend([*roots, *(end for variable in variables for end in variable.bounds if end is not None)])
    rows = [rf"\text{{{'minimize' if direction > 0 else 'maximize'}}} & {_Typesetter(legend).piece(expr, 0).text}"]
    for index, constraint in enumerate(constraints[:MOST_CONSTRAINTS]):
        label = "" if constraint.label is None else rf" \quad \left({_name(str(constraint.label)).text}\right)"
        rows.append(
            ("{}" if index else r"\text{subject to}") + f" & {_Typesetter(legend).constraint(constraint)}{label}"
        )
    if len(constraints) > MOST_CONSTRAINTS:
        rows.append(rf"{{}} & \text{{and {len(constraints) - MOST_CONSTRAINTS} more constraints}}")
    if variables:
        rows.append(r"\text{over} & " + r",\quad ".join(_some(variables, lambda v: _declaration(v, legend), DOTS.text)))
    if legend.shown:
        rows.append(rf"\text{{with data}} & {legend.text()}")
    return r"$\begin{array}{ll} " + r" \\ ".join(rows) + r" \end{array}$"


def typeset(item: Expression | Constraint, negated: bool = False) -> str:
    """The LaTeX, without delimiters. Outside `one_legend`, data without a name shows as its size."""
    if isinstance(item, Constraint):
        return _Typesetter(_shared.get()).constraint(item)
    piece = _Typesetter(_shared.get()).piece(item, 0)
    return f"-{piece.at(OPEN)}" if negated else piece.text


@contextmanager
def one_legend(roots: Sequence[Expression]) -> Iterator[_Legend]:
    """Within it, `typeset` shows the data below the roots by the symbols of one legend, which spare f, g, h and A."""
    token = _shared.set(legend := _Legend([*roots, *(Constant(0.0, name) for name in "fghA")]))
    try:
        yield legend
    finally:
        _shared.reset(token)


class _Legend:
    """The symbols of the unnamed data, and which of them have been shown."""

    def __init__(self, roots: Sequence[Expression]) -> None:
        self._symbols, self.shown = data_symbols(roots), dict[str, Constant]()

    def symbol(self, node: Constant) -> Piece | None:
        if id(node.data) not in self._symbols:
            return None
        self.shown[symbol := self._symbols[id(node.data)]] = node
        return _name(symbol)

    def text(self) -> str:
        def entry(symbol: str) -> str:
            node = self.shown[symbol]
            kind = "" if _kind(node) == "data" else rf"\ \text{{({_kind(node)})}}"
            field = "C" if np.iscomplexobj(node.data) else "R"
            return rf"{_name(symbol).text} \in \mathbb{{{field}}}^{{{_dimensions(node.shape)}}}{kind}"

        return r",\quad ".join(_some(list(self.shown), entry, DOTS.text))

    def beside(self, formula: str) -> str:
        return rf"${formula} \qquad \text{{with data }} {self.text()}$" if self.shown else f"${formula}$"


def upright(text: str) -> str:
    """Any characters, shown as they are."""
    shown = text if len(text) <= LONGEST_NAME else text[:LONGEST_NAME] + "..."
    return rf"\mathrm{{{''.join(_ESCAPES.get(c, c) if c.isprintable() else _ESCAPES[' '] for c in shown)}}}"


@lru_cache(maxsize=1024)
def _name(name: str) -> Piece:
    """A letter, Latin or spelled-out Greek, with an optional subscript is mathematics. Any other name is text."""
    parts = re.fullmatch(r"([A-Za-z]+)(?:(\d+)|_([A-Za-z0-9]+))?", name)
    if parts is None:
        return Piece(upright(name))
    letter, subscript = parts[1], parts[2] or parts[3]
    if len(letter) > 1:
        import sympy

        letter = sympy.latex(sympy.Symbol(letter))
        if not re.fullmatch(r"\\[A-Za-z]+", letter):  # SymPy would also read "xnorm" as a norm
            return Piece(upright(name))
    if subscript is None:
        return Piece(letter)
    return Piece(
        f"{letter}_{{{subscript if subscript.isdigit() or len(subscript) == 1 else upright(subscript)}}}", SCRIPTED
    )


def number(value: Any) -> Piece:
    if value.imag:
        part = number(value.imag)
        text = part.text + r"\mathrm{i}"
        if not value.real:
            return Piece(text, min(part.level, PRODUCT))
        return Piece(f"{number(value.real).text} {'+' if value.imag > 0 else ''}{text}", SUM)
    value = value.real
    mantissa, _, exponent = f"{abs(value):g}".partition("e")
    piece = Piece(r"\infty" if mantissa == "inf" else mantissa)
    if exponent:
        power = f"10^{{{int(exponent)}}}"
        piece = Piece(power, SCRIPTED) if mantissa == "1" else Piece(rf"{mantissa} \cdot {power}", PRODUCT)
    return Piece(f"-{piece.text}", SIGNED) if value < 0 else piece


def _dimensions(shape: Sequence[int]) -> str:
    return r" \times ".join(map(str, shape))


def _kind(node: Constant) -> str:
    return str(node).strip("<>").split()[-1]


def _constant(node: Constant, legend: _Legend | None) -> Piece:
    if node._name is not None:
        return Piece(r"\mathbf{1}") if node._name == "1" else _name(node._name)
    if not node.shape:
        return number(node.data.item())
    if is_written_out(node):
        rows = [" & ".join(number(entry).text for entry in row) for row in node.data.reshape(node.shape[0], -1)]
        return Piece(r"\begin{bmatrix} " + r" \\ ".join(rows) + r" \end{bmatrix}")
    if legend is not None and (symbol := legend.symbol(node)) is not None:
        return symbol
    return Piece(rf"\mathsf{{{_kind(node)}}}_{{{_dimensions(node.shape)}}}", SCRIPTED)


def _declaration(variable: Variable, legend: _Legend) -> str:
    """The variable with its space and its attributes."""
    name, shape = _name(variable.name()).text, variable.shape
    if variable.has("symmetric", "PSD", "NSD"):
        space = (
            r"\mathbb{S}" + ("_+" if variable.has("PSD") else "_-" if variable.has("NSD") else "") + f"^{{{shape[0]}}}"
        )
    else:
        space = (r"\mathbb{C}" if variable.is_complex() else r"\mathbb{R}") + (
            f"^{{{_dimensions(shape)}}}" if shape else ""
        )
    lower, upper = variable.bounds
    notes = [rf"{name} {sign} 0" for attribute, sign in _SIGNS.items() if variable.has(attribute)]
    notes += [] if lower is None else [rf"{name} \geq {_Typesetter(legend).piece(lower, 0).text}"]
    notes += [] if upper is None else [rf"{name} \leq {_Typesetter(legend).piece(upper, 0).text}"]
    notes += [r"\text{diagonal}"] * variable.has("diag")
    notes += [r"\text{sparse}"] * (variable.attributes["sparsity"] is not None)
    return rf"{name} \in {space}" + (r"\ \left(" + r",\ ".join(notes) + r"\right)" if notes else "")


def _some(items: Sequence[Any], show: Callable[[Any], Any], dots: Any) -> list[Any]:
    """All of a few items; of many, the first three and the last."""
    if len(items) <= MOST_ITEMS:
        return [show(item) for item in items]
    return [*map(show, items[:3]), dots, show(items[-1])]


def _from_text(text: str, args: Sequence[Piece]) -> str:
    """Plain text as LaTeX, with each argument in place of its mark."""
    depths = np.cumsum([0, *((c in "([") - (c in ")]") for c in text)])
    punctuation = _PUNCTUATION if depths.min() == 0 == depths[-1] else {}  # \left needs its \right

    def convert(token: re.Match[str]) -> str:
        mark, digits, word, other = token.groups()
        if other is not None:
            return punctuation.get(other) or (_ESCAPES.get(other, other) if other.isprintable() else "")
        return args[int(mark)].text + " " if mark else number(float(digits)).text if digits else upright(word)

    # Without \mathopen, TeX leaves a gap between a name and its bracket.
    return re.sub(r"(?<=\})\\left\(", r"\\mathopen{}\\left(", _TOKEN.sub(convert, text))


class _Typesetter:
    def __init__(self, legend: _Legend | None = None) -> None:
        self.allowance, self.legend = MOST_NODES, legend

    def constraint(self, constraint: Constraint) -> str:
        sides = [_Typesetter(self.legend).piece(arg, 0).text for arg in constraint.args]
        if isinstance(constraint, Equality):
            return f"{sides[0]} = {sides[1]}"
        if isinstance(constraint, Inequality):
            turned = constraint.args[0].fixed and not constraint.args[1].fixed
            return rf"{sides[1]} \geq {sides[0]}" if turned else rf"{sides[0]} \leq {sides[1]}"
        if constraint.name().endswith(" >> 0"):
            return sides[0].removesuffix(" - 0") + r" \succeq 0"
        return rf"\left({', '.join(sides)}\right) \in {upright(type(constraint).__name__)}"

    def piece(self, node: Expression, depth: int) -> Piece:
        if isinstance(node, Leaf):
            return _name(node.name())
        if isinstance(node, Constant):
            return _constant(node, self.legend)
        self.allowance -= 1
        if depth >= DEEPEST or self.allowance < 0:
            return DOTS
        if isinstance(node, Add):
            return self._sum(node, depth + 1)
        if len(node.args) > MOST_ITEMS:
            shown = _some(node.args, lambda arg: self.piece(arg, depth + 1).text, r"\ldots")
            return Piece(rf"{upright(getattr(node, 'function_name', ''))}\left({', '.join(shown)}\right)")
        args = [self.piece(arg, depth + 1) for arg in node.args]
        return _algebra(node, args) or _call(node, args)

    def _sum(self, node: Expression, depth: int) -> Piece:
        terms = []
        while isinstance(node, Add):
            terms.append((node.subtract, node.args[1]))
            node = node.args[0]

        def signed(term: tuple[bool, Expression]) -> str:
            piece = self.piece(term[1], depth)
            if term[0]:
                return f"- {piece.at(OPEN)}"
            return f"- {piece.text[1:]}" if piece.text.startswith("-") else f"+ {piece.text}"

        return Piece(" ".join([self.piece(node, depth).text, *_some(terms[::-1], signed, r"+ \cdots")]), SUM)


def _product(left: Piece, sign: str, right: Piece) -> Piece:
    # A Σ on the left is bracketed, even behind a minus.
    first = left.text if left.level == SIGNED and r"\sum" not in left.text else left.at(PRODUCT)
    level = SIGNED if first.startswith("-") else OPEN if right.level == OPEN else PRODUCT
    return Piece(f"{first} {sign} {right.at(OPEN)}", level)


def _algebra(node: Expression, args: list[Piece]) -> Piece | None:
    if isinstance(node, Negate):
        return Piece(f"-{args[0].at(OPEN)}", SIGNED)
    if isinstance(node, Divide):
        return Piece(rf"\dfrac{{{args[0].text}}}{{{args[1].text}}}", PRODUCT)
    if isinstance(node, Multiply | MatMul):
        left, right = args
        if isinstance(node, Multiply) and min(arg.size for arg in node.args) > 1:
            return Piece(rf"{left.at(SCRIPTED)} \odot {right.at(SCRIPTED)}", SUM)
        if isinstance(node, MatMul):
            left = _transposed(left) if node.args[0].ndim == 1 and not _is_row(node.args[0]) else left
            right = _transposed(right) if _is_row(node.args[1]) else right
        return _product(left, r"\cdot" if re.match(r"\d|\\dfrac", right.text) else r"\,", right)
    if isinstance(node, Transposed) and not node.axes:
        return _transposed(args[0])
    if isinstance(node, Indexed):
        key = node.text("").removeprefix("()")[1:-1]
        if re.fullmatch(r"[-\d, ]+", key) and args[0].level != SCRIPTED:
            return Piece(f"{args[0].at(CLOSED)}_{{{key}}}", SCRIPTED)
        return Piece(f"{args[0].at(SCRIPTED)}[{_from_text(key, [])}]")  # slices are hard to read as subscripts
    return args[0] if isinstance(node, Reshaped) and node.size == 1 else None


def _is_row(node: Expression) -> bool:
    """Whether it is a vector times a matrix, which is typeset as a row."""
    return isinstance(node, MatMul) and node.ndim == node.args[0].ndim == 1


def _transposed(piece: Piece) -> Piece:
    return Piece(rf"{_base(piece)}^\top", SCRIPTED)


def _base(piece: Piece) -> str:
    """What can take a superscript."""
    bare = piece.level == SCRIPTED and "^" not in piece.text and not piece.text.startswith(r"\sqrt")
    return piece.text if bare else piece.at(CLOSED)


def _call(node: Expression, args: list[Piece]) -> Piece:
    """Any other node, from the way it prints in plain text."""
    numbers = [isinstance(arg, Constant) and not arg.shape and arg._name is None for arg in node.args]
    text = node.text(*(str(arg) if numbers[i] else f"\0{i}\0" for i, arg in enumerate(node.args)))
    if not args:
        return Piece(_from_text(text, args))
    call, first = text.replace("\0" + "0\0", "#"), args[0]
    notation = (node.args[0].is_matrix() and _ON_MATRICES.get(call)) or _NOTATIONS.get(call)
    if notation:
        return Piece(notation.text.replace("#", first.text), notation.level)
    if call == "#":
        return first
    if call == "sum(#)":
        return Piece(rf"\sum {first.at(OPEN)}", OPEN)
    if power := re.fullmatch(rf"square\(#\)|power\(#, (-?{_NUMBER})\)", call):
        return Piece(f"{_base(first)}^{{{number(float(power[1] or 2)).text}}}", SCRIPTED)
    if order := re.fullmatch(rf"pnorm\(#, (-?{_NUMBER})\)", call):
        name = "F" if order[1] == "2" else rf"\operatorname{{vec}}, {order[1]}"
        return Piece(rf"\left\|{first.text}\right\|_{{{name if node.args[0].is_matrix() else order[1]}}}", SCRIPTED)
    if call == "matrix_frac(#, \0" + "1\0)" and node.args[0].ndim == 1:
        return Piece(rf"{_transposed(first).text} {_base(args[1])}^{{-1}} {first.at(SCRIPTED)}", PRODUCT)
    if call == "quad_form(#, \0" + "1\0)":
        return Piece(rf"{_transposed(first).text} {args[1].at(PRODUCT)} \, {first.at(SCRIPTED)}", PRODUCT)
    return Piece(_from_text(text, args))
