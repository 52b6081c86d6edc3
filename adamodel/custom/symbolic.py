"""The symbolic work on a formula: compiling it, choosing its branches, and proving a sign.

Nothing here calls `simplify` or `solve`, whose running time has no bound. What is expanded is sized up first.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
import sympy

from adamodel.custom.parsing import T
from adamodel.custom.program import FUNCTIONS, Program, Step

_SWITCHES = (sympy.Abs, sympy.sign, sympy.Heaviside, sympy.Max, sympy.Min, sympy.Piecewise)
_INEQUALITIES = (sympy.Lt, sympy.Le, sympy.Gt, sympy.Ge)
_KEEP_SIGN = (sympy.sinh, sympy.tanh, sympy.atan, sympy.asinh, sympy.asin, sympy.atanh, sympy.erf)
_MOST_TERMS, _HIGHEST_DEGREE, _LARGEST_PROOF = 300, 16, 600


def prepared(expression: Any) -> Any:
    """The same function, in a form whose poles are those of powers and that cancels less, as in log(1 − 1/(1 + u))."""
    expression = expression.replace(sympy.tan, lambda u: sympy.sin(u) / sympy.cos(u))
    expression = expression.replace(_is_root_of_polynomial, lambda node: sympy.sqf(node.base) ** node.exp)
    return expression.replace(
        lambda node: isinstance(node, sympy.log) and node.args[0].is_Add and not node.has(*_SWITCHES),
        lambda node: sympy.log(sympy.together(node.args[0])),
    )


def _is_root_of_polynomial(node: Any) -> bool:
    """With a repeated factor, which hides a kink: sqrt(t² + 2t + 1) is |t + 1|."""
    if not (node.is_Pow and node.exp.is_Rational and node.exp.q > 1 and node.base.is_Add and node.base.has(T)):
        return False
    if _terms(node.base) > _MOST_TERMS or not node.base.is_polynomial(T):
        return False
    polynomial = sympy.Poly(node.base, T)
    return polynomial.degree() <= _HIGHEST_DEGREE and polynomial.domain.is_Numerical and not polynomial.is_sqf


def compiled(expression: Any) -> Program:
    """For an expression without switches. One that is infinite or complex throughout gives NaN."""
    steps: list[Step] = []
    places = {T: 0}

    def emit(function: str, *operands: int, number: float = 0.0) -> int:
        steps.append(Step(function, operands, number))
        return len(steps)

    def visit(node: Any) -> int:
        if node not in places:
            name = type(node).__name__
            if not node.has(T):
                places[node] = emit("number", number=float(node) if node.is_real and node.is_comparable else math.nan)
            elif node.is_Add or node.is_Mul:
                function = "add" if node.is_Add else "multiply"
                places[node] = reduce(lambda a, b: emit(function, a, b), [visit(arg) for arg in node.args])
            elif node.is_Pow and node.exp.has(T):
                places[node] = emit("exp", emit("multiply", visit(node.exp), emit("log", visit(node.base))))
            elif node.is_Pow:
                places[node] = emit("power", visit(node.base), visit(node.exp))
            elif name == "polygamma" and node.args[0] in (0, 1):
                places[node] = emit(f"polygamma{node.args[0]}", visit(node.args[1]))
            elif name in FUNCTIONS and type(node) is getattr(sympy, name, None):
                places[node] = emit(name, visit(node.args[0]))
            else:
                raise ValueError(f"A formula cannot use `{name}`. Give its value and gradient to custom_atom instead.")
        return places[node]

    visit(expression)
    return Program(steps)


def derivative(expression: Any) -> Any:
    """SymPy writes the derivative of uᵖ as p · uᵖ/u, which is 0/0 at a root until the powers are joined."""
    return sympy.powsimp(expression.diff(T), combine="exp")


def innermost_switch(expression: Any) -> Any:
    """A node such as abs or max that has none inside it, or None."""
    return next((n for n in sympy.postorder_traversal(expression) if isinstance(n, _SWITCHES) and n.has(T)), None)


def switch_guards(switch: Any) -> list[Any]:
    """The expressions at whose roots the switch may change its branch."""
    if isinstance(switch, sympy.Max | sympy.Min):
        return [a - b for i, a in enumerate(switch.args) for b in switch.args[:i]]
    if not isinstance(switch, sympy.Piecewise):
        return [switch.args[0]]
    relations = [relation for _, test in switch.args for relation in test.atoms(sympy.Rel)]
    for relation in relations:
        if not isinstance(relation, _INEQUALITIES):
            raise ValueError(f"The condition `{relation}` must compare with <, <=, > or >=.")
    return [relation.lhs - relation.rhs for relation in relations]


def branch(switch: Any, sign_of: Callable[[Any], float]) -> Any:
    """What the switch is on an interval where each guard keeps one sign, or is NaN."""
    if isinstance(switch, sympy.Piecewise):
        for value, test in switch.args:
            signs = {relation: sign_of(relation.lhs - relation.rhs) for relation in test.atoms(sympy.Rel)}
            if np.isnan(list(signs.values())).any():
                break
            if test.xreplace({relation: relation.func(int(sign), 0) for relation, sign in signs.items()}):
                return value
        return sympy.nan
    if any(np.isnan(sign_of(guard)) for guard in switch_guards(switch)):
        return sympy.nan
    if isinstance(switch, sympy.Max | sympy.Min):
        wanted = 1 if isinstance(switch, sympy.Max) else -1
        return reduce(lambda best, other: other if sign_of(other - best) == wanted else best, switch.args)
    sign = int(sign_of(switch.args[0]))
    return sign * switch.args[0] if isinstance(switch, sympy.Abs) else switch.func(sign, *switch.args[1:])


def edge_guards(expression: Any) -> list[Any]:
    """The expressions at whose roots a formula without switches may end, have a pole, or hide a kink."""
    guards = [power.base for power in expression.atoms(sympy.Pow) if not (power.exp.is_Integer and power.exp > 0)]
    guards += [node.args[0] for node in expression.atoms(sympy.log, sympy.loggamma)]
    for node in expression.atoms(sympy.asin, sympy.acos, sympy.acosh, sympy.atanh):
        guards += [node.args[0] - 1, node.args[0] + 1]
    return sorted((guard for guard in guards if guard.has(T)), key=sympy.default_sort_key)


def landmarks(expression: Any) -> list[float]:
    """The roots of the parts that are linear in t: where a formula is likely to do something on a small scale."""
    roots = set()
    for node in expression.atoms(sympy.Add):
        constant, rest = node.as_independent(T, as_Add=True)
        slope, unit = rest.as_independent(T, as_Add=False)
        if unit == T and (constant / slope).is_comparable:
            roots.add(float(-constant / slope))
    return sorted(root for root in roots if math.isfinite(root))


def proves_nonnegative(expression: Any, lower: float, upper: float) -> bool:
    """Whether expression ≥ 0 on the interval follows from the signs of its parts. False means only "not shown"."""
    if sum(1 for _ in sympy.preorder_traversal(expression)) > _LARGEST_PROOF:
        return False
    # Hyperbolic identities, such as cosh² − sinh² = 1, come out by expanding exponentials.
    forms = [expression, expression.rewrite([sympy.sinh, sympy.cosh, sympy.tanh], sympy.exp)]
    covers = [[(lower, upper)], *([[(lower, 0.0), (0.0, upper)]] if lower < 0 < upper else [])]
    return any(
        all(_Signs(*interval).of(form) == 1 for interval in cover) for form in dict.fromkeys(forms) for cover in covers
    )


def _terms(node: Any) -> float:
    """A bound on the number of terms after expanding."""
    if node.is_Add or node.is_Mul:
        return min((sum if node.is_Add else math.prod)(_terms(arg) for arg in node.args), 1e9)
    if node.is_Pow and node.exp.is_Rational:
        power, base = math.ceil(abs(node.exp)), int(_terms(node.base))
        return 1e9 if power > _HIGHEST_DEGREE else min(math.comb(power + base - 1, power), 10**9)
    return 1 if all(_terms(arg) <= _MOST_TERMS for arg in node.args) else 1e9


class _Signs:
    """1 for ≥ 0 and −1 for ≤ 0 inside an interval, wherever the expression is defined; 0 for unknown."""

    def __init__(self, lower: float, upper: float) -> None:
        self.lower, self.upper = (None if math.isinf(end) else sympy.Rational(repr(end)) for end in (lower, upper))

    def of(self, node: Any, rearrange: bool = True) -> int:
        if not node.has(T):
            return 1 if node.is_nonnegative else -1 if node.is_nonpositive else 0
        if isinstance(node, sympy.exp | sympy.cosh) or (isinstance(node, sympy.polygamma) and node.args[0] == 1):
            return 1
        if node.is_Pow:
            return self.of(node.base, rearrange) if node.exp.is_odd else 1
        if node.is_Mul:
            return math.prod(self.of(arg, rearrange) for arg in node.args)
        if isinstance(node, (*_KEEP_SIGN, sympy.log)):
            return self.of(node.args[0] - int(isinstance(node, sympy.log)), rearrange)
        if not (node.is_Add or node == T):
            return 0
        if node.is_Add and len(signs := {self.of(arg, rearrange) for arg in node.args}) == 1 and 0 not in signs:
            return signs.pop()
        if _terms(node) > _MOST_TERMS:
            return 0
        if node.is_polynomial(T):
            return self._of_polynomial(node)
        if not rearrange:
            return 0
        numerator, denominator = sympy.fraction(sympy.together(node))
        if _terms(numerator) > _MOST_TERMS:
            return 0
        sign = self.of(numerator, False) or self.of(sympy.expand(numerator, power_exp=False, log=False), False)
        return sign * self.of(denominator, False)

    def _of_polynomial(self, node: Any) -> int:
        """By Sturm's count of the roots of odd multiplicity."""
        polynomial = sympy.Poly(node, T)
        if polynomial.degree() > _HIGHEST_DEGREE or not (polynomial.domain.is_ZZ or polynomial.domain.is_QQ):
            return 0
        if any(max(abs(number.p), number.q).bit_length() > 200 for number in polynomial.coeffs()):
            return 0
        leading, factors = polynomial.sqf_list()
        ends = [end for end in (self.lower, self.upper) if end is not None]
        inside = sum(ends) / 2 if len(ends) == 2 else sum(ends) + (1 if self.upper is None else -1)
        sign = 1 if leading >= 0 else -1
        for factor in (factor for factor, multiplicity in factors if multiplicity % 2):
            if factor.count_roots(self.lower, self.upper) > sum(factor.eval(end) == 0 for end in ends):
                return 0
            sign *= 1 if factor.eval(inside) > 0 else -1
        return sign
