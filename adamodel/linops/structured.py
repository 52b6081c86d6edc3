"""Maps that are applied without their matrix. Arrays are flattened in C order."""

from __future__ import annotations

from math import log2, prod
from typing import Any

import numpy as np
import scipy.sparse as sp

from adamodel._typing import Array, Explicit, Shape
from adamodel.error import SolverError
from adamodel.linops.arrays import as_dense
from adamodel.linops.base import LinOp, Matrix


class AlongAxis(LinOp):
    """I ⊗ core ⊗ I: a map applied to the middle axis of an array of shape (before, ·, after)."""

    def __init__(self, core: LinOp, before: int, after: int) -> None:
        self.core, self.before, self.after = core, before, after
        copies = before * after
        self.shape = (core.shape[0] * copies, core.shape[1] * copies)
        self.entries = core.entries * copies
        blocked = isinstance(core, Matrix) and core.is_dense  # a matrix-matrix product reuses what it loads
        self.cost = core.cost * max(copies / 4, 1) if blocked else core.cost * copies

    def _apply(self, method: str, values: Array) -> Array:
        if 0 in self.shape:
            return np.zeros(self.shape[method.endswith("adjoint")])
        cube = values.reshape(self.before, -1, self.after)
        columns = cube.transpose(1, 0, 2).reshape(cube.shape[1], -1)
        product = getattr(self.core, method)
        if isinstance(self.core, Matrix) and not method.startswith("squared"):
            images = product(columns)
        else:
            images = np.column_stack([product(column) for column in columns.T])
        return images.reshape(-1, self.before, self.after).transpose(1, 0, 2).ravel()

    def forward(self, x: Array) -> Array:
        return self._apply("forward", x)

    def adjoint(self, y: Array) -> Array:
        return self._apply("adjoint", y)

    def squared_forward(self, x: Array) -> Array:
        return self._apply("squared_forward", x)

    def squared_adjoint(self, y: Array) -> Array:
        return self._apply("squared_adjoint", y)

    def explicit(self) -> Explicit:
        inner = sp.kron(sp.csr_array(self.core.explicit()), sp.eye_array(self.after), format="coo")
        return sp.csr_array(sp.kron(sp.eye_array(self.before), inner, format="csr"))


class CumulativeSum(LinOp):
    def __init__(self, shape: Shape, axis: int) -> None:
        self.array_shape, self.axis = shape, axis
        size = prod(shape)
        self.shape, self.cost, self.entries = (size, size), 8 * size, size * shape[axis]

    def forward(self, x: Array) -> Array:
        return np.cumsum(x.reshape(self.array_shape), axis=self.axis).ravel()

    def adjoint(self, y: Array) -> Array:
        backwards = np.flip(y.reshape(self.array_shape), self.axis)
        return np.flip(np.cumsum(backwards, axis=self.axis), self.axis).ravel()

    squared_forward, squared_adjoint = forward, adjoint  # every entry is 0 or 1

    def explicit(self) -> Explicit:
        shape, axis = self.array_shape, self.axis
        triangle = np.tri(shape[axis])
        if len(shape) == 1:
            return triangle
        return AlongAxis(Matrix(triangle), prod(shape[:axis]), prod(shape[axis + 1 :])).explicit()


class Convolution(LinOp):
    """The full convolution of a fixed kernel with a vector."""

    def __init__(self, kernel: Array, length: int) -> None:
        self.kernel = kernel
        self.shape = (length + len(kernel) - 1, length)
        self.entries = length * len(kernel)
        self.cost = min(self.entries, 30 * self.shape[0] * log2(self.shape[0] + 1))

    def _convolve(self, signal: Array, kernel: Array) -> Array:
        if self.cost >= self.entries:
            return np.convolve(signal, kernel)
        from scipy import fft

        length = len(signal) + len(kernel) - 1
        padded = fft.next_fast_len(length, real=True)
        return fft.irfft(fft.rfft(signal, padded) * fft.rfft(kernel, padded), padded)[:length]

    def _correlate(self, signal: Array, kernel: Array) -> Array:
        return self._convolve(signal, kernel[::-1])[len(kernel) - 1 : len(signal)]

    def forward(self, x: Array) -> Array:
        return self._convolve(x, self.kernel)

    def adjoint(self, y: Array) -> Array:
        return self._correlate(y, self.kernel)

    def squared_forward(self, x: Array) -> Array:
        return np.abs(self._convolve(x, self.kernel**2))

    def squared_adjoint(self, y: Array) -> Array:
        return np.abs(self._correlate(y, self.kernel**2))

    def explicit(self) -> Explicit:
        return sp.diags_array(list(self.kernel), offsets=-np.arange(len(self.kernel)), shape=self.shape, format="csr")


class External(LinOp):
    """A user's operator with `matvec` and `rmatvec`. Its answers are checked, since we cannot see inside."""

    def __init__(self, operator: Any, name: str, transposed: bool = False) -> None:
        self.operator, self.name, self.transposed = operator, name, transposed
        height, width = (int(length) for length in operator.shape)
        self.shape = (width, height) if transposed else (height, width)
        self.entries = height * width
        self.cost = min(self.entries, 50 * (height + width) * log2(height + width + 1))

    def _call(self, method: str, operand: Array) -> Array:
        try:
            # Copies both ways: the operator may write to its operand, or hand back a buffer that it reuses.
            image = np.array(getattr(self.operator, method)(operand.copy())).ravel()
        except NotImplementedError as error:
            raise ValueError(f"The operator {self.name} has no adjoint. Give it an rmatvec function.") from error
        if np.iscomplexobj(image):
            raise ValueError(f"The {method} of the operator {self.name} returned complex numbers. Return `.real`.")
        if not np.isfinite(image).all() and np.abs(operand).max() < 1e100:
            raise SolverError(f"The {method} of the operator {self.name} returned NaN or inf for a finite input.")
        return image.astype(float, copy=False)

    def forward(self, x: Array) -> Array:
        return self._call("rmatvec" if self.transposed else "matvec", x)

    def adjoint(self, y: Array) -> Array:
        return self._call("matvec" if self.transposed else "rmatvec", y)

    def check_adjoint(self) -> None:
        """Raise ValueError unless ⟨Ax, y⟩ = ⟨x, Aᵀy⟩ on random vectors."""
        random = np.random.default_rng(0)
        single = getattr(self.operator, "dtype", None) == np.float32
        for _ in range(2):
            x, y = random.standard_normal(self.shape[1]), random.standard_normal(self.shape[0])
            image, preimage = self.forward(x), self.adjoint(y)
            left, right = image @ y, x @ preimage
            if abs(left - right) > (1e-4 if single else 1e-8) * (np.linalg.norm(image) + np.linalg.norm(preimage)):
                raise ValueError(
                    f"The rmatvec of the operator {self.name} is not the adjoint of its matvec: on random vectors "
                    f"<Ax, y> = {left:.9g} but <x, A'y> = {right:.9g}. Make rmatvec multiply by the transpose."
                )


def transposed(operator: LinOp) -> LinOp:
    """The transpose of a data matrix or of a user's operator."""
    if isinstance(operator, External):
        return External(operator.operator, operator.name, not operator.transposed)
    matrix = operator.explicit()
    return Matrix(as_dense(matrix).T if isinstance(matrix, np.ndarray) else sp.csr_array(matrix.T))
