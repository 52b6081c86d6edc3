"""Explanations, progress, history, plots and LaTeX."""
