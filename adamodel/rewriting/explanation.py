"""What `Problem.explain` returns for a model that is rewritten first."""

from __future__ import annotations

import html

from adamodel.report.explanation import Explanation


class RewrittenExplanation(Explanation):
    """The split of the inner model, after the `notes` that say how the user's model became that one."""

    def __init__(self, notes: list[str], inner: Explanation) -> None:
        vars(self).update(vars(inner))
        self.notes, self._inner = notes + getattr(inner, "notes", []), getattr(inner, "_inner", inner)

    def __str__(self) -> str:
        return "\n".join([*self.notes, "", str(self._inner)])

    __repr__ = __str__

    def _repr_html_(self) -> str:
        notes = html.escape("\n".join(self.notes))
        return f'<div><pre style="white-space:pre-wrap">{notes}</pre>{self._inner._repr_html_()}</div>'
