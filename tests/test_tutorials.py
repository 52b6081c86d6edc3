"""The tutorials and the demo run to their ends, past the checks that they hold."""

import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from scripts import run_script

TUTORIALS = Path(__file__).parents[1] / "tutorials"


@pytest.mark.parametrize("script", sorted(TUTORIALS.glob("[0-9]*.py")), ids=lambda script: script.stem)
def test_tutorial_runs(script, tmp_path):
    text = script.read_text(encoding="utf-8")
    assert text.startswith("# %%") and "assert " in text.split("## Exercises")[1].split("## Answers")[1]
    assert "finish" in text or not re.search(r"iteration|num_iters", text), "Say whether a finish ran."
    assert f"``{script.name}``" in (TUTORIALS.parent / "docs" / "tutorials.rst").read_text(encoding="utf-8")
    assert run_script(script, tmp_path)
    assert list(tmp_path.iterdir()) == []


def test_the_manuals_command_makes_notebooks(tmp_path):
    copies = [shutil.copy(script, tmp_path) for script in TUTORIALS.glob("[0-9]*.py")]
    subprocess.run([sys.executable, "-m", "jupytext", "--to", "notebook", *copies], check=True, capture_output=True)
    for copy in copies:
        cells = json.loads(Path(copy).with_suffix(".ipynb").read_text(encoding="utf-8"))["cells"]
        assert [cells[0]["cell_type"], cells[-1]["cell_type"]] == ["markdown", "code"]


def test_demo_prints_the_split_the_method_and_the_result(tmp_path):
    printed = run_script(TUTORIALS / "demo.py", tmp_path)
    assert "f(x) + g(x)" in printed and "Method: adaPGM" in printed and "Result: optimal" in printed
