"""The catalogue of functions and cones. `__all__` is re-exported as the public names of adamodel."""

__all__: list[str] = []
