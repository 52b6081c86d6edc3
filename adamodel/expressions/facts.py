"""The questions about an expression that its shape and its flags answer."""

from __future__ import annotations

from adamodel._typing import Shape


class Facts:
    shape: Shape
    size: int
    fixed = False  # holds no variable
    convex = concave = True  # of the real part; an imaginary part is always affine
    complex = False  # its value may have an imaginary part
    holds_complex = False  # it is complex, or something below it is

    @property
    def signs(self) -> tuple[bool, bool]:
        raise NotImplementedError

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def sign(self) -> str:
        return {(True, True): "ZERO", (True, False): "NONNEGATIVE", (False, True): "NONPOSITIVE"}.get(
            self.signs, "UNKNOWN"
        )

    @property
    def curvature(self) -> str:
        if self.fixed:
            return "CONSTANT"
        return ("AFFINE" if self.concave else "CONVEX") if self.convex else ("CONCAVE" if self.concave else "UNKNOWN")

    @property
    def curvatures(self) -> list[str]:
        """Every class of curvature that it is known to be in."""
        plain = ("constant", "affine", "convex", "concave")
        kinds = (*plain, *(f"log_log_{kind}" for kind in plain), "quasilinear", "quasiconvex", "quasiconcave")
        found = [kind.upper().replace("LOG_LOG_", "LOG-LOG ") for kind in kinds if getattr(self, f"is_{kind}")()]
        return found or ["UNKNOWN"]

    def __bool__(self) -> bool:
        return True  # whatever its length, so that `if penalty:` tells an expression from None, as in CVXPY

    def is_constant(self) -> bool:
        return self.fixed

    def is_affine(self) -> bool:
        return self.convex and self.concave

    def is_convex(self) -> bool:
        return self.convex

    def is_concave(self) -> bool:
        return self.concave

    def is_dcp(self, dpp: bool = False) -> bool:
        return self.convex or self.concave

    def is_dpp(self, context: str = "dcp") -> bool:
        """CVXPY's test for quick re-solves, which here every convex model has."""
        return self.is_dcp()

    def is_complex(self) -> bool:
        return self.complex

    def is_real(self) -> bool:
        return not self.complex

    def is_pos(self) -> bool:
        """Whether it is data with positive entries, or a leaf that was declared with `pos=True`."""
        return False

    def is_nonneg(self) -> bool:
        return self.signs[0]

    def is_nonpos(self) -> bool:
        return self.signs[1]

    def is_zero(self) -> bool:
        return all(self.signs)

    def is_scalar(self) -> bool:
        return self.size == 1

    def is_vector(self) -> bool:
        return self.ndim <= 1 or (self.ndim == 2 and 1 in self.shape)

    def is_matrix(self) -> bool:
        return self.ndim == 2 and min(self.shape) > 1

    def is_psd(self) -> bool:
        """Whether it is known to be. Like `is_nsd`, it looks only at scalars, data and attributes."""
        return self.size == 1 and self.is_nonneg()

    def is_nsd(self) -> bool:
        return self.size == 1 and self.is_nonpos()
