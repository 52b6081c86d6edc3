"""The barrier finish: a primal-dual interior-point method on what the oracles of f, g and h say of themselves."""
