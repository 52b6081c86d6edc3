"""Variables, parameters, affine operations, sign and curvature, and constraints."""

from adamodel.expressions import base as base  # first, since it settles the order of this package's circular imports
