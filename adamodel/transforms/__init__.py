"""Functions that make an expression or an objective out of others, or out of a whole problem."""

from adamodel.transforms import scalarize
from adamodel.transforms.indicator import indicator
from adamodel.transforms.linearize import linearize
from adamodel.transforms.partial_optimize import partial_optimize
from adamodel.transforms.scalarize import log_sum_exp, max, targets_and_priorities, weighted_sum
from adamodel.transforms.suppfunc import suppfunc

__all__ = [
    "indicator",
    "linearize",
    "log_sum_exp",
    "max",
    "partial_optimize",
    "scalarize",
    "suppfunc",
    "targets_and_priorities",
    "weighted_sum",
]
