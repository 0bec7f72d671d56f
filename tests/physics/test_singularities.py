import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxbacklund.core.construct import from_moments, from_ratio
from jaxbacklund.physics.singularities import diagnose
from tests.core.kernels import random_moments
from tests.physics.models import kerr, oblate, with_poles


def zeros(diagnosis):
    points = np.asarray(diagnosis.singular)
    return points[np.isfinite(points[:, 0])]


def test_kerr_has_no_singularity_outside_its_horizon():
    found = diagnose(kerr(0.6), 4.0, 3.5)
    assert found.valid and len(zeros(found)) == 0 and "inside the star" in found.explain()


@pytest.mark.parametrize("unit", [1e-6, 1, 1e5])
def test_ring_far_outside_the_critical_points(unit):
    """Kerr with negative mass shows its ring at ρ = a, while its critical points meet at the origin."""
    found = diagnose(kerr(unit, -unit), 0.01 * unit, 0.01 * unit)
    assert_allclose(zeros(found) / unit, [[1, 0]], atol=1e-9)
    assert not found.valid and found.singular_outside[0] and not found.critical_outside.any()
    assert "a singularity at" in found.explain() and "lower order" in found.explain()


@pytest.mark.parametrize("a", [0, 0.1, 0.4, 0.6, 0.9])
def test_truncation_drops_only_the_roots_at_the_origin(a):
    half = np.sqrt(1 - a * a)
    assert_allclose(diagnose(kerr(a), 4.0, 3.5).truncated(1).critical, [[0, -half], [0, half]], atol=1e-14)


def test_ring_of_tomimatsu_sato():
    p, q = 0.8, 0.6
    st = from_ratio(np.array([1, -2j * q / p]), np.array([0, 2 / p + 0j]))
    x = max(np.roots([p * p, 2 * p, 0, -2 * p, -1]).real)
    assert_allclose(zeros(diagnose(st, 9.0, 8.0))[0], [np.sqrt(x * x - 1), 0], atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("residue", [-1e-2, -1e-3, -1e-4])
def test_tiny_ring_beside_a_nearly_cancelled_pole(residue):
    st = with_poles(np.array([0.5j, 7j]), [1, residue])
    found = diagnose(st, 4.0, 3.5)
    ring, critical = zeros(found)[0], np.asarray(found.critical).max(0)
    assert 0 < ring[0] - critical[0] < abs(residue)
    assert abs(st.denominator(*ring)) < 1e-4
    assert not found.valid and "cut" in found.explain()


def test_static_spacetimes_have_critical_points_only():
    found = diagnose(with_poles(np.array([0.0, 6.0]), [1, -0.1]), 4.0, 4.0)
    assert len(zeros(found)) == 0 and not found.valid
    assert found.critical_outside.sum() == 2 and "critical points at" in found.explain()


def test_every_winding_of_the_denominator_is_found():
    rng, checked = np.random.default_rng(0), 0
    radius, angle = np.geomspace(0.05, 40, 150)[:, None], np.linspace(1e-4, np.pi - 1e-4, 100)
    rho, zeta = radius * np.sin(angle), radius * np.cos(angle)
    for _ in range(40):
        poles, residues = rng.normal(size=(2, 2)) + 1j * rng.normal(size=(2, 2))
        st = with_poles(poles, 0.3 * residues - 0.5)
        found, D = diagnose(st, 1.0, 1.0), np.asarray(st.denominator(rho, zeta))
        corners = np.array([D[:-1, :-1], D[1:, :-1], D[1:, 1:], D[:-1, 1:]])
        for i, j in zip(*np.nonzero(np.abs(np.angle(corners / np.roll(corners, 1, 0)).sum(0)) > 3), strict=True):
            cell = 0.07 * radius[i, 0]
            if not any(abs(z - zeta[i, j]) < cell and rho[i, j] < r + cell for r, z in np.asarray(found.critical)):
                assert np.hypot(*(zeros(found) - [rho[i, j], zeta[i, j]]).T).min() < cell
                checked += 1
        assert all(abs(st.denominator(*point)) < 1e-6 for point in zeros(found))
    assert checked > 20


def test_validity_turns_where_the_surface_passes_the_outermost_point():
    st = oblate()
    found = diagnose(st, 4.0, 3.5)
    reach = max(np.max(found.critical[:, 0]), np.max(zeros(found)[:, 0], initial=0))
    assert found.valid and not diagnose(st, 0.99 * reach, 3.5).valid


def test_failed_spacetime_is_invalid():
    found = diagnose(from_ratio(np.array([np.nan, 0j]), np.array([0, 1 + 0j])), 4.0, 3.5)
    assert not found.valid and "not finite" in found.explain()


@pytest.mark.slow
def test_unknown_surface():
    assert "reach out to rho = 0 and |zeta| = 0.8" in diagnose(kerr(0.6)).explain()
    assumed = diagnose(kerr(0.6), zeta_p=3.0)
    assert assumed.valid and "rho_e is not known" in assumed.explain()
    assert not diagnose(kerr(0.6), zeta_p=0.7).valid


@pytest.mark.slow
def test_batch():
    batch = jax.tree.map(lambda *x: np.stack(x), kerr(0.5), kerr(6.0))
    assert jax.vmap(lambda st: diagnose(st, 4.0, 3.5).valid)(batch).tolist() == [True, False]


@pytest.mark.slow
@pytest.mark.parametrize("n", [1, 2, 4])
def test_the_fused_kernel_under_jit_gives_the_same_verdict(n):
    rng, compiled = np.random.default_rng(n), jax.jit(diagnose)
    for trial in range(30):
        st = from_moments(random_moments(rng, n, symmetric=trial % 2))
        plain, fused = diagnose(st, 3.6, 3.3), compiled(st, 3.6, 3.3)
        assert fused.valid == plain.valid
        assert_allclose(fused.extent, plain.extent, rtol=1e-6)
        assert_allclose(np.sort(np.hypot(*zeros(fused).T)), np.sort(np.hypot(*zeros(plain).T)), rtol=1e-6)
