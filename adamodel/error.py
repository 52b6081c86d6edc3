"""The exceptions under the name that CVXPY gives their module, for `except cp.error.SolverError`."""

from adamodel.errors import DCPError, ParameterError, SolverError

__all__ = ["DCPError", "ParameterError", "SolverError"]
