"""Problems built in CVXPY, translated node by node and solved here. CVXPY is imported only when that is asked for."""

from adamodel.bridge.solving import from_cvxpy, register_with_cvxpy

__all__ = ["from_cvxpy", "register_with_cvxpy"]
