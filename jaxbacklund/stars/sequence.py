"""Sequences of stars: mass against radius at a fixed spin, the Kepler sequence, and spin-down."""

import dataclasses
import operator
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxbacklund.inputs import InputError, Numbers, Progress, reporter, silent, warn_caller, whole_number
from jaxbacklund.jaxtools.tracing import (
    array_module,
    converting_pytree,
    is_concrete,
    is_outermost,
    standard_promotion,
    static,
    without_derivative,
)
from jaxbacklund.jaxtools.undefined import refuse_derivative, up_to_order
from jaxbacklund.stars.eos.curve import EquationOfState, StarWarning
from jaxbacklund.stars.solved_star import SolvedStar
from jaxbacklund.stars.solver.continuation import NEAR_SHEDDING, NEUTRON_STARS, Plan, StarStatus
from jaxbacklund.stars.solver.driver import (
    KEPLER,
    Given,
    Solver,
    find_peak,
    is_known_failure,
    size_control,
    size_from,
    spin_control,
    spin_from,
)
from jaxbacklund.stars.solver.equations import Control, goal_of
from jaxbacklund.stars.solver.messages import failure, sequence_cautions
from jaxbacklund.stars.solver.twins import twins_of

_MAX_STARS = 10_000
_STATIC = Given("frequency", np.float64(0))
_LIGHTEST = 0.25  # of the maximum mass
# A star at the very end of its sequence is hard to find again, so the last one keeps this fraction of the way from it.
_MARGIN = 1e-3
_UNEXAMINED = Plan(examine=np.False_)

# Each column's field, and the quantity that gives its unit, if it has one.
_COLUMNS = {
    "mass": ("M", "mass"),
    "radius": ("R_circ", "radius"),
    "frequency": ("Omega", "frequency"),
    "baryon_mass": ("M_0", "baryon_mass"),
    "angular_momentum": ("J", "angular_momentum"),
    "moment_of_inertia": ("I", "moment_of_inertia"),
    **{name: (name, name) for name in ("central_energy_density", "central_pressure", "axis_ratio")},
    **{name: (name, "") for name in ("T_over_W", "chi", "I_bar", "Q_bar", "S3_bar", "M4_bar", "Z_p")},
    "orbital_frequency": ("Omega_K", "frequency"),
    "isco_radius": ("R_isco", "radius"),
    "isco_frequency": ("Omega_isco", "frequency"),
    **{name: (name, "") for name in ("error", "unstable", "acausal", "status")},
}


@converting_pytree
class StarSequence(SolvedStar):
    """Stars in a row: every field and property of a `SolvedStar`, with a first axis over the stars.

    `len`, indexing and iteration give the single stars. One that does not exist has its cause in `status`, and NaN.

    Attributes:
        varied: "size" or "spin": what changes along the sequence.
    """

    varied: str = static(default="size")

    def __len__(self) -> int:
        return len(self.status)

    def __getitem__(self, index: int) -> SolvedStar:
        place = range(len(self))[operator.index(index)]
        star = jax.tree.map(lambda leaf: leaf[place], self)
        return SolvedStar(**{field.name: getattr(star, field.name) for field in dataclasses.fields(SolvedStar)})

    def __iter__(self) -> Iterator[SolvedStar]:
        return (self[index] for index in range(len(self)))

    def columns(self) -> dict[str, np.ndarray]:
        """Return the table that the command writes, as for `pandas.DataFrame`. It needs known values.

        Returns:
            NumPy arrays by name, in the units of the arguments of `solve_star`; the moment of inertia in g cm².
            Without physical units all are in G = c = 1, and frequencies are Ω/2π.
        """
        stars, units = jax.device_get(self), self._units()
        values = {name: np.asarray(getattr(stars, field)) for name, (field, _) in _COLUMNS.items()}
        return {name: x / units[kind].size if (kind := _COLUMNS[name][1]) else x for name, x in values.items()}

    def labels(self) -> dict[str, str]:
        """Return the units of the `columns`.

        Returns:
            The unit of each column by its name, or "" where it has none.
        """
        return {name: self._units()[kind].label if kind else "" for name, (_, kind) in _COLUMNS.items()}


@standard_promotion
def sequence(
    eos: EquationOfState,
    *,
    central_pressure: Numbers | None = None,
    central_energy_density: Numbers | None = None,
    mass: Numbers | None = None,
    baryon_mass: Numbers | None = None,
    axis_ratio: Numbers | None = None,
    frequency: Numbers | None = None,
    Omega: Numbers | None = None,
    angular_momentum: Numbers | None = None,
    kepler: bool = False,
    count: int | None = None,
    resolution: float = 1,
    progress: Progress | None = None,
) -> StarSequence:
    """Solve for a sequence of stars, each from the one before.

    | Call | Stars |
    |---|---|
    | `sequence(eos, frequency=716)` | At this spin, from a quarter of the maximum mass, or mass shedding, up to it |
    | `sequence(eos, kepler=True)` | The same at the mass-shedding limit |
    | `sequence(eos, baryon_mass=1.6)` | Of this size, from mass shedding to rest, or to where the star collapses |
    | `sequence(eos, mass=[1.2, 1.4], frequency=716)` | Just these. The size, the spin or both may be a list |

    Without a size or a spin the stars are static. Only the last form has derivatives.
    Units are as in `solve_star`.

    Args:
        eos: The matter.
        central_pressure: In dyn/cm².
        central_energy_density: In g/cm³.
        mass: The gravitational mass, in solar masses.
        baryon_mass: The rest mass, in solar masses.
        axis_ratio: The polar over the equatorial quasi-isotropic radius.
        frequency: Ω/2π in Hz.
        Omega: Ω in 1/km.
        angular_momentum: J in G M_sun²/c.
        kepler: In place of a spin, whether the stars are at the mass-shedding limit.
        count: The number of stars, 50 by default, where no list gives it.
        resolution: From 0.5 to 4, the multiple of the default grid points in each direction.
        progress: Called as progress(done, total, label) before each star, and at the end.

    Returns:
        The stars. One `StarWarning` of each kind tells how many are missing, acausal, unstable, poorly resolved or no
        neutron stars, and which have twins.

    Raises:
        NoStarError: If the ends of the sequence are to be found, and no star has that size or spin.
        InputError: If the arguments cannot be used.
    """
    solver, report = Solver.of(eos, resolution), reporter(progress)
    sizes = (central_pressure, central_energy_density, mass, baryon_mass)
    spins = (axis_ratio, frequency, Omega, angular_momentum)
    size = size_from(eos, sizes, lists=True) if any(value is not None for value in sizes) else None
    spin: Given | None
    if kepler or any(value is not None for value in spins):
        spin = spin_from(eos, spins, kepler, lists=True)
    else:
        spin = _STATIC if size is None else None
    if size is not None and spin is not None:
        _check_lists(size, spin, count)
        values = _solved(solver, size, spin, None, report)
    else:
        values, spin = _between_its_ends(solver, size, spin, 50 if count is None else count, report)
    varied = "size" if size is None or np.ndim(size.value) else "spin"
    stars = StarSequence(**values, unit=eos.unit, grid=solver.shape, constants=eos.constants, varied=varied)
    if is_concrete(stars, eos):
        known = jax.device_get(stars)
        for note in sequence_cautions(eos, known, size, twins_of(solver, known, size, spin)):
            warn_caller(note, StarWarning)
    return stars


def check_length(length: int) -> int:
    """Return the number of stars, or raise an InputError if no sequence can have it."""
    if not 0 < length <= _MAX_STARS:
        raise InputError(f"A sequence has from 1 to {_MAX_STARS} stars, not {length}.")
    return length


def _check_lists(size: Given, spin: Given, count: int | None) -> None:
    lengths = {len(given.value) for given in (size, spin) if np.ndim(given.value)}
    if not lengths:
        raise InputError(
            f"One {size.name} and one spin make one star. Give a list for either, or leave one of them out."
        )
    if len(lengths) > 1:
        raise InputError(f"The lists of sizes and spins must have one length, but have {sorted(lengths)}.")
    check_length(*lengths)
    if count is not None:
        raise InputError("The list gives the number of stars, so leave count out.")


def _between_its_ends(
    solver: Solver, size: Any, spin: Any, count: int, report: Progress
) -> tuple[dict[str, Any], Given]:
    """Return the fields of the stars that have only a size, or only a spin, in common, and their spins."""
    given = spin if size is None else size
    if np.ndim(given.value):
        other = "a size, such as mass=1.4" if size is None else "a spin, such as frequency=0"
        raise InputError(f"With a list for {given.name}, give {other} too.")
    check_length(whole_number(count, "count", 2))
    remedy = "Give the sizes or the spins as a list, or differentiate kepler_star or maximum_mass_star."
    curve, given = refuse_derivative(
        (solver.eos.curve, given), "The derivative of a sequence that finds its own ends", remedy
    )
    solver = solver._replace(eos=dataclasses.replace(solver.eos, curve=curve))
    report(0, count, "finding the ends")
    if size is not None:
        shapes, start = _shapes_of_spin_down(solver, given, count)
        return _solved(solver, given, shapes, start, report), shapes
    # The lightest star may be about to shed mass, which makes it a poor start. So the heaviest is solved first.
    centres, start = _centres_to_maximum(solver, given, count)
    values = _solved(solver, Given(centres.name, centres.value[::-1]), given, start, report)
    return jax.tree.map(lambda leaf: jnp.asarray(array_module(leaf).flip(leaf, 0)), values), given


def _solved(solver: Solver, size: Given, spin: Given, start: Any, report: Progress) -> dict[str, Any]:
    """Return the stacked fields of the stars. `start` holds the unknowns of a star near the first, or is None."""
    pairs = array_module(size.value, spin.value).broadcast_arrays(size.value, spin.value)

    def star(pair: Any, start: Any = None) -> tuple[dict[str, Any], Any]:
        given = Given(size.name, pair[0]), Given(spin.name, pair[1])
        outcome = solver.find(*given, start)
        return solver.values(outcome, *given), None if is_known_failure(outcome) else outcome.star.x

    if not is_outermost(solver.curve, without_derivative(pairs)):
        # A start that fails could not be seen here and replaced, so every star begins at rest.
        return up_to_order(1, lax.map(lambda pair: star(pair)[0], tuple(pairs)), "a sequence")
    stars: list[dict[str, Any]] = []
    for pair in zip(*pairs, strict=True):
        report(len(stars), len(pairs[0]), "solving")
        values, start = star(pair, start)
        stars.append(values)
    report(len(stars), len(stars), "solving")
    return jax.tree.map(lambda *leaves: jnp.asarray(array_module(leaves).stack(leaves)), *stars)


def _centres_to_maximum(solver: Solver, spin: Given, count: int) -> tuple[Given, Any]:
    """Return rising central pressures, evenly spaced in ln h_c, and the unknowns of the last star."""
    peak = find_peak(solver, spin, silent)
    heaviest, curve = peak.outcome, solver.curve
    # Where the mass still rises at the end of a table, the sequence ends with the table.
    if is_known_failure(heaviest) and (heaviest.status != StarStatus.OUTSIDE_TABLE or curve.h[-1] < NEUTRON_STARS):
        raise failure(solver, heaviest, None, spin)
    if is_concrete(peak.at_limit) and peak.at_limit:
        raise InputError("At this spin even the heaviest star is about to shed mass. Give central values as a list.")
    top, log_M = (heaviest.star.controls[control] for control in (Control.LOG_ENTHALPY, Control.LOG_MASS))
    wanted = solver.survey(goal_of((Control.LOG_MASS, log_M + np.log(_LIGHTEST)), spin_control(spin))).log_h
    lightest = solver.continued(
        goal_of((Control.LOG_ENTHALPY, wanted), spin_control(spin)), heaviest.star.x, _UNEXAMINED
    )
    bottom = lightest.star.controls[Control.LOG_ENTHALPY]
    xp = array_module(top, bottom)
    h = xp.exp(bottom + (top - bottom) * np.linspace(_MARGIN, 1, count))
    usable = (heaviest.status == StarStatus.OK) | (heaviest.status == StarStatus.OUTSIDE_TABLE)
    return Given("central_pressure", xp.where(usable, solver.eos.pressure(h), np.nan)), heaviest.star.x


def _shapes_of_spin_down(solver: Solver, size: Given, count: int) -> tuple[Given, Any]:
    """Return axis ratios from mass shedding to the least J of this size, and the unknowns of the first star."""
    kepler = solver.find(size, KEPLER)
    if is_known_failure(kepler):
        raise failure(solver, kepler, size, KEPLER)
    # J peaks at the mass-shedding limit, so it serves as a control only at some distance from there.
    fixed, star = size_control(solver.curve, size), kepler
    for spin in ((Control.EQUATORIAL_GRAVITY, NEAR_SHEDDING), (Control.J_SQUARED, 0.0)):
        star = solver.continued(goal_of(fixed, spin), star.star.x, _UNEXAMINED)
    flattest, roundest = (end.star.controls[Control.AXIS_RATIO] for end in (kepler, star))
    xp = array_module(flattest, roundest)
    roundest = xp.where(star.status == StarStatus.OK, 1.0, roundest - _MARGIN * (roundest - flattest))
    # The flattening grows like Ω², so these are about evenly spaced in the spin.
    ratios = roundest - (roundest - flattest) * np.linspace(1, 0, count) ** 2
    return Given("axis_ratio", xp.where(kepler.status == StarStatus.OK, ratios, np.nan)), kepler.star.x
