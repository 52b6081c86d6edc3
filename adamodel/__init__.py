"""A modelling language for convex optimization, solved by adaptive proximal methods (arXiv 2301.04431)."""

from adamodel._version import __version__
from adamodel.atoms import *  # noqa: F403
from adamodel.errors import DCPError, ParameterError, SolverError
from adamodel.expressions.base import Expression
from adamodel.expressions.constraints import Constraint
from adamodel.expressions.leaves import Constant, Parameter, Variable
