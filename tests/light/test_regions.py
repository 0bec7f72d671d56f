"""Spots that cover each other."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxbacklund as jb
from jaxbacklund.light.pulse.cells import Rule, rings_of
from jaxbacklund.light.pulse.regions import Circles, covering_cuts, open_arcs
from tests.light.test_pulses import DATA, ENERGIES, error

PHASES = np.arange(64) / 64


def distance(colatitude, longitude, centre, centre_longitude):
    cosine = np.cos(colatitude) * np.cos(centre)
    return np.arccos(cosine + np.sin(colatitude) * np.sin(centre) * np.cos(longitude - centre_longitude))


def test_open_arcs_hold_just_the_points_that_no_later_circle_covers():
    random, arcs = np.random.default_rng(0), jax.jit(open_arcs)
    for _ in range(100):
        circles, spot = Circles(*random.uniform(0, [[np.pi], [2.2], [6]], (3, 4))), random.integers(4)
        colatitude, longitude = random.uniform(0, [[np.pi], [2 * np.pi]], (2, 200))
        inside = distance(colatitude[:, None], longitude[:, None], *circles[::2]) < circles.radius
        middle, width = map(np.asarray, arcs(circles, spot, colatitude))
        held = (np.abs((longitude[:, None] - middle + np.pi) % (2 * np.pi) - np.pi) < width).sum(1)
        assert (held == inside[:, spot] & ~inside[:, spot + 1 :].any(1)).all()


@jax.jit
@jax.value_and_grad
def open_area(circles):
    circles = Circles(*circles).in_general_position(True)
    cuts = jnp.sort(jnp.concatenate([np.array([0, np.pi]), circles.edges[0], covering_cuts(circles, 0)]))
    colatitude, weights = rings_of((cuts[:-1, None], cuts[1:, None]), Rule(1, cover=True), 0)
    weights = jnp.where(jnp.diff(cuts)[:, None] > 0, weights, 0)  # A pulse skips empty bands.
    return 2 * open_arcs(circles, 0, colatitude.ravel())[1].sum(1) @ (weights * jnp.sin(colatitude)).ravel()


def crescent_area(circles):
    """The first cap less the lens that it shares with the second, by Gauss and Bonnet."""
    (first, second), (a, b), longitudes = circles
    d = distance(first, longitudes[0], second, longitudes[1])

    def angle(opposite, one, other):
        return np.arccos(np.clip((np.cos(opposite) - np.cos(one) * np.cos(other)) / np.sin(one) / np.sin(other), -1, 1))

    lens = 2 * (np.pi - angle(d, a, b) - angle(b, a, d) * np.cos(a) - angle(a, b, d) * np.cos(b))
    return 2 * np.pi * (1 - np.cos(a)) - lens


@pytest.mark.slow
def test_a_crescent_has_its_area_and_its_slopes_also_where_cuts_coincide():
    random = np.random.default_rng(1)
    cases = [np.array([[1.0, 1.2], [0.4, 0.3], [0, 0]]), np.array([[1.0, 1], [0.4, 0.4], [0, 0.3]])]
    for circles in cases + list(random.uniform([[0], [0.1], [0]], [[np.pi], [1.5], [2]], (100, 3, 2))):
        area, slopes = open_area(circles)
        assert_allclose(area, crescent_area(circles), atol=1e-6)
        steps = 1e-6 * np.eye(6).reshape(6, 3, 2)
        expected = [(crescent_area(circles + h) - crescent_area(circles - h)) / 2e-6 for h in steps]
        assert_allclose(slopes.ravel(), expected, atol=1e-4 * circles[1, 0] * 2 * np.pi)


def covered(spots, model=None, inclination=1.1):
    model, spots = model or jb.oblate_schwarzschild(1.5, 12, 600), [jb.Spot(*spot) for spot in spots]
    return jb.pulse_profile(model, spots, inclination, ENERGIES, PHASES, 0.2, overlap="cover")


@pytest.mark.slow
def test_reference_regions():
    for name, case in json.loads((DATA / "regions" / "cases.json").read_text()).items():
        model = jb.oblate_schwarzschild(case["mass"], case["radius"], case["frequency"])
        expected = np.loadtxt(DATA / "regions" / f"{name}.csv", delimiter=",", skiprows=1).T[1:]
        assert error(covered(case["spots"], model, case["inclination"]), expected) < 5e-5, name


@pytest.mark.slow
def test_covering_agrees_with_sums_and_differences_of_single_spots():
    def alone(*spot):
        return jb.pulse_profile(jb.oblate_schwarzschild(1.5, 12, 600), jb.Spot(*spot), 1.1, ENERGIES, PHASES, 0.2)

    hot, far = (0.5, 0.7, 0.35, 0.1), (2.0, 0.3, 0.2, 0.6)
    warm = alone(0.0, np.pi, 0.2, 0.0) - alone(0.5, 0.7, 0.2, 0.1)
    assert error(covered([(0, np.pi, 0.2), hot]), warm + alone(*hot)) < 1e-4
    assert error(covered([hot, far]), alone(*hot) + alone(*far)) < 1e-4
    assert error(covered([hot, (0.6, 0, 0, 0.1)]), alone(*hot)) < 1e-4
    assert not covered([hot, (0.5, 0.7, 0, 0.1)]).any() and not alone(1.0, 0.0, 0.35, 0.0).any()


@pytest.mark.slow
def test_the_flux_is_continuous_as_two_edges_touch():
    for colatitude, phase in ((1.2, 0), (1.8, 0), (1.1, 0.04)):
        apart = distance(1.0, 0, colatitude, 2 * np.pi * phase)
        pulses = [covered([(1.0, 0.5, 0.35), (colatitude, abs(apart - 0.5) + h, 0.1, phase)]) for h in (-1e-9, 1e-9)]
        assert error(*pulses) < 1e-7


@pytest.mark.slow
def test_a_second_derivative_is_refused_where_two_edges_touch():
    def total(radius):
        return covered([(1.0, 0.5, 0.35), (1.2, radius, 0.0)]).sum()

    with pytest.raises(NotImplementedError, match="just touches"):
        jax.jvp(lambda x: jax.jvp(total, (x,), (1.0,))[1], (0.3,), (1.0,))
