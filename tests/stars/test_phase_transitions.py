"""Matter with phase transitions: the heaviest star, twin stars, and a core whose speed of sound is c."""

import re
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxbacklund as jb
from jaxbacklund.units import MODERN
from tests.stars.matter import SLY, columns, hybrid, solve, with_quark_core
from tests.stars.tov import mass_curve, tov_of_table

slow = pytest.mark.slow


def static_curve(matter):
    """Return the masses and radii of the TOV equations, at centres that include every jump in density."""
    knots, densities = np.asarray(matter.curve.h), np.asarray(matter.curve.e)
    jumps = knots[:-1][(densities[1:] > 1.05 * densities[:-1]) & (knots[:-1] > 0.04)]
    return mass_curve(matter, np.sort(np.r_[np.geomspace(0.05, min(knots[-1], 1.2), 300), jumps]))


def notes_of(function, *arguments, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = function(*arguments, **options)
    return result, [str(warning.message) for warning in caught]


def twin_in(note):
    """Return the radius and the central pressure that a warning names."""
    return map(float, re.search(r"one of radius (\S+) km, which central_pressure=(\S+) selects", note).groups())


# In turn: a corner, a peak just past one, two corners, a mixed phase, a heavier and a lighter second peak.
@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=slow) for seed in (40, 36, 85, 10, 16))])
@pytest.mark.filterwarnings("ignore:.*poorly resolved")
def test_the_heaviest_hybrid_star_is_that_of_the_tov_equations(seed):
    star, (masses, radii) = jb.maximum_mass_star(hybrid(seed)), static_curve(hybrid(seed))
    assert_allclose(star.mass, masses.max(), rtol=2e-4)
    assert_allclose(star.radius, radii[masses.argmax()], rtol=3e-3)


@slow
def test_a_corner_that_barely_outweighs_a_second_peak(shared):
    star = jb.maximum_mass_star(jb.read_eos(shared / "eos/misread/corner_peak.txt"))
    assert_allclose([star.mass, star.radius], [1.9555, 14.92], rtol=2e-4)


@slow
def test_a_corner_outweighs_all_stars_of_its_spin():
    matter = with_quark_core(2.5e35, 1.2)
    star = jb.maximum_mass_star(matter, frequency=800)
    onset = columns(400)[0][columns(400)[0] < 2.5e35][-1]
    assert_allclose(star.central_pressure / MODERN.pressure, onset, rtol=1e-5)
    others = notes_of(jb.sequence, matter, central_pressure=onset * np.geomspace(0.9, 12, 14), frequency=800)[0]
    assert (others.M < star.M).all()


def with_plateau(onset, rise, Gamma):
    """Return a polytrope whose pressure stays put from this rest-mass density, while that rises by a factor."""
    return jb.eos.piecewise_polytrope(1.0, [2.0, 1e-6, Gamma], [onset, rise * onset])


@slow
def test_a_corner_has_the_derivatives_of_the_star_at_the_onset():
    def heaviest(onset):
        star = jb.maximum_mass_star(with_plateau(onset, 2.5, 2.0))
        return jnp.stack([star.M, star.R_circ])

    above, below = (np.array(tov_of_table(jb.eos.polytrope(), onset**2)) for onset in (0.151, 0.149))
    assert_allclose(jax.jvp(heaviest, (0.15,), (1.0,))[1], (above - below) / 0.002, rtol=1e-3)


@slow
def test_a_smooth_peak_with_an_inner_jump_has_only_the_derivative_of_its_mass():
    def heaviest(Gamma):
        star = jb.maximum_mass_star(with_plateau(0.1, 1.3, Gamma))
        return star.M, star.R_circ

    of_mass, of_radius = jax.jvp(heaviest, (2.5,), (1.0,))[1]
    centres = np.geomspace(0.4, 1, 200)
    above, below = (mass_curve(with_plateau(0.1, 1.3, Gamma), centres)[0].max() * 1.476625 for Gamma in (2.52, 2.48))
    assert_allclose(of_mass, (above - below) / 0.04, rtol=1e-2)
    assert np.isnan(of_radius)


@pytest.mark.filterwarnings("ignore:.*poorly resolved")
def test_a_twin_is_announced_with_the_way_to_get_it():
    matter, mass = hybrid(10), 1.85
    masses, radii = static_curve(matter)
    passages = np.flatnonzero((masses[:-1] < mass) & (masses[1:] > mass))
    expected = [np.interp(mass, masses[i : i + 2], radii[i : i + 2]) for i in passages]
    with pytest.warns(jb.StarWarning, match="has a twin") as caught:
        star = jb.solve_star(matter, mass=mass, frequency=0)
    radius, pressure = twin_in(str(caught[0].message))
    assert_allclose(sorted([star.radius, radius], reverse=True), expected, rtol=2e-3)
    # A central value leaves no choice, and so gives no warning.
    twin = jb.solve_star(matter, central_pressure=pressure, frequency=0)
    assert_allclose([twin.mass, twin.radius], [mass, radius], rtol=5e-4)
    assert_allclose(solve(matter, mass=mass, frequency=0, start=twin).R_circ, twin.R_circ, rtol=1e-5)


@slow
def test_a_sequence_names_its_rotating_twins():
    matter = hybrid(10)
    stars, notes = notes_of(jb.sequence, matter, mass=[1.3, 1.88, 2.0], frequency=400)
    (note,) = (note for note in notes if "twin" in note)
    assert "Of 3 stars, 1 has a twin, at index 1" in note
    twin = solve(matter, central_pressure=list(twin_in(note))[1], frequency=400)
    assert_allclose(twin.mass, 1.88, rtol=1e-5)
    assert not twin.unstable and abs(twin.radius - stars.radius[1]) > 1


@pytest.mark.parametrize("name", ["SLy", "H4", "MS1", "ALF4"])
def test_ordinary_matter_is_not_searched_for_twins(name, monkeypatch):
    from jaxbacklund.stars.solver.driver import Solver

    calls, continued = [], Solver.continued
    monkeypatch.setattr(Solver, "continued", lambda *arguments: calls.append(1) or continued(*arguments))
    jb.solve_star(jb.eos.named(name), mass=1.6, frequency=600)
    assert len(calls) == 1


def with_core(speed, rows, digits, spacing):
    """Return a table whose core has this speed of sound, rounded to so many digits."""
    p, e = (column[columns(400)[0] < 1e35] for column in columns(400)[:2])
    core = spacing(p[-1], 4e36, rows)
    table = np.append(p, core), np.append(e, 1.3 * e[-1] + (core - core[0]) / (speed * MODERN.c) ** 2)
    return jb.eos.tabulated(*([float(f"{x:.{digits - 1}e}") for x in column] for column in table))


@pytest.mark.parametrize("table", [(30, 16, np.linspace), (100, 6, np.geomspace), (1000, 4, np.geomspace)])
@pytest.mark.parametrize("speed", [1, 1.01])
def test_a_table_is_acausal_only_above_the_speed_of_light(speed, table):
    star = solve(with_core(speed, *table), central_pressure=8e35, frequency=0)
    assert star.acausal == (speed > 1) and (star.sound_speed > 1.001) == (speed > 1)


@pytest.mark.parametrize("speed", [1, 1.001])
def test_a_function_is_acausal_only_above_the_speed_of_light(speed):
    star = solve(jb.eos.from_function(lambda p: 1 + p / speed**2, 10.0), central_pressure=0.5, frequency=0)
    assert star.acausal == (speed > 1)
    assert_allclose(star.sound_speed, speed, rtol=1e-6)


@pytest.mark.parametrize("Gamma3", [4.5, 1.5])
def test_a_polytrope_turns_acausal_where_its_formula_says(Gamma3):
    # With the softer third piece, only a shell is acausal.
    matter = jb.eos.four_parameter(*SLY[:2], 4.5, Gamma3)
    p, e = np.asarray(matter.curve.p), np.asarray(matter.curve.e)
    onset = p[np.argmax(4.5 * p > e + p)] / MODERN.pressure
    stars = [solve(matter, central_pressure=factor * onset, frequency=0) for factor in (0.97, 1.03, 3)]
    assert [bool(star.acausal) for star in stars] == [False, True, True]
