"""The public functions, and the checks of their arguments."""

from __future__ import annotations

from collections.abc import Callable
from math import inf, isfinite
from typing import Any

import numpy as np

from adamodel.custom.checking import AtomCheck
from adamodel.custom.declared import DeclaredFunction, examine
from adamodel.custom.function import Behaviour, CustomAtom, CustomFunction
from adamodel.custom.guarded import Guarded
from adamodel.error import SolverError


def _interval(domain: Any) -> tuple[float, float]:
    if domain is None:
        return -inf, inf
    try:
        lower, upper = (domain.start, domain.end) if getattr(domain, "is_Interval", False) else domain
        lower, upper = -inf if lower is None else float(lower), inf if upper is None else float(upper)
    except (TypeError, ValueError):
        raise ValueError(f"domain={domain!r} must be a pair (lower, upper), with None for an open side.") from None
    if not lower < upper:
        raise ValueError(f"domain={domain!r} is empty or a single point. Give it as (lower, upper).")
    return lower, upper


def _checked_name(name: Any) -> str | None:
    if name is not None and not isinstance(name, str):
        raise TypeError(f"The name {name!r} is not a string.")
    return name


def _choice(option: str, given: Any, choices: tuple[str, str]) -> tuple[bool, bool]:
    if given is not None and given not in choices:
        raise ValueError(f"{option}={given!r} must be {choices[0]!r}, {choices[1]!r} or None.")
    return given == choices[0], given == choices[1]


def elementwise(formula: Any, domain: Any = None, name: str | None = None, **parameters: Any) -> CustomFunction:
    """An entrywise atom from a formula in one variable, such as "sqrt(1 + t**2)", or from a SymPy expression.

    A string is read as mathematics and never run; `^` means a power. `domain=(lower, upper)`, with None for an open
    side, restricts the argument further than the formula itself does. The derivatives, prox, curvature, monotonicity
    and sign are derived. The result's `convexity` is "proved" or "sampled". A formula that is neither convex nor
    concave raises DCPError, with the points that show it.

    Any other name in the formula is given as a keyword, with a number or a scalar Parameter:
    `elementwise("sqrt(d**2 + t**2)", d=0.1)`.
    """
    from adamodel.custom.parametric import from_formula  # SymPy is slow to import

    return from_formula(formula, _interval(domain), _checked_name(name), parameters)


def custom_atom(
    value: Callable[..., Any],
    gradient: Callable[..., Any] | None = None,
    prox: Callable[..., Any] | None = None,
    *,
    entrywise: bool = False,
    concave: bool = False,
    monotonicity: str | None = None,
    sign: str | None = None,
    domain: Any = None,
    finite: bool = False,
    name: str | None = None,
) -> CustomFunction:
    """An atom from `value(x)` with `gradient(x)`, with `prox(v, step)`, or with both.

    `value` maps the whole array to a number. With `entrywise`, each callable maps a flat array to one as long, and
    `step` is such an array too. The prox is the u that minimizes step · value(u) + ½‖u − v‖², with the value negated
    if `concave`.

    `monotonicity` is "increasing" or "decreasing", and `sign` is "nonneg" or "nonpos". `domain=(lower, upper)` bounds
    each entry. Without a domain, a gradient says that the function is smooth and finite everywhere; a function with
    only a prox may be infinite anywhere, unless `finite` is set.

    The callables are tested against each other at the first solve, and again at each answer.
    """
    for role, function in (("value", value), ("gradient", gradient), ("prox", prox)):
        if not callable(function) and (function is not None or role == "value"):
            hint = " For a formula, use elementwise." if isinstance(function, str) else ""
            raise TypeError(f"The {role} of a custom atom must be a function, not {function!r}.{hint}")
    if gradient is None and prox is None:
        raise ValueError("A custom atom needs a gradient or a prox besides its value. elementwise derives them itself.")
    lower, upper = _interval(domain)
    restricted = isfinite(lower) or isfinite(upper)
    if restricted and finite:
        raise ValueError("A function with a domain is not finite everywhere. Leave out finite=True or the domain.")
    if restricted and prox is None and not entrywise:
        raise ValueError("A function of the whole array needs a prox to have a domain. Give one, or make it entrywise.")
    declared = Behaviour(
        *_choice("monotonicity", monotonicity, ("increasing", "decreasing")),
        *_choice("sign", sign, ("nonneg", "nonpos")),
    )
    if (declared.rises and isfinite(upper if concave else lower)) or (
        declared.falls and isfinite(lower if concave else upper)
    ):
        raise ValueError(
            f"A {'concave' if concave else 'convex'} function is {'-inf' if concave else '+inf'} outside its domain, "
            f"so with domain={domain!r} it is not {monotonicity}. Leave out the monotonicity, or extend the function "
            "by a constant beyond that end."
        )
    own_name = getattr(value, "__name__", "")
    name = _checked_name(name) or (own_name if own_name.isidentifier() and own_name != "value" else "custom")
    given = Guarded(name, value, gradient, prox, bool(entrywise), -1.0 if concave else 1.0)
    return DeclaredFunction(given, (lower, upper), bool(finite) or (gradient is not None and not restricted), declared)


def check_atom(atom: Any, shape: Any = None, *, seed: int = 0) -> AtomCheck:
    """Test a custom atom's convexity, gradient, prox, monotonicity and sign against its value, at random points.

    `atom` is what `custom_atom` or `elementwise` returned, or that applied to an expression. A function of the whole
    array is tested on arrays of `shape`: by default that of the expression, or else (5,). The result is true if
    nothing is off, and prints what is.
    """
    if isinstance(atom, CustomAtom):
        atom, shape = getattr(atom, "family", atom.function), atom.args[0].shape if shape is None else shape
    if not isinstance(atom, CustomFunction):
        raise TypeError(f"check_atom takes what custom_atom or elementwise returned, not a {type(atom).__name__}.")
    atom = atom.current()
    lengths = np.broadcast_shapes(5 if shape is None else shape)
    if 0 in lengths:
        raise ValueError(f"The shape {lengths} has no entries to test on.")
    try:
        tested, findings = examine(atom, lengths, 2000 if atom.entrywise else 20, seed)
    except SolverError as error:
        return AtomCheck(atom.name, (), (str(error),))
    except (ValueError, IndexError) as error:
        if shape is None and not atom.entrywise:
            error.add_note("check_atom tried arrays of shape (5,). Pass shape=... if the function needs another.")
        raise
    return AtomCheck(atom.name, tuple(tested), tuple(finding.text for finding in findings))
