"""A modelling language for convex optimization, solved by adaptive proximal methods (arXiv 2301.04431).

The names in `__all__` are the public interface. Every submodule that is not among them is private.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

from adamodel import atoms as _atoms
from adamodel import constraints, error
from adamodel._version import __version__
from adamodel.atoms.affine import *  # noqa: F403
from adamodel.atoms.complex import *  # noqa: F403
from adamodel.atoms.cones import *  # noqa: F403
from adamodel.atoms.einsum import *  # noqa: F403
from adamodel.atoms.entrywise import *  # noqa: F403
from adamodel.atoms.extrema import *  # noqa: F403
from adamodel.atoms.geometric import *  # noqa: F403
from adamodel.atoms.indicators import *  # noqa: F403
from adamodel.atoms.losses import *  # noqa: F403
from adamodel.atoms.matrix import *  # noqa: F403
from adamodel.atoms.means import *  # noqa: F403
from adamodel.atoms.norms import *  # noqa: F403
from adamodel.atoms.perspective import *  # noqa: F403
from adamodel.atoms.powers import *  # noqa: F403
from adamodel.atoms.quadratic import *  # noqa: F403
from adamodel.atoms.quantum import *  # noqa: F403
from adamodel.atoms.quasiconvex import *  # noqa: F403
from adamodel.atoms.statistics import *  # noqa: F403
from adamodel.error import DCPError, DGPError, DQCPError, ParameterError, SolverError
from adamodel.expressions.base import Expression
from adamodel.expressions.constraints import Constraint
from adamodel.expressions.leaves import CallbackParam, Constant, Parameter, Variable
from adamodel.model.objectives import Maximize, Minimize
from adamodel.model.options import CVXPY_SOLVERS as _CVXPY_SOLVERS
from adamodel.model.options import installed_solvers
from adamodel.model.outcome import INFEASIBLE, OPTIMAL, OPTIMAL_INACCURATE, UNBOUNDED, USER_LIMIT
from adamodel.model.problem import Problem

if _TYPE_CHECKING:
    from adamodel import transforms
    from adamodel.bridge import from_cvxpy, register_with_cvxpy, unregister_from_cvxpy
    from adamodel.custom import check_atom, custom_atom, elementwise
    from adamodel.model.comparison import compare, register_method
    from adamodel.model.proximal import conjugate, prox
    from adamodel.model.tradeoff import tradeoff
    from adamodel.solvers.direct import solve_oracles
    from adamodel.transforms import linearize, partial_optimize, suppfunc
else:
    # Most programs never use these, so they are loaded on first use.
    _HOMES = {
        "from_cvxpy": "bridge",
        "register_with_cvxpy": "bridge",
        "unregister_from_cvxpy": "bridge",
        "compare": "model.comparison",
        "register_method": "model.comparison",
        "conjugate": "model.proximal",
        "prox": "model.proximal",
        "tradeoff": "model.tradeoff",
        "check_atom": "custom",
        "custom_atom": "custom",
        "elementwise": "custom",
        "solve_oracles": "solvers.direct",
        **dict.fromkeys(("linearize", "partial_optimize", "suppfunc", "transforms"), "transforms"),
    }

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"adamodel has no {name!r}. The manual's atom table lists what it has.")
        home = _import_module(f"adamodel.{_HOMES[name]}")
        return home if name == _HOMES[name] else getattr(home, name)

    def __dir__() -> list[str]:
        return sorted({*globals(), *_HOMES})


# Programs written for CVXPY test for these statuses. adamodel never gives them: when unsure, it says `user_limit`.
INFEASIBLE_INACCURATE, UNBOUNDED_INACCURATE = "infeasible_inaccurate", "unbounded_inaccurate"
SOLVER_ERROR = "solver_error"

globals().update({name: name for name in _CVXPY_SOLVERS})  # `solver=am.SCS` warns once and means "auto"

__all__ = [
    "CallbackParam",
    "Constant",
    "Constraint",
    "DCPError",
    "DGPError",
    "DQCPError",
    "Expression",
    "INFEASIBLE",
    "INFEASIBLE_INACCURATE",
    "Maximize",
    "Minimize",
    "OPTIMAL",
    "OPTIMAL_INACCURATE",
    "Parameter",
    "ParameterError",
    "Problem",
    "SOLVER_ERROR",
    "SolverError",
    "UNBOUNDED",
    "UNBOUNDED_INACCURATE",
    "USER_LIMIT",
    "Variable",
    "__version__",
    "check_atom",
    "compare",
    "conjugate",
    "constraints",
    "custom_atom",
    "elementwise",
    "error",
    "from_cvxpy",
    "installed_solvers",
    "linearize",
    "partial_optimize",
    "prox",
    "register_method",
    "register_with_cvxpy",
    "solve_oracles",
    "suppfunc",
    "tradeoff",
    "transforms",
    "unregister_from_cvxpy",
]
__all__ += [name for family in _atoms.FAMILIES for name in family.__all__]
__all__ += _CVXPY_SOLVERS
