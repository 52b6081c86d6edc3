"""Samples for the generic tests of oracles and atoms, a module for each family.

A module `oracles_*.py` has `SAMPLES = [(oracle, width), ...]`. An optional third element is the number of rows,
which is otherwise 3.

A module `atoms_*.py` has `SAMPLES = {"name": [(build, shapes), ...]}`. There `build(cp, *variables)` gives an
expression or a constraint in the library `cp`, and `shapes` are those of the variables. An optional third element
is a dict, with any of:

- "domain": "positive" or "definite", for the variables' values. With "definite", square variables are symmetric.
- "reference": the `build` to use with CVXPY, where that lacks the atom.
- "values": a function of the variables' values, where CVXPY only approximates the atom. It is not solved with CVXPY.
"""

import importlib
import pkgutil


def tables(prefix):
    """The SAMPLES of each module whose name starts with `prefix`."""
    names = sorted(module.name for module in pkgutil.iter_modules(__path__) if module.name.startswith(prefix))
    return [importlib.import_module(f"{__name__}.{name}").SAMPLES for name in names]
