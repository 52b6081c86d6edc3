"""A modelling language for convex optimization, solved by adaptive proximal methods (arXiv 2301.04431)."""

from adamodel._version import __version__
from adamodel.atoms.affine import *  # noqa: F403
from adamodel.atoms.cones import *  # noqa: F403
from adamodel.atoms.entrywise import *  # noqa: F403
from adamodel.atoms.extrema import *  # noqa: F403
from adamodel.atoms.indicators import *  # noqa: F403
from adamodel.atoms.losses import *  # noqa: F403
from adamodel.atoms.matrix import *  # noqa: F403
from adamodel.atoms.means import *  # noqa: F403
from adamodel.atoms.norms import *  # noqa: F403
from adamodel.atoms.powers import *  # noqa: F403
from adamodel.atoms.quadratic import *  # noqa: F403
from adamodel.atoms.statistics import *  # noqa: F403
from adamodel.errors import DCPError, ParameterError, SolverError
from adamodel.expressions.base import Expression
from adamodel.expressions.constraints import Constraint
from adamodel.expressions.leaves import Constant, Parameter, Variable
from adamodel.objectives import Maximize, Minimize
from adamodel.problem import INFEASIBLE, OPTIMAL, OPTIMAL_INACCURATE, UNBOUNDED, USER_LIMIT, Problem
from adamodel.custom import check_atom, custom_atom, elementwise
from adamodel.comparison import compare
from adamodel.solvers.direct import solve_oracles
from adamodel.bridge import from_cvxpy, register_with_cvxpy
