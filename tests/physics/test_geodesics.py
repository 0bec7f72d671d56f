import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxbacklund.core.construct import from_moments
from jaxbacklund.inputs import InputError
from jaxbacklund.jaxtools.compiling import quick_jit
from jaxbacklund.physics.geodesics import GeodesicStatus, geodesic
from jaxbacklund.physics.surface import Surface
from tests.physics.models import boyer_lindquist, kerr, oblate, weyl, with_poles

STAR = Surface.ellipse(4.0, 3.5)
SPECK = Surface.ellipse(1e-9, 1e-9)
pytestmark = pytest.mark.slow


def follow(st, position, velocity, duration, surface=STAR, null=False):
    return geodesic(st, position, velocity, duration, surface=surface, null=null, samples=33)


@pytest.mark.parametrize(
    ("a", "p", "e", "x"), [(0.9, 6, 0.5, 0.6), (0.5, 12, 0.3, -0.4), (0.99, 3, 0.2, 0.9), (0.7, 9, 0.4, 0.02)]
)
def test_bound_orbits_agree_with_kerrgeopy(a, p, e, x):
    from scipy.integrate import quad

    orbit = pytest.importorskip("kerrgeopy").StableOrbit(a, p, e, x)
    t, r, theta, phi = orbit.trajectory()

    # The orbit starts at periastron and at its highest latitude, so it moves in φ alone.
    rho, zeta = weyl(r(0), theta(0), a)
    turning = orbit.four_velocity()[3](0)
    ends = np.linspace(0, 12, 4)[1:]
    for end in ends:
        proper = quad(lambda mino: r(mino) ** 2 + (a * np.cos(theta(mino))) ** 2, 0, end, epsrel=1e-12, limit=500)[0]
        path = follow(kerr(a), [rho, 0, zeta], [0, rho * turning, 0], proper, SPECK)
        assert path.status == GeodesicStatus.OK
        rho_end, zeta_end = weyl(r(end), theta(end), a)
        assert_allclose(path.position[-1, 0], t(end), rtol=1e-9)
        assert_allclose(
            path.position[-1, 1:], [rho_end * np.cos(phi(end)), rho_end * np.sin(phi(end)), zeta_end], atol=1e-7
        )
    assert_allclose([path.energy, path.angular_momentum], [orbit.E, orbit.L], rtol=1e-10)


def test_constants_hold_over_100_orbits():
    start = [10.0, 0, 0], [0, 0.33, 0.17]
    path = follow(oblate(), *start, 60000.0)
    assert path.status == GeodesicStatus.OK and max(path.drift) < 1e-12
    first = follow(oblate(), *start, 1200.0).position
    assert np.unwrap(np.arctan2(first[:, 2], first[:, 1]))[-1] > 2 * 2 * np.pi


@pytest.mark.parametrize("miss", [0, 1e-14, 1e-9, 1e-6, 1e-4, 1e-2])
def test_rays_cross_the_axis_and_run_along_it(miss):
    start = np.array([miss, 0, 6.0])
    for velocity in ([0.6, 0, 0.1], [0, 1, 0], [0, 0, 1], [0, miss, 1]):
        out = follow(oblate(), start, velocity, 2.0, null=True)
        across = follow(oblate(), out.position[-1, 1:], out.velocity[-1, 1:], -3.0, null=True)
        back = follow(oblate(), across.position[-1, 1:], across.velocity[-1, 1:], 1.0, null=True)
        assert max(*out.drift, *across.drift) < 1e-11
        assert_allclose(back.position[-1, 1:], start, atol=1e-9)


@pytest.mark.parametrize("height", [1e-3, 1e-9, -1e-9, -1e-3])
def test_grazing_rays_hit_or_miss(height):
    """A ray is set off from its lowest point without the star, and sent back with it."""
    out = follow(oblate(), [4 * (1 + height), 0, 0], [0, 0.8, 0.6], 30.0, SPECK, null=True)
    back = follow(oblate(), out.position[-1, 1:], out.velocity[-1, 1:], -61.0, null=True)
    assert back.status == (GeodesicStatus.OK if height > 0 else GeodesicStatus.SURFACE)
    assert max(back.drift) < 1e-11


def test_fall_ends_on_the_surface_at_the_right_time():
    star = Surface.ellipse(weyl(5, np.pi / 2, 0)[0], 4.0)
    rho, zeta = weyl(10, 1.0, 0)
    path = follow(kerr(0.0), [rho, 0, zeta], [0, 0, 0], 100.0, star)
    assert path.status == GeodesicStatus.SURFACE
    assert_allclose(boyer_lindquist(path.position[-1, 1], path.position[-1, 3], 0)[0], 5, rtol=1e-10)
    assert_allclose(path.affine[-1], np.sqrt(125) * (np.pi / 2 + 1), rtol=1e-10)


def test_throw_from_the_surface_lands_again():
    path = follow(oblate(), [0, 0, 3.5], [0, 0, 0.01], 100.0)
    assert path.status == GeodesicStatus.SURFACE
    assert_allclose(path.velocity[-1, 3], -0.01, rtol=1e-7)


def test_bad_endings_are_statuses():
    assert follow(kerr(0.5), [3.0, 0, 1], [0, 0, 0], 100.0, SPECK).status == GeodesicStatus.HORIZON
    cuts = with_poles(np.array([4 + 2j, -4 + 2j]), [0.5, 0.5])
    assert follow(cuts, [0.5, 0, 7], [0, 0, -1], 5.0, SPECK).status == GeodesicStatus.SINGULAR
    for position, velocity in (([1.0, 0, 0], [0, 0, 0]), ([9.0, 0, 0], [np.nan, 0, 0])):
        path = follow(oblate(), position, velocity, 1.0)
        assert path.status == GeodesicStatus.BAD_START and np.isnan(path.position).all()
    assert all(status.message for status in GeodesicStatus)


@pytest.mark.parametrize(
    "change", [{"position": [1.0, 2]}, {"duration": 0}, {"samples": 1}, {"tol": 1.0}, {"surface": (4, 3)}]
)
def test_bad_arguments(change):
    with pytest.raises(InputError, match=next(iter(change))):
        geodesic(oblate(), **{"position": [9.0, 0, 0], "velocity": [0, 0.3, 0], "duration": 1.0} | change)


def test_gradient_of_a_landing_is_right_and_lowers_for_cuda():
    def landing(p):
        star = Surface.ellipse(p[2], 3.5)
        path = geodesic(
            from_moments([1.0, 1j * p[0]]), [8.0, 0, 1], jnp.array([0, p[1], 0.1]), 90.0, surface=star, samples=2
        )
        return path.position[-1].sum() + 10 * path.velocity[-1].sum() + path.affine[-1]

    p = np.array([0.5, 0.2, 4.0])
    traced = jax.jit(jax.value_and_grad(landing)).trace(p)
    assert "callback" not in traced.lower(lowering_platforms=("cuda",)).as_text()
    both = traced.lower().compile()
    assert_allclose(both(p)[1], [(both(p + h)[0] - both(p - h)[0]) / 2e-5 for h in 1e-5 * np.eye(3)], rtol=1e-6)


def test_second_derivative_of_a_fall_is_the_cycloids():
    def cycloid(r):
        eta = jnp.arccos(10 / r - 1)
        return jnp.sqrt(r**3 / 8) * (eta + jnp.sin(eta))

    def fall(r):
        star, start = Surface.ellipse(np.sqrt(15), 4.0), jnp.array([jnp.sqrt(r * (r - 2)), 0, 0])
        return geodesic(from_moments([1.0, 0]), start, [0, 0, 0], 100.0, surface=star, samples=2).affine[-1]

    second = jax.grad(jax.grad(fall))
    assert_allclose(quick_jit(second, level=0)(10.0), jax.grad(jax.grad(cycloid))(10.0), rtol=1e-8)
    with pytest.raises(NotImplementedError, match="third derivative of a geodesic is not offered"):
        jax.eval_shape(jax.jacfwd(jax.jacfwd(jax.jacfwd(fall))), 10.0)


@pytest.mark.parametrize("word", ["no", None, 2])
def test_null_is_true_or_false(word):
    with pytest.raises(InputError, match="null must be True or False"):
        follow(oblate(), [9.0, 0, 0], [0, 0.3, 0], 1.0, null=word)


def test_four_components_must_be_null_if_that_is_said():
    # At r = 10 in Schwarzschild's metric, dt/dλ = 1.25 E, and ρ dφ/dλ = ρ E sqrt(1.25)/10 for light.
    rho = np.sqrt(80)
    light, particle = ([1.25, 0, share * rho * np.sqrt(1.25) / 10, 0] for share in (1, 0.6))
    said, unsaid = (follow(kerr(0.0), [rho, 0, 0], light, 5.0, null=null) for null in (True, False))
    assert said.status == GeodesicStatus.OK and (said.position == unsaid.position).all()
    assert follow(kerr(0.0), [rho, 0, 0], particle, 5.0).status == GeodesicStatus.OK
    assert follow(kerr(0.0), [rho, 0, 0], particle, 5.0, null=True).status == GeodesicStatus.BAD_START


def test_samples_and_tol_keep_the_path_and_max_steps_cuts_it():
    start = [10.0, 0, 0], [0, 0.33, 0.17]
    whole = follow(oblate(), *start, 320.0)
    short, cut = (
        geodesic(oblate(), *start, duration, surface=STAR, samples=3, tol=1e-6, max_steps=60) for duration in (320, 1e4)
    )
    assert short.status == GeodesicStatus.OK and 1e-9 < np.abs(short.position - whole.position[::16]).max() < 1e-2
    assert (cut.status, cut.steps) == (GeodesicStatus.TOO_MANY_STEPS, 60)
