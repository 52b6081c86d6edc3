"""Explanations, progress, history, plots and LaTeX."""

from adamodel.expressions.base import TYPESETTERS
from adamodel.report.latex import constraint_latex, expression_latex

TYPESETTERS.update(expression=expression_latex, constraint=constraint_latex)
