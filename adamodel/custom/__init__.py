"""Atoms of the user's own: from a formula, or from callables."""

from adamodel.custom.factories import check_atom, custom_atom, elementwise

__all__ = ["check_atom", "custom_atom", "elementwise"]
