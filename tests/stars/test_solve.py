"""Solved stars against closed forms and independent codes, and the refusals."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import CubicSpline

import jaxbacklund as jb
from jaxbacklund.units import MODERN
from tests.stars.matter import OBSERVABLES, PAPER, SLY, columns, solve, with_quark_core
from tests.stars.tov import tov, tov_of_table


def paper_error(name, **options):
    arguments, expected = PAPER[name]
    star = solve(getattr(jb.eos, name)(), **arguments, **options)
    return star, max(abs(getattr(star, key) / value - 1) for key, value in zip(OBSERVABLES, expected, strict=True))


@pytest.mark.parametrize("name", PAPER)
def test_the_papers_stars(name):
    star, error = paper_error(name)
    assert error < 1e-6 and error < star.error < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize(("name", "accuracy"), [("homogeneous", 1e-9), ("polytrope", 1e-8), ("strange", 1e-6)])
def test_a_finer_grid_reaches_the_accuracy_of_the_reference(name, accuracy):
    assert paper_error(name, resolution=2)[1] < accuracy


@pytest.mark.parametrize("name", PAPER)
def test_axis_and_moments_match_the_examples(name):
    star, example = paper_error(name)[0], jax.device_get(jb.example_star(name))
    zeta = example.zeta[(example.zeta > star.zeta[0]) & (example.zeta < star.zeta[-1])]
    for key in ("e2U", "b"):
        curves = [CubicSpline(-1 / one.zeta, getattr(one, key))(-1 / zeta) for one in (star, example)]
        assert_allclose(*curves, atol=2e-6)
    assert_allclose(star.moments[: example.moments[:4].size], example.moments[:4], rtol=1e-4)
    assert_allclose([star.rho_e, star.zeta_p], [example.rho_e, example.zeta_p], rtol=1e-6)


@pytest.mark.parametrize("pressure", [1e-6, 0.1, 5.0])
def test_schwarzschilds_star(pressure):
    star = solve(jb.eos.homogeneous(), central_pressure=pressure, frequency=0)
    root = (1 + pressure) / (1 + 3 * pressure)
    R = np.sqrt(3 * (1 - root**2) / (8 * np.pi))
    M, angle = 4 * np.pi / 3 * R**3, np.arccos(root)
    assert_allclose([star.R_circ, star.M, star.Z_p], [R, M, 1 / root - 1], rtol=1e-7)
    assert_allclose(star.M_0, 1.5 * M * (angle - np.sin(angle) * root) / np.sin(angle) ** 3, rtol=1e-7)
    assert star.J == 0 and star.Omega == 0 and not star.b.any()

    rows = star.exterior
    near, far = np.hypot(rows.rho, rows.zeta - M), np.hypot(rows.rho, rows.zeta + M)
    assert_allclose(rows.e2U, (near + far - 2 * M) / (near + far + 2 * M), atol=1e-7)
    assert_allclose(rows.e2k, ((near + far) ** 2 - 4 * M**2) / (4 * near * far), atol=1e-7)


def test_buchdahls_star_from_a_function():
    beta = 0.12
    star = solve(
        jb.eos.from_function(lambda p: 12 * jnp.sqrt(p) - 5 * p, 1.0), central_pressure=36 * beta**2, axis_ratio=1
    )
    R = (1 - beta) * np.sqrt(np.pi / (288 * (1 - 2 * beta)))
    assert_allclose([star.R_circ, star.M], [R, beta * R], rtol=1e-6)


def test_maclaurins_spheroid():
    ratio = 0.55
    star, e = solve(jb.eos.homogeneous(), central_pressure=1e-9, axis_ratio=ratio), np.sqrt(1 - ratio**2)
    assert_allclose(
        star.Omega**2, 2 * np.pi * ratio * ((3 - 2 * e**2) * np.arcsin(e) - 3 * e * ratio) / e**3, rtol=1e-6
    )
    assert_allclose(star.J, 0.4 * star.M * star.R_circ**2 * star.Omega, rtol=1e-6)
    assert_allclose(star.moments[2].real, -star.M * (star.R_circ * e) ** 2 / 5, rtol=1e-5)


@pytest.mark.parametrize(("Gamma", "pressure"), [(1.4, 1e-8), (5 / 3, 1e-3), (3.5, 0.1)])
def test_static_polytropes(Gamma, pressure):
    star = solve(jb.eos.polytrope(Gamma), central_pressure=pressure, frequency=0)
    expected = tov(lambda p: p ** (1 / Gamma) + p / (Gamma - 1), pressure, 1e-26 * pressure)
    assert_allclose([star.M, star.R_circ], expected, rtol=1e-5)


@pytest.mark.parametrize("pressure", [0.9e35, 1.5e35, 6e35])
def test_a_phase_transition_is_within_the_error_estimate(pressure):
    matter = with_quark_core(1e35, 0.8)
    star = solve(matter, central_pressure=pressure, frequency=0)
    assert star.error < 1e-3
    assert_allclose([star.M, star.R_circ], tov_of_table(matter, star.central_pressure), rtol=max(star.error, 1e-6))


def test_every_way_of_asking_gives_the_same_star():
    matter = jb.eos.four_parameter(*SLY)
    star = solve(matter, mass=1.4, frequency=716)
    assert_allclose([star.M, star.Omega], [1.4 * 1.476625, 716 * 2 * np.pi / 299792.458], rtol=1e-7)
    for arguments in (
        {"central_pressure": star.central_pressure / MODERN.pressure, "axis_ratio": star.axis_ratio},
        {"central_energy_density": star.central_energy_density / MODERN.density, "Omega": star.Omega},
        {"mass": 1.4, "axis_ratio": star.axis_ratio},
        {"mass": 1.4, "frequency": 716, "start": solve(matter, mass=1.5, frequency=600)},
        {"mass": 1.4, "frequency": 716, "start": solve(jb.eos.strange(), central_pressure=1, frequency=0)},
    ):
        other = solve(matter, **arguments)
        assert_allclose([other.M, other.J, other.R_circ], [star.M, star.J, star.R_circ], rtol=1e-8)
    assert star.unit == "km" and star.check() is star


@pytest.mark.parametrize("reverse", [{"axis_ratio": 0.8, "retrograde": True}, {"frequency": -0.02}])
def test_reversing_the_spin_mirrors_the_star(reverse):
    key, value = next(iter(reverse.items()))
    one, other = (solve(jb.eos.polytrope(), mass=0.14, **spin) for spin in ({key: abs(value)}, reverse))
    assert one.J > 0 and one.Z_b > one.Z_f
    for name, sign in {"J": -1, "Omega": -1, "b": -1, "e2U": 1, "Z_f": 1, "Z_b": 1}.items():
        assert_allclose(getattr(other, name), sign * getattr(one, name), rtol=1e-12)
    assert_allclose(other.moments, one.moments.conj(), rtol=1e-12)
    assert_allclose(other.exterior.a, -one.exterior.a, rtol=1e-12)


def test_a_fit_keeps_the_constants_of_the_matter():
    star = jb.solve_star(jb.eos.tabulated(*columns()[:2], constants=jb.eos.RNS), mass=1.4, frequency=300)
    result = jb.fit(star, 3)
    # With the modern constants the mass would be 0.09% lower.
    assert_allclose([star.mass, result.mass], 1.4, rtol=1e-5)


def refusal(matter, status, **arguments):
    with pytest.raises(jb.NoStarError) as caught:
        solve(matter, **arguments)
    assert caught.value.status == status
    return str(caught.value)


def test_a_star_at_rest_is_never_said_to_shed_mass():
    assert "shedding" not in refusal(jb.eos.named("SLy"), jb.StarStatus.NOT_CONVERGED, mass=1e-50, frequency=0)


@pytest.mark.slow
def test_the_mass_shedding_limit_is_where_the_stars_end():
    matter = jb.eos.four_parameter(*SLY)
    message = refusal(matter, jb.StarStatus.MASS_SHEDDING, mass=1.4, frequency=1300)
    limit = float(re.search(r"sheds mass at frequency (\S+) Hz", message)[1])
    star = solve(matter, mass=1.4, frequency=0.99 * limit)
    static = solve(matter, mass=1.4, frequency=0)
    # The empirical law in the static star's radius, from the abstract of Haensel et al., A&A 502, 605 (2009)
    assert_allclose(limit, 1080 * np.sqrt(1.4 * (10 / static.R_circ) ** 3), rtol=0.03)
    assert star.axis_ratio < 0.66 and star.error < 1e-3


def test_the_maximum_mass_is_that_of_the_tov_equations():
    message = refusal(jb.eos.polytrope(), jb.StarStatus.ABOVE_MAXIMUM_MASS, mass=0.17, frequency=0)
    masses = [tov(lambda p: np.sqrt(p) + p, p, 1e-20)[0] for p in (0.097, 0.101, 0.105)]
    assert_allclose(float(re.search(r"which is (\S+) without spin", message)[1]), max(masses), rtol=1e-4)


def test_spin_carries_more_than_the_static_maximum():
    matter = jb.eos.four_parameter(*SLY)
    assert "at frequency 300 Hz" in refusal(matter, jb.StarStatus.ABOVE_MAXIMUM_MASS, mass=2.2, frequency=300)
    assert not solve(matter, mass=2.2, frequency=1400).unstable
    assert not solve(jb.eos.strange(), mass=0.032, axis_ratio=0.45).unstable


def test_a_star_is_found_where_the_sequence_bends_back():
    # The heaviest static star has a quark core. At this spin those weigh at most 1.74, and the hadronic ones more.
    matter = with_quark_core(2.5e35, 0.7)
    hadronic = solve(matter, central_pressure=2e35, frequency=1000)
    star = solve(matter, mass=hadronic.M / MODERN.solar_mass, frequency=1000)
    assert star.M / MODERN.solar_mass > 1.85 and not star.unstable
    assert_allclose(star.R_circ, hadronic.R_circ, rtol=1e-7)


def test_a_table_that_ends_too_early_says_so():
    short, crust = (jb.eos.tabulated(*columns(highest=end)[:2]) for end in (7e14, 1e14))
    assert "extend it" in refusal(short, jb.StarStatus.OUTSIDE_TABLE, mass=2.0, frequency=300)
    assert "short of a neutron star" in refusal(crust, jb.StarStatus.OUTSIDE_TABLE, mass=1.4, frequency=0)
    with pytest.raises(jb.InputError, match=r"1e\+16 g/cm\^3 is outside the table .* runs from"):
        solve(short, central_energy_density=1e16, frequency=0)


def test_an_unresolvable_star_is_not_returned():
    assert "did not converge" in refusal(
        jb.eos.polytrope(), jb.StarStatus.NOT_CONVERGED, central_pressure=1e3, frequency=0
    )


@pytest.mark.parametrize(
    ("make", "arguments", "message"),
    [
        (jb.eos.homogeneous, {"central_pressure": 0.1}, "acausal.*infinite"),
        (lambda: jb.eos.four_parameter(34.269, 2.83, 3.445, 3.348), {"mass": 2.15}, r"acausal.*reaches 1\.\d+ c"),
        (jb.eos.polytrope, {"central_pressure": 0.104}, "unstable"),
        (lambda: jb.eos.tabulated(*columns(lowest=1e14)[:2]), {"mass": 1.4}, "lacks its outer layers"),
    ],
)
def test_warnings(make, arguments, message):
    with pytest.warns(jb.StarWarning, match=message) as caught:
        star = jb.solve_star(make(), frequency=0, **arguments)
    assert len(caught) == 1 and star.error < 1e-4


def test_a_sound_star_reports_progress_and_no_warning():
    stages = []
    star = jb.solve_star(jb.eos.polytrope(), central_pressure=0.098, frequency=0, progress=lambda *x: stages.append(x))
    assert not star.unstable and not star.acausal
    assert [stage[:2] for stage in stages] == [(0, 3), (1, 3), (2, 3)]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"frequency": 0}, "exactly one of central_pressure"),
        ({"mass": 0.1}, "give frequency=0"),
        ({"mass": 0.1, "central_pressure": 1, "frequency": 0}, "central_pressure and mass"),
        ({"mass": -1, "frequency": 0}, "mass must be finite and above 0"),
        ({"mass": 0.1, "frequency": np.nan}, "frequency must be finite"),
        ({"mass": [0.1, 0.2], "frequency": 0}, "jax.vmap"),
        ({"mass": 0.1, "axis_ratio": 1.2}, "at most 1"),
        ({"mass": 0.1, "frequency": 0.1, "retrograde": True}, "make the frequency negative"),
        ({"mass": 0.1, "frequency": 0, "resolution": 64}, "from 0.5 to 4"),
        ({"mass": 0.1, "frequency": 0, "start": 1}, "start must be"),
        ({"central_energy_density": 1, "frequency": 0}, "one energy density"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(jb.InputError, match=message):
        jb.solve_star(jb.eos.homogeneous(), **arguments)


def test_a_path_is_no_equation_of_state():
    with pytest.raises(jb.InputError, match="read_eos"):
        jb.solve_star("eos_sly4.d", mass=1.4, frequency=0)
