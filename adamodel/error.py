"""The exceptions, in a module named as CVXPY's is. Bad data and shapes raise the built-in ValueError."""

__all__ = ["DCPError", "DGPError", "DQCPError", "ParameterError", "SolverError"]


class DCPError(Exception):
    """The model cannot be shown to be convex."""


class DGPError(Exception):
    """The model cannot be shown to be a geometric program."""


class DQCPError(Exception):
    """The model cannot be shown to be quasiconvex."""


class ParameterError(Exception):
    """A Parameter has no value."""


class SolverError(Exception):
    """The chosen method cannot take the model, or an oracle failed."""


class ProxOutOfReach(SolverError):
    """A prox that is found by iteration was not found. A search that only probed there may step back."""
