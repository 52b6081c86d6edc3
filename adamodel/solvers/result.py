"""What a solve of a split form ends with."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from adamodel._typing import Array
from adamodel.solvers.evidence import largest
from adamodel.solvers.monitor import Monitor
from adamodel.solvers.split import Point, SplitForm
from adamodel.solvers.verdicts.attainment import is_unattained


@dataclass
class Result:
    """For `infeasible`, y and s are the certificate."""

    status: str
    x: Array | None = None
    y: Array | None = None
    s: Array | None = None
    reason: str = ""
    advice: str = ""  # in place of the usual one, to solve again
    unattained: bool = False


def likely_cause(scaled: SplitForm, best: Point, monitor: Monitor) -> str:
    """The suspicion that a solve leaves when it has no proof, and the repair."""
    points = [best] if monitor.latest is None else [best, monitor.latest[1]]
    primal, dual = (max(largest(getattr(point, name)) for point in points) for name in ("x", "y"))
    if dual > max(1e6, primal):
        return (
            "The multipliers have grown very large, so the constraints may be infeasible or leave no room. "
            "Try loosening them, or measuring large quantities from a nearer origin."
        )
    if is_unattained(scaled, best.x) or primal > 1e6 or not np.isfinite(primal):
        return "They have grown very large, so the objective may be unbounded or have no minimizer. Try adding bounds."
    return "The model may be degenerate or badly conditioned. Try centring the data, or a larger tol."
