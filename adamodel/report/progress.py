"""What a solve shows while it runs: the table of `verbose=True`, and the progress bar."""

from __future__ import annotations

import sys
from math import inf, isnan, log
from typing import Any, TextIO

import numpy as np

from adamodel.solvers.monitor import Progress
from adamodel.solvers.split import SplitForm

BAR_DELAY, BAR_INTERVAL = 2.0, 0.1  # seconds
FINISH_NAMES = {"newton": "Newton polish", "barrier": "barrier finish"}
LONGEST_SILENCE = 5.0  # seconds between rows of the table
_COLUMNS = (
    f"{'iteration':>11} {'objective':>15} {'gap':>9} {'residual':>10} {'stepsize':>10} {'op. calls':>10} {'seconds':>9}"
)


def _is_round(count: int) -> bool:
    """1, 2, 5, 10, 20, 50, ..."""
    return str(count).rstrip("0") in ("1", "2", "5")


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


class Table:
    """Prints ASCII only, so that any console or log file takes it."""

    def __init__(self, split: SplitForm, direction: float, method_name: str, settings: str) -> None:
        self._direction, self._rounds, self._printed_at = direction, 0, 0.0
        self._skipped: tuple[Progress, str] | None = None
        self._finish: str | None = ""
        parts = ["f(x)"] * (split.f.is_curved or split.f.linear is not None)
        parts += ["g(x)"] * bool(split.g.blocks) + ["h(Ax)"] * split.has_h
        form = " + ".join(parts) or "0"
        shape = f", A is {split.A.shape[0]:,} x {split.A.shape[1]:,}" if split.has_h else ""
        goal = f"minimize {form}" if direction > 0 else f"maximize -({form})"
        print(f"adamodel: {goal}, {_counted(split.size, 'unknown')}{shape}")
        print(f"{method_name}, {settings}\n\n{_COLUMNS}\n{'-' * len(_COLUMNS)}", flush=True)

    def __call__(self, progress: Progress) -> None:
        changed, self._finish = progress.finish != self._finish, progress.finish
        if progress.finish is not None:
            self._rounds += 1
            label, due = f"{progress.finish} {progress.steps}", self._rounds <= 30 or self._rounds % 10 == 0
        else:
            label, due = str(progress.iteration), _is_round(progress.iteration)
        if changed and self._rounds <= 100:
            self._catch_up()
            due = True
        self._skipped = progress, label
        if due or progress.seconds > self._printed_at + LONGEST_SILENCE:
            self._catch_up()

    def _catch_up(self) -> None:
        """Print the latest row, unless it has been printed."""
        if self._skipped is None:
            return
        (progress, label), self._skipped = self._skipped, None
        with np.errstate(all="ignore"):
            objective, residual = self._direction * progress.objective + 0.0, progress.residual
        stepsize = "-" if isnan(progress.stepsize) else f"{progress.stepsize:.2e}"
        gap = f"{progress.error:.1e}" if progress.error < inf else "-"
        self._printed_at = progress.seconds
        print(
            f"{label:>11} {objective:>15.7e} {gap:>9} {residual:>10.2e} {stepsize:>10} "
            f"{progress.operator_calls:>10} {progress.seconds:>9.3f}",
            flush=True,
        )

    def close(self, status: str | None, value: float | None, stats: Any, message: str) -> None:
        if status is not None:
            self._catch_up()
        print("-" * len(_COLUMNS))
        print("The solve was cut short by an exception." if status is None else f"{status}: objective {value:.10g}")
        if status is not None and value is not None and stats.bound is not None:
            print(f"The optimum is proved to be {'at least' if self._direction > 0 else 'at most'} {stats.bound:.10g}.")
        elif status == "optimal":
            print("No bound was proved: the gap is an estimate.")
        steps = f" and {_counted(stats.polish_iters, 'second-order step')}" if stats.polish_iters else ""
        print(
            f"{_counted(stats.num_iters, 'iteration')}{steps} in {stats.solve_time:.3f} s, "
            f"after {stats.setup_time:.3f} s of setup"
        )
        if stats.finish is not None:
            print(
                f"The {FINISH_NAMES[stats.finish]} ended it, and the finishes took {stats.polish_time:.3f} s of that."
            )
        if status is not None and message:
            print(message.encode("ascii", "backslashreplace").decode())
        sys.stdout.flush()


def live_stream() -> TextIO | None:
    """Where someone is watching: a notebook's output, or a terminal."""
    if "ipykernel" in sys.modules and hasattr(sys.modules["IPython"].get_ipython(), "kernel"):
        return sys.stdout  # a notebook paints stderr red
    try:
        return sys.stderr if sys.stderr.isatty() else None
    except (AttributeError, ValueError):  # there is no stderr, or it is closed
        return None


class Bar:
    """Fills as the error falls from 1 to `tol`, digit by digit, or as a limit runs out, whichever is further on."""

    def __init__(self, stream: TextIO, method_name: str, tol: float, max_iters: int, time_limit: float | None) -> None:
        self._stream, self._name = stream, method_name
        self._tol, self._max_iters, self._time_limit = tol, max_iters, time_limit or inf
        self._due = BAR_DELAY
        self._bar: Any = None

    def __call__(self, progress: Progress) -> None:
        if progress.seconds >= self._due:
            self._due = progress.seconds + BAR_INTERVAL
            self._draw(progress)

    def _draw(self, progress: Progress) -> None:
        if self._bar is None:
            from tqdm import tqdm

            layout = "{percentage:3.0f}%|{bar:16}| {desc}"
            self._bar = tqdm(total=1.0, desc=self._name, file=self._stream, leave=False, bar_format=layout)
        error = progress.error
        digits = log(max(error, self._tol)) / log(self._tol) if error < 1 else 0.0
        share = max(digits, progress.iteration / self._max_iters, progress.seconds / self._time_limit, self._bar.n)
        self._bar.n = min(share, 0.99)
        stage = f"iteration {progress.iteration:,}"
        stage += "" if progress.finish is None else f", then {FINISH_NAMES[progress.finish]} step {progress.steps}"
        estimate = f", error {error:.1e}" if error < inf else ""
        self._bar.set_description_str(f"{self._name}, {stage}{estimate}, {progress.seconds:.0f} s")

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
