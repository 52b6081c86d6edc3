"""Quasiconvex programs, whose level sets are convex."""
