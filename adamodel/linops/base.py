"""The interface of a linear map, and the maps that are built from others."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from adamodel._typing import Array, Explicit, Index, Numbers
from adamodel.linops.arrays import (
    CALL_COST,
    SPARSE_ENTRY_COST,
    as_dense,
    compact,
    listed,
    positions,
    prefers_dense,
    scale_explicit,
    weighted_gram,
)

CHUNK_ENTRIES = 1 << 19  # a pass over big data holds this many copied entries at a time


class LinOp:
    """A linear map between flat vectors. Results may alias the operand, so callers never write to them."""

    shape: tuple[int, int]
    cost: float  # dense multiply-adds in one product
    entries: float  # stored numbers in `explicit()`
    sliceable = False  # whether `rows` and `columns` give maps that are cheaper in proportion

    def forward(self, x: Array) -> Array:
        raise NotImplementedError

    def adjoint(self, y: Array) -> Array:
        raise NotImplementedError

    def explicit(self) -> Explicit:
        """The matrix of the map. Look at `entries` first."""
        height, width = self.shape
        product, count = (self.forward, width) if width <= height else (self.adjoint, height)
        images = np.empty((count, height + width - count))
        for index in range(count):
            unit = np.zeros(count)
            unit[index] = 1.0
            images[index] = product(unit)
        return images.T if width <= height else images

    def listed(self) -> tuple[Array, Array, Array]:
        """The values, rows and columns of the entries of `explicit()`."""
        return listed(self.explicit())

    def squared_forward(self, x: Array) -> Array:
        """The product with the matrix of squared entries; an estimate where entries are out of reach."""
        return np.full(self.shape[0], self._mean_square * x.sum())

    def squared_adjoint(self, y: Array) -> Array:
        return np.full(self.shape[1], self._mean_square * y.sum())

    @cached_property
    def _mean_square(self) -> float:
        image = self.forward(np.random.default_rng(0).standard_normal(self.shape[1]))
        return float(image @ image) / max(self.shape[0] * self.shape[1], 1)

    def scaled(self, left: Array | None, right: Array | None) -> LinOp:
        """diag(left) @ self @ diag(right)."""
        return Framed(self, self.shape, left=left, right=right)

    def rows(self, index: Index) -> LinOp:
        return Product(selection(positions(index), self.shape[0]), self)

    def columns(self, index: Index) -> LinOp:
        return Product(self, Matrix(selection(positions(index), self.shape[1]).data.T.tocsr()))

    def gram(self, weights: Array) -> Array:
        """The dense matrix selfᵀ diag(weights) self for weights ≥ 0, without a full copy of the data."""
        height, width = self.shape
        total, roots = np.zeros((width, width)), np.sqrt(weights)
        step = max(int(CHUNK_ENTRIES * height / max(self.entries, 1)), width, 1) if self.sliceable else max(height, 1)
        for start in range(0, height, step):
            span = slice(start, min(start + step, height))
            total += as_dense(weighted_gram((self if step >= height else self.rows(span)).explicit(), roots[span]))
        return total

    def norm(self, tick: Callable[[], object] | None = None) -> float:
        """The largest singular value. `tick` is called between products, and may raise to give up."""
        height, width = self.shape
        if min(height, width) == 0:
            return 0.0
        if min(height, width) <= 100 and self.entries <= (1e7 if self.sliceable else 1e5):
            matrix = self.explicit()
            gram = matrix.T @ matrix if width <= height else matrix @ matrix.T
            return float(np.sqrt(max(np.linalg.eigvalsh(as_dense(gram))[-1], 0.0)))
        from scipy.sparse.linalg import LinearOperator, eigsh

        start = np.random.default_rng(0).standard_normal(width)
        if width == 1 or not self.forward(start).any():
            return float(np.linalg.norm(self.forward(np.ones(width))))

        def product(x: Array) -> Array:
            if tick is not None:
                tick()
            return self.adjoint(self.forward(x.ravel()))

        normal = LinearOperator((width, width), matvec=product, dtype=float)
        return float(np.sqrt(eigsh(normal, k=1, v0=start, tol=1e-6, return_eigenvectors=False)[0]))


class Matrix(LinOp):
    """A dense or CSR matrix, held by reference."""

    sliceable = True

    def __init__(self, data: Explicit) -> None:
        self.data = data
        self.shape = data.shape
        self.is_dense = isinstance(data, np.ndarray)
        self.entries = data.size if self.is_dense else data.nnz
        self.cost = self.entries if self.is_dense else SPARSE_ENTRY_COST * (self.entries + sum(self.shape))

    @cached_property
    def _transposed(self) -> Explicit:
        return self.data.T

    def forward(self, x: Array) -> Array:
        return self.data @ x

    def adjoint(self, y: Array) -> Array:
        return self._transposed @ y

    def explicit(self) -> Explicit:
        return self.data

    @cached_property
    def _small_squares(self) -> Explicit:
        return self._squares()

    @cached_property
    def _small_squares_transposed(self) -> Explicit:
        return self._small_squares.T

    def _squares(self) -> Explicit:
        data = self.data
        return data * data if self.is_dense else sp.csr_array((data.data**2, data.indices, data.indptr), self.shape)

    def squared_forward(self, x: Array) -> Array:
        if self.entries <= CHUNK_ENTRIES // 4:
            return self._small_squares @ x
        return np.einsum("ij,ij,j->i", self.data, self.data, x) if self.is_dense else self._squares() @ x

    def squared_adjoint(self, y: Array) -> Array:
        if self.entries <= CHUNK_ENTRIES // 4:
            return self._small_squares_transposed @ y
        if not self.is_dense:
            return self._squares().T @ y
        if y.min() == y.max():
            return y[0] * np.einsum("ij,ij->j", self.data, self.data)
        return np.einsum("ij,ij,i->j", self.data, self.data, y)

    def scaled(self, left: Array | None, right: Array | None) -> LinOp:
        # A copy pays while the matrix is so small, or so sparse, that the two diagonals would show in a product.
        if self.entries <= max(CHUNK_ENTRIES // 16, 0 if self.is_dense else 4 * sum(self.shape)):
            return Matrix(scale_explicit(self.data, left, right))
        return super().scaled(left, right)

    def rows(self, index: Index) -> LinOp:
        return Matrix(self.data[index])

    def columns(self, index: Index) -> LinOp:
        if self.is_dense and not isinstance(index, slice) and self.data.flags.c_contiguous:
            return Matrix(self.data.take(index, axis=1))
        return best_storage(self.data[:, index])


def best_storage(matrix: Explicit) -> Matrix:
    """A matrix of our own making, in the storage whose products are faster."""
    if not isinstance(matrix, np.ndarray) and prefers_dense(matrix.shape, matrix.nnz):
        matrix = matrix.toarray()
    return Matrix(matrix)


def selection(index: Array, width: int) -> Matrix:
    count = len(index)
    return Matrix(sp.csr_array((np.ones(count), index, np.arange(count + 1)), shape=(count, width)))


def _times(factor: Array | None, values: Array) -> Array:
    return values if factor is None else factor * values


def _restrict(place: Index, length: int, index: Index) -> tuple[Index, Index]:
    """Which members of `place` lie in `index`, and where in `index` they lie."""
    if isinstance(place, slice) and place == slice(0, length):
        return index, slice(0, len(positions(index)))
    if isinstance(place, slice) and isinstance(index, slice):
        low = max(place.start, index.start)
        high = max(min(place.stop, index.stop), low)
        return slice(low - place.start, high - place.start), slice(low - index.start, high - index.start)
    wanted = positions(index)
    new_position = np.full(length, -1)
    new_position[wanted] = np.arange(len(wanted))
    moved = new_position[place]
    kept = np.flatnonzero(moved >= 0)
    return compact(kept), compact(moved[kept])


class Framed(LinOp):
    """y[target] = left * core(right * x[source]), and zero elsewhere: places and scales a map without a copy."""

    def __init__(
        self,
        core: LinOp,
        shape: tuple[int, int],
        *,
        target: Index | None = None,
        left: Array | None = None,
        source: Index | None = None,
        right: Array | None = None,
    ) -> None:
        self.core, self.shape, self.left, self.right = core, shape, left, right
        self.target = slice(0, shape[0]) if target is None else target
        self.source = slice(0, shape[1]) if source is None else source
        self._fills_rows = isinstance(self.target, slice) and core.shape[0] == shape[0]
        self._fills_columns = isinstance(self.source, slice) and core.shape[1] == shape[1]
        self.cost, self.entries, self.sliceable = core.cost + 2 * sum(shape), core.entries, core.sliceable

    def _into_rows(self, values: Array) -> Array:
        if self._fills_rows:
            return values
        full = np.zeros(self.shape[0])
        full[self.target] = values
        return full

    def _into_columns(self, values: Array) -> Array:
        if self._fills_columns:
            return values
        full = np.zeros(self.shape[1])
        full[self.source] = values
        return full

    def forward(self, x: Array) -> Array:
        return self._into_rows(_times(self.left, self.core.forward(_times(self.right, x[self.source]))))

    def adjoint(self, y: Array) -> Array:
        return self._into_columns(_times(self.right, self.core.adjoint(_times(self.left, y[self.target]))))

    def _squared_frame(self) -> tuple[Numbers, Numbers]:
        return (None if self.left is None else self.left**2), (None if self.right is None else self.right**2)

    def squared_forward(self, x: Array) -> Array:
        left, right = self._squared_frame()
        return self._into_rows(_times(left, self.core.squared_forward(_times(right, x[self.source]))))

    def squared_adjoint(self, y: Array) -> Array:
        left, right = self._squared_frame()
        return self._into_columns(_times(right, self.core.squared_adjoint(_times(left, y[self.target]))))

    def explicit(self) -> Explicit:
        inner = scale_explicit(self.core.explicit(), self.left, self.right)
        if self._fills_rows and self._fills_columns:
            return inner
        if isinstance(inner, np.ndarray) and prefers_dense(self.shape, inner.size):
            full = np.zeros(self.shape)
            both_listed = not isinstance(self.target, slice) and not isinstance(self.source, slice)
            full[positions(self.target)[:, None] if both_listed else self.target, self.source] = inner
            return full
        values, rows, columns = listed(inner)
        return sp.csr_array((values, (positions(self.target)[rows], positions(self.source)[columns])), shape=self.shape)

    def listed(self) -> tuple[Array, Array, Array]:
        values, rows, columns = self.core.listed()
        for factors, places in ((self.left, rows), (self.right, columns)):
            values = values if factors is None else values * factors[places]
        return values, positions(self.target)[rows], positions(self.source)[columns]

    def gram(self, weights: Array) -> Array:
        inner = self.core.gram(_times(self._squared_frame()[0], weights[self.target]))
        size = self.shape[1]
        place = self.source
        return as_dense(
            Framed(
                Matrix(inner), (size, size), target=place, left=self.right, source=place, right=self.right
            ).explicit()
        )

    def scaled(self, left: Array | None, right: Array | None) -> LinOp:
        left = self.left if left is None else _times(self.left, left[self.target])
        right = self.right if right is None else _times(self.right, right[self.source])
        return Framed(self.core, self.shape, target=self.target, left=left, source=self.source, right=right)

    def rows(self, index: Index) -> LinOp:
        kept, target = _restrict(self.target, self.shape[0], index)
        left = None if self.left is None else self.left[kept]
        shape = (len(positions(index)), self.shape[1])
        return Framed(self.core.rows(kept), shape, target=target, left=left, source=self.source, right=self.right)

    def columns(self, index: Index) -> LinOp:
        kept, source = _restrict(self.source, self.shape[1], index)
        right = None if self.right is None else self.right[kept]
        shape = (self.shape[0], len(positions(index)))
        return Framed(self.core.columns(kept), shape, target=self.target, left=self.left, source=source, right=right)


class Product(LinOp):
    """outer ∘ inner."""

    def __init__(self, outer: LinOp, inner: LinOp) -> None:
        self.outer, self.inner = outer, inner
        self.shape = (outer.shape[0], inner.shape[1])
        self.cost = outer.cost + inner.cost + CALL_COST
        fill = min(outer.entries * inner.entries / max(inner.shape[0], 1), self.shape[0] * self.shape[1])
        self.entries = max(fill, outer.entries, inner.entries)

    def forward(self, x: Array) -> Array:
        return self.outer.forward(self.inner.forward(x))

    def adjoint(self, y: Array) -> Array:
        return self.inner.adjoint(self.outer.adjoint(y))

    def squared_forward(self, x: Array) -> Array:
        return self.outer.squared_forward(self.inner.squared_forward(x))

    def squared_adjoint(self, y: Array) -> Array:
        return self.inner.squared_adjoint(self.outer.squared_adjoint(y))

    def explicit(self) -> Explicit:
        product = self.outer.explicit() @ self.inner.explicit()
        return product if isinstance(product, np.ndarray) else sp.csr_array(product)


class Sum(LinOp):
    """The sum of maps of one shape."""

    def __init__(self, parts: Sequence[LinOp]) -> None:
        self.parts = parts
        self.shape = parts[0].shape
        self.cost = sum(part.cost for part in parts) + CALL_COST * (len(parts) - 1)
        self.entries = sum(part.entries for part in parts)
        self.sliceable = all(part.sliceable for part in parts)

    def _add(self, method: str, operand: Array) -> Array:
        total = getattr(self.parts[0], method)(operand)
        for part in self.parts[1:]:
            total = total + getattr(part, method)(operand)
        return total

    def forward(self, x: Array) -> Array:
        return self._add("forward", x)

    def adjoint(self, y: Array) -> Array:
        return self._add("adjoint", y)

    def squared_forward(self, x: Array) -> Array:
        return self._add("squared_forward", x)

    def squared_adjoint(self, y: Array) -> Array:
        return self._add("squared_adjoint", y)

    def explicit(self) -> Explicit:
        is_dense = prefers_dense(self.shape, self.entries)
        if is_dense and 4 * self.entries > self.shape[0] * self.shape[1] > CALL_COST:
            total = np.zeros(self.shape)
            for part in self.parts:
                total += as_dense(part.explicit())
            return total
        values, rows, columns = map(np.concatenate, zip(*(part.listed() for part in self.parts), strict=True))
        if is_dense:
            total = np.zeros(self.shape)
            np.add.at(total.ravel(), rows * self.shape[1] + columns, values)
            return total
        return sp.csr_array((values, (rows, columns)), shape=self.shape)

    def scaled(self, left: Array | None, right: Array | None) -> LinOp:
        return Sum([part.scaled(left, right) for part in self.parts])

    def rows(self, index: Index) -> LinOp:
        return Sum([part.rows(index) for part in self.parts])

    def columns(self, index: Index) -> LinOp:
        return Sum([part.columns(index) for part in self.parts])


def settled(operator: LinOp) -> LinOp:
    """One plain matrix in place of a composite map, where that is small and makes products no slower."""
    if isinstance(operator, Matrix):
        return operator
    if operator.entries <= 30_000 or operator.entries <= min(1.5 * operator.cost, 3e6):
        return best_storage(operator.explicit())
    return operator


class Transpose(LinOp):
    def __init__(self, operator: LinOp) -> None:
        self.operator, self.shape = operator, (operator.shape[1], operator.shape[0])
        self.cost, self.entries = operator.cost, operator.entries

    def forward(self, x: Array) -> Array:
        return self.operator.adjoint(x)

    def adjoint(self, y: Array) -> Array:
        return self.operator.forward(y)

    def squared_forward(self, x: Array) -> Array:
        return self.operator.squared_adjoint(x)

    def squared_adjoint(self, y: Array) -> Array:
        return self.operator.squared_forward(y)

    def explicit(self) -> Explicit:
        matrix = self.operator.explicit()
        return matrix.T if isinstance(matrix, np.ndarray) else sp.csr_array(matrix.T)
