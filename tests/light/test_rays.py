import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxbacklund.core.construct import from_moments
from jaxbacklund.inputs import InputError
from jaxbacklund.light.rays.screen import trace_rays
from jaxbacklund.physics.geodesics import GeodesicStatus
from jaxbacklund.physics.surface import Surface
from tests.light.references import from_afar
from tests.physics.models import boyer_lindquist, kerr, kerr_metric, oblate, weyl, with_poles


def sphere(R):
    return Surface.ellipse(np.sqrt(R * R - 2 * R), R - 1)


@pytest.mark.slow
def test_apparent_radius_of_a_static_star():
    """With the default settings, rays 1e-7 within R / sqrt(1 - 2M/R) hit, and rays 1e-7 beyond it miss."""
    angle = np.linspace(0, 2 * np.pi, 8, endpoint=False)
    for R in (3.001, 3.1, 4, 6, 20, 1000):
        for inclination in (0, 1.0, np.pi / 2):
            b = R / np.sqrt(1 - 2 / R) * np.array([[1 - 1e-7], [1 + 1e-7]])
            rays = trace_rays(kerr(0.0), b * np.cos(angle), b * np.sin(angle), inclination, surface=sphere(R))
            assert (rays.status[0] == GeodesicStatus.SURFACE).all() and (rays.status[1] == GeodesicStatus.OK).all()
            assert_allclose(rays.g[0], np.sqrt(1 - 2 / R), rtol=1e-7)


@pytest.mark.slow
def test_shadow_of_a_mass_off_the_origin():
    """Schwarzschild centred on ζ = 2 has its shadow, of radius sqrt(27), 2 sin(inclination) farther north."""
    angle, b = np.linspace(0, 2 * np.pi, 8, endpoint=False), np.sqrt(27) * np.array([[1 - 1e-7], [1 + 1e-7]])
    st, speck = with_poles(np.array([2.0, 0]), [1, 0]), Surface.ellipse(1e-9, 1e-9)
    rays = trace_rays(st, b * np.cos(angle), b * np.sin(angle) + 2 * np.sin(1.0), 1.0, surface=speck)
    assert (rays.status[0] == GeodesicStatus.HORIZON).all() and (rays.status[1] == GeodesicStatus.OK).all()


@pytest.mark.parametrize(("a", "prograde"), [(0.8, True), (-0.8, True), (0.8, False)])
def test_disc_around_kerr(a, prograde):
    """Each ray's end is checked against Carter's integrals, and its redshift against the orbit there."""
    from scipy.integrate import quad

    alpha, beta, inclination = np.linspace(-14, 14, 8), np.linspace(-3, -6, 8), 1.0
    rays = trace_rays(kerr(a), alpha, beta, inclination, disc=(4, 30), surface=sphere(3), prograde=prograde)
    assert (rays.status == GeodesicStatus.DISC).all()
    r = boyer_lindquist(np.hypot(rays.position[:, 0], rays.position[:, 1]), 0, a)[0]
    L, cosine = -alpha * np.sin(inclination), np.cos(inclination)
    for r_end, l, Q in zip(r, L, beta**2 + (alpha**2 - a * a) * cosine**2, strict=True):
        radial = np.polysub(np.polymul(*[[1, 0, a * a - a * l]] * 2), (Q + (l - a) ** 2) * np.array([1, -2, a * a]))
        polar = [-a * a, 0, a * a - Q - l * l, 0, Q]
        times = [
            quad(lambda x, p=p: np.polyval(p, x) ** -0.5, *ends)[0]
            for p, ends in ((radial, (r_end, np.inf)), (polar, (0, cosine)))
        ]
        assert_allclose(*times, rtol=1e-7)
    sense = np.sign(a) * (1 if prograde else -1)
    Omega, (g_tt, g_tphi, g_phiphi) = sense / (r**1.5 + sense * a), kerr_metric(r, 0, a)
    assert_allclose(rays.g, np.sqrt(-g_tt - 2 * Omega * g_tphi - Omega**2 * g_phiphi) / (1 - Omega * L), atol=1e-8)


def test_star_hides_the_disc_and_shows_its_rotation():
    rho_e, zeta_p = weyl(6, np.pi / 2, 0.4)[0], 4.0
    alpha, options = np.array([-40, -5, -2, 0, 0, 2, 5, 40.0]), {"disc": (7, 30)}
    star = Surface.ellipse(rho_e, zeta_p)
    side = trace_rays(kerr(0.4), alpha, 1.0, 1.4, surface=star, **options)
    assert side.status.tolist() == [0, *[GeodesicStatus.SURFACE] * 6, 0] and (np.diff(side.g[1:-1]) <= 0).all()
    pole = trace_rays(kerr(0.4), alpha, 0.0, 0.0, surface=star, **options)
    assert_allclose(pole.g[3], np.sqrt(-kerr_metric(5, 1, 0.4)[0]), atol=1e-8)


def test_star_turns_at_the_given_rate():
    alpha, options = np.linspace(-5, 5, 8), {"disc": (7, 30), "surface": sphere(5)}
    rays = trace_rays(kerr(0.0), alpha, 1.0, 1.2, Omega=-0.03, **options)
    speed2 = (0.03 * rays.R_circ) ** 2
    assert_allclose(rays.g, np.sqrt(0.6 - speed2) / (1 - 0.03 * alpha * np.sin(1.2)), atol=1e-8)


def test_rays_in_the_plane_of_the_disc_pass_it():
    alpha, options = np.array([-20, -12, -9, -3, 2, 8, 10, 25.0]), {"disc": (7, 30), "surface": sphere(5), "Omega": 0.0}
    for beta in (0.0, 1e-15):
        rays = trace_rays(kerr(0.4), alpha, beta, np.pi / 2, **options)
        assert rays.status.tolist() == [0, 0, 0, GeodesicStatus.SURFACE, GeodesicStatus.SURFACE, 0, 0, 0]
    above, below = (trace_rays(kerr(0.4), alpha, beta, np.pi / 2, **options) for beta in (4.0, -4.0))
    assert (above.status == below.status).all() and (above.status == GeodesicStatus.DISC).any()
    assert_allclose(above.g, below.g, atol=1e-9)


@pytest.mark.slow
def test_rays_end_where_geodesics_do():
    """A spacetime without any symmetry but that about the axis, from the pole to the equator and beyond."""
    st, star = with_poles(np.array([0.3 + 1.2j, -0.4 - 1.0j]), [0.7, 0.3]), Surface.ellipse(4.0, 3.5)
    alpha, beta = np.random.default_rng(0).uniform(-4, 4, (2, 8)) * (np.arange(8) > 0)
    for inclination in (0, 1e-5, 1.0, 2.5):
        rays = trace_rays(st, alpha, beta, inclination, disc=(50, 51), surface=star, Omega=0.01)
        assert (rays.status == GeodesicStatus.SURFACE).all()
        for a, b, position in zip(alpha, beta, rays.position, strict=True):
            assert_allclose(position, from_afar(st, star, a, b, inclination)[0][1:], atol=1e-5)


@pytest.mark.parametrize(
    "change",
    [
        *({"inclination": 70}, {"disc": (9, 5)}, {"tol": 1.0}, {"alpha": [1, 2, 3]}, {"Omega": np.nan}),
        *({"tabulated": "no"}, {"prograde": -1}, {"max_steps": 0}),
    ],
)
def test_bad_arguments(change):
    with pytest.raises(InputError, match=next(iter(change))):
        trace_rays(oblate(), **{"alpha": 1.0, "beta": [1.0, 2], "inclination": 1.0} | change)


@pytest.mark.slow
def test_many_rays_take_the_fused_kernel_and_end_where_few_do():
    screen, st = np.linspace(-12, 12, 48), from_moments([1.0, -0.6j])
    many, few = (
        trace_rays(st, screen[::k, None], screen[None, ::k], 1.0, disc=(5, 11), surface=sphere(4), Omega=0.02)
        for k in (1, 7)
    )
    assert (many.status[::7, ::7] == few.status).all() and set(few.status.ravel().tolist()) == {0, 1, 2}
    assert_allclose(many.g[::7, ::7], few.g, atol=1e-9)
    finer = trace_rays(
        st, screen[::7, None], screen[None, ::7], 1.0, disc=(5, 11), surface=sphere(4), Omega=0.02, tol=1e-12
    )
    assert_allclose(few.g, finer.g, atol=1e-7)


@pytest.mark.parametrize("option", [{"Omega": 0.01}, {"prograde": False}])
def test_an_option_for_what_is_absent_is_announced(option):
    with pytest.warns(UserWarning, match=f"{next(iter(option))} has no effect") as caught:
        trace_rays(oblate(), [], [], 1.0, **option)
    assert [each.filename for each in caught] == [__file__]


def test_omega_turns_only_the_star_and_prograde_only_the_disc():
    def rays(**change):
        options = {"disc": (7, 30), "surface": sphere(5), "Omega": 0.01} | change
        return trace_rays(kerr(0.4), np.linspace(-14, 14, 8), -3.0, 1.0, **options)

    plain = rays()
    for changed, source in ((rays(Omega=0.02), GeodesicStatus.SURFACE), (rays(prograde=False), GeodesicStatus.DISC)):
        assert np.array_equal(changed.position, plain.position, equal_nan=True) and source in plain.status
        assert np.array_equal(np.abs(changed.g - plain.g) > 0, plain.status == source)


@pytest.mark.slow
def test_tabulated_only_loosens_the_tolerance_and_max_steps_ends_long_rays():
    view, options = (kerr(0.4), np.linspace(-14, 14, 8), -3.0, 1.0), {"disc": (7, 30), "surface": sphere(5)}
    exact = trace_rays(*view, **options)
    rough = trace_rays(*view, tabulated=True, max_steps=12, **options)
    assert_allclose(trace_rays(*view, tol=1e-6, max_steps=12, **options).g, rough.g, rtol=0)
    cut = rough.status == GeodesicStatus.TOO_MANY_STEPS
    assert 0 < cut.sum() < 8 and np.isnan(rough.g[cut]).all() and (rough.status == exact.status)[~cut].all()
    assert 0 < np.nanmax(np.abs(rough.g - exact.g)) < 1e-4
