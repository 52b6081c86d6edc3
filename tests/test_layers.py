"""Who may import whom. Imports inside functions count. Those for annotations, which never run, make no circle."""

import ast
from functools import cache
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

import pytest

import adamodel as am

PACKAGE = Path(am.__file__).parent
# A module imports only from its own layer and from those before it.
LAYERS = [
    *("_typing", "_version", "error", "linops", "oracles", "solvers"),
    *("expressions", "atoms", "constraints", "custom"),
    *("distributed", "canon", "report", "rewriting"),
    *("analysis", "model", "transforms", "bridge", "__init__"),
]
LANGUAGE = {"expressions", "atoms", "custom"}
# The same holds for the rooms of solvers/.
ROOMS = [
    *("__init__", "split", "evidence", "settings", "monitor", "threads"),
    *("linsys", "prepare", "methods", "finish", "verdicts"),
    *("driver", "working_sets", "diagnosis", "result", "referee", "engine", "direct"),
]


def name_of(path):
    return ".".join(path.relative_to(PACKAGE).with_suffix("").parts)


def module_of(dotted, modules):
    """The file that defines `adamodel.<dotted>`, which is a module, a package, or a name in one."""
    parts = dotted.split(".")[1:]
    for length in range(len(parts), -1, -1):
        for candidate in (parts[:length], [*parts[:length], "__init__"]):
            if ".".join(candidate) in modules:
                return ".".join(candidate)
    raise AssertionError(f"{dotted} is not in the package")


def statements(node, annotations):
    """The node and all below it, with or without what stands under `if TYPE_CHECKING`."""
    yield node
    is_skipped = not annotations and isinstance(node, ast.If) and ast.unparse(node.test).endswith("TYPE_CHECKING")
    for child in node.orelse if is_skipped else ast.iter_child_nodes(node):
        yield from statements(child, annotations)


@cache
def imports(annotations=True):
    """For each module, the modules of the package that it imports."""
    paths = {name_of(path): path for path in PACKAGE.rglob("*.py")}
    graph = {name: set() for name in paths}
    for name, path in paths.items():
        for node in statements(ast.parse(path.read_text(encoding="utf-8")), annotations):
            if isinstance(node, ast.Import | ast.ImportFrom):
                assert not getattr(node, "level", 0), f"{path} has a relative import"
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                named = (prefix + alias.name for alias in node.names)
                graph[name] |= {module_of(dotted, paths) for dotted in named if dotted.split(".")[0] == "adamodel"}
    return {name: used - {name} for name, used in graph.items()}


def against_the_order(order, package=""):
    """The imports, among the modules in `package`, of something that comes later in `order`."""

    def rank(module):
        part = module.removeprefix(package).split(".")[0]
        assert part in order, f"Give {package}{part} a place in the order, at the top of this file."
        return order.index(part)

    inside = {name: rank(name) for name in imports() if name.startswith(package)}
    return {(name, used) for name in inside for used in imports()[name] if inside.get(used, -1) > inside[name]}


def test_imports_follow_the_layers():
    assert not against_the_order(LAYERS)


def test_the_language_does_not_import_the_solvers():
    language = [name for name in imports() if name.split(".")[0] in LANGUAGE]
    assert not {(name, used) for name in language for used in imports()[name] if used.startswith("solvers.")}


def test_imports_follow_the_rooms_of_the_solvers():
    assert not against_the_order(ROOMS, "solvers.")


def test_no_import_circle():
    try:
        TopologicalSorter(imports(annotations=False)).prepare()
    except CycleError as error:
        pytest.fail(f"An import circle: {' imports '.join(reversed(error.args[1]))}")
