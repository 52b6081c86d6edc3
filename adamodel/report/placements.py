"""Where each term of a model went and why, read from its canonical form and told in the user's own terms."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from adamodel.atoms.base import Atom
from adamodel.canon.canonical import Canonical
from adamodel.canon.lifting import Cost, Lifted, Rule
from adamodel.canon.separable import Home
from adamodel.canon.terms import Term
from adamodel.expressions.arithmetic import Add, Negate
from adamodel.expressions.base import Expression
from adamodel.expressions.constraints import Constraint
from adamodel.expressions.leaves import Variable
from adamodel.expressions.traversal import postorder
from adamodel.linops.base import Framed, LinOp, Matrix, Product, Sum, Transpose
from adamodel.linops.forms import Linear
from adamodel.oracles.base import Oracle
from adamodel.oracles.chains import Isotonic, TotalVariation
from adamodel.oracles.cutbox import CutBox
from adamodel.oracles.piecewise import PiecewiseLinear
from adamodel.report.latex import number, typeset

LONGEST_WRAPPING = 8  # of factors and sums around an atom that still count as one term with it

_REASONS = {
    Home.F_SMOOTH: "smooth and finite everywhere",
    Home.G_PROX: "{kind}, and it acts on the unknowns directly",
    Home.G_BOUND: "bounds on single unknowns, which the answer then meets exactly",
    Home.G_CUT: "one equation, which shares a projection with any bounds on its unknowns",
    Home.G_CHAIN: "it acts on the differences along a chain of unknowns, which have a direct prox",
    Home.H_MAPPED: "{kind}, and its argument mixes several unknowns",
    Home.H_OVERLAP: "{kind}, and its unknowns are held by a term of g, repeated, or unequally scaled",
}
_GRADIENTS = {
    "u²": "2u",
    "‖u‖₂²": "2u",
    "‖u‖₂^3": "3‖u‖₂ u",
    "uᵀPu": "2Pu",
    "max(u, 0)²": "2 max(u, 0)",
    "huber(u)": "2u, clipped at twice the threshold",
    "exp(u)": "exp(u)",
    "log(1 + exp(u))": "1/(1 + exp(−u))",
    "log Σ exp(u)": "softmax(u)",
}


@dataclass(frozen=True, eq=False)
class Written:
    """`factor` times a part of the model. It is put into words only when shown: most of a large model never is."""

    item: Expression | Constraint | str
    factor: float = 1.0

    def __str__(self) -> str:
        text = f"({self.item})" if isinstance(self.item, Add) and self.factor != 1 else str(self.item)
        return text if self.factor == 1 else f"-{text}" if self.factor == -1 else f"{self.factor:g} * {text}"

    __repr__ = __str__

    def latex(self) -> str:
        assert not isinstance(self.item, str)
        if abs(self.factor) == 1:
            return typeset(self.item, negated=self.factor < 0)
        return rf"{number(self.factor).text} \, {typeset(self.item)}"


@dataclass(frozen=True, repr=False)
class Placement:
    """One term in f, g or h, with the `reason` that it is there. `operation` is its gradient or prox.

    `source` is what an added term was added for. `stand_ins` names the added variables that replace atoms inside it.
    """

    written: Written
    reason: str
    operation: str
    entries: int = 0  # of its argument
    source: Written | None = None
    stand_ins: tuple[str, ...] = ()

    @property
    def term(self) -> str:
        return str(self.written)

    @property
    def substitution(self) -> str:
        count = len(self.stand_ins)
        names = ", ".join(self.stand_ins[:4]) + ", ..." * (count > 4)
        return f"{names} in place of the atom{'s' * (count > 1)} inside" if count else ""

    def __str__(self) -> str:
        source = "" if self.source is None else f" (from {self.source})"
        substitution = f", with {self.substitution}" if self.stand_ins else ""
        return f"{self.term}{source}{substitution}: {self.reason}; {self.operation}"

    __repr__ = __str__


@dataclass(frozen=True, repr=False)
class MapBlock:
    """The rows of A that one term of h reads."""

    written: Written
    shape: tuple[int, int]
    storage: str

    @property
    def term(self) -> str:
        return str(self.written)

    def __str__(self) -> str:
        return f"{self.shape[0]} × {self.shape[1]}, {self.storage}, for {self.term}"

    __repr__ = __str__


@dataclass(frozen=True, eq=False, repr=False)
class Rewrite:
    """`atom` was replaced by `expression`, under `constraints`."""

    atom: Expression
    expression: Expression
    constraints: tuple[Constraint, ...]

    @property
    def is_fusion(self) -> bool:
        """Whether a composition was recognised as one atom, which prints as the composition does."""
        return not self.constraints and str(self.atom) == str(self.expression)

    def __str__(self) -> str:
        constraints = ", ".join(map(str, self.constraints[:4])) + ", ..." * (len(self.constraints) > 4)
        if getattr(self.atom, "indicator", False):
            return f"{self.atom}  →  {constraints}"
        if self.is_fusion:
            return f"{self.atom} is taken as a single atom"
        return f"{self.atom}  →  {self.expression}" + (f"  with  {constraints}" if constraints else "")

    __repr__ = __str__


@dataclass(frozen=True, repr=False)
class AddedVariable:
    name: str
    shape: tuple[int, ...]
    role: str
    source: Written

    def __str__(self) -> str:
        return f"{self.name} ({shape_text(self.shape)}) {self.role} {self.source}"

    __repr__ = __str__


def shape_text(shape: Sequence[int]) -> str:
    return " × ".join(map(str, shape)) or "scalar"


def storage_of(operator: LinOp) -> str:
    """Which kinds of data a map is made of."""
    kinds, pending = set(), [operator]
    while pending:
        part = pending.pop()
        if isinstance(part, Framed):
            pending.append(part.core)
        elif isinstance(part, Transpose):
            pending.append(part.operator)
        elif isinstance(part, Sum | Product):
            pending += part.parts if isinstance(part, Sum) else [part.outer, part.inner]
        else:
            kinds.add(("dense" if part.is_dense else "sparse") if isinstance(part, Matrix) else "matrix-free")
    return " and ".join(sorted(kinds))


def _form_storage(form: Linear) -> set[str]:
    kinds, pending = set(), [form]
    while pending:
        for piece in pending.pop().pieces:
            kinds |= set() if piece.core is None else {storage_of(piece.core)}
            pending += piece.inputs
    if kinds or form.rows is None:
        return kinds or {"sparse"}
    return {"dense" if form.rows.width > 10 and form.rows.values.all() else "sparse"}


def _formula(oracle: Oracle) -> str:
    if isinstance(oracle, PiecewiseLinear) and oracle.finite:
        fields = oracle.left, oracle.right, oracle.kink
        if all(isinstance(value, float) for value in fields):
            return {(-1, 1, 0): "|u|", (0, 1, 0): "max(u, 0)", (-1, 0, 0): "max(−u, 0)"}.get(fields, oracle.formula)
    return oracle.formula


class Reading:
    """One pass over a canonical form, for all that an explanation lists."""

    def __init__(self, canonical: Canonical) -> None:
        self.canonical, lifted = canonical, canonical.lifted
        self._written = _written_atoms(lifted)
        self._bounding = {id(atom): variable.name() for atom, variable in lifted.bounding if self._is_kept(variable)}
        self._summands, self._affine = _summands(lifted.objective)
        self.parts: dict[str, list[Placement]] = {"f": [], "g": [], "h": []}
        self.blocks: list[MapBlock] = []
        self._place_terms()
        self.parts["f"] += self._linear_part()
        self.rewrites = [Rewrite(atom, new.expression, tuple(new.constraints)) for atom, new in lifted.rewrites]
        self.added = list(self._added_variables())
        added = {id(variable) for _, variable in lifted.bounding} | self._written.keys()
        self.variables = [
            variable for variable in lifted.variables if id(variable) not in added and self._is_kept(variable)
        ]

    def _is_kept(self, variable: Variable) -> bool:
        """False if the presolve removed all of it."""
        first, count, _ = self.canonical.linearizer.layouts[id(variable)]
        return not count or bool(self.canonical.unknowns.present[first : first + count].any())

    def _place_terms(self) -> None:
        assignment, split = self.canonical.assignment, self.canonical.split
        row_of = np.zeros(len(assignment.homes), dtype=np.intp)
        row_of[assignment.h_slots] = np.arange(len(assignment.h_slots))
        placed: dict[Hashable, tuple[str, Placement]] = {}
        in_A: dict[Hashable, tuple[int, set[str]]] = {}  # the first row, and the kinds of storage
        oracles = _rewritten_oracles(self.canonical)
        for term in self.canonical.terms:
            (written, source), inner = self._label(term), self._stand_ins(term)
            homes = assignment.homes[term.slots].tobytes()
            for code in sorted(set(homes) - {Home.REWRITTEN}):
                home, entries = Home(code), homes.count(code)
                oracle = oracles.get(term.slots.start + homes.index(code), term.oracle)
                reason, operation = self._reason(oracle, home), self._operation(oracle, home)
                if entries < len(homes):
                    reason = f"for {entries} of its {len(homes)} entries: {reason}"
                # What the user wrote once, such as a box, may have become several terms that are alike.
                key = id(term if isinstance(written.item, str) else written.item), reason, operation
                total = entries + (placed[key][1].entries if key in placed else 0)
                placed[key] = home.name[0].lower(), Placement(written, reason, operation, total, source, inner)
                if placed[key][0] == "h":
                    _, kinds = in_A.setdefault(key, (row_of[term.slots.start + homes.index(code)], set()))
                    kinds |= {storage_of(split.A)} if isinstance(split.A, Matrix) else _form_storage(term.form.linear)
        for part, placement in placed.values():
            self.parts[part].append(placement)
        for row_key, (_, kinds) in sorted(in_A.items(), key=lambda entry: entry[1][0]):
            placement = placed[row_key][1]
            self.blocks.append(
                MapBlock(placement.written, (placement.entries, split.size), " and ".join(sorted(kinds)))
            )

    def _label(self, term: Term) -> tuple[Written, Written | None]:
        """The term as the user wrote it; or, for an added one, the term and what it comes from."""
        source = term.source
        if isinstance(source, Cost):
            atom = self._as_written(source.atom)
            if id(atom) in self._summands:
                return self._summands[id(atom)], None
            weight = term.weight if isinstance(term.weight, float) else 1.0
            inner = Written(source.atom, weight if source.atom.convex_function else -weight)
            return inner, None if atom is source.atom else Written(atom)
        if not isinstance(source, Rule):
            return Written("an added constraint"), None
        if isinstance(source.origin, Constraint):
            return Written(source.origin), None
        origin = self._as_written(source.origin)
        if getattr(origin, "indicator", False):
            return Written(origin), None
        attributes = isinstance(origin, Variable)
        return Written(source.constraint), Written(f"the attributes of {origin}" if attributes else origin)

    def _stand_ins(self, term: Term) -> tuple[str, ...]:
        if term.source is None or not self._bounding:
            return ()
        replaced = self.canonical.lifted.stand_ins

        def below(node: Expression) -> Sequence[Expression]:
            if node.is_affine() or id(node) in self._bounding:
                return ()
            return [replaced[id(node)]] if id(node) in replaced else node.args

        roots = [part for part in (term.source.rows, getattr(term.source, "level", None)) if part is not None]
        return tuple(self._bounding[id(node)] for node in postorder(roots, below) if id(node) in self._bounding)

    def _as_written(self, node: Expression) -> Expression:
        return self._written.get(id(node), node)

    @staticmethod
    def _reason(oracle: Oracle, home: Home) -> str:
        if oracle.level_entries and home.name[0] == "H":
            return "a function bounded by unknowns is an epigraph, and those always go to h"
        kind = "a constraint" if oracle.indicator else "not smooth" if oracle.finite else "not finite everywhere"
        return _REASONS.get(home, "{kind}").format(kind="smooth" if oracle.smooth else kind)

    def _operation(self, oracle: Oracle, home: Home) -> str:
        if home.name[0] == "F":
            known = _GRADIENTS.get(oracle.formula)
            return f"gradient of {oracle.formula}" + ("" if known is None else f": {known}")
        if home in (Home.G_CUT, Home.G_CHAIN):
            kind: Any = CutBox if home == Home.G_CUT else TotalVariation | Isotonic
            oracle = next((b.oracle for b in self.canonical.split.g.blocks if isinstance(b.oracle, kind)), oracle)
        formula = _formula(oracle)
        return f"prox of {'the ' * formula.startswith(('indicator', 'sum'))}{formula}: {oracle.prox_formula}"

    def _linear_part(self) -> list[Placement]:
        lifted, linearizer = self.canonical.lifted, self.canonical.linearizer
        linear = Placement(Written(""), "linear, and so smooth", "gradient: a constant vector")
        found = [replace(linear, written=written) for written in self._affine]
        row = linearizer.form(lifted.objective).linear.pullback(np.ones(1))
        if row is None:
            return found
        costs = row.adjoint(np.ones(1), linearizer.count)
        told = {id(node) for node in postorder(w.item for w in self._affine if isinstance(w.item, Expression))}
        bounded = {id(variable): atom for atom, variable in lifted.bounding}
        for variable in lifted.variables:
            first, count, _ = linearizer.layouts[id(variable)]
            if id(variable) not in told and costs[first : first + count].any() and self._is_kept(variable):
                origin = self._as_written(bounded.get(id(variable), variable))
                source = None if origin is variable else Written(origin)
                written = Written(variable, float(costs[first])) if variable.size == 1 else None
                found.append(replace(linear, written=written or Written(f"a linear cost on {variable}"), source=source))
        return found

    def _added_variables(self) -> Iterator[AddedVariable]:
        lifted = self.canonical.lifted
        for atom, variable in lifted.bounding:
            role = "is an upper bound on" if atom.convex_function else "is a lower bound on"
            if id(atom) in self._bounding:
                yield AddedVariable(variable.name(), variable.shape, role, Written(atom))
        for variable in lifted.variables:
            if id(variable) in self._written and self._is_kept(variable):
                yield AddedVariable(
                    variable.name(), variable.shape, "helps define", Written(self._as_written(variable))
                )
        sums = {id(node): node for node in self.canonical.linearizer.recurrences}
        for index, (key, (unknowns, _)) in enumerate(self.canonical.linearizer.cuts.items(), 1):
            role, source = ("holds", sums[key]) if key in sums else ("shortens", "a deep chain of products")
            yield AddedVariable(f"link{index}", (unknowns.size,), role, Written(source))


def _rewritten_oracles(canonical: Canonical) -> dict[int, Oracle]:
    """By slot, the costs that the presolve made."""
    made = [term for term in canonical.placed if not (isinstance(term.slots, slice) or term.oracle.indicator)]
    return {slot: term.oracle for term in made for slot in np.unique(term.slots).tolist()}


def _written_atoms(lifted: Lifted) -> dict[int, Expression]:
    """By id, for each node that a rewrite brought in: the atom of the user's that it stands for."""
    origins = {id(rule.origin): rule.origin for rule in lifted.rules if isinstance(rule.origin, Constraint)}
    roots = [lifted.objective, *(arg for constraint in origins.values() for arg in constraint.args)]
    known = {id(node) for node in postorder(roots)} if lifted.rewrites else set()
    written: dict[int, Expression] = {}
    for atom, definition in lifted.rewrites:
        roots = [definition.expression, *(arg for constraint in definition.constraints for arg in constraint.args)]
        for node in postorder(roots, lambda node: () if id(node) in known else node.args):
            if id(node) not in known:
                known.add(id(node))
                written[id(node)] = written.get(id(atom), atom)
    return written


def _wrapped_atom(node: Expression) -> Expression | None:
    """The atom of which `node` is a sum or a multiple."""
    for _ in range(LONGEST_WRAPPING):
        if isinstance(node, Atom):
            return node
        varying = [arg for arg in node.args if not arg.fixed]
        if len(varying) != 1:
            break
        node = varying[0]
    return None


def _summands(objective: Expression) -> tuple[dict[int, Written], list[Written]]:
    """The summand that holds each atom which occurs only once, by the atom's id; and the affine summands."""
    holding: dict[int, Written] = {}
    affine, mixed, opened, pending = [], [], set(), [(1.0, objective)]
    while pending:
        sign, node = pending.pop()
        if node.fixed:
            continue
        if isinstance(node, Add | Negate) and id(node) not in opened:
            opened.add(id(node))
            if isinstance(node, Add):
                pending += [(-sign if node.subtract else sign, node.args[1]), (sign, node.args[0])]
            else:
                pending.append((-sign, node.args[0]))
        elif node.is_affine():
            affine.append(Written(node, sign))
        elif (atom := _wrapped_atom(node)) is not None and id(atom) not in holding:
            holding[id(atom)] = Written(node, sign)
        else:
            mixed.append(node)
    for node in postorder(mixed, lambda node: () if isinstance(node, Atom) else node.args):
        holding.pop(id(node), None)
    return holding, affine
