"""The `atom-table` directive: a table for each family of atoms, read from the code.

The meaning is the docstring. The curvature is what the atom reports when it is applied to variables.
"""

import inspect
import re

import numpy as np

import adamodel as am
from adamodel.atoms import FAMILIES

VECTOR, MATRIX, DATA = am.Variable(4), am.Variable((4, 4)), np.eye(4)
POSITIVE = am.Variable((4, 4), pos=True)

NOT_ATOMS = {
    *("Constant", "Constraint", "Expression", "Maximize", "Minimize", "Parameter", "Problem", "Variable"),
    *("CallbackParam", "DCPError", "DGPError", "DQCPError", "ParameterError", "SolverError", "installed_solvers"),
    *("check_atom", "custom_atom", "elementwise", "from_cvxpy", "register_with_cvxpy", "unregister_from_cvxpy"),
    *("compare", "conjugate", "prox", "register_method", "solve_oracles", "tradeoff"),
    *("linearize", "partial_optimize", "suppfunc"),
}
# What to pass for a required argument that is not an expression.
SETTINGS = {
    "alpha": 0.5,
    "axes": (1, 0),
    "axis1": 0,
    "axis2": 1,
    "beta": 0.5,
    "destination": [1],
    "dims": (2, 2),
    "k": 2,
    "shape": (4, 4),
    "source": [0],
    "tau": 0.5,
}
# The calls for atoms that cannot take the same variable everywhere, or whose curvature depends on an argument.
CALLS = {
    **dict.fromkeys(["concatenate", "hstack", "stack", "vstack"], [([VECTOR, VECTOR],)]),
    **dict.fromkeys(["conv", "convolve", "outer", "scalar_product", "vdot"], [(DATA[0], VECTOR)]),
    **dict.fromkeys(["kron", "matmul", "multiply"], [(DATA, MATRIX)]),
    **dict.fromkeys(["dotsort", "hinge_loss", "logistic_loss"], [(VECTOR, DATA[0])]),
    **dict.fromkeys(["norm", "pnorm", "power"], [(VECTOR, 2), (VECTOR, 0.5)]),
    **dict.fromkeys(["flatten", "vec"], [(MATRIX, "F")]),
    **dict.fromkeys(["cumprod", "eye_minus_inv", "one_minus_pos", "pf_eigenvalue", "prod"], [(POSITIVE,)]),
    "diff_pos": [(POSITIVE, POSITIVE)],
    "dist_ratio": [(VECTOR, DATA[0], DATA[1])],
    "gmatmul": [(DATA, POSITIVE)],
    "resolvent": [(POSITIVE, 2)],
    **dict.fromkeys(["OpRelEntrConeQuad", "RelEntrConeQuad"], [(MATRIX, MATRIX, MATRIX, 3, 3)]),
    "einsum": [("ij,j", DATA, VECTOR)],
    "perspective": [(am.exp(VECTOR[0]), VECTOR[1]), (am.log(VECTOR[0]), VECTOR[1])],
    "PowConeND": [(VECTOR, VECTOR[0], np.full(4, 0.25))],
    "bmat": [([[MATRIX]],)],
    "quad_form": [(VECTOR, DATA), (VECTOR, -DATA)],
    "quad_over_lin": [(VECTOR, VECTOR[0])],
    "reshape": [(MATRIX, 16, "F")],
    "SOC": [(VECTOR[0], VECTOR)],
    "vec_to_upper_tri": [(VECTOR[:3],)],
    "xexp": [(am.Variable(nonneg=True),)],
}


def applied(name):
    """The atom at one or more typical arguments."""
    atom = getattr(am, name)
    if name in CALLS:
        return [atom(*args) for args in CALLS[name]]
    parameters = inspect.signature(atom).parameters.values()
    required = [p.name for p in parameters if p.default is p.empty and p.kind is p.POSITIONAL_OR_KEYWORD]
    for variable in (MATRIX, VECTOR):
        try:
            return [atom(*(SETTINGS.get(parameter, variable) for parameter in required))]
        except (TypeError, ValueError) as error:
            refusal = error
    raise ValueError(f"The atom table cannot call {name}. Add its arguments to CALLS in {__file__}.") from refusal


def curvature_of(result):
    if isinstance(result, am.Constraint):
        return "constraint"
    if result.is_dcp() or result.is_dgp():
        return (result.curvature if result.is_dcp() else result.log_log_curvature).lower()
    return "quasilinear" if result.is_quasilinear() else "quasiconvex" if result.is_quasiconvex() else "unknown"


def curvature(name):
    found = [curvature_of(result) for result in applied(name)]
    if "unknown" in found:
        raise ValueError(f"{name} has no curvature at the atom table's arguments. Add others to CALLS in {__file__}.")
    return " or ".join(dict.fromkeys(found))


def signature(name):
    parameters = inspect.signature(getattr(am, name)).parameters.values()
    return f"{name}{inspect.Signature([p.replace(annotation=p.empty) for p in parameters])}"


def as_rst(docstring):
    """One paragraph, in which only `code` is markup."""
    pieces = " ".join(docstring.split()).split("`")
    return "".join(f"``{piece}``" if i % 2 else re.sub(r"([|*_\\])", r"\\\1", piece) for i, piece in enumerate(pieces))


def meaning(name):
    docstring = getattr(am, name).__doc__
    if not docstring:
        raise ValueError(f"{name} needs a docstring, which is its entry in the atom table.")
    return as_rst(docstring)


def public_atoms():
    """Every public function or class not known to be something else, so that one outside every family is noticed."""
    return {name for name in am.__all__ if callable(getattr(am, name))} - NOT_ATOMS


def tables():
    if missing := public_atoms() - {name for family in FAMILIES for name in family.__all__}:
        raise ValueError(f"The atom table lacks {', '.join(sorted(missing))}. List each in a family or in NOT_ATOMS.")
    lines = []
    for family in FAMILIES:
        title = family.__name__.rpartition(".")[2].capitalize()
        lines += [title, "-" * len(title), "", as_rst(family.__doc__.splitlines()[0]), ""]
        lines += [".. list-table::", "   :header-rows: 1", "   :widths: 36 12 52", "   :width: 100%", ""]
        rows = [(f"``{signature(name)}``", curvature(name), meaning(name)) for name in family.__all__]
        for first, *others in [("Atom", "Curvature", "Meaning"), *rows]:
            lines += [f"   * - {first}", *(f"     - {cell}" for cell in others)]
        lines.append("")
    return "\n".join(lines)


def setup(app):
    from sphinx.util.docutils import SphinxDirective  # here, so that the tests can read the table without Sphinx

    class AtomTable(SphinxDirective):
        def run(self):
            self.env.note_reread()
            return self.parse_text_to_nodes(tables(), allow_section_headings=True)

    app.add_directive("atom-table", AtomTable)
    return {"parallel_read_safe": True}
