"""Derivatives of the solution with respect to the Parameters.

At a solution, Kᵀy + ∇(linear part) = 0, and each piece has u = prox(u + γy) for its rows u = Kx + offset. Let J be
the Jacobian of that prox, and M = I − J. When the Parameters move the rows by b, the gradient by c and the proxes by e,
the changes dx and dy = Mq − e/γ solve

    [ H    KᵀM  ] [dx]   [ Kᵀe/γ − c ]
    [ MK  −γMJ  ] [ q] = [ M(e − b)  ]

where H has the Hessians of the smooth pieces. The matrix is symmetric, so one more solve with it gives the gradient.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from adamodel._typing import Array, Explicit
from adamodel.analysis.chain import Chain, orientation
from adamodel.analysis.pieces import NO_WEIGHT, Piece, multiplier, pieces_of
from adamodel.analysis.units import units_of
from adamodel.canon.canonical import Canonical
from adamodel.expressions.data import densified
from adamodel.expressions.leaves import Parameter, Variable
from adamodel.linops.arrays import prefers_dense
from adamodel.oracles.curvature import Curvature
from adamodel.solvers.linsys.once import solve_saddle

MOST_ENTRIES = 3e7  # in the Jacobian of one piece
NUDGE = 1e-7  # a kink this near the solution, relative to its size, counts as at it
DISAGREEMENT = 1e-4


class Sensitivity:
    """For the solution (x, y, s) of the canonical split. The unknowns here are those of all the lifted variables."""

    def __init__(
        self, canonical: Canonical, point: tuple[Array, Array, Array], parameters: Sequence[Parameter]
    ) -> None:
        lifted, self.parameters = canonical.lifted, parameters
        self.objective, self.variables = lifted.objective, [v for v in lifted.variables if v.layout()[0]]
        self.pieces = list(pieces_of(canonical))
        self.costs = [piece for piece in self.pieces if piece.stand_in is not None]
        self.settings = [(piece, setting) for piece in self.pieces for setting in piece.settings()]
        self.solution = {id(v): canonical.linearizer.unpack(v, point[0]) for v in lifted.variables}
        self.solution |= {id(cost.stand_in): np.zeros(cost.stand_in.shape) for cost in lifted.costs}
        self.data = {id(parameter): parameter.evaluate(()) for parameter in parameters}
        roots = [self.objective, *(piece.rows for piece in self.pieces), *(setting for _, setting in self.settings)]
        unknowns = [*self.variables, *(cost.stand_in for cost in lifted.costs)]
        self.by_unknowns = Chain(roots, unknowns, self.solution | self.data, lifted.stand_ins)
        self.by_data = Chain(roots, parameters, self.solution | self.data, lifted.stand_ins)
        self._lay_out(unknowns)
        self._measure(canonical.assignment.multipliers(*point))
        self.system = _System(self, [0.0] * len(self.pieces))

    def _lay_out(self, unknowns: Sequence[Variable]) -> None:
        """Find K. Its columns are in `units`, the sizes of the unknowns."""
        layouts = [sp.csr_array(layout.sparse(count)) for count, layout in (v.layout() for v in self.variables)]
        self.entries = sp.csr_array(sp.block_diag(layouts))  # from the unknowns to the entries of the variables
        units = units_of(self.by_unknowns, {id(node): self.solution[id(node)] for node in unknowns})
        x = self.entries.T @ self._joined(units)
        self.entries = sp.csr_array(self.entries * x)
        self._ends = np.cumsum([variable.size for variable in self.variables])
        starts = {id(node): sp.csr_array((node.size, len(x))) for node in unknowns}
        starts |= {id(v): self.entries[end - v.size : end] for v, end in zip(self.variables, self._ends, strict=True)}
        moved = self.by_unknowns.push(starts, lambda map_, inner: sp.csr_array(map_.explicit()) @ inner)
        blocks = [moved.get(id(piece.rows), sp.csr_array((piece.rows.size, len(x)))) for piece in self.pieces]
        self.K = sp.csr_array(sp.vstack([sp.csr_array((0, len(x))), *blocks]))
        self._cuts = np.cumsum([piece.rows.size for piece in self.pieces], dtype=int)

    def _joined(self, by_id: Mapping[int, Any]) -> Array:
        return np.concatenate([np.ravel(by_id.get(id(v), np.zeros(v.size))) for v in self.variables])

    def _apart(self, flat: Array) -> dict[int, Array]:
        parts = np.split(flat, self._ends[:-1])
        return {id(v): part.reshape(v.shape) for v, part in zip(self.variables, parts, strict=True)}

    def by_piece(self, flat: Array) -> list[Array]:
        return [piece.shaped(part) for piece, part in zip(self.pieces, np.split(flat, self._cuts), strict=False)]

    def _measure(self, by_slot: Array) -> None:
        """Give each piece its point, its multiplier, and a γ that makes the two alike in size."""
        costs = self.by_unknowns.pull([(self.objective, np.ones(1))])
        sizes = [np.abs(self.entries.T @ self._joined(costs)).max()]
        for piece, reach in zip(self.pieces, self.by_piece(np.sqrt((self.K * self.K).sum(axis=1))), strict=True):
            piece.u = piece.shaped(densified(self.by_unknowns.values[id(piece.rows)]))
            reach = reach if piece.oracle.entrywise else reach.max(axis=1, keepdims=True)
            piece.reach = np.where(reach > 0, reach, 1.0)
            if piece.stand_in is not None:
                weight = orientation(piece.owner) * costs.get(id(piece.stand_in), np.zeros(piece.stand_in.size))
                piece.weight = piece.by_row(np.maximum(weight, NO_WEIGHT))
            piece.y = multiplier(piece, by_slot)
            sizes.append(np.abs(reach * piece.y).max())
            if piece.oracle.smooth:
                sizes.append(np.abs(reach * piece.curvature().apply(np.broadcast_to(reach, piece.u.shape))).max())
        self.scale = max(sizes) or 1.0
        for piece in self.pieces:
            piece.step = piece.reach**2 / self.scale
        self.reach = flat([np.broadcast_to(piece.reach, piece.u.shape) for piece in self.pieces])
        self.step = self.reach**2 / self.scale

    def _lagrangian_gradient(self, chain: Chain) -> Array:
        """In the unknowns, with each cost held at its slope and each constraint at its multiplier."""
        costs, seeds = chain.pull([(self.objective, np.ones(1))]), [(self.objective, np.ones(1))]
        for piece in self.pieces:
            if piece.stand_in is None:
                seeds.append((piece.rows, piece.y))
            elif id(piece.stand_in) in costs:
                seeds.append(
                    (piece.rows, piece.by_row(orientation(piece.owner) * costs[id(piece.stand_in)]) * piece.slope())
                )
        return self.entries.T @ self._joined(chain.pull(seeds))

    def _disturbance(self, deltas: Mapping[int, Array]) -> tuple[Array, Array, Array]:
        """b, c and e."""
        moved, values = self.by_data.push({key: np.ravel(delta) for key, delta in deltas.items()}), self.by_data.values
        b = flat([moved.get(id(piece.rows), np.zeros(piece.u.size)) for piece in self.pieces])
        # The gradient is linear in each array of data, or in its reciprocal, so a difference is all but exact.
        data = {id(n): moved[id(n)].reshape(n.shape) for n in self.by_data.order if n.fixed and id(n) in moved}
        held, data = {key: values[key] for key in data}, {key: change for key, change in data.items() if change.any()}
        ratios = [(np.abs(densified(values[key])).max() or 1.0) / np.abs(change).max() for key, change in data.items()]
        length, ends = 1e-5 * min([ratio for ratio in ratios if ratio < np.inf], default=1.0), []
        for side in (length, -length):
            given = {key: densified(values[key]) + side * change for key, change in data.items()}
            ends.append(self._lagrangian_gradient(self.by_unknowns.at(self.solution | self.data | held | given)))
        e = {id(piece): np.zeros(piece.u.shape) for piece in self.pieces}
        for piece, setting in self.settings:
            change = moved[id(setting)].reshape(setting.shape)
            e[id(piece)] += piece.shift(setting, densified(values[id(setting)]), change)
        return b, (ends[0] - ends[1]) / (2 * length), flat(list(e.values()))

    def forward(self, deltas: Mapping[int, Array]) -> dict[int, Array]:
        """The change of each variable, given that of each Parameter; both by id."""
        return self._apart(self.entries @ self.system.forward(*self._disturbance(deltas))[0])

    def backward(self, gradients: Mapping[int, Array]) -> dict[int, Array]:
        """The gradient for each Parameter, given that for each variable; both by id."""
        dx, dy, _ = self.system.backward(self.entries.T @ self._joined(gradients))
        size = np.abs(dx).max() or 1.0  # a move of the variables' own size is not lost in the rounding of the offsets
        du, zeros = self.K @ dx, {key: np.zeros(value.shape) for key, value in self.solution.items()}
        moved = zeros | self._apart(self.entries @ dx / size)
        at_point = [(piece.rows, -part) for piece, part in zip(self.pieces, self.by_piece(dy), strict=True)]
        changes = dict(zip(map(id, self.pieces), self.by_piece(du), strict=True))
        for piece in self.costs:
            assert piece.stand_in is not None
            change = (piece.slope() * changes[id(piece)]).reshape(piece.stand_in.size, -1).sum(axis=1)
            moved[id(piece.stand_in)] = orientation(piece.owner) * change.reshape(piece.stand_in.shape) / size
        shifts = dict(zip(map(id, self.pieces), self.by_piece(du / self.step + dy * ~self.system.smooth), strict=True))
        for piece, setting in self.settings:
            value = densified(self.by_data.values[id(setting)])
            at_point.append((setting, piece.shift_adjoint(setting, value, shifts[id(piece)])))
        lagrangian = [(self.objective, np.ones(1)), *((piece.rows, piece.y) for piece in self.pieces)]
        parts = [
            self.by_data.pull(at_point),
            *(self.by_data.at(at | self.data).pull(lagrangian) for at in (moved, zeros)),
        ]
        found = {}
        for parameter in self.parameters:
            direct, ahead, here = (part.get(id(parameter), np.zeros(parameter.size)) for part in parts)
            found[id(parameter)] = (direct - size * (ahead - here)).reshape(parameter.shape)
        return found

    def doubt(self, variables: Sequence[Variable]) -> str:
        """Why the solution has no derivative here, or nothing. It is judged along random directions."""
        random = np.random.default_rng(0)
        shown = self._joined({id(variable): np.ones(variable.size) for variable in variables}) @ abs(self.entries) > 0
        if self.system.backward(shown * random.standard_normal(len(shown)))[2] > DISAGREEMENT:
            return "it is not unique. A small quadratic term would make it so"
        deltas = {id(p): within(p, random.standard_normal(p.shape)) * _size(self.data[id(p)]) for p in self.parameters}
        disturbance = self._disturbance(deltas)
        dx, miss = self.system.forward(*disturbance)
        if miss > DISAGREEMENT:
            return "more constraints are active than it takes to fix it, so the multipliers are not unique"
        nudges = [NUDGE * piece.reach * random.standard_normal(piece.u.shape) for piece in self.pieces]
        for side in (1.0, -1.0):
            other, miss = _System(self, [side * nudge for nudge in nudges]).forward(*disturbance)
            if miss > DISAGREEMENT or np.abs(other - dx)[shown].max() > 1e-2 * np.abs(dx[shown]).max() + 1e-6:
                return "a constraint or a kink is just becoming active, so the two sides have different derivatives"
        return ""


class _System:
    """The matrix of the module's docstring, divided by `scale`, with each row of K divided by its reach."""

    def __init__(self, model: Sensitivity, nudges: Sequence[Any]) -> None:
        self.model, pieces, reach = model, model.pieces, model.reach
        self.smooth = flat([np.full(piece.u.size, piece.oracle.smooth) for piece in pieces]).astype(bool)
        whole = _block_diagonal(pieces, [piece.curvature(nudge) for piece, nudge in zip(pieces, nudges, strict=True)])
        self.W, J = (sp.csr_array(whole * mask[:, None]) for mask in (self.smooth, ~self.smooth))
        M = sp.csr_array(sp.diags_array(1.0 * ~self.smooth) - J)
        kept = np.flatnonzero(M.diagonal() > 1e-14)
        curved = np.flatnonzero(self.W.diagonal())
        K, W = _stored(model.K[curved]), _stored(self.W[curved][:, curved])
        self.H, self.M = K.T @ (W @ K) / model.scale, M[kept]
        self.A, self.D = _stored((self.M / reach) @ model.K), (self.M @ J)[:, kept]
        self.D = sp.csr_array(self.D + self.D.T) / 2

    def _solve(self, top: Array, bottom: Array) -> tuple[Array, Array, float]:
        """And the share of the right side that is not met."""
        dx, q = solve_saddle(self.H, self.A, self.D, top, bottom)
        misses = np.concatenate([self.H @ dx + self.A.T @ q - top, self.A @ dx - self.D @ q - bottom])
        return dx, q, float(np.abs(misses).max() / max(np.abs(top).max(), np.abs(bottom).max(initial=0.0), 1e-6))

    def forward(self, b: Array, c: Array, e: Array) -> tuple[Array, float]:
        model = self.model
        top = (model.K.T @ (e / model.step - self.W @ b) - c) / model.scale
        dx, _, miss = self._solve(top, self.M @ ((e - b) / model.reach))
        return dx, miss

    def backward(self, gradient: Array) -> tuple[Array, Array, float]:
        """The dx and dy for which the gradient is that of dx·(Kᵀe/γ − c) − dy·b, plus dy·e on the other pieces."""
        model, size = self.model, np.abs(gradient).max() or 1.0
        dx, q, miss = self._solve(gradient / size, np.zeros(self.A.shape[0]))
        dx = dx * size / model.scale
        return dx, self.W @ (model.K @ dx) + size * (self.M.T @ q) / model.reach, miss


def within(parameter: Parameter, change: Array) -> Array:
    """The part of a change that keeps a symmetric, diagonal or sparse Parameter so."""
    if (free := parameter._free_entries()) is not None:
        return change * free
    return (change + change.T) / 2 if parameter.ndim == 2 and parameter.is_symmetric() else change


def flat(parts: Sequence[Array]) -> Array:
    return np.concatenate([np.zeros(0), *map(np.ravel, parts)])


def _size(value: Any) -> float:
    values = np.abs(densified(value))
    return float(values[np.isfinite(values)].max(initial=0.0)) or 1.0


def _stored(matrix: Explicit) -> Explicit:
    return matrix.toarray() if prefers_dense(matrix.shape, matrix.nnz) else sp.csr_array(matrix)


def _block_diagonal(pieces: Sequence[Piece], curvatures: Sequence[Curvature]) -> Explicit:
    values, rows, columns, start = list[Array](), list[Array](), list[Array](), 0
    parts: Any
    for piece, curvature in zip(pieces, curvatures, strict=True):
        places = start + np.arange(piece.u.size).reshape(piece.u.shape)
        start += piece.u.size
        if curvature.is_diagonal:
            parts = np.broadcast_to(curvature.diagonal, places.shape), places, places
        elif sp.issparse(curvature.matrix) and not curvature.factors and not np.any(curvature.diagonal):
            listed = sp.coo_array(curvature.matrix)
            parts = curvature.gain * listed.data, places[0][listed.row], places[0][listed.col]
        elif piece.u.size * piece.width > MOST_ENTRIES:
            raise NotImplementedError(
                f"`{piece.owner}` ties {piece.width:,} entries together, too many for derivatives of the solution. "
                "Take differences of two solves instead."
            )
        else:
            blocks = curvature.dense(*places.shape)
            parts = np.broadcast_arrays(blocks, places[:, :, None], places[:, None, :])
        for collected, part in zip((values, rows, columns), parts, strict=True):
            collected.append(part)
    return sp.csr_array((flat(values), (flat(rows).astype(int), flat(columns).astype(int))), shape=(start, start))
