"""What to tell the user about a star that does not exist, or that should not be trusted."""

from typing import Any

import numpy as np

from jaxbacklund.inputs import InputError
from jaxbacklund.jaxtools.tracing import without_derivative
from jaxbacklund.stars.eos.crust import crust_caution
from jaxbacklund.stars.eos.curve import EquationOfState
from jaxbacklund.stars.solver.continuation import NEAR_SHEDDING, NEUTRON_STARS, Outcome, StarStatus
from jaxbacklund.stars.solver.driver import KEPLER, Given, Solver, size_control, spin_control, unit_reminder
from jaxbacklund.stars.solver.equations import Control, Equilibrium, goal_of
from jaxbacklund.stars.solver.spherical import DWARFS
from jaxbacklund.stars.solver.twins import Twin
from jaxbacklund.stars.star import QuantityUnit, units_of

COARSE = 1e-3
# White dwarfs have less than this M/R, and neutron stars more from about 0.1 solar masses.
_LEAST_COMPACT = 4e-3
_LIGHTEST = 0.15  # km; the mass of such a neutron star


class NoStarError(InputError):
    """The star that was asked for does not exist or was not found.

    Attributes:
        status: The `StarStatus` that tells why.
        limit: The nearest value of `argument` for which there is a star, in that argument's unit: the highest spin
            for MASS_SHEDDING, and the highest mass for ABOVE_MAXIMUM_MASS and OUTSIDE_TABLE. Else None.
        argument: The name of the argument that `limit` bounds, such as "frequency" or "mass", or None.
    """

    def __init__(
        self,
        message: str,
        status: StarStatus = StarStatus.NOT_CONVERGED,
        limit: float | None = None,
        argument: str | None = None,
    ) -> None:
        super().__init__(message)
        self.status, self.limit, self.argument = status, limit, argument


def _units(eos: EquationOfState) -> dict[str, QuantityUnit]:
    return units_of(eos.unit, eos.constants)


def _value_of(star: Equilibrium, name: str) -> float:
    """Return a star's mass or spin in G = c = 1, by the name of the argument."""
    given = Given(name, None)
    control = float(star.controls[given.control])
    return np.sqrt(max(control, 0.0)) if given.is_signed else control if name == "axis_ratio" else np.exp(control)


def _named(eos: EquationOfState, name: str, value: Any, digits: int = 4) -> str:
    """Write a size or a spin, as in "frequency 716 Hz"."""
    return f"{name.replace('_', ' ')} {_units(eos)[name].show(value, digits)}"


def _as_given(eos: EquationOfState, given: Given) -> str:
    return _named(eos, given.name, given.value, 6)


def _spin_of(eos: EquationOfState, star: Equilibrium, spin: Given) -> str:
    """Describe a star's spin in the terms in which one was asked for, and by its shape."""
    name = spin.name if spin.is_signed else "frequency"
    return f"{_named(eos, name, _value_of(star, name))} and an axis ratio of {_value_of(star, 'axis_ratio'):.3f}"


def _at_spin(eos: EquationOfState, spin: Given) -> str:
    if spin.name == "kepler":
        return "at the mass-shedding limit"
    return "without spin" if spin.value == (spin.name == "axis_ratio") else f"at {_as_given(eos, spin)}"


def _limited(eos: EquationOfState, message: str, status: StarStatus, star: Equilibrium, given: Given) -> NoStarError:
    """Return the error whose limit is this star's value of the given size or spin."""
    limit = np.copysign(_value_of(star, given.name), given.value) / _units(eos)[given.name].size
    return NoStarError(message, status, float(limit), given.name)


def _fastest(solver: Solver, last: Equilibrium, size: Given, spin: Given) -> Equilibrium | None:
    """Return the stable star of this size with the highest spin, or None if none is found.

    That is the one at the mass-shedding limit, unless the spin peaks before it or a twin branch spins faster. Then the
    continuation has stopped at it.
    """
    kepler = solver.find(size, KEPLER)
    found = [kepler.star] if kepler.status == StarStatus.OK else []
    control, value = size_control(solver.curve, size)
    if abs(last.controls[control] - value) < 1e-5:
        in_place = goal_of((control, value), last.flattening)
        found += [last] if solver.continued(in_place, last.x).status == StarStatus.OK else []
    return max(found, key=lambda star: star.controls[spin.control] * np.sign(star.scales[spin.control]), default=None)


def _sheds(star: Equilibrium) -> str:
    return "sheds mass" if star.controls[Control.EQUATORIAL_GRAVITY] < 2 * NEAR_SHEDDING else "spins fastest"


def _too_fast(solver: Solver, last: Equilibrium, size: Given | None, spin: Given) -> NoStarError:
    eos, fastest = solver.eos, None if size is None else _fastest(solver, last, size, spin)
    if size is not None and fastest is not None:
        stable = "" if size.control == Control.LOG_ENTHALPY else "stable "
        star, which = fastest, f"a {stable}star of {_as_given(eos, size)}"
    else:
        star, which = last, f"the nearest star found, of {_named(eos, 'mass', _value_of(last, 'mass'))},"
    message = f"The {_as_given(eos, spin)} is past the mass-shedding limit: {which} {_sheds(star)} at "
    return _limited(eos, f"{message}{_spin_of(eos, star, spin)}.", StarStatus.MASS_SHEDDING, star, spin)


def _too_heavy(solver: Solver, last: Equilibrium, size: Given, spin: Given, status: StarStatus) -> NoStarError:
    eos, unit = solver.eos, _units(solver.eos)[size.name]
    kind, mass, where = size.name.replace("_", " "), _value_of(last, size.name), _at_spin(eos, spin)
    static = solver.survey(goal_of(size_control(solver.curve, size), spin_control(spin))).max_mass
    if status == StarStatus.ABOVE_MAXIMUM_MASS:
        limit = unit.show(mass, 5) if last.virial < 1e-5 else f"about {unit.show(mass)}"
        at_rest = "" if where == "without spin" else f" Without spin it is {unit.show(static, 3)}."
        message = f"The {_as_given(eos, size)} is above the maximum {kind}, which is {limit} {where}.{at_rest}"
        return _limited(eos, message, status, last, size)
    opening = (
        f"No star of {unit.show(size.value, 6)} lies within the "
        f"{'table' if eos.unit else 'range of the equation of state'}: it ends at an energy density of "
        f"{_units(eos)['central_energy_density'].show(np.asarray(solver.curve.e)[-1])}"
    )
    if np.asarray(solver.curve.h)[-1] < NEUTRON_STARS:
        message = (
            f"{opening}, short of a neutron star's centre. Its densest static stars have a {kind} of about "
            f"{unit.show(static, 2)}. Extend the table to higher density."
        )
        return NoStarError(message, status, float(static / unit.size), size.name)
    message = (
        f"{opening}, where the {kind} is {unit.show(mass)} {where}. That is the maximum {kind} it can give; extend it "
        "to higher density."
    )
    return _limited(eos, message, status, last, size)


def _still_rising(solver: Solver, last: Equilibrium, spin: Given) -> NoStarError:
    eos = solver.eos
    pressure = solver.curve.at(np.exp(last.controls[Control.LOG_ENTHALPY]))[0]
    centre = _named(eos, "central_pressure", pressure)
    message = (
        f"The mass has no maximum {_at_spin(eos, spin)}: it still rises at {centre}, "
        f"where the {'table' if eos.unit else 'range of the matter or of the solver'} ends. The star there has "
        f"{_named(eos, 'mass', _value_of(last, 'mass'))}."
    )
    return _limited(eos, message, StarStatus.OUTSIDE_TABLE, last, Given("mass", 1.0))


def _is_too_small(eos: EquationOfState, size: Given) -> Any:
    """Tell which of these sizes are below that of any neutron star."""
    if size.control != Control.LOG_ENTHALPY:
        return size.value < _LIGHTEST
    column = eos.curve.p if size.name == "central_pressure" else eos.curve.e
    return size.value < np.interp(1.5 * DWARFS, eos.curve.h, column)


def failure(solver: Solver, outcome: Outcome, size: Given | None, spin: Given) -> NoStarError:
    """Return the error for a known failure, with its limit. Without a size, the heaviest star was wanted."""
    eos, size, spin = without_derivative((solver.eos, size, spin))
    error = _failure(solver._replace(eos=eos), outcome, size, spin)
    if size is not None and (error.argument == size.name or _is_too_small(eos, size)):
        error.args = (f"{error} {unit_reminder(eos, size.name)}".rstrip(),)
    return error


def _failure(solver: Solver, outcome: Outcome, size: Given | None, spin: Given) -> NoStarError:
    status, last, eos = StarStatus(int(outcome.status)), outcome.star, solver.eos
    if status == StarStatus.MASS_SHEDDING:
        return _too_fast(solver, last, size, spin)
    if status in (StarStatus.ABOVE_MAXIMUM_MASS, StarStatus.OUTSIDE_TABLE):
        if size is None:
            return _still_rising(solver, last, spin)
        if size.control != Control.LOG_ENTHALPY:
            return _too_heavy(solver, last, size, spin, status)
    if status != StarStatus.NOT_CONVERGED:
        return NoStarError(status.message, status)
    if outcome.started:
        mass = _named(eos, "mass", _value_of(last, "mass"))
        return NoStarError(f"{status.message} The last star found has {mass}, {_spin_of(eos, last, spin)}.")
    return NoStarError(
        "The solver did not converge, even without spin: the star's core is too small against its envelope for the "
        "grid. Such stars lie far from the stable neutron stars. Check the central value, or raise the resolution."
    )


def _in_short(eos: EquationOfState, M: Any, R_circ: Any) -> str:
    return f"{_named(eos, 'mass', M)} and {_named(eos, 'radius', R_circ)}"


def _other_stars(eos: EquationOfState, twins: list[Twin]) -> str:
    """Name each twin, and the argument that selects it."""
    size = _units(eos)["central_pressure"].size
    return ", and ".join(
        f"one of {_named(eos, 'radius', twin.R_circ)}, which central_pressure={twin.central_pressure / size:.7g} "
        "selects in place of the mass"
        for twin in twins
    )


def cautions(eos: EquationOfState, star: Any, size: Given | None, twins: list[Twin]) -> list[str]:
    """Return what a user should know about a solved star of known values, which this size has chosen."""
    notes = []
    if size is not None and star.M / star.R_circ < _LEAST_COMPACT and (reminder := unit_reminder(eos, size.name)):
        notes.append(f"This is no neutron star: it has {_in_short(eos, star.M, star.R_circ)}. {reminder}")
    if twins:
        notes.append(
            f"The star has a twin. Besides this one, of {_named(eos, 'radius', star.R_circ)}, the stable stars of "
            f"this mass and spin include {_other_stars(eos, twins)}."
        )
    if star.acausal:
        speed = float(star.sound_speed)
        how = f"reaches {speed:.{3 if speed > 1.01 else 5}g} c" if speed < 1e3 else "is infinite"
        notes.append(f"The star is acausal: the speed of sound in it {how}.")
    if star.unstable:
        notes.append("The star is unstable: at fixed angular momentum its mass falls as the central density rises.")
    if star.error > COARSE:
        notes.append(
            f"The star is poorly resolved: its error estimate is {float(star.error):.1e}. Raise the resolution."
        )
    crust = crust_caution(eos, star.M, star.R_circ, star.Omega)
    return notes + [crust] if crust else notes


def sequence_cautions(eos: EquationOfState, stars: Any, size: Given | None, twins: list[list[Twin]]) -> list[str]:
    """Return one note for each kind of fault among stars of known values, which these sizes have chosen."""
    total, notes = stars.status.size, []
    for status in StarStatus:
        if status != StarStatus.OK and (count := np.count_nonzero(stars.status == status)):
            notes.append(f"Of {total} stars, {count} could not be solved ({status.name}). {status.message}")
    solved = stars.status == StarStatus.OK
    if size is not None:
        too_heavy = np.isin(stars.status, [StarStatus.ABOVE_MAXIMUM_MASS, StarStatus.OUTSIDE_TABLE])
        odd = np.where(solved, stars.M / stars.R_circ < _LEAST_COMPACT, _is_too_small(eos, size) | too_heavy.all())
        if odd.any() and (reminder := unit_reminder(eos, size.name)):
            first = _named(eos, size.name, np.broadcast_to(size.value, total)[odd][0], 6)
            notes.append(f"Of {total} sizes, {odd.sum()} gave no neutron star, the first being {first}. {reminder}")
    if paired := [i for i, found in enumerate(twins) if found]:
        j, one = paired[0], len(paired) == 1
        notes.append(
            f"Of {total} stars, {len(paired)} {'has a twin' if one else 'have twins'}, at "
            f"{'index' if one else 'indices'} {', '.join(map(str, paired))}: other stable stars have the same "
            f"mass and spin. Besides the first, of {_in_short(eos, stars.M[j], stars.R_circ[j])}, there is "
            f"{_other_stars(eos, twins[j])}."
        )
    faults = {
        "acausal: the speed of sound exceeds c": stars.acausal,
        "unstable: at fixed angular momentum the mass falls as the central density rises": stars.unstable,
        f"poorly resolved, with an error estimate above {COARSE:g}": stars.error > COARSE,
    }
    for fault, flags in faults.items():
        if count := np.count_nonzero(flags & solved):
            notes.append(f"Of {total} stars, {count} {'is' if count == 1 else 'are'} {fault}.")
    if solved.any():
        # The star of middling mass stands for all.
        i = np.flatnonzero(solved)[np.argsort(stars.M[solved])[solved.sum() // 2]]
        crust = crust_caution(eos, stars.M[i], stars.R_circ[i], stars.Omega[i])
        notes += [f"At {_named(eos, 'mass', stars.M[i], 3)}: {crust}"] if crust else []
    return notes
