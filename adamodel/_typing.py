"""Type aliases shared by every layer."""

from typing import Any, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Explicit: TypeAlias = Any  # a dense array or a SciPy CSR array; SciPy ships no types for the latter
Numbers: TypeAlias = Any  # a float, or an array that broadcasts against the operand
Index: TypeAlias = slice | Array
Shape: TypeAlias = tuple[int, ...]
