import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import make_interp_spline

from jaxbacklund.inputs import InputError
from jaxbacklund.io.nsx import read_atmosphere
from jaxbacklund.numerics.spline import SplineAxis, spline_coefficients
from tests.light import atmospheres
from tests.light.atmospheres import intensity

ACCURACY = 1e-4  # on the coarse table of these tests


@pytest.fixture(scope="module")
def table(tmp_path_factory):
    return read_atmosphere(atmospheres.write(tmp_path_factory.mktemp("nsx") / "nsx.out"))


def points(shape, seed=0):
    random = np.random.default_rng(seed)
    return random.uniform(0, 1, shape), random.uniform(0.1, 0.5, shape), 10 ** random.uniform(13.7, 15, shape)


@pytest.mark.parametrize("offset", [None, 0.2])
@pytest.mark.parametrize("nodes", [[0, 1], [0, 1, 3], [0, 1, 3, 4], [0, 0.1, 1, 3, 3.5, 4, 7], range(9)], ids=str)
def test_the_spline_is_scipys(nodes, offset):
    nodes = np.array(nodes, float)
    values, x, axis = np.sin(nodes), np.linspace(-0.1, nodes[-1] + 0.1, 50), SplineAxis.through(nodes, offset)
    first, weights = axis.basis(x)
    found = sum(weight * spline_coefficients(values, [nodes], [axis])[first + i] for i, weight in enumerate(weights))
    if offset:
        nodes, x = np.log(nodes + offset), np.log(x + offset)
    assert_allclose(found, make_interp_spline(nodes, values, axis.degree)(x), atol=1e-13)


@pytest.mark.parametrize(("energies", "one_temperature"), [(1, False), (40, False), (40, True)])
def test_it_follows_the_closed_form(table, energies, one_temperature):
    mu, kT, gravity = points((30, 1))
    mu[:2, 0] = 0, 1
    point = np.geomspace(0.05, 2, energies), mu, 0.2 if one_temperature else kT, gravity
    assert_allclose(table(*point), intensity(*point), rtol=ACCURACY)


@pytest.mark.slow
def test_slopes_follow_the_closed_form_in_strict_modes(table, strict_modes):
    def slopes(function):
        return jax.jit(jax.grad(lambda x, f: jnp.log(f(*jnp.exp(x)))))(np.log([1.0, 0.4, 0.2, 2e14]), function)

    assert_allclose(slopes(table), slopes(jax.tree_util.Partial(lambda *x: intensity(*x, jnp))), rtol=3e-4)


def test_nothing_is_extrapolated(table):
    outside = {
        "kT from 0.05437 to 0.5437 keV, but 0.6": (1, 0.5, 0.6, 2e14),
        "gravity from 5.012e.13 to 1e.15": (1, 0.5, 0.2, 1e13),
        "mu from 0 to 1, but -0.1": (1, -0.1, 0.2, 2e14),
        "E/kT from 0.05012 to 100, but 0.005": (0.001, 0.5, 0.2, 2e14),
        "kT .* but 0.54372 is needed, which is 6.31e.06 K": (1, 0.5, 0.54372, 2e14),
        "E/kT .* but 0.05 is needed, for photons that are emitted with 0.01 keV": (0.01, -1e-7, 0.2, 1.000002e15),
        "gravity .* but 2e.15": (30, 0.5, 0.2, 2e15),
        "kT .* but nan": (1, 0.5, np.nan, 2e14),
    }
    for message, point in outside.items():
        with pytest.raises(InputError, match=message):
            table(*point)
    values = jax.vmap(table)(*np.transpose([(1, 0.5, 0.2, 2e14), *outside.values()]))
    assert np.isnan(values[1:]).all() and np.isfinite(values[0])
    assert table(30, 0.5, 0.2, 2e14) == 0


@pytest.mark.slow
def test_a_gradient_outside_the_table_names_the_quantity(table):
    with pytest.raises(InputError, match="holds gravity"):
        jax.grad(table, 2)(1.0, 0.5, 0.2, 1e13)


@pytest.mark.slow
def test_a_table_that_ends_in_the_light_has_no_value_beyond(tmp_path):
    short = read_atmosphere(atmospheres.write(tmp_path / "nsx", atmospheres.rows(log_E=np.linspace(-1, 0.8, 8))))
    with pytest.raises(InputError, match="E/kT from 0.1 to 6.31, but 10"):
        short(2, 0.5, 0.2, 2e14)


def test_units_are_converted(table):
    u = pytest.importorskip("astropy.units")
    assert_allclose(table(1000 * u.eV, 0.5, 200 * u.eV, 2e12 * u.m / u.s**2), table(1, 0.5, 0.2, 2e14), rtol=1e-12)
    with pytest.raises(InputError, match="kT is in K"):
        table(1, 0.5, 1e6 * u.K, 2e14)


def test_it_prints_its_ranges(table):
    assert repr(table).startswith("Atmosphere(kT from 0.05437 to 0.5437 keV, gravity") and len(repr(table)) < 150
