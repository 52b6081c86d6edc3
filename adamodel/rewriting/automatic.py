"""The rewritings that apply without an option. A convex model gets the first whose `applies` says so."""

from adamodel.rewriting.base import Rewriting
from adamodel.rewriting.complex.rewriting import ComplexToReal

AUTOMATIC: tuple[type[Rewriting], ...] = (ComplexToReal,)
