import json
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import jaxbacklund as jb
from jaxbacklund.figures.sequence import sequence_drawing


@pytest.mark.slow
def test_a_range_gives_a_table_a_file_and_a_picture(command):
    status, out, err = command("sequence --eos SLy --mass 1.2:1.8:3 --frequency 300 -o stars.csv --plot stars.png")
    table = np.genfromtxt("stars.csv", delimiter=",", names=True)
    assert (status, err) == (0, "") and len(out.splitlines()) == 5 and "M_sun" in out
    assert_allclose([table["mass"], table["frequency"]], [[1.2, 1.5, 1.8], [300] * 3], rtol=1e-9)
    assert np.isnan(table["isco_radius"][0]) and table["isco_radius"][2] > table["radius"][2]
    assert Path("stars.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_the_figure_draws_mass_against_radius():
    stars = jb.sequence(jb.eos.named("SLy"), baryon_mass=1.6, frequency=[0, 300, 600])
    figure, axes = sequence_drawing(stars, "SLy", label="1.6"), Figure().add_subplot()
    figure.panels["mass-radius"](axes)
    assert figure.title == "Stars of SLy at baryon mass 1.6 M_sun"
    assert_allclose(axes.lines[0].get_data(), [stars.radius, stars.mass], rtol=1e-12)
    for panel in figure.panels.values():
        panel(axes := Figure().add_subplot())
        assert axes.get_legend().get_texts()[0].get_text().startswith("1.6")


@pytest.mark.slow
def test_spin_down_as_json(command):
    status, out, _ = command("sequence --eos polytrope --baryon-mass 0.15 --count 3 --json")
    columns = json.loads(out)["columns"]
    assert status == 0 and columns["frequency"][-1] == 0
    assert_allclose(columns["frequency"][0], columns["orbital_frequency"][0], rtol=1e-8)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("--mass 1.4 --frequency 0", "make one star"),
        ("--mass 1:2:1e12 --frequency 0", "from 1 to"),
        ("--mass 1:2:3", "give a spin"),
        ("--kepler --frequency 3", "not allowed with"),
        ("--plot stars.txt", "cannot draw"),
        pytest.param("--mass 3:4:2 --frequency 0", "ABOVE_MAXIMUM_MASS", marks=pytest.mark.slow),
    ],
)
def test_refusals_leave_no_output(command, line, message):
    status, out, err = command(f"sequence --eos SLy {line} -o stars.csv")
    assert (status, out) == (2, "") and message in err and not Path("stars.csv").exists()


@pytest.mark.slow
def test_every_kind_of_output_holds_the_same_columns(command):
    line = "sequence --eos SLy --baryon-mass 1.6 --frequency 0:600:3"
    status, out, err = command(f"{line} -o -")
    table = np.genfromtxt(out.splitlines(), delimiter=",", names=True)
    assert status == 0 and "ISCO radius" in err and not list(Path().iterdir())
    assert command(f"{line} -o stars.npz")[0] == 0
    with np.load("stars.npz") as arrays:
        assert tuple(arrays) == table.dtype.names
        assert_allclose([arrays[name] for name in arrays], [table[name] for name in arrays], rtol=0)
