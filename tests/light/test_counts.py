"""Expected counts against closed forms, a finely sampled pulse, and other codes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from numpy.testing import assert_allclose

import jaxbacklund as jb
from jaxbacklund.light.pulse.spectrum import binned_photons, energy_nodes, points_in
from jaxbacklund.numerics.series import gauss_legendre
from jaxbacklund.units import KEV_PER_KELVIN
from tests.light import atmospheres
from tests.light.test_pulses import bright_side, error

EDGES, MATRIX = np.array([0.2, 0.21, 0.6, 1.5, 4]), np.array([[3.0, 1, 0, 0], [0, 2, 1, 0], [0, 0, 0, 5]])
SPOTS = [jb.Spot(1.2, 0.6, 0.12, 0.1), jb.Spot(0.8, 0.35, 0.25, 0.04)]


@jax.jit
def photons_in(edges, kT, highest):
    """Fold the spectra E² exp(-E/kT) of two sources, which end at the highest energy."""
    nodes = energy_nodes([edges], 1)
    flux = jnp.where(nodes < highest, nodes**2 * jnp.exp(-nodes / kT[:, None]), 0) * np.array([[1], [1e-6]])
    return binned_photons(flux[..., None], nodes, points_in(edges, 128), edges.size - 1)[:, 0]


def test_spectra_are_integrated_over_any_bins():
    random = np.random.default_rng(0)
    for first in (0, 0.01, 0.1, 0.3) * 5:
        edges = np.append(first, np.sort(np.exp(random.uniform(np.log(0.31), np.log(8), 9))))
        kT = random.uniform([0.2, 0.5], [0.3, 2])
        x = edges[:, None] / kT
        expected = -np.diff(kT**3 * (x * x + 2 * x + 2) * np.exp(-x) @ [1, 1e-6])
        assert_allclose(photons_in(edges, kT, np.inf), expected, rtol=1e-4)
        ended = photons_in(edges, kT, 3.0)
        assert_allclose(ended[edges[1:] < 2], expected[edges[1:] < 2], rtol=1e-4)
        assert (ended <= 1.01 * expected).all() and not ended[edges[:-1] > 4].any()


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"response": MATRIX}, "must be a Response"),
        ({"response": []}, "must be a Response"),
        ({"exposure": -1}, "exposure must be one positive"),
        ({"exposure": [1, 2]}, "exposure must be one number"),
        ({"bins": 0}, "bins must be a whole number"),
        ({"bins": np.linspace(0, 1, 9)}, "bins must be a whole number"),
        ({"transmission": np.ones(3)}, "each of 4 bins"),
        ({"transmission": lambda E: E[:2]}, "one value for each energy"),
        ({"transmission": lambda E: 1 - E}, "not negative"),
        ({"distance": 0}, "distance must be positive"),
        ({"overlap": None}, "overlap must be"),
    ],
)
def test_what_is_impossible_is_named(change, cause):
    arguments = {"response": jb.Response(EDGES, MATRIX), "exposure": 1.0} | change
    with pytest.raises(jb.InputError, match=cause):
        jb.expected_counts(jb.oblate_schwarzschild(1.5, 12, 600), SPOTS, 1.1, **arguments)


def test_lists_must_match_the_responses():
    with pytest.raises(jb.InputError, match="exposure has 3 entries, but there are 2"):
        jb.expected_counts(None, SPOTS, 1.1, [jb.Response(EDGES, MATRIX)] * 2, np.ones(3))


def absorbed(E):
    return jnp.exp(-0.01 / E**3)


def folded_pulse(model, spots, bins, **options):
    """Fold the pulse from many energies and phases."""
    (x, weights), (y, shares) = gauss_legendre(12), gauss_legendre(96 // bins)
    energies, phases = EDGES[:-1, None] + np.diff(EDGES)[:, None] * x, (np.arange(bins)[:, None] + y) / bins
    flux = jb.pulse_profile(model, spots, 1.1, energies, phases, 0.3, **options) @ shares
    return MATRIX @ np.einsum("be,bep->bp", np.diff(EDGES)[:, None] * weights * absorbed(energies), flux) * 1e5 / bins


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["spots", "table", "map"])
def test_counts_are_the_folded_pulse(kind):
    model, spots = jb.oblate_schwarzschild(1.5, 12, 600), bright_side if kind == "map" else SPOTS
    options = {"emission": atmospheres.tabulated(), "overlap": "cover"} if kind == "table" else {}
    response = jb.Response(EDGES, MATRIX)
    counts = jb.expected_counts(model, spots, 1.1, response, 1e5, 8, 0.3, transmission=absorbed, **options)
    assert error(counts, folded_pulse(model, spots, 8, **options)) < 1e-4
    if kind == "table":
        with pytest.raises(jb.InputError, match="table holds kT"):
            jb.expected_counts(model, [SPOTS[0], jb.Spot(1, 0.3, 2.0)], 1.1, response, 1e5, 8, **options)


@pytest.mark.slow
def test_each_response_of_a_list_has_its_own_exposure_bins_and_transmission():
    model, responses = jb.oblate_schwarzschild(1.5, 12, 600), [jb.Response(EDGES, MATRIX), jb.Response([1, 2], [[9]])]
    star = {
        "surface": model.diagnosis.surface,
        "Omega": -model.observables.Omega,
    }  # The mirror image has the same pulse.
    first, second, third = jb.expected_counts(
        model.spacetime,
        SPOTS,
        1.1,
        [*responses, responses[0]],
        [1e5, 10, 2e5],
        [8, 3, 1],
        0.3,
        transmission=[absorbed, None, np.array([1, 1, 1, 0.5])],
        **star,
    )
    mirrored = folded_pulse(model, SPOTS, 8)
    assert error(first, mirrored) < 1e-4 and second.shape == (1, 3)
    assert_allclose(third[2], mirrored[2].sum(), rtol=3e-3)  # They differ by the absorption above 1.5 keV.


def with_line(width, E, mu, kT, gravity):
    return jb.blackbody(E, mu, kT) * (1 - 0.9 * jnp.exp(-(((E - 1) / width) ** 2)))


@pytest.mark.slow
def test_a_line_between_the_nodes_in_energy_is_announced():
    model, response = jb.oblate_schwarzschild(1.5, 12, 0), jb.Response(np.geomspace(0.2, 4, 200), np.eye(199))
    for width in (0.003, 0.1):
        with pytest.warns(UserWarning, match="in channel .* emission changes too quickly"):
            jb.expected_counts(model, SPOTS[0], 1.1, response, 1e5, emission=Partial(with_line, width))
    assert jb.expected_counts(model, SPOTS[0], 1.1, response, 1e5, emission=Partial(with_line, 3.0)).any()


@pytest.mark.slow
def test_an_emission_may_close_over_what_is_differentiated():
    def total(factor):
        star, response = jb.oblate_schwarzschild(1.5, 12, 0), jb.Response(EDGES, MATRIX)
        return jb.expected_counts(star, SPOTS[0], 1.1, response, 1, emission=lambda *x: factor * jb.blackbody(*x)).sum()

    value, slope = jax.jvp(total, (2.0,), (1.0,))
    assert_allclose(slope, value / 2, rtol=1e-12)


@pytest.mark.slow
def test_the_example_of_xpsi_and_a_star_that_does_not_exist(shared):
    folder = shared / "counts" / "xpsi_example"
    counts, rate = np.loadtxt(folder / "counts.txt"), np.loadtxt(folder / "background.txt")[:, 1] / 1000
    response, spot = (
        jb.Response(0.15 + 0.005 * np.arange(292), 1800 * np.eye(291)),
        jb.Spot(np.radians(70), 0.75, KEV_PER_KELVIN * 10**6.7, 0.5),
    )

    @jax.jit
    @jax.value_and_grad
    def ln_L(distance, radius):
        star = jb.oblate_schwarzschild(1.4, radius, 314)
        expected = jb.expected_counts(star, spot, np.radians(60), response, 1000, distance=distance)
        return jb.log_likelihood(expected, counts, 1000, (0.9 * rate, 1.1 * rate))

    assert_allclose(ln_L(1.0, 12.0)[0], -32552.710, rtol=0, atol=0.05)
    assert ln_L(1.0, 3.0) == ln_L(-1.0, 12.0) == (-np.inf, 0)


@pytest.mark.slow
def test_the_rings_and_the_crescent_of_choudhury(shared):
    folder = shared / "counts"
    rows = np.loadtxt(folder / "comparison" / "NICERarray50_rsp.txt.gz")
    response = jb.Response(np.append(rows[:, 0], rows[-1, 1]), rows[:, 33:303].T)
    energies, _, share = np.loadtxt(folder / "j0030" / "interstellar_phot_frac.txt", unpack=True)
    options = {"emission": jb.read_atmosphere(folder / "hydrogen.txt.xz"), "overlap": "cover", "distance": 0.15}
    options["transmission"] = np.interp(rows[:, :2].mean(1), energies, share**5)
    for name, hot, dark, azimuth in (
        ("Ring_Eq", (np.pi / 2, 0.5), (np.pi / 2, 0.25), 0.2),
        ("Ring_Polar", (np.pi - 0.001, 0.05), (np.pi - 0.001, 0.025), 0.02),
        ("Crescent_Eq", (1, 1.4), (0.5, np.pi / 2 - 0.001), 1),
    ):
        spots = [jb.Spot(*hot, 1e6 * KEV_PER_KELVIN, azimuth / (2 * np.pi)), jb.Spot(*dark, 0)]
        found = jb.expected_counts(
            jb.oblate_schwarzschild(1.4, 12, 300), spots, np.radians(137), response, 1e6, **options
        )
        expected = np.loadtxt(folder / "comparison" / f"{name}.IM.txt.gz", usecols=3).reshape(found.shape)
        assert np.abs(found - expected).max() < 3e-3 * expected.max(), name
