"""What `Problem.explain` returns, and its text and notebook forms."""

from __future__ import annotations

import html
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

from adamodel.canon.canonical import Canonical
from adamodel.report.latex import one_legend, typeset
from adamodel.report.placements import MapBlock, Placement, Reading, Rewrite, Written, shape_text, storage_of
from adamodel.solvers.methods.catalogue import choose_method
from adamodel.solvers.prepare.presolve import presolve

Item = TypeVar("Item")
MOST_LISTED, MOST_KINDS, WIDEST_TERM = 8, 6, 150
_ROLES = {
    "f": "smooth, used through its gradient",
    "g": "used through its prox, on the unknowns directly",
    "h": "used through its prox, on Ax",
}


@dataclass(frozen=True, repr=False)
class LinearMap:
    """The A of h(Ax): its `blocks` lie one below the other."""

    shape: tuple[int, int]
    storage: str
    blocks: list[MapBlock]

    def __str__(self) -> str:
        count = len(self.blocks)
        return f"{shape_text(self.shape)}, {self.storage}, in {count:,} block{'s' * (count != 1)}"

    __repr__ = __str__


class Explanation:
    """How a model is split into f(x) + g(x) + h(Ax), as it stood when this was made.

    `f`, `g` and `h` list their terms, and `A` is None without h. `method` is what solver="auto" picks, for `reason`.
    `presolve`, `rewrites` and `added_variables` say what was changed on the way.
    """

    def __init__(self, direction: float, canonical: Canonical, presolves: bool = True) -> None:
        split, reading = canonical.split, Reading(canonical)
        self.f, self.g, self.h = (reading.parts[part] for part in "fgh")
        self.A = LinearMap(split.A.shape, storage_of(split.A), reading.blocks) if split.has_h else None
        method, self.reason = choose_method(split)
        self.method = method.name
        self.rewrites, self.added_variables = reading.rewrites, reading.added
        presolved = presolve(split, canonical.memory.presolve) if presolves and split.size else None
        self.presolve = canonical.rewrites_made + ([] if presolved is None else presolved.lines)
        self._roots = [canonical.lifted.objective, *(rule.rows for rule in canonical.lifted.rules)]
        self._maximizes, self._size = direction < 0, split.size
        self._variables = [(v.name(), v.shape) for v in reading.variables]
        self._variables += [(v.name, v.shape) for v in reading.added]

    def _parts(self) -> list[tuple[str, list[Placement]]]:
        return [("f", self.f), ("g", self.g), ("h", self.h)]

    def _form(self) -> str:
        return " + ".join("h(Ax)" if name == "h" else f"{name}(x)" for name, terms in self._parts() if terms) or "0"

    def _preamble(self) -> list[str]:
        listed = [f"{_shortened(name)} ({shape_text(shape)})" for name, shape in self._variables[:MOST_KINDS]]
        if len(self._variables) > MOST_KINDS:
            listed.append(f"and {len(self._variables) - MOST_KINDS:,} more variables")
        lines = [f"{self._size:,} unknown{'s' * (self._size != 1)}{': ' * bool(listed)}{', '.join(listed)}"]
        return lines + ["The objective is maximized, so its terms appear negated."] * self._maximizes

    def _block_groups(self) -> list[tuple[MapBlock | None, str]]:
        return _summary(self.A.blocks if self.A else [], lambda block: (block.shape, block.storage))

    def _change_groups(self) -> list[tuple[str, list[tuple[Any, str]]]]:
        sections: list[tuple[str, list[tuple[Any, str]]]] = [
            ("Presolve", [(None, line) for line in self.presolve]),
            ("Rewrites", _summary(self.rewrites, lambda rewrite: _kind(rewrite.atom))),
            ("Added variables", _summary(self.added_variables, lambda added: (added.role, _kind(added.source.item)))),
        ]
        return [(title, groups) for title, groups in sections if groups]

    def __str__(self) -> str:
        lines = [f"minimize {self._form()}", *(f"  {line}" for line in self._preamble())]
        for name, terms in self._parts():
            lines += ["", f"{name}: {_heading(name, terms)}"]
            for term, more in _term_groups(terms):
                if term is None:
                    lines.append(f"  {more}")
                    continue
                lines.append(f"  {_shortened(term.term)}{_aside(more)}")
                lines += [] if term.source is None else [f"      from: {_shortened(str(term.source))}"]
                lines += [f"      with: {term.substitution}"] if term.stand_ins else []
                lines += [f"      why:  {term.reason}", f"      how:  {term.operation}"]
        sections = [(f"A: {self.A}", self._block_groups())] if self.A else []
        for title, groups in sections + self._change_groups():
            lines += ["", title]
            lines += [
                f"  {more}" if item is None else f"  {_shortened(str(item))}{_aside(more)}" for item, more in groups
            ]
        return "\n".join([*lines, "", f"Method: {self.method}, because {self.reason}."])

    __repr__ = __str__

    def _repr_html_(self) -> str:
        with one_legend(self._roots) as legend:
            body = self._html()
        return body + (f"<p>with data {_math(legend.text())}</p>" if legend.shown else "")

    def _html(self) -> str:
        rows = []
        for name, terms in self._parts():
            rows.append(_title_row(f"{_math(name)}: {_heading(name, terms)}"))
            for term, more in _term_groups(terms):
                if term is None:
                    rows.append(_row(more))
                    continue
                source = "" if term.source is None else f"<br>from {_written(term.source)}"
                source += f"<br>with {term.substitution}" if term.stand_ins else ""
                rows.append(
                    _row(_written(term.written) + _aside(more) + source, _text(term.reason), _text(term.operation))
                )
        if self.A:
            rows.append(_title_row(f"{_math('A')}: {self.A}"))
            for block, more in self._block_groups():
                cells = [] if block is None else [_written(block.written), shape_text(block.shape), block.storage]
                rows.append(_row(cells[0] + _aside(more), *cells[1:]) if cells else _row(more))
        for title, groups in self._change_groups():
            rows.append(_title_row(title))
            rows += [_row(_text(more) if item is None else _change(item) + _aside(more)) for item, more in groups]
        return (
            f"<div><p><b>minimize</b> {_math(self._form())}<br>{'<br>'.join(map(_text, self._preamble()))}</p>"
            f'<table style="margin-left:0;table-layout:auto;width:100%;max-width:75em">{"".join(rows)}</table>'
            f"<p><b>Method: {self.method}</b>, because {_text(self.reason)}.</p></div>"
        )


def _kind(item: Any) -> Hashable:
    return getattr(item, "function_name", type(item).__name__)


def _summary(items: Sequence[Item], likeness: Callable[[Item], Hashable]) -> list[tuple[Item | None, str]]:
    """Each of a few items. Of many, the first of each kind with a count of the rest; None stands for further kinds."""
    if len(items) <= MOST_LISTED:
        return [(item, "") for item in items]
    kinds: dict[Hashable, list[Item]] = {}
    for item in items:
        kinds.setdefault(likeness(item), []).append(item)
    groups = sorted(kinds.values(), key=len, reverse=True)
    shown: list[tuple[Item | None, str]] = [
        (group[0], f"and {len(group) - 1:,} more like it" if len(group) > 1 else "") for group in groups[:MOST_KINDS]
    ]
    others = sum(map(len, groups[MOST_KINDS:]))
    return shown + [(None, f"and {others:,} more of other kinds")] * (others > 0)


def _term_groups(terms: Sequence[Placement]) -> list[tuple[Placement | None, str]]:
    return _summary(terms, lambda term: (term.reason, term.operation))


def _heading(name: str, terms: Sequence[Placement]) -> str:
    return "none" if not terms else _ROLES[name] + (f" ({len(terms):,} terms)" if len(terms) > MOST_LISTED else "")


def _aside(note: str) -> str:
    return f"   ({note})" if note else ""


def _shortened(text: str) -> str:
    return text if len(text) <= WIDEST_TERM else f"{text[: WIDEST_TERM // 2]} ... {text[-WIDEST_TERM // 2 + 5 :]}"


def _text(text: str) -> str:
    # MathJax looks for formulas in all text but that of a code element.
    return f"<code>{html.escape(text)}</code>" if "$" in text or "\\" in text else html.escape(text)


def _math(latex: str) -> str:
    return rf"\({html.escape(latex)}\)"


def _written(written: Written) -> str:
    return _text(written.item) if isinstance(written.item, str) else _math(written.latex())


def _change(change: Any) -> str:
    """A rewrite or an added variable."""
    if not isinstance(change, Rewrite):
        return f"{_text(change.name)} ({shape_text(change.shape)}) {change.role} {_written(change.source)}"
    if change.is_fusion:
        return f"{_math(typeset(change.atom))} is taken as a single atom"
    constraints = ", ".join(
        [*(_math(typeset(c)) for c in change.constraints[:4]), *["…"] * (len(change.constraints) > 4)]
    )
    value = "" if getattr(change.atom, "indicator", False) else _math(typeset(change.expression))
    return f"{_math(typeset(change.atom))} &nbsp;→&nbsp; {' with '.join(filter(None, [value, constraints]))}"


def _row(*cells: str) -> str:
    span = ' colspan="3"' if len(cells) == 1 else ""
    return (
        "<tr>"
        + "".join(f'<td{span} style="text-align:left;padding-left:1.5em;min-width:19em">{cell}</td>' for cell in cells)
        + "</tr>"
    )


def _title_row(title: str) -> str:
    return f'<tr><th colspan="3" style="text-align:left;border-top:1px solid #999">{title}</th></tr>'
