"""Spectral oracles, chains, the cut box and the perspective."""

import numpy as np

from adamodel.oracles.chains import Isotonic, TotalVariation
from adamodel.oracles.cutbox import CutBox
from adamodel.oracles.exponential import NegLog
from adamodel.oracles.extrema import SumLargest
from adamodel.oracles.norms import L1Ball, Norm1, NormInf
from adamodel.oracles.perspective import LastNonnegative, QuadOverLin
from adamodel.oracles.piecewise import NONNEG
from adamodel.oracles.power import Power
from adamodel.oracles.rowsum import RowSum
from adamodel.oracles.spectral import Eigenvalues, SingularValues

NORMAL = np.array([1.0, -2.0, 0.5, 3.0, -1.0])

SAMPLES = [
    (Eigenvalues(RowSum(NONNEG)), 10),
    (Eigenvalues(RowSum(NONNEG)), 1),
    (Eigenvalues(RowSum(NegLog())), 6),
    (Eigenvalues(RowSum(Power(-1.0))), 6),
    (Eigenvalues(SumLargest(1)), 10),
    (Eigenvalues(SumLargest(2.5)), 10),
    (SingularValues(Norm1(), 2, 4), 8),
    (SingularValues(Norm1(), 3, 3), 9),
    (SingularValues(Norm1(), 13, 12), 156, 1),
    (SingularValues(NormInf(), 4, 3), 12),
    (SingularValues(NormInf(), 12, 12), 144, 2),
    (SingularValues(L1Ball(2.0), 3, 4), 12),
    (TotalVariation(), 12, 1),
    (TotalVariation(), 1, 1),
    (Isotonic(True), 9, 1),
    (Isotonic(False), 9, 1),
    (CutBox(np.ones(6), 1.0, np.zeros(6), np.full(6, np.inf)), 6, 1),
    (CutBox(NORMAL, 0.7, np.array([0, -1, -np.inf, -np.inf, 2]), np.array([1, np.inf, 3, np.inf, 2])), 5, 1),
    (QuadOverLin(), 4),
    (LastNonnegative(), 3),
]
