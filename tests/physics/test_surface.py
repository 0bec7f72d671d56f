import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq

from jaxbacklund.core.construct import from_moments
from jaxbacklund.inputs import InputError
from jaxbacklund.physics.equipotential import SurfaceStatus, observables, surface
from tests.physics.models import boyer_lindquist, kerr, kerr_metric, weyl


def kerr_star(a, r_e, r_p):
    return kerr(a), weyl(r_e, np.pi / 2, a)[0], r_p - 1


@pytest.mark.parametrize(("a", "r_e", "r_p"), [(0.4, 6, 5), (-0.4, 6, 5), (0.9, 1.9, 1.5), (-0.9, 1.9, 1.5)])
def test_observables_follow_from_photons_in_kerr(a, r_e, r_p):
    """The last two stars have their equator inside an ergoregion."""
    found = observables(*kerr_star(a, r_e, r_p))
    e2V0, (g_tt, g_tphi, g_phiphi) = -kerr_metric(r_p, 1, a)[0], kerr_metric(r_e, 0, a)
    Omega = max(np.roots([g_phiphi, 2 * g_tphi, g_tt + e2V0]), key=lambda x: x * a)
    forward, backward = sorted(np.roots([g_phiphi, 2 * g_tphi, g_tt]), key=lambda x: -x * a)
    Z_f, Z_b = (
        (1 + Omega * (g_tphi + x * g_phiphi) / (g_tt + x * g_tphi)) / np.sqrt(e2V0) - 1 for x in (forward, backward)
    )
    assert found.status == SurfaceStatus.OK
    assert_allclose(
        [found.V_0, found.Omega, found.R_circ, found.Z_p, found.Z_f, found.Z_b],
        [np.log(e2V0) / 2, Omega, np.sqrt(g_phiphi), e2V0**-0.5 - 1, Z_f, Z_b],
        rtol=1e-11,
    )


@pytest.mark.parametrize("noise", [-1e-3, 0, 1e-3])
def test_static_star_does_not_rotate_whatever_the_noise(noise):
    found = observables(*kerr_star(0, 5, 5 + noise))
    assert found.Omega == 0 and found.status == SurfaceStatus.OK
    assert_allclose([found.Z_f, found.Z_b], 0.6**-0.5 - 1, rtol=1e-12)


def test_impossible_stars_get_a_status():
    prolate = observables(*kerr_star(0.01, 5, 5.1))
    assert prolate.status == SurfaceStatus.NO_ROTATION and np.isnan(prolate.Omega) and np.isfinite(prolate.R_circ)
    assert observables(kerr(0.5), 3.0, 0.3).status == SurfaceStatus.NO_SURFACE
    assert all(status.message for status in SurfaceStatus)


@pytest.mark.parametrize("bad", [0, -1.0, np.nan, np.inf, "far", None, [1.0, 2.0]])
def test_bad_lengths_are_named(bad):
    with pytest.raises(InputError, match="zeta_p"):
        observables(kerr(0.5), 4.0, bad)


def test_a_spacetime_is_asked_for():
    with pytest.raises(InputError, match="spacetime of a fit"):
        surface([1, 0.5j], 4.0, 3.5)


@pytest.mark.parametrize("a", [0.5, -0.5])
def test_surface_is_a_level_of_the_corotating_potential(a):
    star = kerr_star(a, 6.5, 5)
    traced, found = surface(*star), observables(*star)
    g_tt, g_tphi, g_phiphi = kerr_metric(*boyer_lindquist(np.asarray(traced.rho), np.asarray(traced.zeta), a), a)
    assert traced.connected
    assert_allclose(-(g_tt + 2 * found.Omega * g_tphi + found.Omega**2 * g_phiphi), np.exp(2 * found.V_0), atol=1e-11)
    rho, zeta = np.asarray(traced.outline)
    assert traced.contains(0.999 * rho, 0.999 * zeta).all() and not traced.contains(rho, zeta).any()


@pytest.mark.parametrize("fraction", [1, 0.9999, 0.9])
def test_surface_is_found_to_1e_9_up_to_mass_shedding(fraction):
    a, r_e = 0.5, 8.0

    def e2V(r, cosine, Omega=fraction / (r_e**1.5 + a)):
        g_tt, g_tphi, g_phiphi = kerr_metric(r, cosine, a)
        return -(g_tt + 2 * Omega * g_tphi + Omega**2 * g_phiphi)

    star = kerr_star(a, r_e, brentq(lambda r: e2V(r, 1) - e2V(r_e, 0), 3, r_e, xtol=1e-15))
    traced = surface(*star)
    rho, zeta = np.asarray(traced.rho), np.asarray(traced.zeta)
    below, above = (e2V(*boyer_lindquist(k * rho, k * zeta, a)) - e2V(r_e, 0) for k in (1 - 1e-9, 1 + 1e-9))
    assert np.delete((below < 0) & (above > 0), 32).all() and abs(traced.stretch[32] - 1) < 1e-9


def test_surface_of_the_strange_star_in_kerr_is_disconnected():
    M, J, rho_e, zeta_p = 0.035510326, 0.0011024838, 0.095296188, 0.05146849
    traced = surface(kerr(J / M, M), rho_e, zeta_p)
    assert not traced.connected and traced.rho[32] < 0.7 * rho_e
    assert_allclose(traced.outline[0][32], rho_e)


@pytest.mark.slow
def test_gradients_are_right_and_finite_without_spin():
    def measures(p):
        st = from_moments([1.0, 1j * p[0], p[1], -0.3j * p[0]])
        return observables(st, p[2], 3.5).Z_f + surface(st, p[2], 3.5).stretch[20]

    both, p = jax.jit(jax.value_and_grad(measures)), np.array([0.4, -0.8, 4.2])
    differences = [(both(p + h)[0] - both(p - h)[0]) / 2e-5 for h in 1e-5 * np.eye(3)]
    assert_allclose(both(p)[1], differences, rtol=1e-5)
    assert np.isfinite(both(np.array([0, -0.1, 3.4]))[1]).all()


def test_fewer_rays_lie_on_the_same_surface():
    many, few = surface(kerr(0.4), 4.0, 3.5), surface(kerr(0.4), 4.0, 3.5, rays=9)
    assert_allclose(few.stretch, many.stretch[::8], atol=1e-8)
