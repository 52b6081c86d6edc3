"""The options that reach the solvers."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Settings:
    tol: float = 1e-6
    polish: bool = True
    plain: bool = False
    gamma0: float | None = None
    t: float | None = None
    norm_A: float | None = None
