"""Samples of einsum, the perspective, the quantum entropies and their cones."""

import numpy as np
from scipy.special import entr

RNG = np.random.default_rng(3)
A, T = RNG.standard_normal((2, 3)), RNG.standard_normal((2, 3, 3))
STATE = np.array([[0.8, 0.3], [0.3, 0.5]])
ALPHA = np.array([[0.2, 0.5], [0.3, 0.25], [0.5, 0.25]])
ENTRYWISE = {"domain": "positive", "reference": lambda cp, x, y, z: cp.rel_entr(x, y) <= z}
DEFINITE = {"domain": "definite"}


def less_that_of_its_trace(x):
    return entr(np.linalg.eigvalsh(x)).sum() - entr(np.trace(x))


SAMPLES = {
    "einsum": [
        (lambda cp, x: cp.einsum("ij,bjk,lk->lbi", A, x, A), [(2, 3, 3)]),
        (lambda cp, x: cp.einsum("bii,bi", T, x), [(2, 3)]),
    ],
    "promote": [(lambda cp, x: cp.promote(x, (2, 3)), [()])],
    "deep_flatten": [(lambda cp, x, y: cp.deep_flatten([x, [y, 1.0]]), [(2, 3), (2,)])],
    "perspective": [
        (
            lambda cp, x, s: cp.perspective(cp.sum_squares(x) + 1, s),
            [(2,), ()],
            {"domain": "positive", "reference": lambda cp, x, s: cp.quad_over_lin(x, s) + s},
        )
    ],
    "PowConeND": [
        (lambda cp, w, z: cp.PowConeND(w, z, ALPHA[:, 0]), [(3,), ()]),
        (lambda cp, w, z: cp.PowConeND(w, z, ALPHA), [(3, 2), (2,)]),
        (lambda cp, w, z: cp.PowConeND(w, z, ALPHA.T, axis=1), [(2, 3), (2,)]),
    ],
    "von_neumann_entr": [(lambda cp, x: cp.von_neumann_entr(x), [(3, 3)], DEFINITE)],
    "quantum_rel_entr": [(lambda cp, x: cp.quantum_rel_entr(x, STATE), [(2, 2)], DEFINITE)],
    "quantum_cond_entr": [
        (lambda cp, x: cp.quantum_cond_entr(x, (1, 2), 1), [(2, 2)], {**DEFINITE, "values": less_that_of_its_trace})
    ],
    "RelEntrConeQuad": [(lambda cp, x, y, z: cp.RelEntrConeQuad(x, y, z, 5, 3), [(2,)] * 3, ENTRYWISE)],
    "OpRelEntrConeQuad": [(lambda cp, *xyz: cp.OpRelEntrConeQuad(*map(cp.diag, xyz), 4, 1), [(2,)] * 3, ENTRYWISE)],
}
