"""What a problem can say about its own solution."""

from __future__ import annotations


class Analysis:
    """The part of `Problem` that studies a model and its answer."""
