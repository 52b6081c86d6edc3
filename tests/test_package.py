"""The package as a whole: its public names, and what importing it costs."""

import inspect
import re
import subprocess
import sys
from importlib import metadata, resources
from pathlib import Path

import pytest

import adamodel as am

PINNED = Path(__file__).with_name("public_interface.txt")
METHODS = {
    "Expression": "cumsum flatten max mean min ptp reshape set_label std sum trace var",
    "Variable": "project",
    "Constraint": "set_label violation",
    "Minimize": "solve",
    "Problem": "backward derivative dual explain is_dcp is_dgp is_dpp is_dqcp is_lp is_qp kkt lagrangian solve split",
}


def described(name, item):
    """A line of the pinned interface. Annotations are left out: they can change without breaking a caller."""
    if name == "__version__" or name in ("Expression", "Constraint"):  # these two are not for users to construct
        return name
    if inspect.ismodule(item):
        return f"{name} holds {', '.join(item.__all__)}"
    if isinstance(item, str):
        return f"{name} = {item!r}"
    if inspect.isclass(item) and issubclass(item, Exception):
        return f"{name} extends {', '.join(base.__name__ for base in item.__bases__)}"
    parameters = inspect.signature(item).parameters.values()
    return f"{name}{inspect.Signature([p.replace(annotation=p.empty) for p in parameters])}"


def interface():
    items = {name: getattr(am, name) for name in am.__all__}
    items |= {f"{kind}.{name}": getattr(items[kind], name) for kind, names in METHODS.items() for name in names.split()}
    return [described(name, items[name]) for name in sorted(items)]


def test_public_interface_is_as_pinned():
    now, pinned = set(interface()), set(PINNED.read_text(encoding="utf-8").splitlines())
    assert not pinned - now, "Programs rely on these. Only an added optional argument may change such a line."
    assert not now - pinned, f"A public name is there for good. If these are meant, add them to {PINNED.name}."
    assert len(set(am.__all__)) == len(am.__all__)


def test_nothing_is_exported_by_accident():
    exported = {name for name in dir(am) if not name.startswith("_") and not inspect.ismodule(getattr(am, name))}
    assert exported == set(am.__all__) - {"__version__", "constraints", "error", "transforms"}


def python(code):
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)


def test_import_and_a_solve_load_no_heavy_package():
    solve = "am.Minimize(am.square(am.Variable() - 1)).solve()"
    loaded = python(f"import sys, adamodel as am; {solve}; print(*sys.modules)").stdout.split()
    assert "adamodel" in loaded
    assert not {"sympy", "matplotlib", "pandas", "dask", "distributed", "tqdm", "cvxpy"} & set(loaded)


def test_other_packages_keep_their_own_loaders():
    check = """
import adamodel, pandas, pylops, numpy.ma, scipy.sparse.linalg
from importlib.machinery import SourceFileLoader
for module in pandas, pylops, numpy.ma, scipy.sparse.linalg:
    print(type(module.__loader__) is SourceFileLoader and module.__spec__.loader is module.__loader__)
print(isinstance(pandas.DataFrame([[2.0]]) @ adamodel.Variable(1), adamodel.Expression))
"""
    assert python(check).stdout.split() == ["True"] * 5


def test_version_and_typing_marker():
    assert re.fullmatch(r"\d+\.\d+\.\d+\S*", am.__version__)
    assert resources.files("adamodel").joinpath("py.typed").is_file()


@pytest.mark.parametrize(
    ("extra", "module", "use"),
    [
        (
            "plot",
            "matplotlib",
            "p = am.Problem(am.Minimize(am.Variable() ** 2)); p.solve(record=True); p.history.plot()",
        ),
        ("cvxpy", "cvxpy", "am.register_with_cvxpy()"),
        ("cvxpy", "cvxpy", "am.from_cvxpy(None)"),
        ("dask", "dask", "from adamodel.distributed.cluster import dask_array; dask_array()"),
    ],
)
def test_a_missing_extra_gives_its_install_command(extra, module, use):
    result = python(f"import sys; sys.modules[{module!r}] = None; import adamodel as am; {use}")
    error = result.stderr.splitlines()[-1]
    assert error.startswith("ImportError") and f'pip install ".[{extra}]"' in error
    assert extra in metadata.metadata("adamodel").get_all("Provides-Extra")
