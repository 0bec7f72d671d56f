import bz2
import gzip
import json
import lzma
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure

from jaxbacklund.fitting.fit import fit
from jaxbacklund.io.report import report
from jaxbacklund.io.saved import load
from jaxbacklund.io.stars import example_star
from jaxbacklund.models.neutron_star import neutron_star
from jaxbacklund.units import MODERN
from tests.io import rns_text as kerr
from tests.io.test_saved import bits

PNG = b"\x89PNG"


def test_json_plot_and_saved_fit(command):
    status, out, err = command("fit --example polytrope --method moments -n 2 --json --plot fit.png -o fit.json")
    values = json.loads(out, parse_constant=pytest.fail)
    assert (status, err, values["order"], values["method"], values["valid"]) == (0, "", 2, "moments", True)
    for name in ("M", "J", "Omega", "R_circ", "Z_p", "Z_f", "Z_b"):
        assert values[name] == pytest.approx(values["star"][name], rel=0.01, abs=2e-3)
    for sense, orbit in (("prograde", (0.792131, 0.556814)), ("retrograde", (1.16819, -0.325192))):
        assert (values[f"isco_{sense}"]["R_circ"], values[f"isco_{sense}"]["Omega"]) == pytest.approx(orbit, rel=5e-3)
    assert Path("fit.png").read_bytes().startswith(PNG)
    assert bits(load("fit.json")) == bits(fit(example_star("polytrope"), 2, "moments"))


def test_a_saved_fit_goes_to_standard_output_or_is_compressed_as_its_name_says(command):
    line = "fit --example polytrope --method moments -n 2 -o"
    report = command(f"{line} fit.json")[1]
    text = Path("fit.json").read_text()
    assert command(f"{line} -") == command(f"{line} /dev/stdout") == (0, text, report) and not Path("-").exists()
    for suffix, module in {"gz": gzip, "bz2": bz2, "xz": lzma}.items():
        assert command(f"{line} fit.json.{suffix}")[0] == 0
        assert module.decompress(Path(f"fit.json.{suffix}").read_bytes()).decode() == text


def test_only_the_command_s_own_picture_is_replaced_unasked(command):
    line = "fit --example polytrope --method moments -n 2 --plot fit.png"
    assert [command(line)[0], command(line)[0]] == [0, 0]
    Figure().savefig("fit.png")
    mine = Path("fit.png").read_bytes()
    assert command(line)[0] == 2 and Path("fit.png").read_bytes() == mine
    assert command(f"{line} --force")[0] == 0 and Path("fit.png").read_bytes() != mine


def test_the_report_is_in_solar_masses_km_and_hz(command):
    status, out, _ = command("fit --example polytrope --method moments -n 2 --unit km")
    rows = {line.split()[0]: line.split()[1:] for line in out.splitlines() if line}
    assert status == 0 and "order 2, method moments, valid" in out
    assert rows["M"][0] == "M_sun" and float(rows["M"][2]) == pytest.approx(0.16056114 / 1.476625, rel=1e-6)
    assert "J/M^2 = 0.368" in out and "-m_2/M^3 = 0.25" in out
    assert rows["Omega/2pi"][0] == "Hz"
    assert float(rows["Omega/2pi"][2]) == pytest.approx(0.40043857 * 299792.458 / (2 * np.pi), rel=1e-6)


def test_an_invalid_fit_is_reported_with_status_1(command):
    line = "fit --example polytrope --method moments -n 2 --rho-e 0.02 --zeta-p 0.05"
    status, out, _ = command(f"{line} --plot fit.png")
    assert status == 1 and "INVALID" in out and "Outside the star" in out and Path("fit.png").exists()
    status, out, err = command(f"{line} --json")
    assert status == 1 and json.loads(out, parse_constant=pytest.fail)["valid"] is False and "not valid" in err


@pytest.mark.slow
def test_schwarzschild_from_moments_on_the_command_line(command):
    status, out, _ = command("fit --moments 1 0 -0e0 -0j -n 2 --json --plot fit.png")
    values = json.loads(out)
    assert (status, values["M"], values["Omega"]) == (0, 1, None)
    assert values["isco_prograde"]["R_circ"] == pytest.approx(6, rel=1e-9)
    values = json.loads(command(f"fit --moments 1,0,0,0 -n 2 --rho-e {48**0.5} --zeta-p 7 --json")[1])
    assert (values["R_circ"], values["Omega"], values["isco_prograde"]) == (pytest.approx(8), 0, None)


def test_a_fit_of_rns_output_keeps_rns_s_solar_mass(command):
    Path("rns.txt").write_text(kerr.rns_text(tabulated=True))
    status, printed, _ = command("fit rns.txt --method moments -n 1 -o fit.json")
    result, solar_mass = load("fit.json"), 1.987e33 * 6.6732e-8 / 2.9979e10**2 / 1e5
    assert status == 0 and float(result.mass) == pytest.approx(kerr.M / solar_mass, rel=1e-5)
    for text in (printed, report(result).text):
        assert f"{float(result.mass):.7g}" in text and "RNS's solar mass" in text
    assert f"{float(result.spacetime.M) / MODERN.solar_mass:.7g}" in report(result, constants=MODERN).text
    assert f"One solar mass is {solar_mass:.10g} km" in command("export fit.json")[1]


@pytest.mark.slow
def test_the_default_fit_of_rns_output(command, shared):
    for name in ("eosAU_fast", "eosFPS_slow", "eosL_near_kepler", "eosC_static"):
        status, out, _ = command("fit --json --plot fit.png --force", shared / "rns" / f"{name}.txt.gz")
        values = json.loads(out)
        assert (status, values["valid"], values["unit"]) == (0, True, "km")
        assert values["R_circ"] == pytest.approx(values["star"]["R_circ"], rel=1e-3)
        assert values["Omega"] == pytest.approx(values["star"]["Omega"], rel=5e-3, abs=0)
    status, out, _ = command("fit --tol 1e-3 --free M,J --method axis-fixed", shared / "rns" / "eosAU_fast.txt.gz")
    assert (status, out) == (2, "")


@pytest.mark.slow
def test_one_command_from_matter_to_metric(command):
    status, out, err = command("fit --eos SLy --mass 1.4 --frequency 716 -n 3 --json --plot fit.png -o fit.json")
    values, saved = json.loads(out), load("fit.json")
    assert (status, err, values["valid"], values["unit"]) == (0, "", True, "km")
    assert (float(saved.mass), float(saved.frequency)) == pytest.approx((1.4, 716), rel=1e-3)
    assert values["R_circ"] == pytest.approx(values["star"]["R_circ"], rel=1e-5)
    assert 0 < values["errors"]["solver"] < 1e-4 and Path("fit.png").read_bytes().startswith(PNG)
    status, out, err = command("fit --eos SLy --mass 1.4 --frequency 2000 -o none.json")
    assert (status, out) == (2, "") and "sheds mass" in err and not Path("none.json").exists()


@pytest.mark.slow
def test_the_solver_s_warnings_stay_with_the_fit(command):
    status, out, err = command("fit --eos polytrope --central-energy-density 1 --axis-ratio 0.834 -n 3 -o fit.json")
    assert status == 0 and all("unstable" in text for text in (out, err, load("fit.json").explain()))


@pytest.mark.slow
def test_a_star_from_mass_radius_and_frequency(command):
    line = "fit --mass 1.4 --radius 12 --frequency 400"
    status, out, err = command(f"{line} --plot fit.png -o fit.json")
    assert (status, err) == (0, "") and out.startswith("Model of a neutron star of 1.4 M_sun, 12 km and 400 Hz")
    assert bits(load("fit.json")) == bits(neutron_star(1.4, 12.0, 400.0))
    assert Path("fit.png").read_bytes().startswith(PNG)
    shifts = ("", "--J-shift 0.1 --quadrupole-shift -0.2")
    plain, shifted = (json.loads(command(f"{line} {shift} --json")[1]) for shift in shifts)
    assert (shifted["R_circ"], shifted["singularities"]) == (pytest.approx(12), None)
    assert (shifted["J"] / plain["J"], shifted["moments"][2][0] / plain["moments"][2][0]) == pytest.approx((1.1, 0.8))
    static = json.loads(command("fit --mass 1.4 --radius 12 --frequency 0 --json --plot fit.png")[1])
    assert static["isco_prograde"]["R_circ"] == pytest.approx(6 * static["M"])


@pytest.mark.slow
def test_a_missed_tolerance_has_status_1(command):
    status, out, _ = command("fit --example polytrope --method moments --tol 1e-12")
    assert status == 1 and "TOLERANCE NOT MET" in out


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("", "Give one star"),
        ("mine --example strange", "Give one star"),
        ("absent.csv", "absent.csv: No such file"),
        ("mine", "mine: Neither a star table"),
        ("--example pulsar", "invalid choice"),
        ("--example strange --order 0", "not positive"),
        ("--example strange --order 99", "from 1 to"),
        ("--example strange --free Q", "not M, J or M,J"),
        ("--example strange --method axis --norm rms", "belongs to the method 'exterior'"),
        ("--example strange -o mine", "mine exists. Pass --force"),
        ("mine -o ./mine --force", "is the input"),
        ("--example strange -o new.png --plot new.png", "two outputs"),
        ("--example strange -o absent/fit.json", "does not exist"),
        ("--example strange -o .", "is a folder"),
        ("--example strange --plot fit.doc", "cannot draw a .doc"),
        ("--example strange --eos SLy", "Give one star"),
        ("--example strange --frequency 0", "--frequency does not go with --example"),
        ("mine --gamma 2", "--gamma does not go with a FILE"),
        ("--eos SLy --mass 1.4", "--frequency"),
        ("--eos SLy --mass 1.4 --frequency 716 --rho-e 9", "--rho-e does not go with --eos"),
        ("--eos SLx --mass 1.4 --frequency 716", "no such name"),
        ("--eos mine --mass 1.4 --frequency 716 -o mine --force", "is the input"),
        ("--mass 1.4 --frequency 400", "Give one star"),
        ("--mass 1.4 --radius 12", "--radius needs"),
        ("--mass 1.4 --radius 12 --frequency 400 -n 4", "--order does not go with --radius"),
        ("--mass 1.4 --radius 12 --frequency 1500 -o new.json", "too high"),
        ("--eos SLy --mass 1.4 --frequency 400 --J-shift 0", "--J-shift does not go with --eos"),
        ("--moments 1 0.5", "must be imaginary"),
        ("--moments 1e300 0", "m_0 is out of range"),
        ("--moments 1e-300 0", "m_0 is out of range"),
        ("--moments 1 1e300j", "m_1 is out of range"),
        ("--moments -1 0.5j", "must be positive"),
    ],
)
def test_a_fault_is_named_and_nothing_is_written(command, tmp_path, line, message):
    Path("mine").write_text("my notes")
    status, out, err = command(f"fit {line}")
    assert (status, out) == (2, "") and message in err
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("mine", "my notes")]
