"""Norms, extrema, means, cones and epigraphs."""

import numpy as np

from adamodel.oracles.cones import ExponentialCone, PowerCone
from adamodel.oracles.curve import Curve
from adamodel.oracles.epigraph import Epigraph
from adamodel.oracles.exponential import Exp, NegLog
from adamodel.oracles.extrema import LogSumExp, SortedDot, SumLargest
from adamodel.oracles.means import NegGeoMean, NegPNorm, PNorm
from adamodel.oracles.norms import Ball, L1Ball, Norm1, Norm2, Norm2Power, NormInf, SumSquares
from adamodel.oracles.piecewise import PiecewiseLinear

PER_ROW = np.array([[0.3], [1.0], [4.0]])

SAMPLES = [
    (Norm2(), 4),
    (Norm2(), 1),
    (Norm2Power(2.5), 4),
    (Norm2Power(4), 3),
    (Norm1(), 4),
    (SumSquares(), 4),
    (NormInf(), 5),
    (PNorm(1.3), 4),
    (PNorm(3), 4),
    (PNorm(7.5), 3),
    (Ball(PER_ROW), 4),
    (Ball(0.0), 2),
    (L1Ball(PER_ROW), 5),
    (L1Ball(0.0), 2),
    (SumLargest(1), 5),
    (SumLargest(0.4), 5),
    (SumLargest(2), 6),
    (SumLargest(3.3), 6),
    (SumLargest(4), 4),
    (SortedDot(np.array([2.0, -1.0, 0.0, 0.5, 0.5])), 5),
    (SortedDot(np.linspace(0, 0.5, 60)), 60),
    (LogSumExp(), 5),
    (NegGeoMean(np.array([0.2, 0.5, 0.3])), 3),
    (NegPNorm(0.5), 3),
    (NegPNorm(-1), 3),
    (ExponentialCone(), 3),
    (PowerCone(0.3), 3),
    (PowerCone(PER_ROW / 5), 3),
    (Curve(Exp()), 1),
    (Epigraph(Norm2(), PER_ROW), 4),
    (Epigraph(SumSquares(), 0.5), 4),
    (Epigraph(SumLargest(2.5), PER_ROW), 6),
    (Epigraph(NegLog(), PER_ROW), 2),
    (Epigraph(PiecewiseLinear(-PER_ROW[:, 0], 2.0, 0.1, -PER_ROW[:, 0], 1.0), PER_ROW), 2),
]
