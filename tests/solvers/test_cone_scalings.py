"""The barrier's cones: all views of the scaling D agree, and the corrector matches differences."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import adamodel as am
from adamodel.oracles.spectral import from_svec, to_svec
from adamodel.solvers.finish.barrier.cones import SecondOrder, Semidefinite
from adamodel.solvers.finish.barrier.perspectives import EVERY, Curves, Exponential, Power

COUNT = 4
SYMMETRIC = {
    "second-order": lambda: SecondOrder(3, COUNT),
    "wide second-order": lambda: SecondOrder(12, COUNT),
    "semidefinite": lambda: Semidefinite(10, COUNT),
}
PERSPECTIVES = {
    "exponential": lambda: Exponential(COUNT),
    "power": lambda: Power(np.array([0.1, 0.5, 0.7, 0.95])),
    "curve": lambda: Curves(am.elementwise("sqrt(1 + t**2)").oracle(()), COUNT),
}
KINDS = SYMMETRIC | PERSPECTIVES


@pytest.fixture(autouse=True)
def silence_floating_point():
    with np.errstate(all="ignore"):
        yield


def scaled(kind, seed=0):
    """Cones scaled at a pair that has wandered off the central path, and the generator."""
    random, cones = np.random.default_rng(seed), KINDS[kind]()
    s, z = (v.copy() for v in cones.start(random.uniform(0.5, 2, (cones.width, COUNT))))
    for _ in range(3):
        cones.scale(s, z)
        ds, dz = random.normal(size=(2, *s.shape))
        length = 0.5 * cones.longest_step(ds, dz, 1.0)
        s, z = s + length * ds, z + length * dz
    cones.scale(s, z)
    return cones, s, z, random


def is_inside(cones, v, dual):
    if isinstance(cones, SecondOrder):
        return (np.linalg.norm(v[1:], axis=0) < v[0]).all()
    if isinstance(cones, Semidefinite):
        return np.linalg.eigvalsh(from_svec(v.T)).min() > 0
    return (cones.in_dual if dual else cones.in_cone)(v, EVERY).all()


@pytest.mark.parametrize("kind", KINDS)
def test_the_start_is_central(kind):
    cones = KINDS[kind]()
    s, z = cones.start(np.random.default_rng(0).uniform(0.1, 10, (cones.width, COUNT)))
    cones.scale(s, z)
    assert_allclose((s * z).sum(axis=0), cones.degree)
    assert_allclose(cones.target(1.0, 0 * s, 0 * z), s, atol=1e-7)
    assert_allclose(cones.apply(z), s, atol=1e-7)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("kind", KINDS)
def test_the_views_of_the_scaling_agree(kind, seed):
    cones, s, z, random = scaled(kind, seed)
    v, matrices, roots = random.normal(size=s.shape), cones.matrices().transpose(2, 0, 1), cones.inverse_roots()
    assert_allclose(cones.apply(z), s, atol=1e-8)
    assert_allclose(cones.apply_inverse(cones.apply(v)), v, atol=1e-8)
    assert_allclose(np.einsum("cij,jc->ic", matrices, v), cones.apply(v), atol=1e-9)
    assert_allclose(np.einsum("kic,kjc->cij", roots, roots), np.linalg.inv(matrices), rtol=1e-7, atol=1e-8)
    if cones.spiked:
        size, stretch, long, short = cones.spikes()
        spikes = (stretch - 1) * (long * v).sum(axis=0) * long + (1 / stretch - 1) * (short * v).sum(axis=0) * short
        assert_allclose(size * (v + spikes), cones.apply(v), atol=1e-9)
    if cones.congruent:
        inverse = cones.inverse_factors().swapaxes(1, 2) @ cones.inverse_factors()
        assert_allclose(to_svec(inverse @ from_svec(v.T) @ inverse).T, cones.apply_inverse(v), atol=1e-9)


@pytest.mark.parametrize("kind", KINDS)
def test_the_longest_step_stops_near_the_edge(kind):
    cones, s, z, random = scaled(kind)
    for ds, dz in 5 * random.normal(size=(10, 2, *s.shape)):
        length = cones.longest_step(ds, dz, 1.0)
        near, beyond = (1 - 1e-6, 1 + 1e-6) if cones.symmetric else (1.0, 2.01)  # the others try a few lengths
        for share, expected in ((near, True), (beyond, False)):
            step = share * length
            assert (is_inside(cones, s + step * ds, False) and is_inside(cones, z + step * dz, True)) == expected


@pytest.mark.parametrize("kind", SYMMETRIC)
def test_the_corrector_gains_an_order(kind):
    """Newton's step misses the central path by the square of the distance, and the corrected one by the cube."""
    cones, s, z, random = scaled(kind)
    centre, direction = cones.target(1.0, 0 * s, 0 * z), random.normal(size=s.shape)

    def misses(distance):
        dz = 0 * z
        cones.scale(near := centre + distance * direction, z)
        found, ds = [], 0 * s
        for _ in range(2):
            cones.scale(near, z)
            wanted = cones.target(1.0, ds, dz) - near  # any split of it between Δs and DΔz is a step
            ds, dz = 0.3 * wanted, cones.apply_inverse(0.7 * wanted)
            cones.scale(near + ds, z + dz)
            found.append(np.abs(cones.target(1.0, 0 * s, 0 * z) - near - ds).max())
        return np.array(found)

    assert_allclose(np.log10(misses(1e-3) / misses(1e-4)), [2, 3], atol=0.1)


def barrier_gradient(cones, s):
    """By a complex step, from the barrier as the module states it."""

    def barrier(u, y, t):
        value = np.sqrt(1 + (u / y) ** 2) if isinstance(cones, Curves) else cones.function(u / y)
        return -np.log(t - y * value) - np.log(y) - sum(np.log(way * (u - end * y)) for end, way in cones.ends)

    return np.array([barrier(*(s + 1e-30j * axis[:, None])).imag / 1e-30 for axis in np.eye(3)])


@pytest.mark.parametrize("kind", PERSPECTIVES)
def test_the_corrector_is_a_third_derivative(kind):
    cones, s, z, random = scaled(kind)
    assert_allclose(barrier_gradient(cones, cones.target(1.0, 0 * s, 0 * z)), -z, rtol=1e-7)

    def change(point, direction, step=1e-5):
        ahead, behind = (barrier_gradient(cones, point + way * direction) for way in (step, -step))
        return (ahead - behind) / (2 * step)

    ds, other = random.normal(size=(2, *s.shape))
    third = (change(s + 1e-5 * ds, other) - change(s - 1e-5 * ds, other)) / 2e-5
    corrector = cones.apply_inverse(cones.target(0.0, ds, change(s, other)))
    assert_allclose(corrector, 0.5 * third, rtol=1e-3, atol=1e-4)
