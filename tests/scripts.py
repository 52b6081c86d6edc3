"""Runs an example as a user would: in a new interpreter, away from the clone."""

import os
import subprocess
import sys


def run_script(script, folder):
    """Returns what it printed. A warning that it does not catch, such as that of an unfinished solve, fails it."""
    filters = ["-Werror::UserWarning", "-Wignore:FigureCanvasAgg is non-interactive"]
    result = subprocess.run(
        [sys.executable, *filters, str(script)],
        cwd=folder,
        env=os.environ | {"MPLBACKEND": "Agg", "PYTHONUTF8": "1"},
        capture_output=True,
        encoding="utf-8",
        timeout=600,
    )
    assert result.returncode == 0, result.stderr
    return result.stdout
