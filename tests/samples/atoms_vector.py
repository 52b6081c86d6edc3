"""Norms, extrema, statistics, means, indicators and cones."""

import numpy as np

VECTOR, MATRIX = [(5,)], [(3, 4)]
POSITIVE = {"domain": "positive"}
ALPHAS = np.array([[0.25, 0.5], [0.7, 0.1]])


def call(name, *args, **options):
    return lambda cp, *variables: getattr(cp, name)(*variables, *args, **options)


def along_axes(name, *args):
    return [
        (call(name, *args), VECTOR),
        (call(name, *args), MATRIX),
        (call(name, *args, axis=0), MATRIX),
        (call(name, *args, axis=1, keepdims=True), MATRIX),
    ]


def by_columns(cp, x, p):
    return cp.hstack([cp.pnorm(x[:, j], p) for j in range(x.shape[1])])


def indicator(name, constraints, *args, **options):
    """CVXPY's indicator has a tolerance of its own, which random points are far from."""

    def reference(cp, x):
        return cp.transforms.indicator(constraints(cp, x))

    return call(name, *args, **options), VECTOR, {"reference": reference}


SAMPLES = {
    "norm": [
        *((call("norm", p), VECTOR) for p in (1, 2, "inf", np.inf, "fro", 1.5, 3)),
        *((call("norm", p), MATRIX) for p in (1, 2, "inf", "fro", "nuc")),
        *((call("norm", p), [shape]) for p in (1, "inf") for shape in ((4, 1), (1, 4))),
        *((call("norm", p, axis=axis), MATRIX) for p in (1, 2, "inf") for axis in (0, 1)),
        (call("norm", 0.5), VECTOR, POSITIVE),
        (lambda cp, x: cp.norm(x) ** 2, VECTOR),
        (lambda cp, x: cp.norm(x, axis=0) ** 3, MATRIX),
    ],
    "norm1": along_axes("norm1"),
    "norm2": [(call("norm2"), VECTOR), (call("norm2"), MATRIX), (call("norm2", axis=1), MATRIX)],
    "norm_inf": [*along_axes("norm_inf"), (lambda cp, x: cp.norm_inf(cp.square(x)), VECTOR)],
    "pnorm": [
        *along_axes("pnorm", 2),
        (call("pnorm", 2.5), MATRIX),
        (call("pnorm", 3, axis=0), MATRIX, {"reference": lambda cp, x: by_columns(cp, x, 3)}),
        *((call("pnorm", p), VECTOR, POSITIVE) for p in (0.25, -1, -2.5)),
    ],
    "mixed_norm": [(call("mixed_norm", p, q), MATRIX) for p, q in ((2, 1), (1, 2), ("inf", 1), (2, "inf"), (2, 2))],
    "tv": [
        (call("tv"), VECTOR),
        (call("tv"), MATRIX),
        (call("tv"), 2 * MATRIX),
        (call("tv"), [(5, 1)], {"reference": lambda cp, x: cp.tv(x[:, 0])}),
        (call("tv"), [(1, 5)], {"reference": lambda cp, x: cp.tv(x[0])}),
    ],
    "max": along_axes("max"),
    "min": along_axes("min"),
    "sum_largest": [*along_axes("sum_largest", 2), *((call("sum_largest", k), VECTOR) for k in (0.5, 2.4, 5))],
    "sum_smallest": [*along_axes("sum_smallest", 2), (call("sum_smallest", 1.5), VECTOR)],
    "cvar": [(call("cvar", beta), VECTOR) for beta in (0, 0.5, 0.9)],
    "dotsort": [(call("dotsort", np.array([2.0, -1.0, 0.5])), VECTOR), (call("dotsort", np.eye(2) + 1), MATRIX)],
    "cummax": [(call("cummax"), VECTOR), (call("cummax"), MATRIX), (call("cummax", axis=1), MATRIX)],
    "ptp": along_axes("ptp"),
    "log_sum_exp": along_axes("log_sum_exp"),
    "std": [(call("std"), MATRIX), (call("std", ddof=1), VECTOR), (call("std", axis=0, keepdims=True), MATRIX)],
    "var": [(call("var"), MATRIX), (call("var", ddof=1), VECTOR), (call("var", axis=0), MATRIX)],
    "geo_mean": [
        *((*sample, POSITIVE) for sample in along_axes("geo_mean")),
        (call("geo_mean", [1, 0, 2, 4, 1]), VECTOR, POSITIVE),
        (call("geo_mean", [1, 2, 3, 4, 5, 1]), [(2, 3)], POSITIVE),
        (call("geo_mean", [1, 2, 5], axis=0), MATRIX, POSITIVE),
    ],
    "harmonic_mean": [(call("harmonic_mean"), VECTOR, POSITIVE), (call("harmonic_mean"), MATRIX, POSITIVE)],
    "inv_prod": [(call("inv_prod"), [(3,)], POSITIVE), (call("inv_prod"), [()], POSITIVE)],
    "indicator_box": [
        indicator("indicator_box", lambda cp, x: [x >= -1, x <= 1]),
        indicator("indicator_box", lambda cp, x: [x <= np.arange(5)], upper=np.arange(5)),
    ],
    "indicator_ball": [
        indicator("indicator_ball", lambda cp, x, p=p: [cp.norm(x, p) <= 2.5], 2.5, p) for p in (1, 2, 3, "inf")
    ],
    "indicator_simplex": [indicator("indicator_simplex", lambda cp, x: [x >= 0, cp.sum(x) == 2], 2)],
    "indicator_nonneg": [indicator("indicator_nonneg", lambda cp, x: [x >= 0])],
    "indicator_zero": [indicator("indicator_zero", lambda cp, x: [x == 0])],
    "SOC": [(call("SOC"), [(), (4,)]), (call("SOC"), [(4,), (3, 4)]), (call("SOC", axis=1), [(3,), (3, 4)])],
    "ExpCone": [(call("ExpCone"), 3 * [shape]) for shape in ((), (4,), (2, 2))],
    "PowCone3D": [(call("PowCone3D", 0.3), 3 * [(4,)]), (call("PowCone3D", ALPHAS), 3 * [(2, 2)])],
    "NonNeg": [(call("NonNeg"), VECTOR)],
    "NonPos": [(call("NonPos"), VECTOR)],
    "Zero": [(call("Zero"), VECTOR)],
}
