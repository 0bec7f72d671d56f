"""The flags and the help of every subcommand. Nothing here imports JAX, so that --help is quick."""

import argparse
import math
import re
import sys
import warnings
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, NoReturn

from jaxbacklund import __version__
from jaxbacklund.cli import BAD_INPUT, STDOUT
from jaxbacklund.examples import NAMES
from jaxbacklund.fitting import METHODS

# The options that each kind of matter takes.
FORMULAS = {
    "homogeneous": ("constant",),
    "polytrope": ("gamma", "constant"),
    "strange": ("constant",),
    "piecewise": ("pieces",),
}

# Each option's placeholder and help.
SIZES = {
    "central_pressure": ("P", None),
    "central_energy_density": ("E", None),
    "mass": ("M", "the gravitational mass"),
    "baryon_mass": ("M0", "the rest mass"),
}
SPINS = {
    "axis_ratio": ("Q", "polar over equatorial coordinate radius"),
    "frequency": ("F", "Omega/2pi; 0 is static, negative reverses"),
    "angular_momentum": ("J", "in G M_sun^2/c if the matter has units"),
}

SHIFTS = {"J_shift": "J", "quadrupole_shift": "the quadrupole"}

_FIELDS = {
    "metric": "g_tt, g_tphi, g_phiphi, g_rhorho (the default); at r and theta also g_rr, g_thetatheta",
    "potentials": "e2U, a, e2k",
    "ernst": "e2U, b",
    "ergoregion": "whether g_tt > 0",
    "coordinates": "the points as rho and zeta, and as r and theta",
    "tensor": "the 4 x 4 metric, in the coordinates of the points",
    "inverse": "its inverse",
    "christoffel": "its Christoffel symbols",
    "curvature": "the Kretschmann and Pontryagin scalars and the speciality index",
    "adm": "lapse, shift, spatial metric and extrinsic curvature, always Cartesian",
}

_PIXELS = range(16, 2049)
# No star needs a number beyond this or its inverse, in any unit, and the sixth power of one within is still finite.
_LIMIT = 1e50

# Marks a word as a value. No shell can pass this character.
_VALUE = "\0"

_EPILOG = """\
Start with:  jaxbacklund fit --example polytrope --plot fit.png
Each command has its own --help. In place of a file, - is standard input or output.

Exit status: 0 success; 1 a result that is invalid or misses its tolerance;
2 unusable arguments or files; 130 interrupted; 141 output pipe closed."""


class _SetOption(argparse.Action):
    """Keep an option's value. A later one replaces it, as scripts expect, but not in silence."""

    def __call__(self, parser: argparse.ArgumentParser, args: argparse.Namespace, value: Any, *_: Any) -> None:
        seen = vars(args).setdefault("seen", set())
        if self.dest in seen:
            warnings.warn(f"{flag(self.dest)} is given more than once, and only the last counts.", stacklevel=1)
        seen.add(self.dest)
        setattr(args, self.dest, value)


class _Parser(argparse.ArgumentParser):
    """A parser with short errors, which takes -1e-3, -0.1j and -5:5:11 for values rather than options."""

    def __init__(self, **options: Any) -> None:
        super().__init__(allow_abbrev=False, formatter_class=argparse.RawDescriptionHelpFormatter, **options)
        self.register("action", None, _SetOption)

    def parse_args(self, args: Iterable[str] | None = None, namespace: Any = None) -> Any:
        # argparse takes a word for an option by its first character, so a mark goes before the minus sign for a while.
        words = sys.argv[1:] if args is None else args
        found = super().parse_args([re.sub(r"^(?=-\.?\d)", _VALUE, word) for word in words], namespace)
        vars(found).update({name: _unmarked(value) for name, value in vars(found).items()})
        return found

    def error(self, message: str) -> NoReturn:
        message = message.replace(_VALUE, "").replace(repr(_VALUE).strip("'"), "")
        self.exit(BAD_INPUT, f"jaxbacklund: error: {message}\nTry `{self.prog} --help`.\n")


def _unmarked(value: Any) -> Any:
    if isinstance(value, list):
        return [_unmarked(item) for item in value]
    return value.removeprefix(_VALUE) if isinstance(value, str) else value


def build_parser() -> argparse.ArgumentParser:
    """Return the parser. Each subcommand sets `run` to the module and the function that do its work."""
    description = "Exact vacuum metrics for the exterior of rotating neutron stars."
    parser = _Parser(prog="jaxbacklund", description=description, epilog=_EPILOG)
    parser.add_argument(
        "--version", action="version", version=f"jaxbacklund {__version__}", help="show the version and exit"
    )
    subparsers = parser.add_subparsers(title="commands", metavar="COMMAND")
    for add in (_add_fit, _add_eval, _add_export, _add_star, _add_sequence, _add_image, _add_pulse, _add_bench):
        add(subparsers)
    return parser


def flag(name: str) -> str:
    """Return an option as it is typed."""
    return "a FILE" if name == "file" else "--" + name.replace("_", "-")


def given_options(args: argparse.Namespace, names: Iterable[str]) -> dict[str, Any]:
    """Return those of these options that were given. A value of 0 counts."""
    values = {name: getattr(args, name) for name in names}
    return {name: value for name, value in values.items() if value is not None and value is not False}


def _input(word: str) -> str:
    return "/dev/stdin" if word == "-" else word


def _output(word: str) -> str:
    return STDOUT if word in ("/dev/stdout", "/dev/fd/1") else word


def _finite_float(word: str, limit: float = _LIMIT) -> float:
    """Read an option that is a real number."""
    try:
        value = float(word.removeprefix(_VALUE).lower().replace("d", "e"))
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        advice = " with a decimal point" * ("," in word)
        raise argparse.ArgumentTypeError(f"{word!r} is not a finite number{advice}")
    if value and not 1 / limit <= abs(value) <= limit:
        raise argparse.ArgumentTypeError(f"{word} is out of range: its size must lie from {1 / limit:g} to {limit:g}")
    return value


def _positive_float(word: str, limit: float = _LIMIT) -> float:
    """Read an option that is a number above zero."""
    if _finite_float(word, limit) <= 0:
        raise argparse.ArgumentTypeError(f"{word} is not positive")
    return _finite_float(word, limit)


def _tolerance(word: str) -> float:
    return _positive_float(word, limit=math.inf)


def _positive_int(word: str) -> int:
    """Read an option that is a count."""
    if not _positive_float(word).is_integer():
        raise argparse.ArgumentTypeError(f"{word} is not a whole number")
    return int(_positive_float(word))


class Range(NamedTuple):
    """`size` values from `start` to `stop`, both included, evenly spaced or evenly in the logarithm."""

    start: float
    stop: float
    size: int
    log: bool = False

    def values(self) -> Any:
        """Return them as an array."""
        import numpy as np

        return np.geomspace(*self[:3]) if self.log else np.linspace(*self[:3])


def _value_range(word: str, limit: float = _LIMIT) -> Range:
    """Read an option that is one value, START:STOP:COUNT or START:STOP:COUNT:log."""
    parts = word.lower().split(":")
    if len(parts) == 1:
        return Range(_finite_float(word, limit), _finite_float(word, limit), 1)
    if len(parts) < 3 or parts[3:] not in ([], ["log"]):
        raise argparse.ArgumentTypeError(f"{word!r} is not VALUE, START:STOP:COUNT or START:STOP:COUNT:log")
    start, stop = (_finite_float(part, limit) for part in parts[:2])
    axis = Range(start, stop, _positive_int(parts[2]), len(parts) == 4)
    if axis.log and not (min(axis.start, axis.stop) > 0 or max(axis.start, axis.stop) < 0):
        raise argparse.ArgumentTypeError(f"the logarithmic range {word!r} cannot reach or cross 0")
    if axis.size == 1 and axis.start != axis.stop:
        raise argparse.ArgumentTypeError(f"{word!r} has one point and two ends; the last number is a count, not a step")
    return axis


def _coordinates(word: str) -> Range:
    """Read a range of coordinates, which need only have a finite square."""
    return _value_range(word, limit=1e150)


def _freed(word: str) -> tuple[str, ...]:
    names = set(word.upper().replace(",", ""))
    if not names or not names <= {"M", "J"}:
        raise argparse.ArgumentTypeError(f"{word!r} is not M, J or M,J")
    return tuple(name for name in "MJ" if name in names)


def _fields(word: str) -> tuple[str, ...]:
    names = tuple(dict.fromkeys(word.lower().replace(",", " ").split()))
    if not names or not set(names) <= set(_FIELDS):
        raise argparse.ArgumentTypeError(f"{word!r} is not a list of {', '.join(_FIELDS)}")
    return names


def _degrees(word: str) -> float:
    if not 0 <= _finite_float(word) <= 180:
        raise argparse.ArgumentTypeError(f"{word} is not an angle from 0 to 180 degrees")
    return _finite_float(word)


def _pixels(word: str) -> int:
    if _positive_int(word) not in _PIXELS:
        raise argparse.ArgumentTypeError(f"{word} is not from {_PIXELS[0]} to {_PIXELS[-1]}")
    return _positive_int(word)


def _has_decimal_comma(word: str) -> bool:
    """Tell whether a word with a comma before a digit is also one value or range, if that stands for a point."""
    try:
        _value_range(word.rstrip(",").replace(",", "."))
    except argparse.ArgumentTypeError:
        return False
    return bool(re.search(r",\d", word))


class _SetEnergies(_SetOption):
    """Read values and ranges, separated by spaces or commas."""

    def __call__(self, parser: argparse.ArgumentParser, args: argparse.Namespace, words: Any, *_: Any) -> None:
        words = " ".join(_unmarked(words)).split()
        for word in filter(_has_decimal_comma, words):
            advice = f"Write {word.replace(',', '.')} for a decimal, or separate the values by spaces"
            if len(words) > 1:
                raise argparse.ArgumentError(self, f"{word!r} can be read in two ways. {advice}")
            warnings.warn(f"--energies {word} is read as {word.replace(',', ' and ')}. {advice}.", stacklevel=1)
        try:
            ranges = [_value_range(part) for part in " ".join(words).replace(",", " ").split() or [""]]
        except argparse.ArgumentTypeError as error:
            raise argparse.ArgumentError(self, str(error)) from None
        super().__call__(parser, args, ranges)


class _AddSpot(argparse.Action):
    """Read the numbers of one --spot, and keep the angles in radians."""

    def __call__(self, parser: argparse.ArgumentParser, args: argparse.Namespace, words: Any, *_: Any) -> None:
        form = "give COLATITUDE RADIUS KT [PHASE], in degrees, keV and cycles"
        words = " ".join(words).split()
        # In 50,17,1,5 the last comma shows itself by a phase of whole cycles, which nobody means.
        whole_phase = re.fullmatch(r"([^ ,]+[ ,]+){2}\d+,0*[1-9]\d*", " ".join(words))
        if whole_phase or (len(words) > 2 and any(map(_has_decimal_comma, words))):
            raise argparse.ArgumentError(self, f"{' '.join(words)!r} seems to have a decimal comma; write a point")
        try:
            numbers = [_finite_float(word) for word in " ".join(words).replace(",", " ").split()]
        except argparse.ArgumentTypeError as error:
            raise argparse.ArgumentError(self, f"{error}; {form}, and SAVED before the spots") from None
        if len(numbers) not in (3, 4):
            raise argparse.ArgumentError(self, f"{' '.join(words)!r} is not three or four numbers; {form}")
        colatitude, radius, kT, *phase = numbers
        if not (0 <= colatitude <= 180 and 0 <= radius <= 180 and kT >= 0):
            rule = "the colatitude and the radius run from 0 to 180 degrees, and kT is not negative"
            raise argparse.ArgumentError(self, f"{' '.join(words)!r} is no spot: {rule}")
        phase = [math.fmod(cycles, 1) for cycles in phase]
        args.spot = [*(args.spot or []), (math.radians(colatitude), math.radians(radius), kT, *phase)]


def add_eos_options(parser: argparse.ArgumentParser, required: bool = True) -> None:
    """Add --eos and the options that go with it, as a group of their own."""
    group = parser.add_argument_group("the matter")
    kinds = f"a standard name (SLy, APR4, H4, MPA1, ...), a table file, or one of {', '.join(FORMULAS)}"
    group.add_argument("--eos", required=required, help=kinds)
    group.add_argument(
        "--columns",
        nargs="+",
        metavar="NAME",
        help="a table's columns, as in 'n[fm^-3] _ e[MeV/fm^3] p[MeV/fm^3]'; rho is the rest-mass density, _ skips",
    )
    group.add_argument(
        "--crust", nargs="?", const="SLy", metavar="TABLE", help="join the SLy crust, or another table's, to a table"
    )
    group.add_argument("--rns-constants", action="store_true", help="convert a table with RNS's c, G and solar mass")
    group.add_argument("--gamma", type=_positive_float, help="the polytrope's exponent (default 2)")
    group.add_argument("--constant", type=_positive_float, metavar="X", help="the density, K or B (default 1)")
    pieces = ("LOG_P1", "G1", "G2", "G3")
    group.add_argument(
        "--pieces", type=_positive_float, nargs=4, metavar=pieces, help="for piecewise, after Read et al."
    )


def _add_sizes_and_spins(parser: argparse.ArgumentParser, number: Callable[[str], Any]) -> Any:
    """Add the sizes, the spins and the resolution, whose values `number` reads. Return the group of the sizes."""
    sizes = parser.add_argument_group("the star's size (one of)").add_mutually_exclusive_group()
    spins = parser.add_argument_group("the star's spin (one of)").add_mutually_exclusive_group()
    for group, options in ((sizes, SIZES), (spins, SPINS)):
        for name, (placeholder, meaning) in options.items():
            group.add_argument(flag(name), type=number, metavar=placeholder, help=meaning)
    spins.add_argument("--kepler", action="store_true", help="the mass-shedding limit")
    parser.add_argument(
        "--resolution", type=_positive_float, metavar="X", help="0.5 to 4 times the solver's grid points"
    )
    return sizes


def _add_star_options(parser: argparse.ArgumentParser) -> None:
    """Add the options for one star. None is required here: `solve_from_options` names what is missing."""
    sizes = _add_sizes_and_spins(parser, _finite_float)
    sizes.add_argument("--maximum-mass", action="store_true", help="the heaviest star of the spin; static without one")
    parser.add_argument("--retrograde", action="store_true", help="reverse the spin of --axis-ratio or --kepler")


def _add_shifts(group: Any) -> None:
    for name, quantity in SHIFTS.items():
        group.add_argument(flag(name), type=_finite_float, metavar="X", help=f"multiply {quantity} by 1 + X")


def _add_force(group: Any) -> None:
    group.add_argument("-f", "--force", action="store_true", help="replace output files that exist")


_FIT_USAGE = """\
jaxbacklund fit FILE | --example NAME | --moments m ... [options]
       jaxbacklund fit --eos EOS --mass M --frequency F [options]
       jaxbacklund fit --mass M --radius R --frequency F [options]"""


_FIT_DESCRIPTION = """\
Fit an exact vacuum metric to the exterior of a rotating star. Report its surface,
redshifts and innermost stable orbits, and whether to trust it.

Masses are in solar masses, radii in km and frequencies in Hz, but G = c = 1 for
--moments and for --eos homogeneous, polytrope and strange."""


_FIT_EPILOG = """\
methods:
  exterior       minimise the largest error of the metric around the star
  least-squares  fit all the axis data; for noisy stars and those known only there
  nodes          interpolate at axis points that are moved to lower the error
  axis-fixed     interpolate at greedy axis points, at the star's M and J
  axis           interpolate at greedy axis points
  moments        match the multipole moments m_0 .. m_{2n-1}

examples:
  jaxbacklund fit --eos SLy --mass 1.4 --frequency 716 --plot fit.png
  jaxbacklund fit --mass 1.4 --radius 12 --frequency 400 -o star.json
  jaxbacklund fit --example polytrope --plot fit.png
  jaxbacklund fit rns_output.txt.gz --tol 1e-3 -o fit.json
  jaxbacklund fit --moments 1 0.3j -0.4 -0.2j --rho-e 5 --zeta-p 4.5

The exit status is 1 if the fit is invalid or misses --tol; it is still reported."""


def _add_fit(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "fit", help="fit a metric to a star", usage=_FIT_USAGE, description=_FIT_DESCRIPTION, epilog=_FIT_EPILOG
    )
    parser.set_defaults(run="fit:run_fit")

    star = parser.add_argument_group("the star (one of FILE, --example, --moments, --eos and --radius)")
    star.add_argument(
        "file", type=_input, nargs="?", metavar="FILE", help="a star table or RNS 1.1c output, plain or gzipped"
    )
    star.add_argument("--example", type=str.lower, choices=NAMES, help="one of the paper's stars")
    star.add_argument("--moments", nargs="+", metavar="m", help="M, iJ, m_2, ... in G = c = 1; odd ones as in 0.3j")
    star.add_argument("--rho-e", type=_positive_float, metavar="RHO", help="Weyl coordinate of the equator")
    star.add_argument("--zeta-p", type=_positive_float, metavar="ZETA", help="Weyl coordinate of the pole")
    star.add_argument("--unit", choices=["km"], help="declare the star's lengths to be km")
    add_eos_options(parser, required=False)
    _add_star_options(parser)

    typical = parser.add_argument_group("a typical neutron star, without an equation of state")
    typical.add_argument(
        "--radius", type=_positive_float, metavar="R", help="of the equator; with --mass and --frequency"
    )
    _add_shifts(typical)

    how = parser.add_argument_group("the fit")
    how.add_argument("-n", "--order", type=_positive_int, metavar="N", help="default: chosen on held-out data")
    how.add_argument(
        "--method", type=str.lower, choices=METHODS[::-1], metavar="M", help="default: the best the data allow"
    )
    how.add_argument("--tol", type=_tolerance, help="take the smallest valid order with at most this error")
    how.add_argument("--points", type=_positive_float, nargs="+", metavar="ZETA", help="interpolate at these points")
    how.add_argument("--free", type=_freed, metavar="M,J", help="let the fit vary M, J or both")
    how.add_argument("--norm", type=str.lower, choices=("max", "rms"), help="what `exterior` minimises; rms for noise")

    output = parser.add_argument_group("output")
    output.add_argument("--json", action="store_true", help="print one JSON object in G = c = 1, not the report")
    output.add_argument("--plot", metavar="PNG", help="draw the surface, the singularities and the errors")
    output.add_argument(
        "-o", "--output", type=_output, metavar="SAVED", help="save the fit for `eval`, `image` and Python"
    )
    _add_force(output)


_EVAL_DESCRIPTION = """\
Evaluate a saved fit on a grid or at the points of a file, in G = c = 1 and the fit's
unit of length. Inside the star the solution does not hold: values there are NaN."""


_EVAL_EPILOG = """\
A RANGE is VALUE, START:STOP:COUNT or START:STOP:COUNT:log, with both ends included.
r and theta are Boyer-Lindquist-like, with theta in radians:
  rho = sqrt((r - M)^2 - M^2 + J^2/M^2) sin(theta),  zeta = (r - M) cos(theta)

fields:
{fields}

examples:
  jaxbacklund eval fit.json --rho 10:50:5 --zeta 0
  jaxbacklund eval fit.json --r 15:50:8 --theta 0.1:3:30 --fields tensor,christoffel
  jaxbacklund eval fit.json --points points.csv --fields potentials -o values.csv
  jaxbacklund eval fit.json --x -40:40:64 --y -40:40:64 --z 0:40:32 --fields adm -o grid.npz"""


def _add_eval(subparsers: Any) -> None:
    epilog = _EVAL_EPILOG.format(fields="\n".join(f"  {name:<12} {text}" for name, text in _FIELDS.items()))
    summary = "evaluate a saved fit on a grid or at points"
    parser = subparsers.add_parser("eval", help=summary, description=_EVAL_DESCRIPTION, epilog=epilog)
    parser.set_defaults(run="metric:run_eval")
    parser.add_argument("saved", type=_input, metavar="SAVED", help="a fit that `jaxbacklund fit -o` wrote")

    where = parser.add_argument_group("where (--points; --rho, --zeta; --x, --y, --z; --r, --theta; or --ergosurface)")
    where.add_argument(
        "--points", type=_input, metavar="FILE", help="a table, .npy or .npz of the coordinates; - reads stdin"
    )
    for name in ("rho", "zeta", "x", "y", "z", "r", "theta"):
        where.add_argument(f"--{name}", type=_coordinates, metavar="RANGE")
    where.add_argument("--ergosurface", type=_positive_int, metavar="RAYS", help="on g_tt = 0, from pole to pole")

    what = parser.add_argument_group("what")
    what.add_argument("--fields", type=_fields, default=("metric",), metavar="A,B", help="see below")
    what.add_argument("--no-mask", action="store_true", help="give the vacuum solution inside the star too")
    what.add_argument("--float32", action="store_true", help="single precision, for the first four fields")

    output = parser.add_argument_group("output")
    output.add_argument(
        "-o",
        "--output",
        type=_output,
        default=STDOUT,
        metavar="FILE",
        help="a .csv, .csv.gz or .npz file (default: CSV on stdout)",
    )
    output.add_argument("--format", type=str.lower, choices=("csv", "npz"), help="default: by the name of the file")
    _add_force(output)


_EXPORT_DESCRIPTION = """\
Write a saved fit as one header that needs only math.h, for C99, C++ and CUDA. It has the
metric, its derivatives, the Christoffel symbols and the 3+1 split, in Weyl, Cartesian and
Boyer-Lindquist-like coordinates. Its opening comment lists the functions."""


_EXPORT_EPILOG = """\
examples:
  jaxbacklund export fit.json -o star.h
  jaxbacklund export fit.json -o sly.h --prefix sly"""


def _add_export(subparsers: Any) -> None:
    summary = "write a saved fit as a header for C, C++ or CUDA"
    parser = subparsers.add_parser("export", help=summary, description=_EXPORT_DESCRIPTION, epilog=_EXPORT_EPILOG)
    parser.set_defaults(run="metric:run_export")
    parser.add_argument("saved", type=_input, metavar="SAVED", help="a fit that `jaxbacklund fit -o` wrote")
    parser.add_argument(
        "-o", "--output", type=_output, default=STDOUT, metavar="FILE", help="the header (default: stdout)"
    )
    parser.add_argument(
        "--prefix", default="jb", metavar="NAME", help="names the functions NAME_metric, ... (default: jb)"
    )
    _add_force(parser)


_STAR_DESCRIPTION = """\
Solve Einstein's equations for a uniformly rotating star.

With a named equation of state, a table or --eos piecewise the options are in
dyn/cm^2, g/cm^3, solar masses and Hz. With homogeneous, polytrope and strange,
G = c = 1."""


_STAR_EPILOG = """\
examples:
  jaxbacklund star --eos SLy --mass 1.4 --frequency 716 -o star.csv
  jaxbacklund fit star.csv
  jaxbacklund star --eos SLy --mass 1.4 --kepler
  jaxbacklund star --eos eos_sly4.d --maximum-mass
  jaxbacklund star --eos polytrope --central-energy-density 1 --axis-ratio 0.834

The first run compiles the solver, which takes some 10 s; later runs reuse it.
The exit status is 2 if there is no such star, and 1 if the solver did not converge."""


def _add_star(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "star", help="solve for a star from its equation of state", description=_STAR_DESCRIPTION, epilog=_STAR_EPILOG
    )
    parser.set_defaults(run="stars:run_star")
    add_eos_options(parser)
    _add_star_options(parser)

    output = parser.add_argument_group("output")
    output.add_argument("--json", action="store_true", help="print one JSON object in G = c = 1, not the report")
    output.add_argument("-o", "--output", type=_output, metavar="TABLE", help="write a star table for `fit`")
    _add_force(output)


_SEQUENCE_DESCRIPTION = """\
Solve for a sequence of stars, with their quadrupoles and innermost stable orbits.

  a spin alone   from light stars up to the maximum mass; static if there is none
  a size alone   spin-down, from the mass-shedding limit to rest or to collapse
  both           just those stars; give one or both as START:STOP:COUNT[:log]

Units are those of `jaxbacklund star`: dyn/cm^2, g/cm^3, solar masses and Hz, or
G = c = 1 with --eos homogeneous, polytrope and strange."""


_SEQUENCE_EPILOG = """\
examples:
  jaxbacklund sequence --eos SLy --frequency 716 --plot curve.png -o curve.csv
  jaxbacklund sequence --eos SLy --kepler
  jaxbacklund sequence --eos SLy --baryon-mass 1.6
  jaxbacklund sequence --eos SLy --mass 1:2:11 --frequency 300

A star that does not exist keeps its row, with its status. The exit status is 2 if
there is no star at all, and 1 if the solver did not converge for one."""


def _add_sequence(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "sequence", help="solve for a sequence of stars", description=_SEQUENCE_DESCRIPTION, epilog=_SEQUENCE_EPILOG
    )
    parser.set_defaults(run="stars:run_sequence")
    add_eos_options(parser)
    _add_sizes_and_spins(parser, _value_range)
    parser.add_argument("--count", type=_positive_int, metavar="N", help="the number of stars, without a range (50)")

    output = parser.add_argument_group("output")
    output.add_argument("--json", action="store_true", help="print one JSON object with all columns, not the table")
    output.add_argument(
        "-o", "--output", type=_output, metavar="DATA", help="write all columns as CSV, or as arrays to a .npz file"
    )
    output.add_argument("--plot", metavar="PNG", help="draw mass and radius, the ISCO and the quadrupole")
    _add_force(output)


def _add_image(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "image",
        help="ray-trace a saved fit or Kerr, with a thin disc and its line profile",
        description="Draw the star and a thin disc as a distant observer sees them, coloured by redshift, and the "
        "disc's line profile beside that of Kerr with the same M and J. Radii are circumferential, in units of M.",
    )
    source = parser.add_mutually_exclusive_group(required=True)
    source.add_argument("saved", type=_input, nargs="?", metavar="SAVED", help="a fit saved by `jaxbacklund fit -o`")
    source.add_argument("--kerr", type=_finite_float, metavar="A", help="take Kerr with M = 1 and J = A instead")
    parser.add_argument("-o", "--output", default="image.png", metavar="PNG", help="the picture (default: image.png)")
    parser.add_argument(
        "-i", "--inclination", type=_degrees, default=70.0, metavar="DEG", help="from the north pole (default: 70)"
    )
    parser.add_argument("--pixels", type=_pixels, default=256, metavar="N", help="pixels along a side (default: 256)")
    parser.add_argument(
        "--inner", type=_positive_float, metavar="R", help="the disc's inner edge (default: the ISCO, or the surface)"
    )
    parser.add_argument(
        "--outer", type=_positive_float, metavar="R", help="its outer edge (default: 15, or twice the inner if larger)"
    )
    parser.add_argument("--retrograde", action="store_true", help="let the disc turn against the star")
    parser.add_argument(
        "--emissivity",
        type=_finite_float,
        default=3.0,
        metavar="Q",
        help="the line's source falls as R^-Q (default: 3)",
    )
    parser.add_argument("--data", metavar="NPZ", help="also write the pixels and the line profiles as arrays")
    _add_force(parser)
    parser.set_defaults(run="light:run_image")


_PULSE_USAGE = """\
jaxbacklund pulse SAVED --spot SPOT -i DEG [options]
       jaxbacklund pulse --mass M --radius R --frequency F --spot SPOT -i DEG [options]"""


_PULSE_DESCRIPTION = """\
Compute the pulse profile of hot spots in the star's own metric, in
photons/cm^2/s/keV, and compare it with the oblate Schwarzschild approximation.

A SPOT is three or four numbers, separated by spaces or commas: its colatitude
and angular radius in degrees, its kT in keV, and the phase in cycles at which
it faces the observer (default: 0). Repeat --spot for more; their fluxes add."""


_PULSE_EPILOG = """\
examples:
  jaxbacklund pulse --mass 1.4 --radius 12 --frequency 600 --spot 50 17 0.35 -i 60 --plot pulse.png
  jaxbacklund pulse star.json --spot 50,17,0.35 --spot 130,10,0.3,0.45 -i 60 \\
      --energies 0.2:5:128:log --distance 0.2 --error -o pulse.npz"""


def _add_pulse(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "pulse",
        help="compute the X-ray pulse of hot spots",
        usage=_PULSE_USAGE,
        description=_PULSE_DESCRIPTION,
        epilog=_PULSE_EPILOG,
    )
    parser.set_defaults(run="light:run_pulse")

    star = parser.add_argument_group("the star (SAVED, or --mass, --radius and --frequency)")
    star.add_argument(
        "saved", type=_input, nargs="?", metavar="SAVED", help="a fit in km, saved by `jaxbacklund fit -o`"
    )
    star.add_argument("--mass", type=_positive_float, metavar="M", help="in solar masses")
    star.add_argument("--radius", type=_positive_float, metavar="R", help="of the equator, in km")
    star.add_argument("--frequency", type=_finite_float, metavar="F", help="in Hz")
    _add_shifts(star)

    light = parser.add_argument_group("the light")
    light.add_argument("--spot", action=_AddSpot, nargs="+", required=True, help="COLATITUDE RADIUS KT [PHASE]")
    light.add_argument(
        "--overlap",
        choices=("add", "cover"),
        default="add",
        help="add the spots' fluxes (default), or let each cover those before it, with KT 0 for a dark one",
    )
    light.add_argument(
        "--atmosphere", type=_input, metavar="FILE", help="a table in the NSX format (default: a blackbody)"
    )
    light.add_argument("-i", "--inclination", type=_degrees, required=True, metavar="DEG", help="from the north pole")
    light.add_argument("--distance", type=_positive_float, default=1.0, metavar="KPC", help="default: 1")
    light.add_argument(
        "--energies",
        action=_SetEnergies,
        nargs="+",
        default=[Range(energy, energy, 1) for energy in (0.3, 1.0, 3.0)],
        metavar="KEV",
        help="values, or START:STOP:COUNT[:log] (default: 0.3 1 3)",
    )
    light.add_argument(
        "--phases", type=_positive_int, default=64, metavar="N", help="evenly spaced from 0 (default: 64)"
    )
    light.add_argument(
        "--resolution", type=_positive_float, default=1.0, metavar="X", help="from 0.5 to 8 (default: 1)"
    )
    light.add_argument("--error", action="store_true", help="estimate the error from a higher resolution")

    output = parser.add_argument_group("output")
    output.add_argument(
        "-o", "--output", type=_output, metavar="DATA", help="write the fluxes as CSV, or as arrays to a .npz file"
    )
    output.add_argument("--json", action="store_true", help="print one JSON object with the fluxes, not the summary")
    output.add_argument("--plot", metavar="PNG", help="draw the pulses and the star")
    _add_force(output)


def _add_bench(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "bench",
        help="measure speed and accuracy on this machine's CPU or GPU",
        description="Time the evaluation of the metric on JAX's default device, and check it against the paper's "
        "determinants, computed on the CPU in float64.",
    )
    parser.add_argument("-n", "--order", type=_positive_int, nargs="+", default=[4], metavar="N", help="default: 4")
    parser.add_argument("--points", type=_positive_int, default=2**20, metavar="COUNT", help="default: 1048576")
    parser.add_argument("--json", action="store_true", help="print one JSON object")
    parser.set_defaults(run="bench:run_bench")
