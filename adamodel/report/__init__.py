"""Explanations, progress, history, plots and LaTeX."""

from functools import partial
from importlib import import_module
from typing import Any

from adamodel.expressions.base import TYPESETTERS


def _typeset(kind: str, subject: Any) -> str | None:
    """The LaTeX module is loaded only when a notebook asks."""
    return getattr(import_module("adamodel.report.latex"), f"{kind}_latex")(subject)


TYPESETTERS.update({kind: partial(_typeset, kind) for kind in ("expression", "constraint")})
