"""Variables, parameters, affine operations, sign and curvature, and constraints."""

from adamodel.expressions import arithmetic, constraints, interop, leaves, products, reductions, shaping
from adamodel.expressions.base import NODES

_BUILT_BY_OPERATORS = {
    arithmetic: "Add Divide Negate star",
    constraints: "Constraint Equality Inequality",
    interop: "apply_function apply_ufunc as_array",
    leaves: "Constant Parameter Variable of_type",
    products: "matmul",
    reductions: "Sum mean",
    shaping: "Indexed Transposed reshape stack",
}
vars(NODES).update(
    {name: getattr(module, name) for module, names in _BUILT_BY_OPERATORS.items() for name in names.split()}
)
