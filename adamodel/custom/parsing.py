"""From text to a SymPy expression. The text is read node by node against a list of what is allowed, and never run."""

from __future__ import annotations

import ast
import math
import operator
from collections.abc import Callable, Mapping
from typing import Any

import sympy

T = sympy.Symbol("t", real=True)
_LONGEST_TEXT, _MOST_NODES = 2000, 400
_LARGEST_EXPONENT, _MOST_BITS = 200, 2200  # SymPy raises numbers to powers exactly, which could take for ever

_SAME_NAME = "sqrt exp log sin cos tan sinh cosh tanh asin acos atan asinh acosh atanh erf loggamma sign Abs"
_OF_ONE: dict[str, Callable[[Any], Any]] = {name.lower(): getattr(sympy, name) for name in _SAME_NAME.split()}
_OF_ONE |= {f"arc{name[1:]}": _OF_ONE[name] for name in ("asin", "acos", "atan", "asinh", "acosh", "atanh")}
_OF_ONE |= {
    "log1p": lambda u: sympy.log(1 + u),
    "log2": lambda u: sympy.log(u, 2),
    "log10": lambda u: sympy.log(u, 10),
    "expm1": lambda u: sympy.exp(u) - 1,
    "square": lambda u: _power(u, sympy.Integer(2)),
    "pos": lambda u: sympy.Max(u, 0, evaluate=False),
    "neg": lambda u: sympy.Max(-u, 0, evaluate=False),
}
_OF_SEVERAL = {"max": sympy.Max, "maximum": sympy.Max, "min": sympy.Min, "minimum": sympy.Min}
_CONSTANTS = {"pi": sympy.pi, "e": sympy.E, "E": sympy.E}
_ARITHMETIC = {ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul, ast.Div: operator.truediv}
_COMPARISONS = {ast.Lt: sympy.Lt, ast.LtE: sympy.Le, ast.Gt: sympy.Gt, ast.GtE: sympy.Ge}


def read_formula(formula: Any, values: Mapping[str, float]) -> tuple[Any, str]:
    """The formula as an expression in `T`, with `values` for its parameters; and the name that its variable had."""
    given = {name: _exact(value) for name, value in values.items()}
    if isinstance(formula, str):
        expression, found = _Reader(given).read(formula)
    elif isinstance(formula, sympy.Expr):
        found = [str(symbol) for symbol in formula.free_symbols]
        exact = {number: _exact(float(number)) for number in formula.atoms(sympy.Float)}
        _check_size(formula)
        symbols = {symbol: given.get(str(symbol), T) for symbol in formula.free_symbols}
        for node in sympy.postorder_traversal(formula) if given else ():
            if node.is_Pow:  # before the numbers go in, which would raise them to it at once
                _power(sympy.S.One, node.exp.xreplace(exact | symbols))
            elif isinstance(node, sympy.exp):
                _check_exponent(node.args[0].xreplace(exact | symbols))
        expression = _check_size(formula.xreplace(exact | symbols))
    else:
        raise TypeError(
            f"A formula is a string or a SymPy expression, not a {type(formula).__name__}. "
            "For Python functions, use custom_atom."
        )
    names = sorted(set(found) - set(given))
    if unused := sorted(set(given) - set(found)):
        raise TypeError(
            f"The formula `{formula}` has no parameter {unused[0]}. Its names are {', '.join(sorted(found))}."
        )
    if len(names) > 1:
        other = next(name for name in names if name != "t")
        raise ValueError(
            f"The formula has the variables {', '.join(names)}, but may have only one. "
            f"Give each of the others a number or a Parameter, as in elementwise(formula, {other}=0.1)."
        )
    if not (names if given else expression.has(T)):  # a parameter may be a weight that is zero for now
        raise ValueError(f"The formula `{formula}` does not depend on a variable. Write it in t, as in 'cosh(t)'.")
    return expression, names[0]


def _exact(number: float) -> Any:
    if isinstance(number, float) and not math.isfinite(number):
        raise ValueError("A number in the formula is too large for a float. To restrict t, pass domain=(lower, upper).")
    return sympy.Rational(repr(number))


def _too_large() -> ValueError:
    return ValueError(
        f"The formula has a number or a power that is too large. Exponents may be at most {_LARGEST_EXPONENT}, "
        "and numbers must fit in a float."
    )


def _check_size(expression: Any) -> Any:
    numbers, exponents = expression.atoms(sympy.Rational), [power.exp for power in expression.atoms(sympy.Pow)]
    if any(max(abs(n.p), n.q).bit_length() > _MOST_BITS or abs(n.p) > 10**308 * n.q for n in numbers):
        raise _too_large()
    if any(exponent.is_Number and abs(exponent) > _LARGEST_EXPONENT for exponent in exponents):
        raise _too_large()
    return expression


def _check_exponent(exponent: Any) -> None:
    """SymPy turns exp(c · log(u)) into a power, so the factors of a logarithm count as exponents too."""
    for term in sympy.Add.make_args(exponent):
        if term.has(sympy.log) and any(abs(number) > _LARGEST_EXPONENT for number in term.atoms(sympy.Rational)):
            raise _too_large()


def _power(base: Any, exponent: Any) -> Any:
    if not exponent.has(T) and not (exponent.is_comparable and abs(exponent) <= _LARGEST_EXPONENT):
        raise _too_large()
    _check_exponent(exponent)
    return base**exponent


class _Reader:
    def __init__(self, given: Mapping[str, Any]) -> None:
        self.given = given
        self.names: set[str] = set()

    def read(self, text: str) -> tuple[Any, list[str]]:
        too_long = ValueError("The formula is too long. Split it into a sum of atoms, or use custom_atom.")
        if len(text) > _LONGEST_TEXT:
            raise too_long
        try:
            # Replaced in the text, because Python's ^ binds more loosely than + does.
            tree = ast.parse(" ".join(text.replace("^", "**").split()), mode="eval")
            if sum(isinstance(node, ast.expr) for node in ast.walk(tree)) > _MOST_NODES:
                raise too_long
            return self.number(tree.body), list(self.names)
        except SyntaxError as error:
            raise ValueError(f"Cannot read the formula {text!r}: {error.msg}. Write products out, as 2*t.") from None
        except (RecursionError, MemoryError):
            raise too_long from None

    def number(self, node: ast.expr) -> Any:
        result = _check_size(self._number(node))
        if not result.has(T) and not (result.is_comparable and math.isfinite(result)):
            raise ValueError(f"`{ast.unparse(node)}` in the formula is not a real number that fits in a float.")
        return result

    def _number(self, node: ast.expr) -> Any:
        match node:
            case ast.Constant(value=int() | float() as value) if not isinstance(value, bool):
                return _exact(value)
            case ast.Name(id=name) if name in self.given:
                self.names.add(name)
                return self.given[name]
            case ast.Name(id=name) if name in _CONSTANTS:
                return _CONSTANTS[name]
            case ast.Name(id=name) if name.lower() not in _OF_ONE | _OF_SEVERAL and not name.startswith("_"):
                self.names.add(name)
                return T
            case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign, operand=operand):
                return -self.number(operand) if isinstance(sign, ast.USub) else self.number(operand)
            case ast.BinOp(left=left, op=ast.Pow(), right=right):
                return _power(self.number(left), self.number(right))
            case ast.BinOp(left=left, op=op, right=right) if type(op) in _ARITHMETIC:
                return _ARITHMETIC[type(op)](self.number(left), self.number(right))
            case ast.IfExp(test=test, body=body, orelse=orelse):
                return self._cases([(body, test), (orelse, ast.Constant(True))])
            case ast.Call(func=ast.Name(id=name), args=args, keywords=[]):
                return self._call(name.lower(), args, node)
        raise _refused(node)

    def _call(self, name: str, args: list[ast.expr], node: ast.expr) -> Any:
        if name in _OF_ONE and len(args) == 1:
            argument = self.number(args[0])
            if name in ("exp", "expm1"):
                _check_exponent(argument)
            return _OF_ONE[name](argument)
        if name in _OF_SEVERAL and len(args) > 1:
            operands = [self.number(arg) for arg in args]
            return _OF_SEVERAL[name](*operands, evaluate=not any(operand.has(T) for operand in operands))
        if name == "where" and len(args) == 3:
            return self._cases([(args[1], args[0]), (args[2], ast.Constant(True))])
        pairs = [(arg.elts[0], arg.elts[1]) for arg in args if isinstance(arg, ast.Tuple) and len(arg.elts) == 2]
        if name == "piecewise" and args and len(pairs) == len(args):
            return self._cases(pairs)
        raise _refused(node)

    def _cases(self, pairs: list[tuple[ast.expr, ast.expr]]) -> Any:
        return sympy.Piecewise(*((self.number(value), self._condition(test)) for value, test in pairs))

    def _condition(self, node: ast.expr) -> Any:
        match node:
            case ast.Constant(value=True):
                return sympy.true
            case ast.Compare(left=left, ops=ops, comparators=others) if all(type(op) in _COMPARISONS for op in ops):
                sides = [self.number(side) for side in (left, *others)]
                return sympy.And(*(_COMPARISONS[type(op)](*sides[i : i + 2]) for i, op in enumerate(ops)))
            case ast.BoolOp(op=op, values=values):
                return (sympy.And if isinstance(op, ast.And) else sympy.Or)(*map(self._condition, values))
        raise ValueError(f"The condition `{ast.unparse(node)}` must compare with <, <=, > or >=.")


def _refused(node: ast.expr) -> ValueError:
    return ValueError(
        f"`{ast.unparse(node)}` is not allowed in a formula. A formula has numbers, one variable, + - * / and **, "
        f"`a if condition else b`, and these functions without a prefix: {', '.join(sorted(_OF_ONE))} "
        "of one argument, and max and min of several."
    )
