"""Equal spellings of a part that breaks the rules of composition. One is offered only if it mends the whole.

Atoms live above this package, so they are built through ATOMS and known by `function_name`.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from adamodel.expressions.arithmetic import Add, Divide, Multiply
from adamodel.expressions.base import ATOMS, Expression
from adamodel.expressions.constraints import Constraint, Inequality
from adamodel.expressions.leaves import Constant
from adamodel.expressions.operation import by_sign
from adamodel.expressions.substitution import with_args


class Respelling(NamedTuple):
    """`new` equals `old` wherever the `provisos` are positive."""

    old: Any
    new: Any
    provisos: Sequence[Expression] = ()


def name_of(node: Expression | None) -> str:
    names: dict[float, str] = {2: "square", 0.5: "sqrt"}
    name = getattr(node, "function_name", "")
    return names.get(getattr(node, "p", 0), name) if name == "power" else name


def mending(path: Sequence[Expression], sense: int) -> Respelling | None:
    """For the last node of a path from a root, which must be convex (sense 1), concave (-1) or affine (0)."""
    for height in reversed(range(min(3, len(path)))):  # a spelling of more is better than one of a part of it
        node, above = path[-1 - height], path[: -1 - height]
        for found in _respellings(node):
            if found.new.shape == node.shape and _mends(above, node, found.new, sense):
                return found
    return None


def _mends(above: Sequence[Expression], old: Expression, new: Expression, sense: int) -> bool:
    for parent in reversed(above):
        if not new.is_dcp() or not all(arg is old or arg.is_dcp() for arg in parent.args):
            return new.is_dcp()  # another fault hides the rest
        old, new = parent, with_args(parent, [new if arg is old else arg for arg in parent.args])
    return (new.convex or sense < 0) and (new.concave or sense > 0)


def _respellings(node: Expression) -> Iterator[Respelling]:
    name = name_of(node)
    if isinstance(node, Divide):
        yield from _of_quotient(node, *node.args)
    elif isinstance(node, Multiply):
        yield from _of_product(node, *node.args)
    elif name in ("vdot", "scalar_product") and node.args[0] is node.args[1]:
        yield Respelling(node, ATOMS["sum_squares"](node.args[0]))
    elif name == "sqrt":
        yield from _of_root(node, node.args[0])
    elif name in ("log", "log1p"):
        yield from _of_logarithm(node, node.args[0] if name == "log" else 1.0 + node.args[0])


def _is_product(node: Expression) -> bool:
    return type(node) is Multiply and not node.convex_function and node.args[0].shape == node.args[1].shape


def is_one(node: Expression) -> bool:
    return isinstance(node, Constant) and not node.shape and node.data == 1


def _times(weight: Expression, node: Expression) -> Expression:
    return node if is_one(weight) else Multiply(weight, node)


def _weighted(node: Expression) -> tuple[Expression, Expression]:
    """The data that multiplies it, and the rest."""
    if type(node) is Multiply and node.convex_function and not node.fixed:
        return node.args[1 - node.operand_position], node.args[node.operand_position]
    return Constant(1.0), node


def _folded(name: str, data: Expression) -> Expression:
    """A function of data, as a number where it is one."""
    result = ATOMS[name](data)
    exact = isinstance(data, Constant) and not data.shape and float(f"{result.value:g}") == result.value
    return Constant(float(result.value)) if exact else result


def _of_each(name: str, parts: Sequence[Expression]) -> Iterator[Expression]:
    """A function of several scalars, or of matching entries of several vectors."""
    shapes = {part.shape for part in parts}
    if shapes == {()}:
        yield ATOMS[name](ATOMS["hstack"](parts))
    elif len(shapes) == 1 and parts[0].ndim == 1 and name != "inv_prod":
        yield ATOMS[name](ATOMS["vstack"](parts), axis=0)


def _of_quotient(node: Expression, top: Expression, bottom: Expression) -> Iterator[Respelling]:
    if top.fixed and _is_product(bottom):
        yield from (Respelling(node, _times(top, new), bottom.args) for new in _of_each("inv_prod", bottom.args))
    elif top.fixed and bottom.is_nonpos():
        yield Respelling(node, -_times(top, ATOMS["inv_pos"](-bottom)))
    elif top.fixed:
        yield Respelling(node, _times(top, ATOMS["inv_pos"](bottom)), [bottom])
    weight, core = _weighted(top)
    if name_of(core) in ("square", "sum_squares") and core.size == bottom.size == 1:
        yield Respelling(node, _times(weight, ATOMS["quad_over_lin"](core.args[0], bottom)), [bottom])


def _of_product(node: Expression, left: Expression, right: Expression) -> Iterator[Respelling]:
    if name_of(left) == name_of(right) == "sqrt":
        yield from (Respelling(node, new) for new in _of_each("geo_mean", [left.args[0], right.args[0]]))
    for x, other in ((left, right), (right, left)):
        inner = other.args[0] if other.args else other
        if name_of(other) == "exp" and inner is x:
            yield Respelling(node, ATOMS["xexp"](x))
        if name_of(other) == "log" and isinstance(inner, Divide) and inner.args[0] is x:
            yield Respelling(node, ATOMS["rel_entr"](*inner.args), inner.args)
        if name_of(other) == "log" and isinstance(inner, Divide) and inner.args[1] is x:
            yield Respelling(node, -ATOMS["rel_entr"](*inner.args[::-1]), inner.args)


def _terms(node: Expression) -> list[Expression]:
    """Of a sum with no subtraction; none of one with."""
    summands = node.summands() if isinstance(node, Add) and not node.fixed else [(False, node)]
    return [] if any(minus for minus, _ in summands) else [term for _, term in summands]


def _filled(parts: list[Expression], shape: tuple[int, ...]) -> list[Expression]:
    return [part if part.shape == shape else ATOMS["broadcast_to"](part, shape) for part in parts]


def _of_root(node: Expression, inside: Expression) -> Iterator[Respelling]:
    if _is_product(inside):
        yield from (Respelling(node, new, inside.args) for new in _of_each("geo_mean", inside.args))
    roots = []
    for weight, core in map(_weighted, _terms(inside)):
        if core.fixed and core.is_nonneg():
            roots.append(_folded("sqrt", core))
        elif name_of(core) in ("square", "sum_squares") and weight.is_nonneg():
            roots.append(_times(_folded("sqrt", weight), core.args[0]))
        else:
            return
    if roots and not node.shape and all(root.ndim < 2 for root in roots):
        yield Respelling(node, ATOMS["norm"](ATOMS["hstack"](roots)))
    elif roots and all(root.shape in ((), node.shape) for root in roots):
        yield from (Respelling(node, new) for new in _of_each("norm", _filled(roots, node.shape)))


def _logarithm(term: Expression) -> Expression | None:
    """Of a positive term, where that is simpler than `log(term)`."""
    weight, core = _weighted(term)
    if core.fixed:
        return _folded("log", core) if core.is_nonneg() else None
    if isinstance(core, Divide) and core.args[0].fixed and is_one(weight):
        weight, logarithm = core.args[0], -ATOMS["log"](core.args[1])
    elif name_of(core) == "exp":
        logarithm = core.args[0]
    elif name_of(core) in ("inv_pos", "power") and (p := getattr(core, "p", 0)) < 0:
        logarithm = -ATOMS["log"](core.args[0]) if p == -1 else p * ATOMS["log"](core.args[0])
    else:
        return None
    return logarithm if is_one(weight) else logarithm + _folded("log", weight) if weight.is_nonneg() else None


def _of_logarithm(node: Expression, inside: Expression) -> Iterator[Respelling]:
    if _is_product(inside):
        yield Respelling(node, ATOMS["log"](inside.args[0]) + ATOMS["log"](inside.args[1]), inside.args)
    terms = _terms(inside)
    exponents = [exponent for term in terms if (exponent := _logarithm(term)) is not None]
    if not terms or len(exponents) < len(terms):
        return
    provisos = [core.args[1] for _, core in map(_weighted, terms) if isinstance(core, Divide) and not core.fixed]
    moving = [exponent for term, exponent in zip(terms, exponents, strict=True) if not is_one(term)]
    if len(moving) == 1:
        yield Respelling(node, moving[0] if len(terms) == 1 else ATOMS["logistic"](moving[0]), provisos)
    yield from (Respelling(node, new, provisos) for new in _of_each("log_sum_exp", _filled(exponents, node.shape)))


def restated(constraint: Constraint) -> Respelling | None:
    """A convex constraint with the same points, for a function against a constant or a square under a product."""
    if not isinstance(constraint, Inequality):
        return None
    if not any(side.fixed for side in constraint.args):
        return _rotated_cone(constraint, *constraint.args)
    at_most = constraint.args[1].fixed
    node, limit = constraint.args if at_most else constraint.args[::-1]
    for smaller, larger, provisos in _restatements(node, limit, at_most):
        if (new := smaller <= larger if at_most else smaller >= larger).is_dcp():
            return Respelling(constraint, new, provisos)
    return None


def _rotated_cone(constraint: Constraint, square: Expression, product: Expression) -> Respelling | None:
    if name_of(square) in ("square", "sum_squares") and _is_product(product) and square.size == product.size == 1:
        new = ATOMS["quad_over_lin"](square.args[0], product.args[0]) <= product.args[1]
        return Respelling(constraint, new, product.args) if new.is_dcp() else None
    return None


def _restatements(node: Expression, limit: Expression, at_most: bool) -> Iterator[tuple[Any, Any, Sequence[Any]]]:
    """What may stand for the node and for the limit, and the provisos."""
    name, positive = name_of(node), limit.is_nonneg() and not limit.is_zero()
    if _is_product(node) and not at_most and positive:
        yield from ((mean, _folded("sqrt", limit), node.args) for mean in _of_each("geo_mean", node.args))
    elif isinstance(node, Divide) and not node.args[1].fixed:
        top, bottom = node.args
        scaled = _times(limit, bottom)
        yield (scaled, top, []) if by_sign(bottom) < 0 else (top, scaled, [bottom])
    elif name == "log" or (name == "exp" and positive):
        inside = node.args[0]
        yield inside, _folded("exp" if name == "log" else "log", limit), [inside] * (name == "log")
    elif name == "sqrt" and limit.is_nonneg():
        yield node.args[0], _folded("square", limit), node.args
    elif name in ("square", "abs") and positive and node.args[0].is_nonneg():
        yield node.args[0], limit if name == "abs" else _folded("sqrt", limit), []
