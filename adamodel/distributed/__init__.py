"""Dask arrays as data. Their blocks stay on the workers, and Dask itself is imported only once one is met."""

from adamodel.distributed.data import DaskData, from_dask
from adamodel.distributed.rewriting import value_of, without_dask
from adamodel.expressions.base import DASK

__all__ = ["DaskData", "without_dask"]

DASK.update(cast=from_dask, value=value_of)
