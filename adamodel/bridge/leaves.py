"""The twins of CVXPY's variables and parameters."""

from __future__ import annotations

from typing import Any

import numpy as np

from adamodel.expressions.base import Expression
from adamodel.expressions.data import checked_data
from adamodel.expressions.leaves import Constant, Parameter, Variable


def current_value(source: Any) -> Any:
    """The value of a CVXPY expression, as our data or None."""
    # CVXPY warns when a leaf with a sparsity pattern is read in the plain way.
    value = source.value if getattr(source, "sparse_idx", None) is None else source.value_sparse
    return None if value is None else checked_data(value, f"The value of {_name(source)}")[0]


def _name(source: Any) -> str:
    return source.name() if not source.args else f"{type(source).__name__}(...)"


class Mirror(Parameter):
    """A CVXPY Parameter, or a function of parameters that we lack. It holds no value, so it is never out of date."""

    def __init__(self, source: Any) -> None:
        self.source = source
        attributes = {"nonneg": source.is_nonneg(), "nonpos": source.is_nonpos()}
        attributes["pos"] = source.is_nonneg() and source.is_log_log_affine()
        if source.is_complex():
            attributes = {"complex": True}
        if source.is_matrix() and source.shape[0] == source.shape[1]:
            symmetry = (
                {"hermitian": source.is_hermitian()} if source.is_complex() else {"symmetric": source.is_symmetric()}
            )
            attributes |= symmetry | {"PSD": source.is_psd(), "NSD": source.is_nsd()}
        super().__init__(source.shape, _name(source), **attributes)

    @property
    def _value(self) -> Any:
        return current_value(self.source)

    @_value.setter
    def _value(self, value: Any) -> None:
        self.source.value = value


def twin_variable(source: Any, bounds: list[Expression | None]) -> Variable:
    """`bounds` are the translations of the source's."""
    attributes = {key: setting for key, setting in source.attributes.items() if setting is not False}
    if source.sparse_idx is not None:
        attributes["sparsity"] = source.sparse_idx
    attributes["bounds"] = [None if _is_open(end) else end for end in bounds] or None
    return Variable(source.shape, source.name(), **attributes)


def _is_open(end: Expression | None) -> bool:
    return isinstance(end, Constant) and not end.shape and bool(np.isinf(end.data))
