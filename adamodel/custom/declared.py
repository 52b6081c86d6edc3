"""A function that the user gives as callables, with what they declare about it."""

from __future__ import annotations

from collections.abc import Iterable
from math import prod

import numpy as np

from adamodel._typing import Array, Shape
from adamodel.custom.callables import EachEntry, EachEntryByProx, WholeArray
from adamodel.custom.checking import Examiner, Finding
from adamodel.custom.function import Behaviour, CustomFunction
from adamodel.custom.guarded import Guarded
from adamodel.error import DCPError, SolverError
from adamodel.expressions.base import UNKNOWN
from adamodel.oracles.base import Oracle


class DeclaredFunction(CustomFunction):
    """A function made by `custom_atom`."""

    def __init__(self, given: Guarded, domain: tuple[float, float], finite: bool, declared: Behaviour) -> None:
        self.given, self.finite, self.entrywise = given, finite, given.entrywise
        self._oracles: dict[Shape, Oracle] = {}  # one for each shape, so that like terms merge
        self._trusted: set[Shape] = set()
        concave = given.orientation < 0
        super().__init__(given.name, concave, domain, {UNKNOWN: declared.negated() if concave else declared})

    def oracle(self, shape: Shape) -> Oracle:
        key = () if self.entrywise else shape
        if key not in self._oracles:
            if self.entrywise:
                kind = EachEntryByProx if self.given.given_gradient is None else EachEntry
                self._oracles[key] = kind(self.given, self.domain, self.finite)
            else:
                self._oracles[key] = WholeArray(self.given, shape, self.domain, self.finite)
        return self._oracles[key]

    def check_before_use(self, shape: Shape) -> None:
        if (key := () if self.entrywise else shape) not in self._trusted:
            self._raise_first(examine(self, shape, 300 if self.entrywise else 5, seed=0)[1])
            self._trusted.add(key)

    def check_at(self, argument: Array) -> None:
        rows = argument.reshape((-1, 1) if self.entrywise else (1, -1))
        if not rows.size:
            return
        examiner = Examiner(self.oracle(argument.shape), rows.shape[1], self.domain, self.concave)
        if self.finite:
            self._raise_first(examiner.overflow(rows))
        if self.given.given_gradient is not None:
            self._raise_first(examiner.gradient(rows))
        if self.given.given_prox is not None:
            self._raise_first(examiner.prox(rows))

    def _raise_first(self, findings: Iterable[Finding]) -> None:
        for finding in findings:
            error = DCPError if finding.about_convexity else SolverError
            raise error(f"The custom atom `{self.name}` failed a check. {finding.text}")


def _depends_on_position(oracle: Oracle, u: Array) -> bool:
    """Whether a value that is said to be entrywise looks at other entries."""
    together, apart = oracle.value(u), np.concatenate([oracle.value(u[:3]), oracle.value(u[:2:-1])[::-1]])
    return not np.allclose(together, apart, rtol=1e-9, atol=1e-12)


def examine(function: CustomFunction, shape: Shape, count: int, seed: int) -> tuple[list[str], list[Finding]]:
    """What was tested, at `count` points, and what was found."""
    oracle, given = function.oracle(shape), getattr(function, "given", None)
    with np.errstate(all="ignore"):
        examiner = Examiner(oracle, 1 if function.entrywise else prod(shape), function.domain, function.concave, seed)
        u, tested = examiner.points(count), ["value", "concavity" if function.concave else "convexity"]
        if function.entrywise and _depends_on_position(oracle, u[:, 0]):
            return tested, [Finding("The value of an entry depends on the other entries. Pass entrywise=False.")]
        if findings := list(examiner.convexity(u)):
            return tested, findings  # the other tests take convexity for granted
        if given is None or given.given_gradient is not None:
            tested.append("gradient")
            findings += list(examiner.gradient(u)) or list(examiner.kink(u) if oracle.smooth else ())
        if given is None or given.given_prox is not None:
            tested.append("prox")
            findings += examiner.prox(np.concatenate([u, u - np.roll(u, 1, axis=0)]))
        findings += examiner.claims(u, function.behaviour())
    return tested, findings
