"""From an equation of state to a uniformly rotating star."""

from typing import Any

import jax
from jax.typing import ArrayLike

from jaxbacklund.inputs import InputError, Progress, reporter, warn_caller
from jaxbacklund.jaxtools.tracing import is_concrete, standard_promotion, without_derivative
from jaxbacklund.stars.eos.curve import EquationOfState, StarWarning
from jaxbacklund.stars.solved_star import SolvedStar
from jaxbacklund.stars.solver.driver import (
    KEPLER,
    Given,
    Solver,
    find_peak,
    is_known_failure,
    peak_values,
    sense_from,
    size_from,
    spin_from,
)
from jaxbacklund.stars.solver.grid import regrid
from jaxbacklund.stars.solver.messages import cautions, failure
from jaxbacklund.stars.solver.twins import twins_of

_ROOT_AT_REST = (
    "The spin grows like the root of 1 - axis_ratio, so at axis_ratio = 1 neither Omega, J nor anything that follows "
    "from them has a derivative in it. Differentiate in the frequency instead."
)


@standard_promotion
def solve_star(
    eos: EquationOfState,
    *,
    central_pressure: ArrayLike | None = None,
    central_energy_density: ArrayLike | None = None,
    mass: ArrayLike | None = None,
    baryon_mass: ArrayLike | None = None,
    axis_ratio: ArrayLike | None = None,
    frequency: ArrayLike | None = None,
    Omega: ArrayLike | None = None,
    angular_momentum: ArrayLike | None = None,
    retrograde: bool = False,
    resolution: float = 1,
    start: SolvedStar | None = None,
    progress: Progress | None = None,
) -> SolvedStar:
    """Solve Einstein's equations for a uniformly rotating star, ready for `fit`.

    Give one size (the first four keywords) and one spin (the next four), each one number. The units below hold if the
    matter has physical units, and astropy's quantities are then converted. Else all is in G = c = 1.

    Derivatives in the size, the spin and the matter come from the implicit function theorem.

    Args:
        eos: The matter.
        central_pressure: In dyn/cm².
        central_energy_density: In g/cm³.
        mass: The gravitational mass, in solar masses. A mass selects a stable star or fails.
        baryon_mass: The rest mass, in solar masses. It too selects a stable star.
        axis_ratio: The polar over the equatorial quasi-isotropic radius, at most 1.
        frequency: Ω/2π in Hz. 0 gives a static star, and a negative one reverses the spin.
        Omega: Ω in 1/km.
        angular_momentum: J in G M_sun²/c.
        retrograde: Whether to reverse the spin of an `axis_ratio`.
        resolution: From 0.5 to 4, the multiple of the default grid points in each direction. It is fixed under jit.
        start: A solved star nearby, to begin from. Of twin stars, it selects the one on its own branch.
        progress: Called as progress(done, total, label) before each stage.

    Returns:
        The star. There is a `StarWarning` if it is acausal, unstable, poorly resolved or without its crust, if another
        stable star has the same mass and spin, and if the matter of neutron stars has given none.

    Raises:
        NoStarError: If there is no such star, with the cause and the limit. Under jit and vmap the star's `status`
            gives the cause instead, and its values are NaN.
        InputError: If the arguments cannot be used.
    """
    solver = Solver.of(eos, resolution)
    size = size_from(eos, (central_pressure, central_energy_density, mass, baryon_mass))
    spin = spin_from(eos, (axis_ratio, frequency, Omega, angular_momentum))
    return _finished(solver, _solved(solver, size, spin, sense_from(spin, retrograde), start, progress), size, spin)


@standard_promotion
def kepler_star(
    eos: EquationOfState,
    *,
    central_pressure: ArrayLike | None = None,
    central_energy_density: ArrayLike | None = None,
    mass: ArrayLike | None = None,
    baryon_mass: ArrayLike | None = None,
    retrograde: bool = False,
    resolution: float = 1,
    start: SolvedStar | None = None,
    progress: Progress | None = None,
) -> SolvedStar:
    """Solve for the star of a given size at the mass-shedding limit, where its equator orbits freely: Ω = Ω_K.

    Give one size. Units, derivatives, warnings and failures under jit are as in `solve_star`.

    Args:
        eos: The matter.
        central_pressure: In dyn/cm².
        central_energy_density: In g/cm³.
        mass: The gravitational mass of a stable star, in solar masses.
        baryon_mass: The rest mass of a stable star, in solar masses.
        retrograde: Whether to reverse the spin.
        resolution: From 0.5 to 4, the multiple of the default grid points in each direction.
        start: A solved star nearby, to begin from. Of twin stars, it selects the one on its own branch.
        progress: Called as progress(done, total, label) before each stage.

    Returns:
        The star. Its `frequency` is the Kepler frequency.

    Raises:
        NoStarError: If there is no such star, as above the mass of `maximum_mass_star(eos, kepler=True)`.
        InputError: If the arguments cannot be used.
    """
    solver = Solver.of(eos, resolution)
    size = size_from(eos, (central_pressure, central_energy_density, mass, baryon_mass))
    values = _solved(solver, size, KEPLER, sense_from(KEPLER, retrograde), start, progress)
    return _finished(solver, values, size, KEPLER)


@standard_promotion
def maximum_mass_star(
    eos: EquationOfState,
    *,
    axis_ratio: ArrayLike | None = None,
    frequency: ArrayLike | None = None,
    Omega: ArrayLike | None = None,
    angular_momentum: ArrayLike | None = None,
    kepler: bool = False,
    retrograde: bool = False,
    resolution: float = 1,
    progress: Progress | None = None,
) -> SolvedStar:
    """Solve for the heaviest star of a given spin. Of several branches, the heaviest counts.

    Give one spin, or none for a static star. Units, derivatives, warnings and failures under jit are as in
    `solve_star`. The derivatives include the shift of the maximum to another central density. That shift is
    not resolved if the density jumps inside the star, and then only the mass has a derivative.

    Args:
        eos: The matter.
        axis_ratio: The polar over the equatorial quasi-isotropic radius.
        frequency: Ω/2π in Hz.
        Omega: Ω in 1/km.
        angular_momentum: J in G M_sun²/c. The star is then at the turning point, where instability begins.
        kepler: Whether to take the stars at the mass-shedding limit, which gives the heaviest of all.
        retrograde: Whether to reverse the spin of `axis_ratio` or `kepler`.
        resolution: From 0.5 to 4, the multiple of the default grid points in each direction.
        progress: Called as progress(done, total, label) before each stage.

    Returns:
        The star at which dM/de_c = 0 or, where a phase transition ends the stable stars, the last one below it. At the
        highest spins the mass has no peak, and the heaviest star is the one at the mass-shedding limit.

    Raises:
        NoStarError: If no star spins so fast, or the mass still rises where the equation of state ends.
        InputError: If the arguments cannot be used.
    """
    solver, report = Solver.of(eos, resolution), reporter(progress)
    if not kepler and all(value is None for value in (axis_ratio, frequency, Omega, angular_momentum)):
        frequency = 0.0
    spin = spin_from(eos, (axis_ratio, frequency, Omega, angular_momentum), kepler)
    sense, peak = sense_from(spin, retrograde), find_peak(solver, spin, report)
    if is_known_failure(peak.outcome):
        raise failure(solver, peak.outcome, None, spin)
    report(2, 3, "exterior")
    return _finished(solver, peak_values(solver, peak, spin, sense), None, spin)


def _solved(
    solver: Solver, size: Given, spin: Given, sense: float, start: SolvedStar | None, progress: Progress | None
) -> dict[str, Any]:
    """Return the fields of the star of this size and spin, or raise if it is known not to exist."""
    if start is not None and not (isinstance(start, SolvedStar) and start.state.ndim == 1):
        raise InputError("start must be one star from solve_star.")
    x = None if start is None else regrid(without_derivative(start.state), start.grid, solver.shape)
    report = reporter(progress)
    outcome = solver.find(size, spin, x, report)
    if is_known_failure(outcome):
        raise failure(solver, outcome, size, spin)
    report(2, 3, "exterior")
    return solver.values(outcome, size, spin, sense)


def _finished(solver: Solver, values: dict[str, Any], size: Given | None, spin: Given) -> SolvedStar:
    """Return the star, and give the warnings that its values call for if they are known."""
    eos = solver.eos
    star = SolvedStar(**values, unit=eos.unit, grid=solver.shape, constants=eos.constants)
    notes = []
    if is_concrete(star, eos):
        known = jax.device_get(star)
        notes = cautions(eos, known, size, twins_of(solver, known, size, spin)[0])
    if spin.name == "axis_ratio" and not is_concrete(spin) and is_concrete(ratio := without_derivative(spin.value)):
        notes += [_ROOT_AT_REST] if ratio == 1 else []
    for note in notes:
        warn_caller(note, StarWarning)
    return star
