"""The constraints, in a module named as CVXPY's is."""

from adamodel.atoms.cones import SOC, ExpCone, NonNeg, NonPos, PowCone3D, PowConeND, Zero
from adamodel.atoms.matrix import PSD
from adamodel.atoms.quantum import OpRelEntrConeQuad, RelEntrConeQuad
from adamodel.expressions.constraints import Constraint, Equality, Inequality

__all__ = [
    "PSD",
    "SOC",
    "Constraint",
    "Equality",
    "ExpCone",
    "Inequality",
    "NonNeg",
    "NonPos",
    "OpRelEntrConeQuad",
    "PowCone3D",
    "PowConeND",
    "RelEntrConeQuad",
    "Zero",
]
