"""Samples of the atoms that take complex expressions apart, and of the wraps. On complex variables, see rewriting/."""

SAMPLES = {
    "real": [(lambda cp, x: cp.real(x), [(2, 3)], {"reference": lambda cp, x: 1.0 * x})],
    "imag": [(lambda cp, x: cp.imag(x), [(3,)], {"reference": lambda cp, x: x - x})],
    "conj": [(lambda cp, x: cp.conj(x), [(2, 3)])],
    "hermitian_wrap": [(lambda cp, x: cp.hermitian_wrap(x + x.T), [(3, 3)])],
    "symmetric_wrap": [(lambda cp, x: cp.symmetric_wrap(x + x.T), [(3, 3)])],
    "skew_symmetric_wrap": [(lambda cp, x: cp.skew_symmetric_wrap(x - x.T), [(3, 3)])],
}
