"""`jaxbacklund star` and `sequence`, and the matter and the star that the options of these and of `fit` choose."""

import argparse
import os
import textwrap
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import jax
import numpy as np

from jaxbacklund import eos
from jaxbacklund.cli import OK, UNTRUSTED
from jaxbacklund.cli.arguments import FORMULAS, SIZES, SPINS, Range, flag, given_options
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
from jaxbacklund.cli.traces import kept_traces
from jaxbacklund.eos import EquationOfState
from jaxbacklund.inputs import InputError
from jaxbacklund.io.eos import input_files, meant_name, read_eos
from jaxbacklund.io.output import write_csv
from jaxbacklund.io.report import aligned, number
from jaxbacklund.io.stars import format_star_table
from jaxbacklund.stars.eos.analytic import known_names
from jaxbacklund.stars.eos.curve import StarWarning
from jaxbacklund.stars.sequence import check_length, sequence
from jaxbacklund.stars.solve import kepler_star, maximum_mass_star, solve_star
from jaxbacklund.stars.solved_star import SolvedStar
from jaxbacklund.stars.solver.continuation import StarStatus
from jaxbacklund.stars.star import NUMBER, units_of

_FOR_TABLES = ("columns", "crust", "rns_constants")
EOS_OPTIONS = ("gamma", "constant", "pieces", *_FOR_TABLES)
_SIZE_OPTIONS, _SPIN_OPTIONS = (*SIZES, "maximum_mass"), (*SPINS, "kepler")
STAR_OPTIONS = (*_SIZE_OPTIONS, *_SPIN_OPTIONS, "retrograde", "resolution")

# The rows of the report: each field, and the quantity that gives its unit.
_ROWS = {
    "M": "mass",
    "M_0": "mass",
    "J": "angular_momentum",
    "Omega": "frequency",
    "R_circ": "radius",
    **dict.fromkeys(("Z_p", "Z_f", "Z_b"), ""),
    "rho_e": "radius",
    "zeta_p": "radius",
    **{name: name for name in ("axis_ratio", "central_pressure", "central_energy_density")},
    "I": "moment_of_inertia",
    "T_over_W": "",
    "Omega_K": "frequency",
    "R_isco": "radius",
    "Omega_isco": "frequency",
    **dict.fromkeys(("chi", "I_bar", "Q_bar", "S3_bar", "M4_bar"), ""),
}
_ALSO_IN_JSON = ("moments", "sound_speed", "error", "virial", "tail", "acausal", "unstable")

# The columns that are printed, under short titles. Files get all.
_PRINTED = {
    "mass": "mass",
    "baryon_mass": "baryon mass",
    "radius": "radius",
    "frequency": "frequency",
    "central_energy_density": "central density",
    "chi": "chi",
    "Q_bar": "Q_bar",
    "isco_radius": "ISCO radius",
    "isco_frequency": "ISCO frequency",
}


def eos_files(args: argparse.Namespace) -> list[str]:
    """Return the files that the matter may be read from, which no output may replace."""
    if args.eos is None or args.eos.lower() in FORMULAS:
        return []
    return input_files(args.eos) + (input_files(args.crust) if args.crust else [])


def _eos_name(args: argparse.Namespace) -> str:
    """Return a short name for the matter, for titles."""
    return meant_name(args.eos) or os.path.basename(os.path.normpath(args.eos))


def eos_origin(args: argparse.Namespace) -> str:
    """Return the name with the options that shaped the matter, such as "polytrope, gamma 2.5", for saved files."""
    return ", ".join([_eos_name(args), *_in_words(args, EOS_OPTIONS)])


def load_eos(args: argparse.Namespace) -> EquationOfState:
    """Return the matter, and print the reader's notes on standard error."""
    kind, name = args.eos.lower(), meant_name(args.eos)
    if kind not in FORMULAS and name is None and not os.path.exists(args.eos):
        raise InputError(
            f"{args.eos}: No such file, and no such name. --eos takes a table, a standard name or one of "
            f"{', '.join(FORMULAS)}. {known_names(args.eos)}"
        )
    for option in given_options(args, EOS_OPTIONS):
        if option not in FORMULAS.get(kind, () if name else _FOR_TABLES):
            raise InputError(f"{flag(option)} does not go with --eos {args.eos}.")
    if kind == "piecewise":
        if args.pieces is None:
            raise InputError(
                "--eos piecewise needs --pieces LOG_P1 G1 G2 G3, such as 34.384 3.005 2.988 2.851 for SLy."
            )
        return eos.four_parameter(*args.pieces)
    if kind == "polytrope":
        return eos.polytrope(args.gamma or 2.0, args.constant or 1.0)
    if kind in FORMULAS:
        return getattr(eos, kind)(args.constant or 1.0)
    constants = eos.RNS if args.rns_constants else eos.MODERN
    with warnings.catch_warnings(action="ignore", category=StarWarning):
        matter = read_eos(args.eos, constants, columns=args.columns and " ".join(args.columns), crust=args.crust)
    for note in matter.notes:
        warn(f"note: {args.eos}: {note}")
    return matter


def _in_words(args: argparse.Namespace, names: tuple[str, ...]) -> list[str]:
    given = given_options(args, names).items()
    return [name.replace("_", " ") + ("" if value is True else f" {value}") for name, value in given]


def describe_choice(args: argparse.Namespace) -> str:
    """Return the size and the spin that were given, as in "mass 1.4, frequency 716.0"."""
    return ", ".join(_in_words(args, _SIZE_OPTIONS + _SPIN_OPTIONS))


@contextmanager
def _solving(unit: str = "step") -> Iterator[Callable[..., None]]:
    """Yield the update of a progress bar. Meanwhile traces are kept for later runs."""
    compiling = once("Compiling the solver, which takes some 10 s. Later runs reuse the result.")
    with kept_traces(compiling), progress(unit, "solving") as update:
        yield update


@contextmanager
def _noted() -> Iterator[list[str]]:
    """Yield a list that collects the star warnings, which the commands print after their results."""
    notes: list[str] = []
    show = warnings.showwarning

    def collect(message: Any, category: type[Warning], *place: Any, **more: Any) -> None:
        if issubclass(category, StarWarning):
            notes.append(str(message))
        else:
            show(message, category, *place, **more)

    with warnings.catch_warnings(action="always", category=StarWarning):
        warnings.showwarning = collect
        yield notes


def solve_from_options(matter: EquationOfState, args: argparse.Namespace) -> tuple[SolvedStar, list[str]]:
    """Return the star that the options choose and the warnings about it, showing progress. May raise NoStarError."""
    for names in (_SIZE_OPTIONS, _SPIN_OPTIONS):
        if not (args.maximum_mass or given_options(args, names)):
            raise InputError(f"The star needs one of {' '.join(map(flag, names))}.")
    choice = given_options(args, [*SIZES, *SPINS, "retrograde", "resolution"])
    with _solving() as update, _noted() as notes:
        if args.maximum_mass:
            star = maximum_mass_star(matter, **choice, kepler=args.kepler, progress=update)
        else:
            solve: Callable[..., SolvedStar] = kepler_star if args.kepler else solve_star
            star = solve(matter, **choice, progress=update)
    return star, notes


def _summary(star: SolvedStar, notes: list[str]) -> dict[str, Any]:
    """Return what --json prints, in NumPy arrays."""
    values = {name: getattr(star, name) for name in (*_ROWS, *_ALSO_IN_JSON)} | {"surface": star.surface._asdict()}
    known = {name: jax.device_get(value) for name, value in values.items()}
    return {"status": "ok", "converged": True, "unit": star.unit, **known, "notes": notes}


def _report(star: SolvedStar, values: dict[str, Any], name: str) -> str:
    units = units_of(star.unit, star.constants) if star.unit else {}
    found = [(key, quantity, values[key]) for key, quantity in _ROWS.items()]
    surface = values["surface"]
    found += [("polar radius", "radius", surface["radius"][0]), ("polar gravity", "gravity", surface["gravity"][0])]
    found += [("equatorial gravity", "gravity", surface["gravity"][-1])]
    rows = [["", "unit", "value"]]
    for key, quantity, value in found:
        unit = units.get(quantity, NUMBER)
        title = f"{key}/2pi" if unit.label == "Hz" else key.replace("_", " ") if key == quantity else key
        rows.append([title, unit.label, number(value / unit.size)])
    moments = [[f"m_{j}", number(m.real + m.imag, ".6g") + "j" * (j % 2)] for j, m in enumerate(star.moments)]
    sections = [
        [f"Star of {name}"],
        aligned(rows, left=2)[1:],
        [f"Moments, in G = c = 1{' and km' if star.unit else ''}", *aligned(moments)],
        textwrap.wrap(
            f"Error estimate {star.error:.1e}; the virial identity holds to {star.virial:.1e}, and the spectral tail "
            f"is {star.tail:.1e}. M_0 is the baryon mass and Omega_K the orbit that grazes the equator. The ISCO is "
            "prograde, and shows a dash if orbits are stable down to the surface. chi and the names that end in _bar "
            f"are dimensionless moments.{'' if star.unit else ' Units: G = c = 1.'}",
            100,
        ),
    ]
    return "\n\n".join("\n".join(section) for section in sections)


def run_star(args: argparse.Namespace) -> int:
    """Solve for the star, write its table and print it."""
    check_outputs(args, args.output, None, *eos_files(args))
    data_format(args.output, "csv")
    star, notes = solve_from_options(load_eos(args), args)
    star = jax.device_get(star)
    with _solving():
        summary = _summary(star, notes)
    try:
        if args.output:
            origin = f"Star of {eos_origin(args)}, {describe_choice(args)}; error estimate {star.error:.1e}"
            with opened(args.output) as file:
                file.write(format_star_table(star.check(), "\n".join([origin, *notes])).encode())
    finally:
        if args.json:
            print_json(summary)
        else:
            print_report(_report(star, summary, _eos_name(args)), args.output)
    for note in notes:
        warn(f"warning: {note}")
    return OK


def _values(given: Range | None) -> Any:
    """Return one number, the numbers of a range, or None."""
    if given is None or given.size == 1:
        return given and given.start
    check_length(given.size)
    return given.values()


def _table(columns: dict[str, Any], labels: dict[str, str]) -> str:
    rows = [[*_PRINTED.values(), ""], [*(labels[name] for name in _PRINTED), ""]]
    for i, status in enumerate(columns["status"]):
        flags = [name for name in ("unstable", "acausal") if columns[name][i]]
        remark = " ".join(flags) if status == StarStatus.OK else StarStatus(status).name
        rows.append([*(number(columns[name][i], "#.5g") for name in _PRINTED), remark])
    return "\n".join(line for line in aligned(rows, left=0) if line.strip())


def run_sequence(args: argparse.Namespace) -> int:
    """Solve for the stars, write the files and print the table."""
    check_outputs(args, args.output, args.plot, *eos_files(args))
    kind, matter = data_format(args.output, "csv", "npz"), load_eos(args)

    choice = {name: _values(getattr(args, name)) for name in (*SIZES, *SPINS)}
    options = {"kepler": args.kepler, "count": args.count, "resolution": args.resolution or 1}
    with _solving("star") as update, _noted() as notes:
        stars = jax.device_get(sequence(matter, **choice, **options, progress=update))
        columns = stars.columns()

    converged = (stars.status != StarStatus.NOT_CONVERGED).all()
    if converged and (stars.status != StarStatus.OK).all():
        raise InputError(" ".join(notes))
    try:
        if args.output:
            with opened(args.output) as file:
                if kind == "npz":
                    np.savez(file, **columns)
                else:
                    write_csv(file, [columns])
        if args.plot:
            from jaxbacklund.figures.sequence import sequence_drawing

            save_figure(sequence_drawing(stars, name=_eos_name(args)), args.plot)
    finally:
        if args.json:
            print_json({"unit": stars.unit, "columns": columns, "column_units": stars.labels(), "notes": notes})
        else:
            print_report(_table(columns, stars.labels()), args.output)
    for note in notes:
        warn(f"warning: {note}")
    return OK if converged else UNTRUSTED
