import numpy as np
import scipy.sparse as sp

from adamodel.oracles.distance import SquaredDistance
from adamodel.oracles.exponential import Exp, Logistic, NegEntropy, NegLog, RelativeEntropy, XExp
from adamodel.oracles.piecewise import ABS, NONNEG, POS, ZERO, PiecewiseLinear, box
from adamodel.oracles.power import Huber, Power, SquaredPos
from adamodel.oracles.quadratic import QuadraticForm, Square
from adamodel.oracles.rowsum import RowSum
from adamodel.oracles.special import LogGamma, NegLogNormalCdf

ENTRYWISE = [
    *(ABS, POS, NONNEG, ZERO, box(-0.5, 2.0), PiecewiseLinear(-0.3, 2.0, 0.4, -1.0, 3.0)),
    PiecewiseLinear(np.array([-1.0, 0.0, 0.5]), 0.5, np.array([0.2, -1.0, 0.0]), np.array([-np.inf, -2.0, 0.0])),
    *(Square(), SquaredPos(), Huber(), Huber(0.2), Huber(0.0)),
    *(Exp(), Logistic(), NegLog(), NegEntropy(), XExp(), NegLogNormalCdf(), LogGamma()),
    *(Power(p) for p in (-3.0, -1.0, -0.4, 0.3, 0.5, 1.2, 1.5, 2.0, 2.5, 3.0, 4.0, 6.0)),
    *(Power(p, symmetric=True) for p in (1.3, 1.5, 3.0, 3.5)),
]
TRIDIAGONAL = np.array([[2.0, -1.0, 0.0], [-1.0, 2.0, -1.0], [0.0, -1.0, 2.0]])

SAMPLES = [
    *((oracle, 1) for oracle in ENTRYWISE),
    *((RowSum(oracle), 4) for oracle in (ABS, NONNEG, Logistic(), NegLog())),
    (RelativeEntropy(), 2),
    (SquaredDistance(box(-0.5, 2.0)), 1),
    (SquaredDistance(RowSum(NONNEG)), 4),
    (QuadraticForm(TRIDIAGONAL), 3, 1),
    (QuadraticForm(sp.csr_array(TRIDIAGONAL)), 3, 1),
]
