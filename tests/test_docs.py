"""The README and the manual: their examples run, and their tables agree with the code."""

import dataclasses
import re
import runpy
import textwrap
from pathlib import Path

import pytest
from scripts import run_script

import adamodel as am
from adamodel.model.options import Options
from adamodel.model.outcome import SolverStats

ROOT = Path(__file__).parents[1]
DOCS = ROOT / "docs"
MANUAL = sorted(DOCS.glob("*.rst"))
BLOCK = re.compile(r"^( *)\.\. code(?:-block)?:: python\n(?:\1 +:.*\n)*((?:\n|\1 +.*\n)+)", re.MULTILINE)


def examples(text):
    """The Python blocks as one script, each on the lines that it has in the text, for tracebacks to point to."""
    script = ""
    for block in BLOCK.finditer(text):
        script += "\n" * (text.count("\n", 0, block.start(2)) - script.count("\n")) + textwrap.dedent(block[2])
    return script


def read(path):
    return path.read_text(encoding="utf-8")


def test_examples_keep_their_lines():
    text = "Text\n\n.. code-block:: python\n\n   a = 1\n\n- Item\n\n  .. code-block:: python\n\n     b = 2\n\n  More\n"
    assert [(i, line) for i, line in enumerate(examples(text).splitlines(), 1) if line] == [(5, "a = 1"), (11, "b = 2")]


@pytest.mark.parametrize(
    "page", [page for page in [ROOT / "README.rst", *MANUAL] if ":: python" in read(page)], ids=lambda page: page.name
)
def test_examples_run(page, tmp_path):
    assert len(BLOCK.findall(read(page))) == read(page).count(":: python")
    script = tmp_path / f"{page.stem}_examples.py"
    script.write_text(examples(read(page)), encoding="utf-8")
    run_script(script, tmp_path)


def test_readme_lists_every_page_and_its_links_exist():
    links = set(re.findall(r"(?:<|image:: )((?:docs|tutorials)[\w./]*)", read(ROOT / "README.rst")))
    assert {f"docs/{page.name}" for page in MANUAL} - links == {"docs/index.rst"}
    assert [link for link in links if not (ROOT / link).exists()] == []


def test_every_option_is_documented_with_its_default():
    documented = dict(re.findall(r"\* - ``(\w+)``\n +- ``(\S+)``\n", read(DOCS / "solving.rst")))
    assert documented == {"solver": '"auto"'} | {f.name: repr(f.default) for f in dataclasses.fields(Options)}


def test_every_statistic_is_documented():
    assert [f.name for f in dataclasses.fields(SolverStats) if f"``{f.name}``" not in read(DOCS / "solving.rst")] == []


def test_documented_members_exist():
    x = am.Variable()
    instances = {"Expression": x + 1, "Variable": x, "Parameter": am.Parameter(), "Constraint": x >= 0}
    instances |= {"Minimize": am.Minimize(x), "Problem": am.Problem(am.Minimize(x))}
    rows = read(DOCS / "interface.rst").split("- Members\n")[1].split("\n\n")[0].split("* - ")[1:]
    assert len(rows) == len(instances)
    for row in rows:
        kind, *members = re.findall(r"``(\w+)", row)
        assert [name for name in members if name != "Maximize" and not hasattr(instances[kind], name)] == []


@pytest.fixture
def atom_table():
    return runpy.run_path(str(DOCS / "_ext" / "atom_table.py"))


def test_atom_table_has_every_atom_with_its_curvature(atom_table):
    rows = dict(re.findall(r"\* - ``(\w+)\(.*\n +- (.*)", atom_table["tables"]()))
    assert set(rows) == atom_table["public_atoms"]()
    known = {
        "sum": "affine",
        "huber": "convex",
        "log_det": "concave",
        "power": "convex or concave",
        "SOC": "constraint",
    }
    assert {name: rows[name] for name in known} == known


def test_atom_table_fails_on_an_atom_outside_every_family(atom_table, monkeypatch):
    monkeypatch.setattr(am, "stray", am.huber, raising=False)
    monkeypatch.setattr(am, "__all__", [*am.__all__, "stray"])
    with pytest.raises(ValueError, match="lacks stray"):
        atom_table["tables"]()
