"""The perspective of an expression."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from adamodel.atoms.base import Definition
from adamodel.atoms.entrywise import known_data
from adamodel.atoms.implicit import Implicit
from adamodel.expressions.base import Expression, Sign, cast
from adamodel.expressions.constraints import Constraint
from adamodel.expressions.data import densified
from adamodel.expressions.leaves import Constant, Variable, of_type
from adamodel.expressions.shaping import Reshaped
from adamodel.expressions.substitution import substituted, with_args
from adamodel.expressions.traversal import evaluate, postorder

__all__ = ["perspective"]


class Perspective(Implicit):
    function_name = "perspective"
    obstacle = "Give it a function that is convex or concave. Minimize that alone to see which part is at fault."

    def __init__(self, function: Expression, scale: Expression, recession: Expression | None) -> None:
        self.convex_function, self.concave_function = function.convex, function.concave
        super().__init__([function] if recession is None else [function, recession], (), [scale], function.shape)

    def _at(self, part: Expression, values: Sequence[Any], scale: float) -> Any:
        known = {id(leaf): v if leaf.fixed else v / scale for leaf, v in zip(self.formal, values, strict=True)}
        return scale * densified(evaluate(postorder([part]), known)[id(part)]).reshape(self.shape)

    def numeric(self, scale: Any, *values: Any) -> Any:  # type: ignore[override]
        function, outside = self.parts[0], np.full(self.shape, np.inf if self.convex_function else -np.inf)
        if scale.item():
            return self._at(function, values, scale.item()) if scale.item() > 0 else outside
        if len(self.parts) > 1:
            return self._at(self.parts[1], values, 1.0)
        near, nearer = (self._at(function, values, tiny) for tiny in (1e-40, 1e-80))
        return nearer if np.isfinite(nearer) and np.isclose(near, nearer, rtol=1e-6) else outside

    def own_sign(self) -> Sign:
        return self.parts[0].signs

    def own_domain(self) -> list[Constraint]:
        rules = [rule for node in postorder(self.parts[:1]) if node.args for rule in node.own_domain()]
        return list(self._homogeneous(Constant(0.0), rules).constraints)

    def definition(self) -> Definition:
        return self._homogeneous(self.parts[0])

    def _homogeneous(self, function: Expression, rules: Sequence[Constraint] = ()) -> Definition:
        """Each constant term times s. In cones, that is the perspective, and at s = 0 its closure."""
        from adamodel.atoms.conic import in_cones

        conic, scale = in_cones(function, rules), Variable()
        affine = [conic.expression, *(arg for cone in conic.constraints for arg in cone.args)]
        origin = {id(variable): cast(np.zeros(variable.shape)) for variable in of_type(Variable, affine)}
        scaled = {}
        for part, constant in zip(affine, substituted(affine, origin), strict=True):
            is_linear = (data := known_data(constant)) is not None and not data.any()
            scaled[id(part)] = part if is_linear else constant * scale + (0 if part.fixed else part - constant)
        cones = [with_args(cone, [scaled[id(arg)] for arg in cone.args]) for cone in conic.constraints]
        parts = self.parts_at(self.args, [scaled[id(conic.expression)], scale >= 0, *cones])
        expression, *constraints = substituted(parts, {id(scale): Reshaped(self.args[0], ())})
        return Definition(expression, constraints)

    def text(self, *args: str) -> str:
        return f"perspective({self.parts[0]}, {args[0]})"


def perspective(f: Any, s: Any, f_recession: Any = None) -> Expression:
    """s · f(x / s), where x stands for all the variables of the scalar f. It implies s ≥ 0.

    It is convex or concave as f is. At s = 0 it is the limit; `f_recession`, if given, is used for `.value` there.
    """
    function, scale = cast(f), cast(s)
    recession = None if f_recession is None else cast(f_recession)
    for part in (function, scale, *([] if recession is None else [recession])):
        if part.size != 1:
            raise ValueError(f"perspective takes scalars, but `{part}` has shape {part.shape}.")
        if part.holds_complex:
            raise ValueError(f"perspective takes real models. Write `{part}` with real variables and data.")
    return Perspective(function, scale, recession)
