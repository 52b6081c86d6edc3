"""Rewritings of a split form. Each gives a split form and the way back."""
