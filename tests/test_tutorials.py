"""The tutorials and the demo run to their ends, past the checks that they hold."""

from pathlib import Path

import pytest
from scripts import run_script

TUTORIALS = Path(__file__).parents[1] / "tutorials"


@pytest.mark.parametrize("script", sorted(TUTORIALS.glob("[0-9]*.py")), ids=lambda script: script.stem)
def test_tutorial_runs(script, tmp_path):
    assert script.read_text(encoding="utf-8").startswith("# %%")
    assert run_script(script, tmp_path)
    assert list(tmp_path.iterdir()) == []


def test_demo_prints_the_split_the_method_and_the_result(tmp_path):
    printed = run_script(TUTORIALS / "demo.py", tmp_path)
    assert "f(x) + g(x)" in printed and "Method: adaPGM" in printed and "Result: optimal" in printed
