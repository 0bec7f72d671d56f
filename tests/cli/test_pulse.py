import json
import warnings

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxbacklund as jb
from jaxbacklund.cli.arguments import build_parser
from jaxbacklund.figures import pulse as figure
from tests.io.test_saved import edited
from tests.light import atmospheres

STAR = "pulse --mass 1.4 --radius 12 --frequency 600"
VIEW = "--spot 50 20 0.35 0.25 -i 60"
SPOT, INCLINATION = jb.Spot(np.radians(50), np.radians(20), 0.35, 0.25), np.radians(60)
GRID = np.array([0.3, 1, 3]), np.arange(64) / 64


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (f"{STAR} -i 60", "required: --spot"),
        (f"{STAR} -i 60 --spot 50 20", "is not three or four numbers"),
        (f"{STAR} -i 60 --spot 200,20,0.3", "colatitude and the radius run from 0 to 180"),
        (f"{STAR} {VIEW} --spot 50 10 0", "--overlap cover"),
        (f"{STAR} -i 190 --spot 50,20,0.3", "not an angle from 0 to 180"),
        ("pulse -i 60 --spot 50 20 0.3 star.json", "SAVED before the spots"),
        (f"pulse --mass 1.4 {VIEW}", "Missing: --radius, --frequency"),
        (f"pulse star.json --mass 1.4 {VIEW}", "--mass does not go with a saved fit"),
        (f"pulse star.json {VIEW}", "star.json: No such file"),
        (f"pulse --mass 2.4 --radius 9 --frequency 600 {VIEW}", "is 2.54 M"),
        (f"{STAR} {VIEW} --phases 1e9", "at most 4096 values"),
        (f"{STAR} {VIEW} --energies 0:3:4", "energies must be positive"),
        (f"{STAR} {VIEW} --atmosphere none.txt", "none.txt: No such file"),
        (f"{STAR} -i 60 --spot 50 17 1,5", "decimal comma"),
        (f"{STAR} -i 60 --spot 50 17 ,5", "decimal comma"),
        (f"{STAR} -i 60 --spot 50,17,1,5", "decimal comma"),
        (f"{STAR} -i 60 --spot 50,5 17 0.35", "decimal comma"),
        (f"{STAR} {VIEW} --energies 1,5 3", "can be read in two ways"),
        (f"{STAR} {VIEW} --energies 0,5:3:4", "Write 0.5:3:4 for a decimal"),
        (f"{STAR} {VIEW} --energies ,", "not a finite number"),
        (f"{STAR} {VIEW} --plot pulse.xyz", "cannot draw a .xyz file"),
    ],
)
def test_bad_input_is_named(command, line, message):
    status, out, errors = command(line)
    assert status == 2 and not out and message in errors


def test_a_fit_without_a_unit_is_refused(command):
    assert command("fit --moments 1 0.3j --rho-e 5 --zeta-p 5 -o kerr.json")[0] == 0
    status, _, errors = command(f"pulse kerr.json {VIEW}")
    assert status == 2 and "kerr.json: A pulse needs a star in km" in errors


@pytest.mark.slow
def test_the_files_hold_the_librarys_pulses(command, tmp_path):
    models = jb.neutron_star(1.4, 12, 600), jb.oblate_schwarzschild(1.4, 12, 600)
    flux, oblate = (np.asarray(jb.pulse_profile(model, SPOT, INCLINATION, *GRID, 0.2)) for model in models)

    status, out, _ = command(f"{STAR} {VIEW} --distance 0.2 -o pulse.csv --plot pulse.png")
    assert status == 0 and f"{np.abs(oblate - flux)[1].max() / flux[1].max():.2%}" in out
    table = np.genfromtxt(tmp_path / "pulse.csv", delimiter=",", names=True).reshape(3, 64)
    assert_allclose([table["flux"], table["oblate_schwarzschild"]], [flux, oblate], rtol=1e-9)
    assert_allclose([table["energy"], table["phase"]], np.meshgrid(*GRID, indexing="ij"))
    assert (tmp_path / "pulse.png").stat().st_size
    assert "exists" in command(f"{STAR} {VIEW} -o pulse.csv")[2]

    jb.save(tmp_path / "star.json", models[0])
    status, out, _ = command(f"pulse star.json {VIEW} --distance 0.2 --energies 0.3,1 3 -o pulse.npz --json")
    with np.load(tmp_path / "pulse.npz") as arrays:
        assert_allclose([arrays["flux"], json.loads(out)["flux"]], [flux, flux], rtol=1e-9)


@pytest.mark.slow
def test_a_dark_spot_makes_a_ring(command):
    status, out, _ = command(f"{STAR} {VIEW} --spot 50 10 0 0.25 --overlap cover --json")
    hole = jb.Spot(SPOT.colatitude, np.radians(10), 0.35, 0.25)
    whole, inner = (jb.pulse_profile(jb.neutron_star(1.4, 12, 600), spot, INCLINATION, *GRID) for spot in (SPOT, hole))
    assert status == 0
    assert_allclose(json.loads(out)["flux"], whole - inner, atol=1e-4 * whole.max())


@pytest.mark.slow
def test_a_table_gives_the_pulse_of_its_closed_form(command, tmp_path):
    atmospheres.write(tmp_path / "nsx.out")
    status, out, _ = command(f"{STAR} {VIEW} --atmosphere nsx.out --json")
    model = jb.neutron_star(1.4, 12, 600)
    exact = jb.pulse_profile(model, SPOT, INCLINATION, *GRID, emission=lambda *x: atmospheres.intensity(*x, jnp))
    assert status == 0
    assert_allclose(json.loads(out)["flux"], exact, rtol=1e-4)
    status, _, errors = command(f"{STAR} --spot 50 20 2 -i 60 --atmosphere nsx.out")
    assert status == 2 and "table holds kT from 0.05437 to 0.5437 keV, but 2 is needed" in errors


@pytest.fixture
def pulses(monkeypatch):
    """Put a constant in the place of each pulse, after calling what the test has entered under the model's method."""
    effects = {}

    def constant(model, spots, inclination, energies, phases, *_, **__):
        return np.full((len(energies), len(phases)), effects.get(model.method, lambda: 1.0)())

    monkeypatch.setattr(figure, "pulse_profile", constant)
    return effects


@pytest.mark.slow
def test_a_fault_of_the_comparison_is_given_with_its_cause(command, pulses, tmp_path):
    def fail():
        raise jb.InputError("The table ends at\nthis gravity.")

    pulses["oblate-schwarzschild"] = fail
    status, out, errors = command(f"{STAR} {VIEW} --plot pulse.png --json")
    assert (
        errors == "jaxbacklund: warning: The oblate Schwarzschild pulse is left out. The table ends at this gravity.\n"
    )
    assert status == 0 and "oblate_schwarzschild" not in json.loads(out) and (tmp_path / "pulse.png").exists()


def test_warnings_are_single_lines_that_name_their_pulse(command, pulses):
    def rough():
        warnings.warn("The pulse is 3% off.", stacklevel=1)
        return 1.0

    pulses |= {"relations": rough, "oblate-schwarzschild": rough}
    assert command(f"{STAR} {VIEW}")[::2] == (
        0,
        "jaxbacklund: warning: The pulse is 3% off.\n"
        "jaxbacklund: warning: In the oblate Schwarzschild pulse: The pulse is 3% off.\n",
    )


def test_an_invalid_fit_is_named_even_if_its_pulse_fails(command, tmp_path):
    edited(tmp_path, lambda content: content.update(valid=False, status="outside_star"))
    status, _, errors = command(f"pulse fit.json {VIEW} --resolution 99")
    assert status == 2 and errors.count("not valid") == 1 and "error: resolution" in errors


def test_a_pulse_without_light_is_announced(command, pulses):
    pulses["relations"] = lambda: 0.0
    assert "The flux is 0 throughout" in command(f"{STAR} {VIEW}")[2]


def test_the_fluxes_go_to_standard_output_and_the_summary_makes_room(command, pulses, tmp_path):
    status, out, errors = command(f"{STAR} {VIEW} --phases 2 --energies 1,5 -o -")
    assert status == 0 and [row.split(",")[0] for row in out.split()] == ["energy", "1.0", "1.0", "5.0", "5.0"]
    assert "--energies 1,5 is read as 1 and 5" in errors and "A star of 1.4 M_sun" in errors
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("words", ["50 20 1 0.5", "50,20,1,0.5", "50, 20, 1, 0.5", "50,20 1,0.5", "50 20 1 1000.5"])
def test_commas_may_separate_a_spot_s_numbers(words):
    args = build_parser().parse_args(["pulse", "-i", "60", "--spot", *words.split()])
    assert_allclose(args.spot, [(np.radians(50), np.radians(20), 1, 0.5)])
