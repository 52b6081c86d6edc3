"""The atoms of geometric and quasiconvex programs. Their solves are tested in tests/rewriting."""

import numpy as np

VECTOR, MATRIX, SQUARE = [(5,)], [(3, 4)], [(3, 3)]
POSITIVE, DEFINITE = {"domain": "positive"}, {"domain": "definite"}
EXPONENTS = np.array([[1.0, -2.0, 0.5], [0.0, 1.0, 3.0]])


def call(name, *args, **options):
    return lambda cp, *variables: getattr(cp, name)(*variables, *args, **options)


def small(name, *args):
    """Of a positive matrix whose spectral radius is below 1."""
    return lambda cp, x: getattr(cp, name)(cp.exp(-cp.abs(x)) / 4, *args)


def in_exponents(cp, x):
    return cp.exp(EXPONENTS @ cp.log(x))


SAMPLES = {
    "prod": [(call("prod"), VECTOR), (call("prod", axis=1, keepdims=True), MATRIX)],
    "cumprod": [(call("cumprod", axis=1), MATRIX, {"values": lambda x: x.cumprod(axis=1), "domain": "positive"})],
    "gmatmul": [(lambda cp, x: cp.gmatmul(EXPONENTS, x), MATRIX, POSITIVE | {"reference": in_exponents})],
    "one_minus_pos": [(small("one_minus_pos"), VECTOR)],
    "diff_pos": [(lambda cp, x: cp.diff_pos(cp.exp(x) + 1, cp.exp(x)), VECTOR)],
    "pf_eigenvalue": [(call("pf_eigenvalue"), SQUARE, POSITIVE)],
    "eye_minus_inv": [(small("eye_minus_inv"), SQUARE)],
    "resolvent": [(small("resolvent", 2.0), SQUARE)],
    **{name: [(call(name), MATRIX)] for name in ("ceil", "floor")},
    "sign": [(call("sign"), VECTOR, {"values": np.sign})],
    "length": [(lambda cp, x: cp.length(cp.multiply(np.array([1, 0, 1, 0, 0]), x)), VECTOR)],
    "dist_ratio": [(call("dist_ratio", np.ones(5), np.arange(5.0)), VECTOR)],
    "gen_lambda_max": [(call("gen_lambda_max"), SQUARE * 2, DEFINITE)],
    "condition_number": [(call("condition_number"), SQUARE, DEFINITE)],
}
