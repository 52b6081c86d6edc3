"""The one place where Matplotlib, an optional dependency, is imported."""

from __future__ import annotations

from typing import Any


def pyplot() -> Any:
    """The module `matplotlib.pyplot`."""
    try:
        import matplotlib.pyplot
    except ImportError as error:
        raise ImportError(
            'Plots need Matplotlib. Install it by running  pip install ".[plot]"  in your clone of adamodel.'
        ) from error
    return matplotlib.pyplot
