import os
import subprocess
import sys

import pytest

import jaxbacklund as jb
from jaxbacklund.cli import fit, stars
from jaxbacklund.cli.arguments import build_parser
from tests.io.test_saved import VERSION_1


def environment(**changes):
    return {name: value for name, value in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"} | changes


@pytest.mark.parametrize("name", ["fit", "eval", "export", "star", "sequence", "image", "pulse", "bench"])
def test_every_command_has_help(command, name):
    status, out, _ = command(f"{name} --help")
    assert status == 0 and f"usage: jaxbacklund {name}" in out


def test_help_does_not_import_jax():
    code = "import sys; from jaxbacklund.cli.main import main; main(['fit', '--help']); sys.exit('jax' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True).returncode == 0


def test_only_a_figure_imports_matplotlib():
    code = "import sys; from jaxbacklund.cli import bench, fit, light, metric; sys.exit('matplotlib' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True).returncode == 0


def test_a_word_with_a_minus_and_a_digit_is_a_value(command):
    parse = build_parser().parse_args
    args = parse(["eval", "-1.json", "--zeta", "-50:50:400", "--x=-1e-3", "--y", "-.5", "-o", "-"])
    assert (args.saved, args.output) == ("-1.json", "-")
    assert (args.zeta, args.x.start, args.y.start) == ((-50, 50, 400, False), -1e-3, -0.5)
    assert parse(["fit", "--moments", "1", "-0.3j", "-1e-2", "-f"]).moments == ["1", "-0.3j", "-1e-2"]
    assert "--zeta: '-5:5' is not VALUE" in command("eval fit.json --zeta -5:5")[2]
    assert "--tol: -1e-3 is not positive" in command("fit --tol -1e-3")[2]


@pytest.mark.parametrize("name", ["fit", "star", "sequence"])
@pytest.mark.parametrize(("cause", "status"), [("NOT_CONVERGED", 1), ("MASS_SHEDDING", 2)])
def test_only_a_star_that_does_not_exist_is_bad_input(command, monkeypatch, name, cause, status):
    def fail(*arguments, **options):
        raise jb.NoStarError("No star.", jb.StarStatus[cause])

    monkeypatch.setattr(stars, "solve_star", fail)
    monkeypatch.setattr(stars, "sequence", fail)
    assert command(f"{name} --eos polytrope --mass 0.1 --frequency 0") == (status, "", "jaxbacklund: error: No star.\n")


def test_version_and_no_arguments(command):
    assert command("--version")[1].startswith("jaxbacklund 0.")
    status, out, err = command("")
    assert (status, out) == (2, "") and "usage" in err


def test_ctrl_c_leaves_no_traceback(command, monkeypatch):
    def interrupted(args):
        raise KeyboardInterrupt

    monkeypatch.setattr(fit, "run_fit", interrupted)
    assert command("fit --example strange") == (130, "", "jaxbacklund: interrupted\n")


def test_a_closed_pipe_is_quiet_and_compiled_code_is_kept(tmp_path):
    line = [sys.executable, "-m", "jaxbacklund", "eval", VERSION_1, "--rho", "5:9:100", "--zeta", "0:9:100"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(line, env=environment(XDG_CACHE_HOME=str(tmp_path)), **pipes) as process:
        assert process.stdout.readline().startswith(b"rho,zeta,")
        process.stdout.close()
        assert (process.stderr.read(), process.wait()) == (b"", 141)
    assert list((tmp_path / "jaxbacklund").iterdir())


@pytest.mark.slow
@pytest.mark.parametrize("variable", ["XDG_CACHE_HOME", "JAX_COMPILATION_CACHE_DIR"])
def test_an_unusable_cache_does_not_matter(tmp_path, variable):
    (tmp_path / "file").touch()
    line = [sys.executable, "-m", "jaxbacklund", "eval", VERSION_1, "--points", "-"]
    env = environment(**{variable: str(tmp_path / "file" / "cache")})
    done = subprocess.run(line, env=env, input=b"5 1\n", capture_output=True)
    assert (done.returncode, done.stderr, done.stdout.count(b"\n")) == (0, b"", 2)


COMMANDS = {
    "fit": "--example polytrope",
    "star": "--eos SLy --mass 1.4 --frequency 0",
    "sequence": "--eos SLy",
    "eval": "fit.json --rho 9 --zeta 0",
    "export": "fit.json",
    "pulse": "fit.json --spot 50 17 0.3 -i 60",
    "image": "--kerr 0",
    "bench": "",
}
TAKING_TEXT = {"eos", "columns", "crust", "moments", "unit", "example", "method", "free", "norm", "fields", "format"}
TAKING_TEXT |= {"prefix", "output", "plot", "data", "atmosphere"}


def options_of(name):
    (commands,) = (action.choices for action in build_parser()._actions if action.choices)
    assert set(commands) == set(COMMANDS)
    return [action for action in commands[name]._actions if action.option_strings and action.nargs != 0]


@pytest.mark.parametrize("name", COMMANDS)
def test_no_number_may_be_absurd_or_have_a_decimal_comma(command, name):
    for option in options_of(name):
        if option.dest in TAKING_TEXT or (name, option.dest) == ("eval", "points"):
            continue
        others = {"pieces": "3 3 3", "spot": "17 0.3", "energies": "3"}.get(option.dest, "")
        for word in ("1,5", "nan", "inf", *(() if option.dest == "tol" else ("1e300", "1e-300"))):
            status, out, err = command(f"{name} {option.option_strings[-1]} {word} {others}")
            assert (status, out) == (2, "") and f"{option.option_strings[-1]}: " in err.splitlines()[0], err


@pytest.mark.parametrize("name", COMMANDS)
def test_no_output_has_a_name_that_promises_another_format(command, tmp_path, name):
    options = {option.dest: option.option_strings[-1] for option in options_of(name)}
    for option in options.keys() & {"output", "plot", "data"}:
        for path in ("x.h5", "x.fits.gz", "x.npz.gz", "x.png.xz", "x.zip"):
            status, out, err = command(f"{name} {COMMANDS[name]} {options[option]} {path}")
            assert (status, out) == (2, "") and f"error: {path}: " in err
    if "plot" in options:
        assert "not written to standard output" in command(f"{name} {COMMANDS[name]} --plot -")[2]
    if name in ("fit", "star", "sequence", "pulse"):
        assert "both write to standard output" in command(f"{name} {COMMANDS[name]} -o - --json")[2]
    assert not list(tmp_path.iterdir())


def test_an_option_that_is_given_twice_is_announced(command, monkeypatch):
    monkeypatch.setattr(fit, "run_fit", lambda args: args.order)
    warning = "jaxbacklund: warning: --order is given more than once, and only the last counts.\n"
    assert command("fit -n 2 -n 3 --order 4") == (4, "", warning)
