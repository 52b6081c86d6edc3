"""One solve of a CVXPY problem, through its twin."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from time import perf_counter
from typing import Any
from weakref import WeakKeyDictionary

from adamodel import error as errors
from adamodel.bridge.results import hand_back
from adamodel.bridge.translation import Translation, import_cvxpy
from adamodel.error import DCPError
from adamodel.model.options import Options
from adamodel.model.problem import Problem

CITATION = """@misc{adamodel_methods,
  author = {Latafat, Puya and Themelis, Andreas and Stella, Lorenzo and Patrinos, Panagiotis},
  title = {Adaptive proximal algorithms for convex optimization under local {L}ipschitz continuity of the gradient},
  eprint = {2301.04431},
  archivePrefix = {arXiv},
}"""

# Kept beside the CVXPY problem and not on it, so that it pickles as before, and dropped when that problem is.
_translations: WeakKeyDictionary[Any, Translation] = WeakKeyDictionary()


def from_cvxpy(problem: Any) -> Problem:
    """The adamodel Problem that means the same as a CVXPY problem.

    Its variables are new and have the same names, so `var_dict` finds them; its constraints are in the same order.
    Its parameters are views of CVXPY's: setting either sets both. Solving it leaves CVXPY's variables alone.
    """
    return _translated(problem).problem


def _translated(source: Any) -> Translation:
    """CVXPY's own findings are slow to get, so they are asked for only where ours fall short."""
    try:
        translation = Translation(source)
    except DCPError:
        return Translation(source, trusting=True)
    return translation if translation.problem.is_dcp() else Translation(source, trusting=True)


def _kept_translation(source: Any) -> Translation:
    if source not in _translations:
        _translations[source] = _translated(source)
    return _translations[source]


def _own_options(options: dict[str, Any]) -> dict[str, Any]:
    """Without what only CVXPY's `solve` knows, or under our names."""
    options = dict(options)
    if isinstance(solver := options.get("solver"), str) and solver.lower() == "adamodel":
        del options["solver"]
    if "solver_verbose" in options:
        options["verbose"] = options.pop("solver_verbose")
    if options.get("qcp"):
        options.pop("max_iters_interval_search", None)
        if "eps" in options:
            options.setdefault("tol", options.pop("eps"))
    return options


def refusal(source: Any, options: dict[str, Any]) -> str | None:
    """Why this solve is for CVXPY's own solvers. None if it is for us, or if CVXPY would refuse it too."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # the solve gives them
            chosen = Options.checked({key: value for key, value in _own_options(options).items() if key != "solver"})
        twin = _kept_translation(source).problem
    except (NotImplementedError, ValueError, DCPError) as error:
        return str(error)
    rules = "is_dgp" if chosen.gp else "is_dqcp" if chosen.qcp else "is_dcp"
    if not getattr(twin, rules)() and getattr(source, rules)():
        return f"it passes CVXPY's {rules}() but not adamodel's."
    return None


@contextmanager
def _errors_of_cvxpy(source: Any) -> Iterator[None]:
    """The caller's `except` clauses name CVXPY's classes."""
    try:
        yield
    except tuple(getattr(errors, name) for name in errors.__all__) as error:
        name = next(name for name in errors.__all__ if isinstance(error, getattr(errors, name)))
        raise getattr(import_cvxpy().error, name)(f"{error}{_own_verdict(source, name)}") from error


def _own_verdict(source: Any, name: str) -> str:
    """CVXPY's words for a model that it refuses too. They quote it in CVXPY's terms, and callers match them."""
    gp = name == "DGPError"
    if name not in ("DCPError", "DGPError") or (source.is_dgp() if gp else source.is_dcp()):
        return ""
    try:
        source.get_problem_data(None, gp=gp)
    except Exception as error:  # it only adds to the error at hand
        text = str(error)
        return f"\nCVXPY says: {text if len(text) <= 1000 else f'{text[:500]} ... {text[-500:]}'}"
    return ""


def solve(source: Any, *args: Any, **options: Any) -> float:
    started = perf_counter()
    if options.get("bibtex") and options.get("verbose"):
        print(CITATION)
    with _errors_of_cvxpy(source):
        translation = _kept_translation(source)
        translation.read_values()
        twin, translating = translation.problem, perf_counter() - started
        twin.status = twin.solver_stats = None
        try:
            return twin.solve(*args, **_own_options(options))
        finally:
            if twin.status is not None and twin.solver_stats is not None:  # as after Ctrl-C, which keeps the last point
                hand_back(translation, source, translating)


def differentiate(source: Any, method: str) -> bool:
    """Run `backward` or `derivative` on the twin. Returns False if the last solve of the problem was not ours."""
    translation = _translations.get(source)
    if translation is None or translation.solution is None or translation.solution is not source.solution:
        return False
    parameters = [(mirror.source, mirror) for mirror in translation.problem.parameters() if hasattr(mirror, "source")]
    if hidden := next((theirs for theirs, _ in parameters if theirs.args), None):
        raise NotImplementedError(f"adamodel cannot differentiate `{hidden}`. Put one Parameter in its place.")
    given, found = (translation.variables, parameters)[:: 1 if method == "backward" else -1]
    field = "gradient" if method == "backward" else "delta"
    for theirs, ours in given:
        setattr(ours, field, getattr(theirs, field))
    with _errors_of_cvxpy(source):
        getattr(translation.problem, method)()
    for theirs, ours in found:
        setattr(theirs, field, getattr(ours, field))
    return True
