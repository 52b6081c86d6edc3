"""The first-order methods, each a generator of points."""
