"""Which kind of Newton system is cheapest."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from adamodel.linops.base import LinOp
from adamodel.oracles.blocks import Block
from adamodel.solvers.linsys.banded import WIDEST_BAND, BandedSystem, bandwidth
from adamodel.solvers.linsys.dense import DenseSystem
from adamodel.solvers.linsys.fill import MICROSECONDS_PER_OPERATION
from adamodel.solvers.linsys.iterative import IterativeSystem
from adamodel.solvers.linsys.quasidefinite import PivotedSaddle, SparseSaddle
from adamodel.solvers.linsys.reduced import DualSaddle, PrimalSaddle
from adamodel.solvers.linsys.saddle import Pattern, Saddle
from adamodel.solvers.linsys.sparse import SparseSystem
from adamodel.solvers.linsys.system import LARGEST_COPY, System, offers_only_products
from adamodel.solvers.linsys.whole import WholeSaddle

LONGEST_PIVOTED = 1e5
LONGEST_FACTOR = 5e6  # microseconds; a factorization cannot be interrupted, and this also bounds its memory


def cheapest_system(
    size: int,
    maps: Sequence[LinOp],
    Q: LinOp | None,
    own: Sequence[Block],
    functions: Sequence[Sequence[Block]],
    tick: Callable[[], None],
) -> System:
    """Choose by predicted price. `own` are the blocks of D, and `functions` those of each W."""
    mapped = [block for function in functions for block in function]
    operators, blocks = [*maps, *([] if Q is None else [Q])], [*own, *mapped]
    choices: list[System] = []
    if DenseSystem.applies(size, operators):
        choices.append(DenseSystem(size, maps, Q, blocks))
        if choices[0].microseconds < 1500:
            return choices[0]
    # Penalties make the system ill-conditioned, which slows only conjugate gradients. A diagonal one does no harm.
    mild = all(block.oracle.smooth for block in mapped) and all(block.oracle.entrywise for block in own)
    iterative = IterativeSystem(size, maps, Q, blocks, 20 if mild else 80, tick)
    entries = sum(op.entries for op in operators)
    short_rows = 0 < entries <= min(LARGEST_COPY / 4, WIDEST_BAND * sum(op.shape[0] for op in maps))
    if Q is None and short_rows and all(block.oracle.entrywise for block in blocks):
        rows = sp.csr_array(sp.vstack([sp.csr_array(op.explicit()) for op in maps]))
        if bandwidth(rows) <= WIDEST_BAND:
            return BandedSystem(size, maps, rows, iterative)
    is_sparse = entries <= min(LARGEST_COPY, 0.1 * size * (size + sum(op.shape[0] for op in maps)))
    # Pricing it exactly takes the explicit matrices, which is itself too dear where the rows are long.
    promising = not mild or SparseSystem.least_microseconds(maps) <= 3 * iterative.microseconds
    if is_sparse and promising and not any(block.width > 300 and offers_only_products(block) for block in blocks):
        sparse = SparseSystem(size, maps, Q, blocks, IterativeSystem(size, maps, Q, blocks, 80, tick), functions)
        rival = min([system.microseconds for system in choices] + [(3 if mild else 30) * iterative.microseconds])
        if sparse.least < rival and sparse.priced(rival) <= LONGEST_FACTOR:
            choices.append(sparse)
    best = min(choices, key=lambda system: system.microseconds, default=None)
    if best is not None and best.microseconds <= (0.7 if mild else 8) * iterative.microseconds:
        return best
    iterative.direct = best
    return iterative


def steadiest_saddle(pattern: Pattern) -> Saddle | None:
    """One that pivots, unless that would cost too much."""
    whole = WholeSaddle(pattern)
    if whole.microseconds > 2000 and SparseSaddle.entries(pattern) <= 3e5:
        sparse = PivotedSaddle(pattern, {}, whole.microseconds)
        if sparse.microseconds < min(whole.microseconds, LONGEST_PIVOTED):
            return sparse
    return whole if whole.microseconds <= LONGEST_PIVOTED else cheapest_saddle(pattern, {})


def cheapest_saddle(pattern: Pattern, memory: dict[str, Any]) -> Saddle | None:
    """By predicted price, looking no further once a way is cheaper than the next could be. None if none fits."""
    best: Saddle = WholeSaddle(pattern)
    if best.microseconds > 350:
        best = min(best, PrimalSaddle(pattern), DualSaddle(pattern), key=lambda way: way.microseconds)
        entries = SparseSaddle.entries(pattern)
        # Whichever side goes first, each pair of entries that it links is an operation.
        lengths = np.diff(pattern.A.indptr), np.bincount(pattern.A.indices, minlength=1)
        pairs = np.minimum(lengths[0][pattern.lines], lengths[1][pattern.A.indices]).sum(dtype=float)
        if entries <= LARGEST_COPY and 150 + 0.03 * entries + MICROSECONDS_PER_OPERATION * pairs < best.microseconds:
            sparse = SparseSaddle(pattern, memory, best.microseconds)
            if sparse.microseconds < best.microseconds:
                best = sparse
    return best if best.microseconds <= LONGEST_FACTOR else None
