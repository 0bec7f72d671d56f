import json
from pathlib import Path

import pytest
from numpy.testing import assert_allclose

import jaxbacklund as jb
from tests.io.test_eos import LORENE
from tests.stars.matter import OBSERVABLES, PAPER

PIECES = "--eos piecewise --pieces 34.384 3.005 2.988 2.851"


def test_json_and_table_hold_the_papers_polytrope(command):
    status, out, err = command("star --eos polytrope --central-energy-density 1 --axis-ratio 0.834 --json -o star.csv")
    values, star = json.loads(out), jb.read_star("star.csv")
    assert status == 0 and "warning: The star is unstable" in err
    assert_allclose([values[name] for name in OBSERVABLES], PAPER["polytrope"][1], rtol=1e-6)
    assert values["unit"] is None and values["M"] < values["M_0"] and 0 < values["error"] < 1e-6
    assert values["moments"][1] == [0, values["J"]]
    assert (star.M, star.J, star.rho_e) == (values["M"], values["J"], values["rho_e"]) and star.exterior is not None


def test_a_table_gives_a_report_in_physical_units(command):
    Path("eos.d").write_text(LORENE)
    status, out, err = command("star --eos eos.d --mass 1.4 --frequency -300 -o star.csv")
    lines = [line.split() for line in out.splitlines()]
    assert (status, err) == (0, "")
    assert ["M", "M_sun", "1.4"] in lines and ["Omega/2pi", "Hz", "-300"] in lines
    star = jb.read_star("star.csv")
    assert star.unit == "km" and star.J < 0 and abs(star.M - 2.067275) < 1e-6


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (f"{PIECES} --mass 2.5 --frequency 0", "above the maximum mass, which is 2.0"),
        (f"{PIECES} --central-energy-density 1e30 --frequency 0", "outside the table"),
        ("--eos piecewise --mass 1.4 --frequency 0", "needs --pieces"),
        ("--eos strange --gamma 2 --mass 0.01 --frequency 0", "--gamma does not go with"),
        ("--eos polytrope --gamma 1 --mass 0.1 --frequency 0", "Gamma must be"),
        ("--eos slime --mass 1.4 --frequency 0", "No such file"),
        ("--eos polytrope --mass 0.1", "--axis-ratio --frequency"),
        ("--eos polytrope --mass 0.1 --axis-ratio 1.5", "at most 1"),
    ],
)
def test_refusals_leave_no_output(command, line, message):
    status, out, err = command(f"star {line} --json -o star.csv")
    assert (status, out) == (2, "") and message in err and not Path("star.csv").exists()


def test_a_table_on_standard_output_is_the_file(command):
    line = "star --eos polytrope --central-energy-density 0.2 --axis-ratio 0.9"
    _, report, _ = command(f"{line} -o star.csv")
    assert command(f"{line} -o -") == (0, Path("star.csv").read_text(), report) and not Path("-").exists()


def test_no_convergence_has_its_own_status(command):
    status, out, err = command("star --eos polytrope --central-pressure 1000 --frequency 0")
    assert (status, out) == (1, "") and "did not converge" in err


def test_the_input_is_never_overwritten(command):
    Path("eos.d").write_text(LORENE)
    status, _, err = command("star --eos eos.d --mass 1.4 --frequency 0 -o eos.d --force")
    assert status == 2 and "never overwritten" in err and Path("eos.d").read_text() == LORENE


@pytest.mark.parametrize(
    ("line", "name", "value"),
    [
        ("--central-energy-density 0.13895 --kepler", "Omega_K", 0.25966),
        ("--maximum-mass", "M", 0.16373),
        ("--baryon-mass 0.15 --angular-momentum 0.01", "J", 0.01),
    ],
)
def test_the_other_ways_to_choose_a_star(command, line, name, value):
    status, out, _ = command(f"star --eos polytrope {line} --json")
    values = json.loads(out)
    assert status == 0 and values[name] == pytest.approx(value, rel=3e-5)
    assert values["surface"]["radius"][-1] == pytest.approx(values["R_circ"], rel=1e-8)
