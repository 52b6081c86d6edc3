"""Affine, quadratic and matrix atoms."""

import numpy as np
import scipy.sparse as sp

RNG = np.random.default_rng(0)
WIDE, SQUARE, KERNEL = RNG.standard_normal((2, 3)), RNG.standard_normal((3, 3)), np.array([1.0, -2.0, 0.5])
DEFINITE, GRAM = SQUARE @ SQUARE.T + np.eye(3), WIDE.T @ WIDE
IS_DEFINITE, IS_POSITIVE = {"domain": "definite"}, {"domain": "positive"}

SAMPLES = {
    "sum": [
        (lambda cp, x: cp.sum(x), [(2, 3)]),
        (lambda cp, x: cp.sum(x, axis=1, keepdims=True), [(2, 3)]),
        (lambda cp, x, y: cp.sum([x, y, 1.0]), [(3,), (3,)]),
    ],
    "mean": [(lambda cp, x: cp.mean(x, axis=0), [(2, 3)])],
    "reshape": [(lambda cp, x: cp.reshape(x, (3, 2), order="F"), [(2, 3)])],
    "vec": [(lambda cp, x: cp.vec(x, order="F"), [(2, 3)])],
    "flatten": [(lambda cp, x: cp.flatten(x, "C"), [(2, 3)], {"reference": lambda cp, x: x.flatten("C")})],
    "hstack": [(lambda cp, x, y: cp.hstack([x, y]), [(2, 3), (2, 1)])],
    "vstack": [(lambda cp, x, y: cp.vstack([x, y]), [(2, 3), (3,)])],
    "concatenate": [(lambda cp, x, y: cp.concatenate([x, y], axis=1), [(2, 3), (2, 2)])],
    "stack": [(lambda cp, x, y: cp.stack([x, y], axis=1), [(3,), (3,)])],
    "bmat": [(lambda cp, x, y: cp.bmat([[x, y], [y.T, np.ones((1, 1))]]), [(2, 2), (2, 1)])],
    "multiply": [(lambda cp, x: cp.multiply(WIDE, x), [(2, 3)])],
    "matmul": [
        (lambda cp, x: cp.matmul(WIDE, x), [(3, 2)]),
        (lambda cp, x: cp.matmul(x @ DEFINITE, x), [(3,)], {"reference": lambda cp, x: cp.quad_form(x, DEFINITE)}),
    ],
    "diff": [(lambda cp, x: cp.diff(x), [(4,)]), (lambda cp, x: cp.diff(x, k=2, axis=1), [(2, 4)])],
    "cumsum": [(lambda cp, x: cp.cumsum(x), [(4,)]), (lambda cp, x: cp.cumsum(x, axis=1), [(2, 3)])],
    "diag": [
        (lambda cp, x: cp.diag(x), [(3,)]),
        (lambda cp, x: cp.diag(x, k=-1), [(3,)]),
        (lambda cp, x: cp.diag(x, k=1), [(3, 3)]),
    ],
    "trace": [(lambda cp, x: cp.trace(x), [(3, 3)]), (lambda cp, x: cp.trace(WIDE @ x), [(3, 2)])],
    "convolve": [(lambda cp, x: cp.convolve(KERNEL, x), [(4,)])],
    "conv": [(lambda cp, x: cp.conv(np.abs(KERNEL), x), [(2,)])],
    "kron": [(lambda cp, x: cp.kron(WIDE, x), [(2, 2)]), (lambda cp, x: cp.kron(x, np.abs(WIDE)), [(2, 2)])],
    "outer": [(lambda cp, x: cp.outer(x, KERNEL), [(2,)])],
    "vdot": [(lambda cp, x: cp.vdot(WIDE, x), [(2, 3)]), (lambda cp, x: cp.vdot(x, WIDE), [(6,)])],
    "scalar_product": [(lambda cp, x: cp.scalar_product(x, np.abs(KERNEL)), [(3,)])],
    "upper_tri": [(lambda cp, x: cp.upper_tri(x), [(4, 4)])],
    "vec_to_upper_tri": [
        (lambda cp, x: cp.vec_to_upper_tri(x), [(6,)]),
        (lambda cp, x: cp.vec_to_upper_tri(x, strict=True), [(3,)]),
    ],
    "transpose": [(lambda cp, x: cp.transpose(x), [(2, 3)])],
    "permute_dims": [(lambda cp, x: cp.permute_dims(x, [2, 0, 1]), [(2, 3, 2)])],
    "swapaxes": [(lambda cp, x: cp.swapaxes(x, 0, 1), [(2, 3, 2)])],
    "moveaxis": [(lambda cp, x: cp.moveaxis(x, [0], [2]), [(2, 3, 2)])],
    "squeeze": [(lambda cp, x: cp.squeeze(x), [(1, 3)])],
    "broadcast_to": [(lambda cp, x: cp.broadcast_to(x, (2, 3)), [(3,)])],
    "partial_trace": [(lambda cp, x: cp.partial_trace(x, (2, 3), axis=1), [(6, 6)])],
    "partial_transpose": [(lambda cp, x: cp.partial_transpose(x, (2, 3)), [(6, 6)])],
    "sum_squares": [
        (lambda cp, x: cp.sum_squares(x), [(2, 3)]),
        (lambda cp, x: cp.sum_squares(x, axis=0, keepdims=True), [(2, 3)]),
    ],
    "quad_over_lin": [
        (lambda cp, x: cp.quad_over_lin(x, 2.5), [(3,)]),
        (lambda cp, x, y: cp.quad_over_lin(x, y), [(3,), ()], IS_POSITIVE),
        (lambda cp, x, y: cp.quad_over_lin(x, y, axis=0), [(2, 3), ()], IS_POSITIVE),
    ],
    "quad_form": [
        (lambda cp, x: cp.quad_form(x, GRAM), [(3,)]),
        (lambda cp, x: cp.quad_form(x, -DEFINITE), [(3,)]),
        (lambda cp, x: cp.quad_form(x, sp.csr_array(np.diag([1.0, 0.0, 2.0]))), [(3,)]),
        (lambda cp, x: cp.quad_form(KERNEL, x), [(3, 3)]),
    ],
    "psd_wrap": [(lambda cp, x: cp.quad_form(x, cp.psd_wrap(GRAM)), [(3,)])],
    "normNuc": [(lambda cp, x: cp.normNuc(x), [(3, 2)])],
    "sigma_max": [(lambda cp, x: cp.sigma_max(x), [(2, 3)])],
    "lambda_max": [
        (lambda cp, x: cp.lambda_max(x), [(3, 3)], IS_DEFINITE),
        (lambda cp, x: cp.lambda_max(GRAM + cp.diag(x)), [(3,)]),
    ],
    "lambda_min": [(lambda cp, x: cp.lambda_min(x), [(3, 3)], IS_DEFINITE)],
    "lambda_sum_largest": [
        (lambda cp, x: cp.lambda_sum_largest(x, 2), [(4, 4)], IS_DEFINITE),
        (lambda cp, x: cp.lambda_sum_largest(x, 3), [(3, 3)], IS_DEFINITE),
    ],
    "lambda_sum_smallest": [(lambda cp, x: cp.lambda_sum_smallest(x, 1.5), [(3, 3)], IS_DEFINITE)],
    "log_det": [(lambda cp, x: cp.log_det(x), [(3, 3)], IS_DEFINITE)],
    "tr_inv": [(lambda cp, x: cp.tr_inv(x), [(3, 3)], IS_DEFINITE)],
    "matrix_frac": [
        (lambda cp, x: cp.matrix_frac(x, DEFINITE), [(3,)]),
        (lambda cp, x, p: cp.matrix_frac(x, p), [(3,), (3, 3)], IS_DEFINITE),
        (lambda cp, x, p: cp.matrix_frac(x, p), [(3, 2), (3, 3)], IS_DEFINITE),
    ],
    "PSD": [(lambda cp, x: cp.PSD(x), [(3, 3)]), (lambda cp, x: x << GRAM, [(3, 3)], IS_DEFINITE)],
}
