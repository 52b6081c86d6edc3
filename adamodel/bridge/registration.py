"""How CVXPY comes to know adamodel by name.

CVXPY's own interface for solvers hands over a cone program, in which the structure that we need is lost. So the bridge
steps in earlier, where `Problem.solve` has chosen its default way of solving.
"""

from __future__ import annotations

import inspect
import sys
import warnings
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from dataclasses import fields
from functools import wraps
from typing import Any
from weakref import WeakSet

from adamodel.bridge import solving
from adamodel.bridge.translation import import_cvxpy
from adamodel.model.options import Options


class _Name(str):
    """Equal to itself in any letter case, for libraries that test `solver in cvxpy.installed_solvers()`."""

    __hash__ = str.__hash__

    def __eq__(self, other: object) -> bool:
        return isinstance(other, str) and other.upper() == self.upper()

    def __ne__(self, other: object) -> bool:
        return not self == other


class _Listing:
    """All that `cvxpy.installed_solvers` asks of a solver."""

    @staticmethod
    def is_installed() -> bool:
        return True


NAME = _Name("ADAMODEL")
_originals: list[tuple[Any, str, Any]] = []  # what is replaced in CVXPY: its owner, its name and itself
_is_default = False
_left_to_cvxpy: ContextVar[bool] = ContextVar("left_to_cvxpy", default=False)  # with the solves that it makes itself
_warned: WeakSet[Any] = WeakSet()


def register_with_cvxpy(default: bool = False) -> None:
    """Let a CVXPY problem be solved by `problem.solve(solver="adamodel")`, with adamodel's options.

    With `default`, a solve that names no solver comes here too, unless adamodel refuses the model.
    `unregister_from_cvxpy` undoes it all.
    """
    global _is_default
    cvxpy = import_cvxpy()
    if not isinstance(default, bool):
        raise ValueError(f"default must be True or False, not {default!r}.")
    cvxpy.Problem.register_solve("adamodel", solving.solve)
    _is_default = default
    if _originals:
        return
    for owner, name, replacement in (
        (cvxpy.Problem, "_solve", _solving),
        (cvxpy.Problem, "backward", _differentiating),
        (cvxpy.Problem, "derivative", _differentiating),
        (cvxpy, "installed_solvers", _listing),
    ):
        _originals.append((owner, name, original := getattr(owner, name)))
        setattr(owner, name, replacement(original))
    cvxpy.reductions.solvers.defines.SOLVER_MAP_CONIC[NAME] = _Listing()
    for names in _copies_of_the_list():
        names += [NAME] * (NAME not in names)


def unregister_from_cvxpy() -> None:
    """Leave CVXPY as it was before `register_with_cvxpy`."""
    if not _originals:
        return
    cvxpy = import_cvxpy()
    cvxpy.Problem.REGISTERED_SOLVE_METHODS.pop("adamodel", None)
    while _originals:
        setattr(*_originals.pop())
    del cvxpy.reductions.solvers.defines.SOLVER_MAP_CONIC[NAME]
    for names in _copies_of_the_list():
        names[:] = [name for name in names if name is not NAME]


def _copies_of_the_list() -> Iterator[list[str]]:
    """Libraries such as skfolio keep `cvxpy.installed_solvers()` as it was when they were imported."""
    own = import_cvxpy().reductions.solvers.defines.INSTALLED_SOLVERS
    for module in list(sys.modules.values()):
        names = getattr(module, "__dict__", {}).get("INSTALLED_SOLVERS")
        if type(names) is list and names is not own and [name for name in names if name != NAME] == own:
            yield names


def _listing(original: Callable[[], list[str]]) -> Callable[[], list[str]]:
    """CVXPY 1.8 turns the names into plain strings."""
    return wraps(original)(lambda: [NAME if name == NAME else name for name in original()])


def _solving(original: Callable[..., Any]) -> Callable[..., Any]:
    own = list(inspect.signature(original).parameters)[1:-1]
    only_ours = {field.name for field in fields(Options)} - {*own, "low", "high"}

    @wraps(original)
    def solve(problem: Any, *args: Any, **options: Any) -> Any:
        solver = args[0] if args else options.get("solver")
        is_named = solver == NAME
        if not is_named and (solver is not None or not _is_default or _left_to_cvxpy.get()):
            return original(problem, *args, **options)
        options = dict(zip(own, args, strict=False), **options) | {"solver": None}
        if is_named or (reason := solving.refusal(problem, options)) is None:
            return solving.solve(problem, **options)
        if problem not in _warned:
            _warned.add(problem)
            warnings.warn(f"adamodel leaves this problem to CVXPY's own solvers: {reason}", stacklevel=3)
        token = _left_to_cvxpy.set(True)
        try:
            return original(problem, **{name: value for name, value in options.items() if name not in only_ours})
        finally:
            _left_to_cvxpy.reset(token)

    return solve


def _differentiating(original: Callable[[Any], None]) -> Callable[[Any], None]:
    @wraps(original)
    def differentiate(problem: Any) -> None:
        if not solving.differentiate(problem, original.__name__):
            original(problem)

    return differentiate
