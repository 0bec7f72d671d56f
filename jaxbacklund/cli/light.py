"""`jaxbacklund image` and `pulse`: a picture of a star with its disc, and the X-ray pulse of its hot spots."""

import argparse
import math
from typing import Any

import numpy as np

from jaxbacklund.cli import OK, STDOUT, UNTRUSTED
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
    status_of_fit,
    warn,
)
from jaxbacklund.cli.traces import kept_traces
from jaxbacklund.core.construct import from_multipoles
from jaxbacklund.figures.disc import disc_drawing, disc_image
from jaxbacklund.figures.pulse import PulseComparison, compare_pulses, pulse_drawing
from jaxbacklund.fitting.result import FitResult
from jaxbacklund.inputs import InputError
from jaxbacklund.io.nsx import read_atmosphere
from jaxbacklund.io.output import write_csv
from jaxbacklund.io.report import aligned, number
from jaxbacklund.io.saved import load
from jaxbacklund.light.pulse.emission import Spot
from jaxbacklund.models.neutron_star import neutron_star

_BULK = ("mass", "radius", "frequency")
_MOST_VALUES = 4096  # of energies, and of phases
_PRINTED_ROWS = 12


def run_image(args: argparse.Namespace) -> int:
    """Trace the rays and write the picture."""
    check_outputs(args, args.data, args.output, args.saved)
    data_format(args.data, "npz")
    if args.data == STDOUT:
        raise InputError("--data is not written to standard output. Name a file, such as image.npz.")
    result = None if args.saved is None else load(args.saved)
    st = from_multipoles([1.0, args.kerr]) if result is None else result.spacetime
    if result is not None and not st.M > 0:
        raise InputError(f"{args.saved} holds no spacetime of positive mass. {result.explain()}")
    inner, outer = (radius and radius * float(st.M) for radius in (args.inner, args.outer))
    options = {"pixels": args.pixels, "prograde": not args.retrograde, "emissivity": args.emissivity}
    with kept_traces(), progress("ray", "compiling") as update:
        try:
            image = disc_image(
                result or st,
                np.radians(args.inclination),
                inner=inner,
                outer=outer,
                progress=lambda done, total: update(done, total, "tracing" if done < total else "the lines"),
                **options,
            )
        except InputError as error:
            if result is not None:
                status_of_fit(result, "This fit is invalid.")
            raise InputError(str(error).replace("outer must", "--outer must")) from None

    save_figure(disc_drawing(image), args.output)
    if args.data is not None:
        arrays = {"M": image.M, "J": image.J, "inclination": args.inclination, "alpha": image.screen}
        arrays |= {"beta": image.screen, "line_g": image.g, "line": image.line, "kerr_line": image.kerr_line}
        with opened(args.data) as file:
            np.savez(file, **arrays, **vars(image.rays))
    print(image, f"Wrote {' and '.join(filter(None, [args.output, args.data]))}.", sep="\n")
    for note in image.notes:
        warn(note)
    return OK if result is None or result.valid else UNTRUSTED


def _model(args: argparse.Namespace) -> FitResult:
    given = given_options(args, [*_BULK, *SHIFTS])
    if args.saved is None:
        if missing := [flag(name) for name in _BULK if name not in given]:
            raise InputError(f"Give a saved fit, or --mass, --radius and --frequency. Missing: {', '.join(missing)}.")
        return neutron_star(**given)
    if given:
        raise InputError(f"{flag(next(iter(given)))} does not go with a saved fit, which fixes the star.")
    model = load(args.saved)
    if model.unit != "km":
        raise InputError(
            f"{args.saved}: A pulse needs a star in km, and this fit has no unit. Save one with `jaxbacklund fit --eos "
            "SLy --mass 1.4 --frequency 400 -o FILE`, or give `fit` --unit km if the star's lengths are km."
        )
    return model


def _grid(args: argparse.Namespace) -> tuple[Any, Any]:
    """Return the energies and the phases."""
    if max(sum(span.size for span in args.energies), args.phases) > _MOST_VALUES:
        raise InputError(f"--energies and --phases take at most {_MOST_VALUES} values each.")
    return np.concatenate([span.values() for span in args.energies]), np.arange(args.phases) / args.phases


def _fluxes(pulse: PulseComparison) -> dict[str, Any]:
    fluxes = {"flux": pulse.flux, "error": pulse.error, "oblate_schwarzschild": pulse.oblate}
    return {name: values for name, values in fluxes.items() if values is not None}


def _write(pulse: PulseComparison, path: str, kind: str) -> None:
    with opened(path) as file:
        if kind == "npz":
            np.savez(file, energy=pulse.energies, phase=pulse.phases, **_fluxes(pulse))
        else:
            energy, phase = np.meshgrid(pulse.energies, pulse.phases, indexing="ij")
            columns = {"energy": energy, "phase": phase} | _fluxes(pulse)
            write_csv(file, [{name: values.ravel() for name, values in columns.items()}])


def _summary(pulse: PulseComparison, distance: float) -> str:
    model, flux = pulse.model, pulse.flux
    columns = {
        "keV": (pulse.energies, ".4g"),
        "mean": (flux.mean(1), "#.5g"),
        "lowest": (flux.min(1), "#.5g"),
        "peak": (flux.max(1), "#.5g"),
        "at phase": (np.where(flux.any(1), pulse.phases[flux.argmax(1)], np.nan), ".3f"),
    }
    if pulse.error is not None:
        columns["error/peak"] = pulse.over_peak(pulse.error).max(1), ".0e"
    if pulse.oblate is not None:
        columns["oblate Schwarzschild is off by"] = np.abs(pulse.over_peak(pulse.oblate - flux)).max(1), ".2%"
    shown = np.unique(np.linspace(0, len(flux) - 1, _PRINTED_ROWS).round().astype(int))
    rows = [list(columns), *([number(values[i], form) for values, form in columns.values()] for i in shown)]
    heading = (
        f"A star of {float(model.mass):.5g} M_sun, {float(model.radius):.5g} km and {float(model.frequency):.5g} Hz, "
        f"seen {math.degrees(pulse.inclination):.4g} degrees from the north pole at {distance:g} kpc.\n"
        f"Photons/cm^2/s/keV over {pulse.phases.size} phases"
        + (f", at {shown.size} of the {len(flux)} energies:" if shown.size < len(flux) else ":")
    )
    return "\n".join([heading, "", *aligned(rows, left=0)])


def run_pulse(args: argparse.Namespace) -> int:
    """Compute the pulse, write the files and print a summary."""
    check_outputs(args, args.output, args.plot, args.saved, args.atmosphere)
    kind = data_format(args.output, "csv", "npz")
    if args.overlap == "add" and not all(kT for _, _, kT, *_ in args.spot):
        raise InputError("A spot with kT = 0 adds nothing. Give --overlap cover to let it darken those before it.")
    view = [Spot(*numbers) for numbers in args.spot], math.radians(args.inclination), *_grid(args), args.distance
    with kept_traces(once("Compiling, which can take half a minute. Later runs reuse the result.")):
        model = _model(args)
        # This comes first, since it may be why the pulse fails.
        status = status_of_fit(model, "This fit is invalid, and so is its pulse.")
        emission = None if args.atmosphere is None else read_atmosphere(args.atmosphere)
        options = {"overlap": args.overlap, "emission": emission, "resolution": args.resolution}
        pulse = compare_pulses(model, *view, return_error=args.error, **options)
    try:
        if args.output:
            _write(pulse, args.output, kind)
        if args.plot:
            save_figure(pulse_drawing(pulse), args.plot)
    finally:
        if args.json:
            star = {name: getattr(model, name) for name in _BULK}
            print_json(star | {"energy": pulse.energies, "phase": pulse.phases} | _fluxes(pulse))
        else:
            print_report(_summary(pulse, args.distance), args.output)
    if not pulse.flux.any():
        warn("warning: The flux is 0 throughout. The spots are hidden, too small, or too cold for these energies.")
    return status
