"""Problems built in CVXPY, translated node by node and solved here. CVXPY is imported only when that is asked for."""

from adamodel.bridge.registration import register_with_cvxpy, unregister_from_cvxpy
from adamodel.bridge.solving import from_cvxpy

__all__ = ["from_cvxpy", "register_with_cvxpy", "unregister_from_cvxpy"]
