"""Quick proxes for low-rank matrices, and how a method that takes them still yields exact points."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace

from adamodel.oracles.blocks import Block, BlockSum
from adamodel.oracles.norms import L1Ball, Norm1
from adamodel.oracles.spectral import SingularValues
from adamodel.solvers.methods.low_rank import Following, Subspace
from adamodel.solvers.methods.unread import Unread
from adamodel.solvers.split import Point, SplitForm

LEAST_SIDE = 40  # a smaller matrix is decomposed as fast as it is swept


def _follows(block: Block) -> bool:
    oracle = block.oracle
    thresholds = isinstance(oracle, SingularValues) and isinstance(oracle.function, Norm1 | L1Ball)
    return thresholds and block.count == 1 and min(oracle.shape) >= LEAST_SIDE  # type: ignore[attr-defined]


def following(function: BlockSum) -> tuple[BlockSum, BlockSum]:
    """The function twice, for one solve: with a quick prox, and with an exact one. Most are just themselves."""
    subspaces = {block: Subspace() for block in function.blocks if _follows(block)}
    if not subspaces:
        return function, function

    def version(block: Block, verified: bool) -> Block:
        if block not in subspaces:
            return block
        return block.with_oracle(Following(block.oracle, subspaces[block], verified))  # type: ignore[arg-type]

    quick, exact = (BlockSum(function.size, [version(b, flag) for b in function.blocks]) for flag in (False, True))
    return quick, exact


def with_quick_prox(split: SplitForm, method: Callable[[SplitForm], Iterator[Point]]) -> Iterator[Point]:
    """Run a proximal gradient method on the quick prox of g, if there is one."""
    quick, exact = following(split.g)
    return method(split) if quick is exact else _made_exact(split, exact, method(replace(split, g=quick)))


def _made_exact(split: SplitForm, exact: BlockSum, points: Iterator[Point]) -> Iterator[Point]:
    def redone(point: Point, g: BlockSum = split.g) -> Point:
        counted, x = split.f.products, g.prox(point.origin, point.stepsize)
        gradient, split.f.products = split.f.gradient(x), counted
        return Point(x, point.origin, point.stepsize, gradient)

    next_look = 1
    for count, point in enumerate(points, 1):
        if count < next_look:
            yield Unread(redone, point, point.stepsize)
        else:
            next_look = count + min(4 + count // 4, 100)
            yield redone(point, exact)
