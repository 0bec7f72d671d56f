"""Each optional argument of the stars is used or refused, and a size in the wrong unit does not pass in silence."""

import dataclasses

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxbacklund as jb
from jaxbacklund.cli.main import main
from jaxbacklund.stars.star import SCALARS
from jaxbacklund.units import MODERN
from tests.stars.matter import SLY, solve

SIZES = {"central_pressure": 1.3e35, "central_energy_density": 1e15, "mass": 1.4, "baryon_mass": 1.6}
SPINS = {"axis_ratio": 0.95, "frequency": -300, "Omega": 0.005, "angular_momentum": 0.3}
CALLS = {
    "solve_star": (jb.solve_star, {"mass": 1.4, "axis_ratio": 0.9}),
    "sequence": (jb.sequence, {"mass": [1.4], "axis_ratio": 0.9}),
    "kepler_star": (jb.kepler_star, {"mass": 1.4}),
    "maximum_mass_star": (jb.maximum_mass_star, {"axis_ratio": 0.9}),
}
pytestmark = pytest.mark.filterwarnings("ignore:The star is (acausal|unstable)")


@pytest.fixture(scope="module")
def sly():
    return jb.eos.four_parameter(*SLY)


def as_argument(star, name):
    units = {"central_pressure": MODERN.pressure, "central_energy_density": MODERN.density}
    return getattr(star, name) / units.get(name, 1)


@pytest.mark.parametrize(("size", "spin"), list(zip(SIZES, SPINS, strict=True)))
def test_a_star_has_the_size_and_the_spin_that_were_given(sly, size, spin):
    given = {size: SIZES[size], spin: SPINS[spin]}
    for star in (jb.solve_star(sly, **given), jb.sequence(sly, **given | {size: [SIZES[size]]})[0]):
        assert_allclose([as_argument(star, name) for name in given], list(given.values()), rtol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(("size", "spin"), list(zip(SIZES, SPINS, strict=True)))
def test_so_have_the_stars_at_the_limits(sly, size, spin):
    assert_allclose(as_argument(jb.kepler_star(sly, **{size: SIZES[size]}), size), SIZES[size], rtol=1e-8)
    assert_allclose(as_argument(jb.maximum_mass_star(sly, **{spin: SPINS[spin]}), spin), SPINS[spin], rtol=1e-8)


@pytest.mark.parametrize(
    "name", ["solve_star", "sequence", *(pytest.param(n, marks=pytest.mark.slow) for n in list(CALLS)[2:])]
)
def test_options_change_only_what_they_are_for(sly, name):
    function, given = CALLS[name]
    plain, steps = jax.device_get(function(sly, **given)), []
    watched = function(sly, **given, progress=lambda *step: steps.append(step))
    jax.tree.map(assert_array_equal, jax.device_get(watched), plain)
    assert steps
    if name != "sequence":
        mirrored = function(sly, **given, retrograde=True)
        assert_array_equal([mirrored.M, mirrored.R_circ, -mirrored.J], [plain.M, plain.R_circ, plain.J])
    if name in ("solve_star", "kepler_star"):
        started = function(sly, **given, start=solve(sly, mass=1.7, frequency=-500))
        assert_allclose([started.M, started.R_circ, started.J], [plain.M, plain.R_circ, plain.J], rtol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("name", CALLS)
@pytest.mark.filterwarnings("ignore:.*poorly resolved")
def test_the_resolution_changes_only_the_grid(sly, name):
    function, given = CALLS[name]
    plain, coarse = function(sly, **given), function(sly, **given, resolution=0.5)
    assert tuple(coarse.grid) == tuple(nodes // 2 for nodes in plain.grid)
    assert_allclose([coarse.M, coarse.R_circ, coarse.J], [plain.M, plain.R_circ, plain.J], rtol=5e-3)


@pytest.mark.parametrize("name", CALLS)
@pytest.mark.parametrize("option", [{"progress": True}, {"resolution": 9}, {"retrograde": "no"}, {"kepler": "no"}])
def test_an_option_that_cannot_be_used_is_refused(sly, name, option):
    (function, given), (key,) = CALLS[name], option
    known = key in function.__wrapped__.__kwdefaults__
    with pytest.raises(jb.InputError if known else TypeError, match=key):
        function(sly, **given, **option)


@pytest.mark.parametrize("function", [jb.solve_star, jb.sequence, jb.maximum_mass_star])
def test_a_second_spin_is_refused(sly, function):
    size = {} if function is jb.maximum_mass_star else {"mass": 1.4}
    for spin in SPINS.keys() - {"frequency"}:
        with pytest.raises(jb.InputError, match="exactly one"):
            function(sly, **size, frequency=0, **{spin: SPINS[spin]})


@pytest.mark.parametrize("name", [*SCALARS, "moments", "exterior", "unit"])
def test_a_star_keeps_each_optional_field_and_invents_no_other(name):
    values = {"moments": [1.0, 0.1j], "exterior": jb.Exterior(*np.ones((5, 2))), "unit": "km"}
    star = jb.Star(**{name: values.get(name, 0.5)})
    given = [field.name for field in dataclasses.fields(star)[3:] if getattr(star, field.name) is not None]
    assert given == [name]
    assert name in values or getattr(star, name) == 0.5


@pytest.mark.parametrize(
    ("size", "unit"),
    [
        ({"central_energy_density": 7.3e-4}, r"g/cm\^3.*MeV/fm\^3 is 1.783e\+12.*1/km\^2.*1.347e\+18"),
        ({"central_pressure": 80}, r"dyn/cm\^2.*MeV/fm\^3 is 1.602e\+33.*1/km\^2.*1.21e\+39"),
        ({"baryon_mass": 1e-3}, "solar masses"),
    ],
)
def test_a_size_that_gives_no_neutron_star_names_its_unit(sly, size, unit):
    with pytest.warns(jb.StarWarning, match=f"no neutron star.*is read in {unit}"):
        jb.solve_star(sly, **size, frequency=0)
    with pytest.warns(jb.StarWarning, match=f"1 gave no neutron star.*is read in {unit}"):
        jb.sequence(sly, **{name: [value] for name, value in size.items()}, frequency=0)


@pytest.mark.slow
@pytest.mark.parametrize("given", [{"central_energy_density": 550, "frequency": 300}, {"mass": 2.3, "frequency": 0}])
def test_so_does_a_size_that_gives_no_star_at_all(sly, given):
    with pytest.raises(jb.NoStarError, match="is read in"):
        jb.solve_star(sly, **given)


def test_a_nugget_of_quark_matter_is_no_neutron_star():
    with pytest.warns(jb.StarWarning, match="no neutron star"):
        jb.solve_star(jb.eos.strange(9e34, unit="km"), central_pressure=1e30, frequency=0)


def test_white_dwarf_matter_and_light_neutron_stars_get_no_warning(sly):
    dwarf = jb.solve_star(jb.eos.polytrope(5 / 3, 3.2e12, unit="km"), central_energy_density=1e6, frequency=0)
    assert dwarf.radius > 5000 and jb.solve_star(sly, mass=0.3, frequency=0).radius < 20


@pytest.mark.slow
@pytest.mark.parametrize(("command", "density"), [("star", "550"), ("sequence", "500:600:2")])
def test_the_commands_pass_the_warning_on(command, density, capsys):
    assert main([command, "--eos", "SLy", "--central-energy-density", density, "--frequency", "0"]) == 0
    assert capsys.readouterr().err.count("no neutron star") == 1
