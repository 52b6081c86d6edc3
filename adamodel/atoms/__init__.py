"""The catalogue of functions and cones. Each family lists its public names in `__all__`, and adamodel exports them."""

from adamodel.atoms import (
    affine,
    complex,
    cones,
    einsum,
    entrywise,
    extrema,
    geometric,
    indicators,
    losses,
    matrix,
    means,
    norms,
    perspective,
    powers,
    quadratic,
    quantum,
    quasiconvex,
    spellings,
    statistics,
)
from adamodel.expressions.arithmetic import SPELLINGS
from adamodel.expressions.base import ATOMS, HOOKS, lazily

FAMILIES = (
    affine,
    einsum,
    entrywise,
    powers,
    losses,
    extrema,
    norms,
    statistics,
    means,
    quadratic,
    matrix,
    quantum,
    complex,
    perspective,
    indicators,
    cones,
    geometric,
    quasiconvex,
)

ATOMS.update({name: getattr(family, name) for family in FAMILIES for name in family.__all__})
SPELLINGS.update(spellings.RULES)
HOOKS["structure"] = lazily("adamodel.atoms.structure", "structure")
HOOKS.update({name: lazily("adamodel.atoms.classes", name) for name in ("is_pwl", "is_qpwa", "is_quadratic")})
