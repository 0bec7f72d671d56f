import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad

import jaxbacklund as jb
from jaxbacklund.jaxtools.compiling import quick_jit
from jaxbacklund.light.disc import line as line_module
from tests.light.references import kerr_line
from tests.physics.models import kerr, oblate, weyl, with_poles

G = np.linspace(0, 3, 301)
DISC, SURFACE = jb.GeodesicStatus.DISC, jb.GeodesicStatus.SURFACE

pytestmark = pytest.mark.slow


def isco(a):
    z1 = 1 + np.cbrt(1 - a * a) * (np.cbrt(1 + a) + np.cbrt(1 - a))
    z2 = np.sqrt(3 * a * a + z1 * z1)
    return 3 + z2 - np.sqrt((3 - z1) * (3 + z1 + 2 * z2))


@pytest.mark.parametrize(
    ("a", "degrees", "outer"),
    [
        (0.5, 60, 30),
        *(pytest.param(*case, marks=pytest.mark.slow) for case in [(0, 30, 20), (0.5, 0, 11), (0.9, 75, 50)]),
        *(pytest.param(*case, marks=pytest.mark.slow) for case in [(0.998, 30, 20), (0.9, 45, 400)]),
    ],
)
def test_line_of_kerr_agrees_with_carters_integrals(a, degrees, outer):
    disc = weyl(np.array([isco(a), outer]), np.pi / 2, a)[0]
    expected = kerr_line(a, np.radians(degrees), G, isco(a), outer)
    line = jb.disc_line(kerr(a), np.radians(degrees), G, disc)
    assert_allclose(line, expected, atol=1e-3 * expected.max())
    assert_allclose(jb.disc_line(kerr(-a), np.pi - np.radians(degrees), G, disc), line, atol=1e-6 * expected.max())


def smoothed(line):
    """The line on a grid five times as coarse, on which the reference's lattice is less noisy."""
    return np.convolve(line, np.bartlett(11) / 5, "same")[::5]


def test_line_near_edge_on_agrees_with_carters_integrals():
    expected = smoothed(kerr_line(0.9, np.radians(88), G, isco(0.9), 20))
    line = jb.disc_line(kerr(0.9), np.radians(88), G, weyl(np.array([isco(0.9), 20]), np.pi / 2, 0.9)[0])
    assert_allclose(smoothed(line), expected, atol=1e-3 * expected.max())


@pytest.mark.parametrize(
    ("options", "reference"),
    [
        ({"emissivity": 1.0}, {"a": 0.7, "emissivity": 1.0}),
        ({"prograde": False}, {"a": -0.7}),
        pytest.param({"images": 1}, {"a": 0.7, "images": 1}, marks=pytest.mark.slow),
    ],
    ids=["emissivity", "prograde", "images"],
)
def test_each_option_does_what_it_does_to_carters_integrals(options, reference):
    disc = weyl(np.array([8.5, 15]), np.pi / 2, 0.7)[0]
    expected = smoothed(kerr_line(inclination=1.4, g=G, inner=8.5, outer=15, points=(514229, 317811), **reference))
    line, usual = (smoothed(jb.disc_line(kerr(0.7), 1.4, G, disc, **given)) for given in (options, {}))
    assert np.abs(line - expected).max() < 3e-3 * expected.max() < np.abs(usual - expected).max() / 5


@pytest.mark.parametrize("inclination", [1.35, 1.5])
def test_slope_in_the_inclination_is_resolved_where_the_disc_hides_its_underside(inclination):
    star, disc = jb.neutron_star(1.4, 12.0, 600.0), (10.175, 60.0)

    def change(resolution):
        before, after = (jb.disc_line(star, inclination + h, G, disc, resolution=resolution) for h in (0, 1e-5))
        return after - before

    expected = change(3)
    assert_allclose(change(1), expected, atol=3e-3 * np.abs(expected).max())


def test_a_copy_of_the_stars_surface_changes_nothing():
    star = jb.neutron_star(1.4, 12.0, 600.0)
    own = dataclasses.replace(star.diagnosis.surface)
    assert_allclose(*(jb.disc_line(star, 1.2, G, (10.175, 60.0), surface=s) for s in (own, None)), atol=1e-12)


@pytest.mark.parametrize("inclination", line_module._EDGE_ON)
def test_the_line_does_not_jump_where_the_finer_mesh_takes_over(inclination):
    before, after = (jb.disc_line(kerr(0.9), inclination + h, G, (1.25, 50.0)) for h in (-1e-9, 1e-9))
    assert_allclose(before, after, atol=1e-6)


@pytest.mark.parametrize("seed", range(4))
def test_a_line_has_unit_area_and_is_nowhere_negative(seed):
    a, cosine, inner, ratio, emissivity = np.random.default_rng(seed).uniform([0, 0, 3, 1.1, -1], [1, 0.5, 9, 50, 6])
    line = jb.disc_line(kerr(a), np.arccos(cosine), G, (inner, inner * ratio), emissivity)
    assert line.min() == line[0] == line[-1] == 0
    assert_allclose(line.sum() * 0.01, 1, atol=1e-9)


def test_an_inner_edge_within_the_star_is_moved_with_a_warning():
    scene = {"model": kerr(0.0), "inclination": 1.0, "g": G, "surface": jb.Surface.ellipse(5.0, 5.0)}
    with pytest.warns(UserWarning, match="rho = 4.5, lies within the star.* rho = 5. ") as caught:
        moved = jb.disc_line(disc=(4.5, 20), **scene)
    assert [warning.filename for warning in caught] == [__file__]
    assert_allclose(moved, jb.disc_line(disc=(5.0, 20), **scene), atol=1e-6)


def test_an_inner_edge_at_the_horizon_is_moved_with_a_warning():
    with pytest.warns(UserWarning, match="within the sphere that encloses the horizon"):
        jb.disc_line(kerr(0.99999), 1.0, G, (0.008, 9))


def test_an_observer_in_the_plane_is_moved_with_a_warning():
    with pytest.warns(UserWarning, match="the line from 0.0003 radians outside"):
        moved = jb.disc_line(kerr(0.5), np.pi / 2, G, (6.0, 20))
    assert_allclose(moved, jb.disc_line(kerr(0.5), np.pi / 2 - 3e-4, G, (6.0, 20)), atol=1e-8)


def test_a_line_that_is_not_resolved_gets_a_warning_whose_remedy_works():
    """So steep an emissivity leaves only the innermost cells bright."""
    scene = kerr(0.0), 0.1, np.linspace(0.6, 0.9, G.size)
    with pytest.warns(UserWarning, match="may be off by over 1%.* Raise resolution"):
        rough = jb.disc_line(*scene, (5.0, 3000.0), 25.0)
    fine, expected = jb.disc_line(*scene, (5.0, 3000.0), 25.0, resolution=3), jb.disc_line(*scene, (5.0, 12.0), 25.0)
    assert 3 * np.abs(fine - expected).max() < 0.01 * expected.max() < np.abs(rough - expected).max()


def test_face_on_line_far_away_has_the_mean_of_its_rings():
    """There g = sqrt(1 - 3M/r), and the ring at r is seen at b = r + M, up to terms in M²/r."""
    moments = [quad(lambda r, k=k: (1 - 3 / r) ** (2 + k / 2) * (r + 1) / r**3, 200, 400)[0] for k in (0, 1)]
    line = jb.disc_line(kerr(0.0), 0.0, G, weyl(np.array([200.0, 400]), np.pi / 2, 0)[0])
    assert_allclose(line @ G * 0.01, moments[1] / moments[0], atol=1e-7)


@pytest.mark.parametrize(("prograde", "inclination"), [(True, 1.35), (False, 1.0)])
def test_star_hides_what_it_hides_from_the_pixels(prograde, inclination):
    screen, g = 13.5 * np.linspace(-1, 1, 400), np.linspace(0.2, 1.5, 14)
    scene = {"disc": (4.2, 11), "surface": jb.Surface.ellipse(4.2, 3.8), "prograde": prograde}
    rays = jb.trace_rays(oblate(), screen[None] + 0.01, screen[:, None], inclination, Omega=0.0, tol=1e-6, **scene)
    line = jb.disc_line(oblate(), inclination, g, **scene)
    assert_allclose(line, jb.line_profile(rays, g), atol=5e-3 * line.max())


def test_gradient_follows_the_edges_and_lowers_for_cuda():
    """Face on, the mean g falls with the spin, which moves the ISCO in, and rises with the inner edge."""

    def centroid(p):
        return jb.disc_line(jb.from_multipoles([1.0, p[0]]), 0.0, G, (p[1], 10.0)) @ G * 0.01

    def reference(a, inner):
        radii = 1 + np.sqrt(np.array([inner, 10.0]) ** 2 + 1 - a * a)
        return kerr_line(a, 0.0, G, *radii, points=(400_000, 1)) @ G * 0.01

    p = np.array([0.5, weyl(isco(0.5), np.pi / 2, 0.5)[0]])
    gradient = quick_jit(jax.grad(centroid), level=0)(p)
    assert_allclose(gradient, [(reference(*p + h) - reference(*p - h)) / 0.04 for h in 0.02 * np.eye(2)], rtol=3e-3)
    inwards = np.diff([weyl(isco(a), np.pi / 2, a)[0] for a in (0.499, 0.501)])[0] / 0.002
    along_isco = np.diff([reference(a, weyl(isco(a), np.pi / 2, a)[0]) for a in (0.49, 0.51)])[0] / 0.02
    assert_allclose(gradient @ np.array([1, inwards]), along_isco, rtol=0.01)
    assert along_isco < 0 < gradient[1]
    assert "callback" not in jax.jit(jax.grad(centroid)).trace(p).lower(lowering_platforms=("cuda",)).as_text()


@pytest.mark.parametrize(
    ("model", "change", "cause"),
    [
        (kerr(0.0), {"disc": (1.0, 9)}, "within the photon orbit"),
        (kerr(0.0), {"disc": (2.0, 4), "surface": jb.Surface.ellipse(5.0, 5.0)}, "within the star"),
        (with_poles(np.array([0.3 + 1.2j, -0.4 - 1j]), [0.7, 0.3]), {}, "reflection symmetry"),
        (kerr(0.0), {"g": [0.5, 0.6, 0.8]}, "evenly spaced"),
        (kerr(0.0), {"images": 0}, "images"),
        (kerr(0.0), {"images": 4}, "images must be 1, 2 or 3"),
        (kerr(0.0), {"resolution": 9}, "resolution"),
        (kerr(0.0), {"prograde": "no"}, "prograde"),
        (kerr(0.0), {"emissivity": [2.0, 3]}, "emissivity"),
        (kerr(0.0), {"surface": 5.0}, "surface"),
    ],
)
def test_what_is_impossible_is_named(model, change, cause):
    with pytest.raises(jb.InputError, match=cause):
        jb.disc_line(model, **{"inclination": 1.0, "g": G, "disc": (6.0, 20)} | change)


def pixels():
    status = np.array([DISC, DISC, SURFACE, jb.GeodesicStatus.OK])
    return jb.Rays(np.array([0.5, 1.125, 0.75, np.nan]), np.zeros((4, 3)), np.array([1, 2, 1, np.nan]), status)


def test_line_profile_weighs_by_redshift_and_radius():
    flux = np.array([0.5**4, 0, 1.125**4 / 16, 1.125**4 / 16])
    assert_allclose(jb.line_profile(pixels(), [0.5, 0.75, 1, 1.25]), 4 * flux / flux.sum(), atol=1e-15)
    flux *= [1, 0, 8, 8]
    assert_allclose(jb.line_profile(pixels(), [0.5, 0.75, 1, 1.25], emissivity=0), 4 * flux / flux.sum(), atol=1e-15)


def test_an_uneven_grid_gives_no_line_under_jit():
    assert np.isnan(jax.jit(jb.line_profile)(pixels(), np.array([0.5, 0.75, 1, 1.5]))).all()


def test_a_grid_that_misses_part_of_the_line_gets_a_warning():
    with pytest.warns(UserWarning, match="holds 76.2% of the line") as caught:
        assert_allclose(jb.line_profile(pixels(), [0.75, 1, 1.25, 1.5])[-1], 0)
    assert caught[0].filename == __file__
    with pytest.warns(UserWarning, match="not an energy in keV"):
        jb.line_profile(pixels(), [4.0, 5, 6, 7])
    whole = jb.disc_line(kerr(0.5), 1.0, G, (6.0, 20))
    with pytest.warns(UserWarning, match="of the line"):
        assert_allclose(jb.disc_line(kerr(0.5), 1.0, G + 1, (6.0, 20))[:201], whole[100:], atol=1e-9)


@pytest.mark.parametrize("argument", range(3))
def test_line_profile_refuses_derivatives_that_move_an_edge(argument):
    def line(a, inner, inclination):
        rays = jb.trace_rays(jb.from_multipoles([1.0, a]), [7.0, 8], 1.0, inclination, disc=(inner, 10.0))
        return jnp.sum(jb.line_profile(rays, G))

    with pytest.raises(NotImplementedError, match="not offered.*disc_line"):
        jax.eval_shape(jax.grad(line, argument), 0.5, 4.0, 0.3)
