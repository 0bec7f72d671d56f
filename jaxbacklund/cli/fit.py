"""`jaxbacklund fit`: from a star, however it is given, to its fit and the report."""

import argparse
import dataclasses
import itertools

from jaxbacklund.cli import OK, UNTRUSTED
from jaxbacklund.cli.arguments import SHIFTS, flag, given_options
from jaxbacklund.cli.output import (
    check_outputs,
    data_format,
    once,
    opened,
    print_json,
    print_report,
    progress,
    save_figure,
    warn,
)
from jaxbacklund.cli.stars import (
    EOS_OPTIONS,
    STAR_OPTIONS,
    describe_choice,
    eos_files,
    eos_origin,
    load_eos,
    solve_from_options,
)
from jaxbacklund.cli.traces import kept_traces
from jaxbacklund.fitting.fit import fit
from jaxbacklund.fitting.result import FitResult, FitStatus
from jaxbacklund.inputs import InputError
from jaxbacklund.io.report import report
from jaxbacklund.io.saved import format_fit
from jaxbacklund.io.stars import Source, example_star, parse_moments, read_source
from jaxbacklund.models.neutron_star import neutron_star
from jaxbacklund.stars.star import Star

_KINDS = "a FILE, --example NAME, --moments, --eos with a size and a spin, or --mass, --radius and --frequency"
_ADDED = ("rho_e", "zeta_p", "unit")
_OF_THE_FIT = ("order", "method", "tol", "points", "free", "norm")
# Each way to give a star, with the options that go with it.
_OPTIONS_OF = {
    "file": (*_ADDED, *_OF_THE_FIT),
    "example": (*_ADDED, *_OF_THE_FIT),
    "moments": (*_ADDED, *_OF_THE_FIT),
    "eos": (*EOS_OPTIONS, *STAR_OPTIONS, "unit", *_OF_THE_FIT),
    "radius": ("mass", "frequency", *SHIFTS),
}


def _kind_of_star(args: argparse.Namespace) -> str:
    """Return the argument that gives the star, after checking that the other options go with it."""
    kinds = given_options(args, _OPTIONS_OF)
    if len(kinds) != 1:
        raise InputError(f"Give one star: {_KINDS}. Try `jaxbacklund fit --help`.")
    (kind,) = kinds
    for option in given_options(args, itertools.chain(EOS_OPTIONS, *_OPTIONS_OF.values())):
        if option not in _OPTIONS_OF[kind]:
            raise InputError(f"{flag(option)} does not go with {flag(kind)}. Try `jaxbacklund fit --help`.")
    return kind


def _source(kind: str, args: argparse.Namespace) -> tuple[Source, list[str]]:
    """Return the star that the arguments name, with what the options add to it, and the solver's warnings."""
    warnings: list[str] = []
    if kind == "file":
        source = read_source(args.file)
    elif kind == "example":
        source = Source(example_star(args.example), f"the example {args.example}")
    elif kind == "moments":
        source = Source(parse_moments(args.moments), "the given moments")
    else:
        matter = load_eos(args)
        star, warnings = solve_from_options(matter, args)
        source = Source(star, f"{eos_origin(args)} ({describe_choice(args)})", matter.constants)
    added = given_options(args, _ADDED)
    return source._replace(star=dataclasses.replace(source.star, **added).check()), warnings


def _fit(star: Star, args: argparse.Namespace) -> FitResult:
    options = {"tol": args.tol, "points": args.points, "free": args.free or (), "norm": args.norm}
    with progress(label="fitting") as update:
        return fit(star, args.order, args.method, progress=update, **options)


def _typical_star(args: argparse.Namespace) -> tuple[FitResult, str]:
    """Return the neutron star of this mass, radius and frequency, and its name."""
    if args.mass is None or args.frequency is None:
        raise InputError("--radius needs --mass in solar masses and --frequency in Hz, which may be 0.")
    name = f"a neutron star of {args.mass:g} M_sun, {args.radius:g} km and {args.frequency:g} Hz"
    return neutron_star(args.mass, args.radius, args.frequency, **given_options(args, SHIFTS)), name


def run_fit(args: argparse.Namespace) -> int:
    """Fit the star, write the files and print the result."""
    kind = _kind_of_star(args)
    check_outputs(args, args.output, args.plot, args.file, *eos_files(args))
    data_format(args.output, "json")
    with kept_traces(once("Compiling, which can take a minute. Later runs reuse the result.")):
        if kind == "radius":
            result, name = _typical_star(args)
            return _write(args, result, None, name)
        source, warnings = _source(kind, args)
        result = _fit(source.star, args)
        result = dataclasses.replace(result, notes=(*result.notes, *warnings), constants=source.constants)
        status = _write(args, result, source.star, source.name)
    for warning in warnings:
        warn(f"warning: {warning}")
    return status


def _write(args: argparse.Namespace, result: FitResult, star: Star | None, name: str) -> int:
    """Write the files, print the report, and return the exit status."""
    reported = report(result, star, name=name)
    # The result is printed even if a file cannot be written, and the files are written even if nobody reads it.
    try:
        if args.output:
            with opened(args.output) as file:
                file.write(format_fit(result).encode())
        if args.plot:
            from jaxbacklund.figures.fit import fit_drawing

            save_figure(fit_drawing(result, star, name), args.plot)
    finally:
        if args.json:
            print_json(reported.values)
        else:
            print_report(reported, args.output)
    trusted = bool(result.valid) and int(result.status) != FitStatus.TOLERANCE_NOT_MET
    if args.json and not trusted:
        warn(reported.values["verdict"])
    return OK if trusted else UNTRUSTED
