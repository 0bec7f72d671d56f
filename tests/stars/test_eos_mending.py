"""Tables with dips, with coarse steps and without a crust."""

import warnings

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import cumulative_trapezoid

import jaxbacklund as jb
from jaxbacklund.stars.eos.crust import crust_caution, missing_radius
from jaxbacklund.units import MODERN
from tests.stars.matter import columns
from tests.stars.test_solve_tables import TABLES
from tests.stars.tov import radius

P, E, N, H = columns(400)
MASS = 1.4 * MODERN.solar_mass


def dipped(column, density, factor):
    i = np.searchsorted(E, density)
    return np.concatenate([column[:i], [column[i - 1] * factor], column[i + 1 :]])


@pytest.mark.parametrize(
    ("p", "e", "message"),
    [
        (dipped(P, 1e11, 0.6), E, "Row 226: the pressure dips by 40%"),
        (P, dipped(E, 1e11, 0.8), "energy density dips by 20%"),
        (P, dipped(E, 5e14, 0.9997), "energy density dips by 0.03%"),
        (dipped(P, 1e13, 0.97), dipped(E, 1e13, 0.98), "energy density dips by 2%"),
    ],
)
def test_a_harmless_dip_is_mended_and_reported(p, e, message):
    with pytest.warns(jb.StarWarning, match=message):
        matter = jb.eos.tabulated(p, e)
    assert len(matter.notes) == 1 and (np.diff(matter.curve.e) > 0).all()
    assert_allclose(radius(matter), radius(jb.eos.tabulated(P, E)), rtol=2e-3)


def test_a_mended_dip_leaves_no_acausal_step():
    e = E.copy()
    e[230:232] = E[229] * np.array([0.9997, 1.00001])
    with pytest.warns(jb.StarWarning, match="dips by"):
        curve = jax.device_get(jb.eos.tabulated(P[:300], e[:300]).curve)
    assert (np.diff(curve.p) < np.diff(curve.e)).all()


@pytest.mark.parametrize(
    ("p", "e"),
    [(dipped(P, 3e14, 0.9), E), (dipped(P, 1e9, 0.1), E), (P, dipped(E, 5e14, 0.99)), (P, dipped(E, 1e9, 0.1))],
)
def test_a_dip_that_matters_and_a_misprint_are_refused(p, e):
    with pytest.raises(jb.InputError, match="falls from"):
        jb.eos.tabulated(p, e)


@pytest.mark.parametrize("rows", [np.r_[0, 330:400], np.r_[7:400:21]], ids=["a crust of one step", "twenty rows"])
def test_coarse_steps_follow_the_enthalpy(rows):
    expected = radius(jb.eos.tabulated(P, E))
    with warnings.catch_warnings(action="ignore"):
        assert abs(radius(jb.eos.tabulated(P[rows], E[rows])) / expected - 1) > 5e-3
    matter = jb.eos.tabulated(P[rows], E[rows], N[rows])
    assert_allclose(radius(matter), expected, rtol=3e-3)
    assert "Coarse steps were bent" in matter.notes[0]
    assert_allclose(matter.enthalpy(P[rows[-2]] * MODERN.pressure), H[rows[-2]] - H[rows[0]], atol=1e-3)


def test_a_crust_of_one_step_is_reported_if_nothing_fills_it():
    rows = np.r_[0, 335:400]
    with pytest.warns(jb.StarWarning, match="Row 1: the density rises by a factor of .* in one step"):
        jb.eos.tabulated(P[rows], E[rows])


def test_rounded_or_lawless_baryon_densities_are_not_followed():
    p, e, n = P[::7], E[::7], N[::7]
    rounded = np.array([float(f"{x:.3g}") for x in n])
    expected = radius(jb.eos.tabulated(p, e))
    assert_allclose(radius(jb.eos.tabulated(p, e, rounded)), expected, rtol=2e-3)
    for other in (e / 1.66e15, n * 1e39, n / 0.16, np.arange(n.size)):
        with pytest.warns(jb.StarWarning, match="baryon density does not obey the first law"):
            matter = jb.eos.tabulated(p, e, other)
        assert_allclose([radius(matter), matter.curve.rest_mass], [expected, 1], rtol=2e-3)


def test_a_crudely_summed_baryon_density_does_not_bend_the_curve():
    p, e, n = P[::9], E[::9], N[::9]
    w = e + p / MODERN.c**2
    crude = n[0] * w / w[0] * np.exp(-cumulative_trapezoid(1 / w, p / MODERN.c**2, initial=0))
    with pytest.warns(jb.StarWarning, match="baryon density (disagrees|does not obey)"):
        matter = jb.eos.tabulated(p, e, crude)
    assert_allclose(matter.curve.h, jb.eos.tabulated(p, e).curve.h, rtol=1e-12)


@pytest.mark.parametrize("dummy", [0.0, 1.0])
def test_a_baryon_density_of_placeholders_is_noted(dummy):
    matter = jb.eos.tabulated(P, E, np.full(P.size, dummy))
    assert matter.curve.rest_mass == 1 and "placeholder" in matter.notes[0]


@pytest.mark.slow
def test_traced_columns_that_disagree_are_left_out_too():
    p, e, n = (column[np.r_[0, 330:400:2]] for column in (P, E, N))
    traced, plain = jax.jit(jb.eos.tabulated)(p, e, n**0.9).curve, jax.jit(jb.eos.tabulated)(p, e, 0 * n).curve
    assert_allclose([*traced.h, traced.rest_mass], [*plain.h, 1], rtol=1e-12)


@pytest.mark.slow
def test_traced_columns_give_the_same_curve():
    quarks = np.linspace(0, 6e35, 30)
    rows = np.r_[0, 330:400:2]
    for table in ((P[rows], E[rows], N[rows]), (quarks, 3 * quarks / MODERN.c**2 + 4e14)):
        assert_allclose(jax.jit(jb.eos.tabulated)(*table).curve.h, jb.eos.tabulated(*table).curve.h, rtol=1e-7)


@pytest.fixture(scope="module")
def published(shared):
    """The pressures, energy densities and baryon densities of a table that reaches the surface."""
    return np.loadtxt(shared / "eos/lal/LALSimNeutronStarEOS_RG_SLY4_BSK24.dat", usecols=(3, 2, 1)).T


@pytest.mark.parametrize("lowest", [3e7, 2.2e8, 1e10, 1e12, 5e13, 1.3e14])
@pytest.mark.parametrize("count", [2, 3])
def test_the_missing_crust_is_estimated_and_joined(published, lowest, count):
    whole, core = radius(jb.eos.tabulated(*published)), published[:count, published[1] > lowest]
    bare = jb.eos.tabulated(*core)
    R = radius(bare)
    assert_allclose(missing_radius(bare, MASS, R), 1 - R / whole, rtol=0.1)
    assert (crust_caution(bare, MASS, R) is not None) == (1 - R / whole > 3e-3)
    joined = jb.eos.tabulated(*core, crust=True)
    assert_allclose(radius(joined), whole, rtol=3e-3)
    assert crust_caution(joined, MASS, whole) is None and "SLy crust was joined" in joined.notes[-1]


def test_the_crust_of_another_table_gives_that_table_back():
    whole = jb.eos.tabulated(P, E, N)
    joined = jb.eos.tabulated(P[330:], E[330:], crust=whole)
    assert_allclose(radius(joined), radius(whole), rtol=1e-4)


def test_spin_deepens_the_missing_crust():
    bare = jb.eos.tabulated(P[300:], E[300:])
    still, fast, faster = (missing_radius(bare, MASS, 13.0, f * MODERN.hertz) for f in (0, 600, 1400))
    assert 1.1 * still < fast < 1.5 * still and faster == np.inf
    assert "would not hold together" in crust_caution(bare, MASS, 13.0, 1400 * MODERN.hertz)


def test_self_bound_matter_lacks_no_crust():
    p = np.linspace(1e30, 6e35, 100)
    table = p, 3 * p / MODERN.c**2 + 4e14
    assert crust_caution(jb.eos.tabulated(*table), MASS, 11.0) is None
    with pytest.warns(jb.StarWarning, match="self-bound, so no crust"):
        jb.eos.tabulated(*table, crust=True)


@pytest.mark.parametrize(("options", "message"), [({"crust": "BPS"}, "must be True"), ({"unit": None}, "both have")])
def test_a_crust_that_cannot_be_joined_is_refused(options, message):
    with pytest.raises(jb.InputError, match=message):
        jb.eos.tabulated(P, E, **{"crust": True} | options)


def test_of_the_published_tables_only_one_stops_short_of_the_surface(shared):
    # CompOSE's SLy9 begins at 1.7e8 g/cm³, which costs 0.32% of the radius by the crusts of the other tables.
    short = [name for name in TABLES if crust_caution(jb.read_eos(shared / "eos" / name), MASS, 12.5)]
    assert short == ["compose/SLy9"]
