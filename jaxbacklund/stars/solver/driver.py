"""From the arguments that choose a star to its values: find the solution without derivatives, then give them back.

The heaviest star of a spin is found by a scan of the whole sequence. Its centre is then where the two stars on its
flanks, at ln h_c ± δ, weigh the same. If the density jumps between these, the mass has a corner, and the peak is the
star whose centre is about to jump.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbacklund.inputs import InputError, Progress, parameter, require_x64, silent, static_flag, static_number
from jaxbacklund.jaxtools.compiling import quick_jit
from jaxbacklund.jaxtools.status import frozen_if
from jaxbacklund.jaxtools.tracing import array_module, is_concrete, pytree, static, without_derivative
from jaxbacklund.jaxtools.undefined import no_derivative, undefined_if, up_to_order
from jaxbacklund.numerics.roots import Bracket, implicit_root, iterate
from jaxbacklund.stars.eos.curve import Curve, EquationOfState
from jaxbacklund.stars.solver import spherical
from jaxbacklund.stars.solver.continuation import (
    SCAN_STEP,
    SLOW_AXIS_RATIO,
    Outcome,
    Plan,
    StarStatus,
    find_equilibrium,
    is_shedding,
    is_slow,
)
from jaxbacklund.stars.solver.equations import Control, Equilibrium, Goal, goal_of, mass_and_inertia, metric_fields
from jaxbacklund.stars.solver.grid import Shape, SpectralGrid, make_grid, shape_at, unpack
from jaxbacklund.stars.solver.newton import has_jump, solution
from jaxbacklund.stars.solver.values import Spin, star_values
from jaxbacklund.stars.star import units_of
from jaxbacklund.units import MEV_PER_FM3

_SIZES = ("central_pressure", "central_energy_density", "mass", "baryon_mass")
_SPINS = ("axis_ratio", "frequency", "Omega", "angular_momentum")

_CONTROLS = {
    "central_pressure": Control.LOG_ENTHALPY,
    "central_energy_density": Control.LOG_ENTHALPY,
    "mass": Control.LOG_MASS,
    "baryon_mass": Control.LOG_BARYON_MASS,
    "axis_ratio": Control.AXIS_RATIO,
    "frequency": Control.OMEGA_SQUARED,
    "Omega": Control.OMEGA_SQUARED,
    "angular_momentum": Control.J_SQUARED,
    "kepler": Control.EQUATORIAL_GRAVITY,
}


# The peak is placed to δ² where the mass is smooth.
_DELTA = 1e-3
_FLANKS = np.array([-_DELTA, _DELTA])
_USUAL_CURVATURE = -0.6  # d² ln M/d(ln h_c)², for the first step
_TOLERANCE = 2e-8
_STEPS = 30
_UNREACHABLE = 300.0  # ln M
# A corner needs this rise of ln e, at this slope against ln h or more. Its star lies just below, in ln h.
_CORNER_JUMP = 0.2
_CORNER_SLOPE = 1e3
_BELOW_CORNER = 1e-6
_SCAN_ERROR = 2e-5  # in ln M, of the scan's star at a corner
_RIPPLE = 5e-4  # the most that the grid errs in ln M, for a small core behind a jump in density


@pytree
class Given:
    """A size or a spin: the name of the argument, and its value in G = c = 1. A frequency's value is Ω."""

    name: str = static()
    value: Any

    @property
    def control(self) -> Control:
        return _CONTROLS[self.name]

    @property
    def is_signed(self) -> bool:
        """Whether this is a spin with a sign, of which the control is the square."""
        return self.control in (Control.OMEGA_SQUARED, Control.J_SQUARED)


KEPLER = Given("kepler", np.float64(0))


def _one_of(eos: EquationOfState, names: tuple[str, ...], values: tuple[Any, ...], lists: bool) -> Given:
    found = {name: value for name, value in zip(names, values, strict=True) if value is not None}
    if len(found) != 1:
        hint = " For a static star give frequency=0." if not found and names is _SPINS else ""
        raise InputError(f"Give exactly one of {', '.join(names)}; got {' and '.join(found) or 'none'}.{hint}")
    ((name, value),) = found.items()
    unit = units_of(eos.unit, eos.constants)[name]
    value = unit.plain(value, name)
    ndim = int(lists and (isinstance(value, list | range) or getattr(value, "ndim", 0) > 0))
    lowest = -np.inf if Given(name, value).is_signed else 0.0
    return Given(name, parameter(value, name, above=lowest, ndim=ndim) * unit.size)


def size_from(eos: EquationOfState, values: tuple[Any, ...], lists: bool = False) -> Given:
    """Return the one size among the arguments _SIZES. With `lists` it may be a list of sizes."""
    size = _one_of(eos, _SIZES, values, lists)
    if size.control == Control.LOG_ENTHALPY and is_concrete(size.value, eos):
        for value in np.ravel(size.value):
            _check_centre(eos, size.name, value)
    return size


def spin_from(eos: EquationOfState, values: tuple[Any, ...], kepler: bool = False, lists: bool = False) -> Given:
    """Return the one spin among the arguments _SPINS, or the mass-shedding limit."""
    if static_flag(kepler, "kepler"):
        for name, value in zip(_SPINS, values, strict=True):
            if value is not None:
                raise InputError(f"kepler puts the star at the mass-shedding limit, so {name} cannot be given too.")
        return KEPLER
    spin = _one_of(eos, _SPINS, values, lists)
    if spin.name == "axis_ratio" and is_concrete(spin.value) and np.any(spin.value > 1):
        raise InputError(
            f"The axis ratio is the polar over the equatorial radius, at most 1, not {np.max(spin.value):g}."
        )
    return spin


def sense_from(spin: Given, retrograde: bool) -> float:
    """Return the sign of Ω for a spin that has none of its own."""
    if static_flag(retrograde, "retrograde") and spin.is_signed:
        raise InputError(f"retrograde goes with the axis ratio. For the other sense make the {spin.name} negative.")
    return -1.0 if retrograde else 1.0


def _check_centre(eos: EquationOfState, name: str, value: Any) -> None:
    unit = units_of(eos.unit, eos.constants)[name]
    column = np.asarray(eos.curve.p if name == "central_pressure" else eos.curve.e)
    if name == "central_energy_density" and column[0] == column[-1]:
        raise InputError("This matter has one energy density at every pressure. Give the central pressure or the mass.")
    low = column[0] or column[1]
    if not low < value <= column[-1] * (1 + 1e-12):
        raise InputError(
            f"The {name.replace('_', ' ')} {unit.show(value, 6)} is outside the "
            f"{'table' if eos.unit else 'range'} of the equation of state, which runs from {unit.show(low, 6)} "
            f"to {unit.show(column[-1], 6)}. {unit_reminder(eos, name)}".rstrip()
        )


def unit_reminder(eos: EquationOfState, name: str) -> str:
    """Return a sentence on the unit of a size and on those it is mistaken for, or "" unless neutron stars are meant."""
    p, e = np.asarray(eos.curve.p), np.asarray(eos.curve.e)
    core = e[p > 0.03 * e]
    if eos.unit is None or not (core.size and 1e14 < core[0] / eos.constants.density < 1e16):
        return ""
    unit = units_of(eos.unit, eos.constants)[name]
    if Given(name, None).control != Control.LOG_ENTHALPY:
        return f"{name} is read in solar masses, of {unit.size:.4f} km each; a star's fields M and M_0 are in km."
    return (
        f"{name} is read in {unit.label}. One MeV/fm^3 is {MEV_PER_FM3 * eos.constants.density / unit.size:.4g} "
        f"{unit.label}, and one 1/km^2, the unit of a star's field of that name, is {1 / unit.size:.4g}."
    )


def spin_control(spin: Given) -> tuple[Control, Any]:
    """Return the control that fixes this spin, and its value."""
    return spin.control, spin.value**2 if spin.is_signed else spin.value


@quick_jit
def _central_enthalpy(curve: Curve, value: Array, is_energy: Array) -> Array:
    return curve.enthalpy(value, is_energy)


def size_control(curve: Curve, size: Given) -> tuple[Control, Any]:
    """Return the control that fixes this size, and its value."""
    value = size.value
    if size.control == Control.LOG_ENTHALPY:
        value = _central_enthalpy(curve, value, np.bool_(size.name == "central_energy_density"))
    return size.control, array_module(value).log(value)


def _is_unusable(curve: Curve, spin: Given, *others: Any) -> Any:
    """Tell whether traced arguments, which could not raise, are out of range."""
    finite = jnp.isfinite(spin.value + sum(others) + (curve.h + curve.p + curve.e).sum())
    return ~finite | ((spin.name == "axis_ratio") & (spin.value > 1))


def _is_outside(curve: Curve, size: Given) -> Any:
    """Tell whether a traced central value is outside the range of the matter."""
    if size.control != Control.LOG_ENTHALPY:
        return False
    column = curve.p if size.name == "central_pressure" else curve.e
    return ~((size.value > column[0]) & (size.value <= column[-1] * (1 + 1e-12)))


@functools.lru_cache(maxsize=4)
def _device_grid(shape: Shape) -> SpectralGrid:
    with jax.ensure_compile_time_eval():
        return jax.tree.map(jnp.asarray, make_grid(shape))


def _on_host(tree: Any) -> Any:
    """Return known values as NumPy arrays, on which small steps need no compiling."""
    return jax.device_get(tree) if is_concrete(tree) else tree


def is_known_failure(outcome: Outcome) -> bool:
    """Tell whether the outcome is known by now, and is a failure."""
    return is_concrete(outcome.status) and outcome.status != StarStatus.OK


def _with_status(outcome: Outcome, status: StarStatus, condition: Any) -> Outcome:
    """Return the outcome, with another status if the condition holds."""
    xp = array_module(outcome.status, condition)
    return outcome._replace(status=xp.where(condition, np.int32(status), outcome.status))


class Solver(NamedTuple):
    """An equation of state and a grid. Only `values` has derivatives; the other methods take and give constants."""

    eos: EquationOfState
    shape: Shape

    @classmethod
    def of(cls, eos: Any, resolution: Any) -> "Solver":
        """Return the solver, or raise an InputError unless these are one equation of state and a resolution."""
        require_x64()
        if not isinstance(eos, EquationOfState):
            raise InputError(
                f"A star needs an equation of state, not a {type(eos).__name__}. Make one with read_eos(path), "
                "eos.named(name), eos.polytrope() or another function of jaxbacklund.eos."
            )
        if eos.curve.h.ndim != 1:
            raise InputError("This is a batch of equations of state. Use jax.vmap(lambda eos: solve_star(eos, ...)).")
        name = "The resolution, which multiplies the number of grid points in each direction,"
        return cls(eos, shape_at(static_number(resolution, name, 0.5, 4.0)))

    @property
    def curve(self) -> Curve:
        return without_derivative(self.eos.curve)

    @property
    def grid(self) -> SpectralGrid:
        return _device_grid(self.shape)

    def survey(self, goal: Goal, fractions: np.ndarray = spherical.SURVEY) -> spherical.Survey:
        """Return where to start for the mass of a goal."""
        return _on_host(spherical.survey(self.curve, goal, fractions))

    def static_guess(self, log_h: Any) -> Any:
        """Return the unknowns of a static star at, or on the way to, this centre."""
        log_h = array_module(log_h).minimum(log_h, np.log(spherical.DENSEST_START))
        return spherical.static_guess(self.curve, self.grid, log_h)

    def continued(self, goal: Goal, x: Any, plan: Plan | None = None) -> Outcome:
        """Return the outcome of a continuation from the guess x."""
        return _on_host(find_equilibrium(self.curve, self.grid, goal, x, plan or Plan()))

    def find(self, size: Given, spin: Given, start: Any = None, report: Progress = silent) -> Outcome:
        """Return the star of this size and spin, from the unknowns `start`, or from rest if that is seen to fail."""
        size, spin = without_derivative((size, spin))
        goal, outcome = goal_of(size_control(self.curve, size), spin_control(spin)), None
        if start is not None:
            report(1, 3, "field equations")
            outcome = self.continued(goal, without_derivative(start))
        if outcome is None or is_known_failure(outcome):
            report(0, 3, "static star")
            log_h, plan = (goal.values[0], None) if size.control == Control.LOG_ENTHALPY else self.survey(goal)[:2]
            x = self.static_guess(log_h)
            report(1, 3, "field equations")
            outcome = self.continued(goal, x, plan)
        if is_concrete(self.eos, size, spin):
            return outcome
        outcome = _with_status(outcome, StarStatus.OUTSIDE_TABLE, _is_outside(self.curve, size))
        return _with_status(outcome, StarStatus.BAD_INPUT, _is_unusable(self.curve, spin, size.value))

    def values(self, outcome: Outcome, size: Given, spin: Given, sense: float = 1.0) -> dict[str, Any]:
        """Return the fields of the star that `find` gave, as functions of the matter, the size and the spin."""
        # Cut off here, a failed star of a batch leaves the gradients of the others alone.
        curve, size, spin = frozen_if(outcome.status != StarStatus.OK, (self.eos.curve, size, spin))
        return self.values_at(outcome, curve, goal_of(size_control(curve, size), spin_control(spin)), spin, sense)

    def values_at(self, outcome: Outcome, curve: Curve, goal: Goal, spin: Given, sense: float) -> dict[str, Any]:
        """Return the fields of the star that meets this goal, as functions of the curve, the goal and the spin."""
        x, slow = solution(curve, self.grid, goal, outcome.star.x), is_slow(outcome.star)
        x_spinning = x
        if not is_concrete(slow) or slow:
            matter, log_h = frozen_if(~slow, (curve, unpack(self.grid, x).log_h))
            faster = goal_of((Control.LOG_ENTHALPY, log_h), (Control.AXIS_RATIO, SLOW_AXIS_RATIO))
            neighbour = solution(matter, self.grid, faster, outcome.neighbour)
            x_spinning = array_module(slow, neighbour, x).where(slow, neighbour, x)
        given = Spin(np.int32(spin.control), spin.value, np.float64(sense))
        values = star_values(curve, self.grid, x, x_spinning, given, outcome.status == StarStatus.OK)
        return values | {"status": jnp.asarray(outcome.status), "unstable": jnp.asarray(outcome.unstable)}


class Peak(NamedTuple):
    """The heaviest star, and what its derivatives need."""

    outcome: Outcome
    flanks: Any  # the unknowns of the two stars beside it
    at_limit: Any  # the mass rises all the way to the mass-shedding limit, which then fixes the centre
    corner: Any  # the knot of the curve at which the density jumps, if that fixes the centre; else 0


def _flanks(solver: Solver, log_h: Any, spin: tuple[Control, Any], starts: Any) -> Outcome:
    """Return the two stars beside this centre, stacked."""

    def flank(shift_and_start: tuple[Any, Any]) -> Outcome:
        shift, start = shift_and_start
        return solver.continued(goal_of((Control.LOG_ENTHALPY, log_h + shift), spin), start, Plan(examine=np.False_))

    if not is_concrete(log_h, starts):
        return lax.map(flank, (_FLANKS, starts))
    return jax.tree.map(lambda *both: np.stack(both), *map(flank, zip(_FLANKS, starts, strict=True)))


class _Balance(NamedTuple):
    steps_left: Any
    bracket: Bracket
    flanks: Any  # their unknowns
    gain: Any  # ln M of the heavier flank, less that of the scan's best star


def _balance(solver: Solver, spin: tuple[Control, Any], begin: Bracket, best: Equilibrium, steps: Any) -> _Balance:
    """Move the centre until its flanks weigh the same, or the bracket closes."""

    def step(now: _Balance) -> _Balance:
        left, bracket, starts, _ = now
        flanks = _flanks(solver, bracket.x, spin, starts)
        centres, masses = (flanks.star.controls[:, control] for control in (Control.LOG_ENTHALPY, Control.LOG_MASS))
        # Newton's method may stall just past a jump in density. The last star before it serves as well.
        exists = flanks.started & (xp.abs(centres - bracket.x - _FLANKS) < _DELTA / 2)
        rise = xp.where(exists.all(), masses[1] - masses[0], xp.where(exists[0], -1.0, 1.0))
        gain = xp.where(exists, masses, -np.inf).max() - best.controls[Control.LOG_MASS]
        # A slope that leads away from the scan's best star, and lies well below it, belongs to a lesser peak.
        offset = bracket.x - best.controls[Control.LOG_ENTHALPY]
        astray = (rise * offset > 0) & (xp.abs(offset) > 2 * _DELTA) & (gain < -_RIPPLE) & exists.all()
        rise = xp.where(astray, 2 * _DELTA * gain / xp.where(astray, offset, 1.0), rise)
        return _Balance(left - 1, bracket.narrowed(rise), flanks.star.x, gain)

    xp = array_module(begin)
    start = _Balance(steps, begin, xp.stack([best.x, best.x]), xp.zeros(()))
    return iterate(lambda now: (now.steps_left > 0) & ~now.bracket.has_converged(_TOLERANCE), step, start)


def _corner(curve: Curve, log_h: Any) -> Any:
    """Return the knot at which the density begins to jump between the flanks of this centre, or 0 if it does not."""
    xp = array_module(curve, log_h)
    x, y = (xp.log(xp.asarray(column)[1:].clip(min=1e-300)) for column in (curve.h, curve.e))
    steep = (xp.abs(x[:-1] - log_h) < _DELTA) & (xp.diff(y) > _CORNER_SLOPE * xp.diff(x))
    return xp.where(xp.where(steep, xp.diff(y), 0.0).sum() > _CORNER_JUMP, xp.argmax(steep) + 1, 0)


def _at_corner(curve: Curve, corner: Any, log_h: Any) -> Any:
    """Return ln h_c of the star at this corner, or `log_h` if there is none."""
    if is_concrete(corner) and not corner:
        return log_h
    xp = array_module(curve, corner, log_h)
    return xp.where(corner > 0, xp.log(xp.asarray(curve.h)[xp.maximum(corner, 1)]) - _BELOW_CORNER, log_h)


def _peak_goal(log_h: Any, spin: tuple[Control, Any], at_limit: Any) -> Goal:
    """Return the goal of the star at this centre, or of the one that sheds mass at this spin."""
    goals = goal_of(spin, (Control.EQUATORIAL_GRAVITY, 0.0)), goal_of((Control.LOG_ENTHALPY, log_h), spin)
    return jax.tree.map(lambda a, b: array_module(at_limit, a, b).where(at_limit, a, b), *goals)


def find_peak(solver: Solver, given: Given, report: Progress) -> Peak:
    """Return the heaviest star of this spin, without derivatives."""
    given = without_derivative(given)
    spin = spin_control(given)
    report(0, 3, "scanning the sequence")
    goal = goal_of((Control.LOG_MASS, _UNREACHABLE), spin)
    survey = solver.survey(goal)
    scan = solver.continued(
        goal, solver.static_guess(survey.log_h), survey.plan._replace(heaviest=np.True_, examine=np.False_)
    )
    if is_known_failure(scan):
        return Peak(scan, None, False, 0)

    report(1, 3, "locating the maximum")
    xp, best = array_module(scan), scan.star.controls[Control.LOG_ENTHALPY]
    shedding = is_shedding(scan.star) & (given.control != Control.EQUATORIAL_GRAVITY)
    high = xp.minimum(best + 2 * SCAN_STEP, xp.log(xp.asarray(solver.curve.h)[-1]) - _DELTA)
    low = xp.where(shedding, best + 2 * _DELTA, best - SCAN_STEP)
    begin = Bracket.around(xp.clip(best, low, high), low, high, slope=2 * _DELTA * _USUAL_CURVATURE)
    _, end, flanks, gain = _balance(solver, spin, begin, scan.star, xp.where(scan.status == StarStatus.OK, _STEPS, 0))

    # The residual's slope is of the order of δ at a smooth peak, and of 1 at a corner.
    balanced = xp.abs(end.residual) < 100 * _TOLERANCE * xp.clip(-end.slope, _DELTA, 1)
    at_limit = shedding & ~balanced & (end.low == low)
    # The grid's ripple can make a false peak just past a corner, but none that outweighs it.
    corner = xp.where(balanced, _corner(solver.curve, xp.where(gain > _SCAN_ERROR, end.tried, best)), 0)
    still_rising = (end.high == high) & ((gain > 0) | (high < best + SCAN_STEP))
    start = xp.where(corner > 0, scan.star.x, flanks[0])
    outcome = solver.continued(_peak_goal(_at_corner(solver.curve, corner, end.tried), spin, at_limit), start)
    outcome = _with_status(outcome, StarStatus.NOT_CONVERGED, ~balanced & ~at_limit)
    outcome = _with_status(outcome, StarStatus.OUTSIDE_TABLE, ~balanced & ~at_limit & still_rising)
    outcome = outcome._replace(status=xp.where(scan.status == StarStatus.OK, outcome.status, scan.status))
    # A peak at fixed J, or at rest, is itself the turning point, and at fixed Ω it comes before that.
    outcome = outcome._replace(unstable=outcome.unstable & (not given.is_signed))
    if not is_concrete(solver.eos, given.value):
        outcome = _with_status(outcome, StarStatus.BAD_INPUT, _is_unusable(solver.curve, given))
    return Peak(outcome, flanks, at_limit, corner)


def _centre(curve: Curve, grid: SpectralGrid, spin: tuple[Control, Any], log_h: Array, flanks: Array) -> Array:
    """Return the balanced ln h_c as a function of the matter and the spin."""
    control = spin[0]

    def rise(given: tuple[Any, ...], log_h: Array) -> Array:
        curve, grid, value, flanks = given

        def mass(shift_and_x: tuple[Array, Array]) -> Array:
            shift, x = shift_and_x
            x = solution(curve, grid, goal_of((Control.LOG_ENTHALPY, log_h + shift), (control, value)), x)
            return mass_and_inertia(grid, metric_fields(grid, unpack(grid, x)))[0]

        below, above = lax.map(mass, (_FLANKS, flanks))
        return above / below - 1

    return implicit_root(rise, (curve, grid, spin[1], flanks), jnp.asarray(log_h))


def _with_mass_derivative_only(condition: Any, values: dict[str, Any], log_h: Array) -> dict[str, Any]:
    """Return the fields of the heaviest star. If the condition holds, all but the mass lose their derivatives.

    The shift of a smooth peak is a second derivative of the mass, which the grid gets wrong around a jump in density.
    The mass itself is stationary there, and does not feel it.
    """
    if not is_concrete(condition):
        zero = jnp.where(condition, undefined_if(condition, log_h) - lax.stop_gradient(log_h), 0.0)
    elif condition:
        what = "Of a heaviest star with a phase transition inside, the derivative of anything but the mass"
        zero = no_derivative(jnp.zeros(()), log_h, what)
    else:
        return values
    marked = jax.tree.map(lambda leaf: leaf + zero if jnp.issubdtype(leaf.dtype, jnp.inexact) else leaf, values)
    return marked | {"M": values["M"]}


def peak_values(solver: Solver, peak: Peak, spin: Given, sense: float) -> dict[str, Any]:
    """Return the fields of the heaviest star, as functions of the matter and the spin."""
    curve, spin = frozen_if(peak.outcome.status != StarStatus.OK, (solver.eos.curve, spin))
    (control, value), log_h = spin_control(spin), peak.outcome.star.controls[Control.LOG_ENTHALPY]
    is_smooth = ~peak.at_limit & (peak.corner == 0)
    matter, spin_value = frozen_if(~is_smooth, (curve, value))
    if not is_concrete(matter, spin_value):
        log_h = _centre(matter, solver.grid, (control, spin_value), log_h, peak.flanks)
    if not is_concrete(log_h := _at_corner(curve, peak.corner, log_h)):
        log_h = up_to_order(1, log_h, "the star of maximum mass")
    values = solver.values_at(peak.outcome, curve, _peak_goal(log_h, (control, value), peak.at_limit), spin, sense)
    if is_concrete(log_h):
        return values
    return _with_mass_derivative_only(is_smooth & has_jump(*without_derivative((curve, log_h))), values, log_h)
