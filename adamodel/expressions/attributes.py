"""What a variable or a parameter can declare of itself, and the checks and projections that follow from it."""

from __future__ import annotations

from typing import Any

import numpy as np

from adamodel._typing import Array
from adamodel.expressions.base import NODES, Expression, Sign, as_result, cast
from adamodel.expressions.data import as_data, checked_data, densified, is_operator

SIGNS = ("nonneg", "nonpos", "pos", "neg")
STRUCTURES = ("symmetric", "diag", "PSD", "NSD", "hermitian")
FIELDS = ("complex", "imag", "hermitian")
_ROUNDING = 1e-8  # relative slack when a value is checked against an attribute


def flipped(matrices: Any) -> Any:
    """The transpose of a matrix, dense or sparse, or of each in a stack."""
    return matrices.T if matrices.ndim <= 2 else matrices.swapaxes(-1, -2)


def diagonal(matrices: Any) -> Array:
    return matrices.diagonal() if matrices.ndim == 2 else matrices.diagonal(axis1=-2, axis2=-1)


class Declared(Expression):
    _name: str

    def declare(self, given: dict[str, Any]) -> None:
        self.attributes = self._checked_attributes(given)
        self.bounds = self._checked_bounds(given.get("bounds"))
        if given and self.has(*FIELDS):
            self.complex = self.holds_complex = True
            if self.has(*SIGNS) or self.attributes["bounds"] is not None:
                raise ValueError(f"{self._name} is complex, so it has no sign or bounds. Constrain its real part.")

    def _checked_attributes(self, given: dict[str, Any]) -> dict[str, Any]:
        attributes: dict[str, Any] = dict.fromkeys(SIGNS + STRUCTURES + FIELDS, False)
        attributes["bounds"] = attributes["sparsity"] = None
        for key, setting in given.items():
            if key in ("integer", "boolean"):
                if setting is not False and setting is not None:
                    raise NotImplementedError(
                        f"adamodel solves continuous models, so {key}=... is refused. "
                        "Use a mixed-integer solver, such as HiGHS or SCIP through CVXPY."
                    )
            elif key not in attributes:
                raise TypeError(f"Unknown attribute {key!r}. The attributes are {', '.join(attributes)}.")
            elif setting is not False:
                attributes[key] = setting
        if not given:
            return attributes
        if any(attributes[key] for key in STRUCTURES) and (self.ndim < 2 or self.shape[-1] != self.shape[-2]):
            raise ValueError(
                f"{self._name} has shape {self.shape}, but symmetric, hermitian, diag, PSD and NSD need a square "
                "matrix, or a stack of them."
            )
        if attributes["sparsity"] is not None:
            if any(attributes[key] for key in STRUCTURES):
                raise ValueError(
                    f"{self._name} cannot have sparsity as well as symmetric, hermitian, diag, PSD or NSD. "
                    "Keep one, and write the other as a constraint."
                )
            attributes["sparsity"] = self._checked_sparsity(attributes["sparsity"])
        return attributes

    def _checked_sparsity(self, pattern: Any) -> tuple[Array, ...]:
        try:
            places = tuple(np.array(axis) if len(axis) else np.zeros(0, dtype=int) for axis in pattern)
            np.ravel_multi_index(places, self.shape)
        except (TypeError, ValueError):
            raise ValueError(
                f"The sparsity of {self._name} must list positions within its shape {self.shape}, "
                "an array for each axis, as np.nonzero returns them."
            ) from None
        return places

    def _free_entries(self) -> Array | None:
        """The mask of the entries that may be nonzero, unless all may."""
        if not self.has("diag") and self.attributes["sparsity"] is None:
            return None
        free = np.zeros(self.shape, dtype=bool)
        free[self.attributes["sparsity"] or (..., *np.diag_indices(self.shape[-1]))] = True
        return free

    def _checked_bounds(self, bounds: Any) -> tuple[Expression | None, Expression | None]:
        if bounds is None:
            return None, None
        if not isinstance(bounds, list | tuple | np.ndarray) or len(bounds) != 2:
            raise ValueError(f"The bounds of {self._name} must be a pair [lower, upper], with None for an open side.")
        lower, upper = (None if end is None else cast(end) for end in bounds)
        for end, unmet in ((lower, np.inf), (upper, -np.inf)):
            if isinstance(end, NODES.Constant) and not end.finite and np.any(densified(end.data) == unmet):
                raise ValueError(f"No number meets the bound {unmet} of {self._name}. Give them as [lower, upper].")
            if end is not None and (not end.fixed or end.complex or end.shape not in ((), self.shape)):
                raise ValueError(
                    f"A bound of {self._name} must be a real scalar or data of shape {self.shape}, not `{end}`."
                )
        if (
            isinstance(lower, NODES.Constant)
            and isinstance(upper, NODES.Constant)
            and np.any(densified(lower.data) > densified(upper.data))
        ):
            raise ValueError(f"A lower bound of {self._name} is above its upper bound. Give them as [lower, upper].")
        return lower, upper

    def has(self, *names: str) -> bool:
        return any(map(self.attributes.__getitem__, names))

    def is_pos(self) -> bool:
        return self.has("pos")

    def is_neg(self) -> bool:
        return self.has("neg")

    def is_diag(self) -> bool:
        return self.has("diag")

    def is_imag(self) -> bool:
        return self.has("imag")

    def is_symmetric(self) -> bool:
        return self.size == 1 or self.has(*(("symmetric", "diag") if self.complex else STRUCTURES))

    def is_skew_symmetric(self) -> bool:
        return self.is_imag() and self.is_hermitian()

    def is_hermitian(self) -> bool:
        return self.has("hermitian", "PSD", "NSD") if self.complex else self.is_symmetric()

    def as_value(self, value: Any, what: str) -> Any:
        if not self.complex:
            return as_data(value, what, f"If {self._name} is meant to be, declare it with complex=True.")
        data = checked_data(value, what)[0]
        return data if is_operator(data) else data.astype(complex, copy=False)

    def is_psd(self) -> bool:
        return self.has("PSD") or super().is_psd()

    def is_nsd(self) -> bool:
        return self.has("NSD") or super().is_nsd()

    def project(self, value: Any) -> Any:
        """The nearest array that has this leaf's attributes."""
        point = densified(self.as_value(value, f"The value to project for {self._name}"))
        if point.shape != self.shape:
            raise ValueError(f"{self._name} has shape {self.shape}, but the value given has shape {point.shape}.")
        lower, upper = self._box()
        if self.has(*STRUCTURES):
            lower, upper = np.maximum(lower, flipped(lower)), np.minimum(upper, flipped(upper))
            point = (point + flipped(point)) / 2 if self.is_symmetric() else point
            point = (point + flipped(point).conj()) / 2 if self.is_hermitian() else point
        if self.is_imag():
            point = 1j * point.imag
        if not self.has("PSD", "NSD"):
            return as_result(np.where(lower < upper, point, 0) if self.complex else np.clip(point, lower, upper))
        if np.isfinite([lower, upper]).any():
            raise NotImplementedError(f"{self._name} is semidefinite and has bounds too, which takes a solve to meet.")
        eigenvalues, vectors = np.linalg.eigh(point)
        kept = np.clip(eigenvalues, 0 if self.has("PSD") else None, 0 if self.has("NSD") else None)
        return (vectors * kept[..., None, :]) @ flipped(vectors).conj()

    def _box(self) -> tuple[Array, Array]:
        """The least and the greatest value that the attributes allow each entry."""
        lower = np.full(self.shape, 0.0 if self.has("nonneg", "pos") else -np.inf)
        upper = np.full(self.shape, 0.0 if self.has("nonpos", "neg") else np.inf)
        for side, end, tighter in zip((lower, upper), self.bounds, (np.maximum, np.minimum), strict=True):
            if end is not None and end.value is not None:
                tighter(side, densified(end.value), out=side)
        if (free := self._free_entries()) is not None:
            lower[~free] = upper[~free] = 0.0
        return lower, upper

    def own_sign(self) -> Sign:
        lower, upper = self.bounds
        return (
            self.has("nonneg", "pos") or (lower is not None and lower.is_nonneg()),
            self.has("nonpos", "neg") or (upper is not None and upper.is_nonpos()),
        )

    def check(self, data: Any) -> None:
        """Raise ValueError unless `data` has this leaf's attributes, up to rounding."""
        pattern = self.attributes["sparsity"]
        declared = self.has(*SIGNS, *STRUCTURES, "imag") or any(item is not None for item in (*self.bounds, pattern))
        if not declared or not self.size or is_operator(data):
            return
        slack = _ROUNDING * np.nan_to_num(abs(data).max(), posinf=0.0)
        lower, upper = (None if end is None else end.value for end in self.bounds)
        square = self.has(*STRUCTURES)
        broken = {
            "nonnegative": self.has("nonneg", "pos") and data.min() < -slack,
            "nonpositive": self.has("nonpos", "neg") and data.max() > slack,
            "imaginary": self.is_imag() and abs(data.real).max() > slack,
            "symmetric": square and self.is_symmetric() and abs(data - flipped(data)).max() > slack,
            "Hermitian": square and self.is_hermitian() and abs(data - flipped(data).conj()).max() > slack,
            "diagonal": self.has("diag") and abs(data).sum() - abs(diagonal(data)).sum() > slack * self.shape[-1],
            "zero outside its sparsity": pattern is not None
            and abs(data).sum() - abs(data * self._free_entries()).sum() > slack * self.size**0.5,
            "above its lower bound": lower is not None and np.any(densified(data) < densified(lower) - slack),
            "below its upper bound": upper is not None and np.any(densified(data) > densified(upper) + slack),
        }
        if self.has("PSD", "NSD"):
            eigenvalues = np.linalg.eigvalsh(densified(data)) * (1 if self.has("PSD") else -1)
            broken["semidefinite"] = eigenvalues.min() < -slack * self.shape[-1]
        for requirement, failed in broken.items():
            if failed:
                raise ValueError(f"The value of {self._name} must be {requirement}, as it was declared.")
