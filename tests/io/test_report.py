import dataclasses
import json

import pytest

import jaxbacklund as jb
from jaxbacklund.io.report import report
from tests.cli.conftest import command  # noqa: F401


@pytest.fixture(scope="module")
def fitted():
    star = jb.example_star("polytrope")
    return jb.fit(star, 2, "moments"), star


def test_python_gets_what_the_command_prints(fitted, command):  # noqa: F811
    line = "fit --example polytrope --method moments -n 2"
    reported = report(*fitted, name="the example polytrope")
    assert command(line)[1] == f"{reported}\n" == f"{reported!r}\n"
    assert json.loads(command(f"{line} --json")[1]) == reported.values


def test_a_fit_is_reported_without_its_star(fitted, strict_modes):
    alone, beside = report(fitted[0]), report(*fitted)
    assert alone.text.startswith("Fit: order 2") and "difference" not in alone.text
    assert alone.values == beside.values | {"star": dict.fromkeys(beside.values["star"])}


def test_faults_are_named(fitted):
    result, star = fitted
    with pytest.raises(jb.InputError, match="not a Spacetime"):
        report(result.spacetime)
    with pytest.raises(jb.InputError, match="the star's is km"):
        report(result, dataclasses.replace(star, unit="km"))


def test_constants_convert_the_text_and_the_name_heads_it(fitted):
    result = dataclasses.replace(fitted[0], unit="km")
    plain, named, converted = report(result), report(result, name="A"), report(result, constants=jb.eos.RNS)
    assert plain.values == named.values == converted.values and named.text == plain.text.replace("Fit:", "Fit of A:")
    assert f"{plain.values['M'] / jb.eos.RNS.solar_mass:.7g}" in converted.text
    with pytest.raises(jb.InputError, match="constants must be"):
        report(result, constants="RNS")


@pytest.mark.parametrize("M", [1e-120, 1e120])
def test_powers_of_the_mass_may_leave_the_range_of_floats(M):
    assert "Spin J/M^2 = 0.00000" in report(jb.fit(jb.Star(moments=[M, 0, 0, 0]), 2)).text
