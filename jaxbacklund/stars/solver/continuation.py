"""From a first guess to the star that was asked for, or to the reason why there is none.

`_search` gives the steps. Each consists of legs, and on a leg `follow` continues a star to new values of two controls.
A leg that is not needed is skipped. So every star takes the same list of legs, and all share one compiled `follow`.
"""

import enum
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import sequential_vmap

from jaxbacklund.jaxtools.compiling import quick_jit
from jaxbacklund.jaxtools.status import Status, first_status
from jaxbacklund.stars.eos.curve import Curve
from jaxbacklund.stars.solver.equations import Control, Equilibrium, Goal, goal_of
from jaxbacklund.stars.solver.grid import SpectralGrid, Unknowns, unpack
from jaxbacklund.stars.solver.newton import follow, select

# A star whose equatorial gravity is below this fraction of the polar one is near the mass-shedding limit.
NEAR_SHEDDING = 0.12
# A star rounder than this axis ratio is slow: its quadrupole would drown in rounding, and is scaled from this star's.
SLOW_AXIS_RATIO = 1 - 2e-4
# Below this central log-enthalpy there are at most the very lightest neutron stars.
NEUTRON_STARS = 0.06

# In the logarithms of the central log-enthalpy and of the mass.
SCAN_STEP = 0.06
_PROBE_STEP = 1e-4
_SCAN_RANGE = 3.0
_DEEPEST_DIP = 0.15
# A scan lowers ln e_c by no more than this in a step, and so stops on every jump in density that can make a peak.
_DENSITY_STEP = 0.15
BELOW_JUMP = 1e-5  # in ln h_c; Newton's method stalls with the centre in the jump itself
# The most by which ln M can rise between two stars of a scan, at a smooth peak.
_HIGHEST_CREST = 7e-4

# In stiff matter the frequency peaks before mass is shed, but only below this axis ratio.
_FLAT = 0.65
# A star that violates the virial identity by less is resolved well enough to mark a limit.
_RESOLVED = 2e-3
# Below this share of its neighbour's Ω², a star's deformation is more accurate scaled than solved.
_VERY_SLOW = 1e-3


class StarStatus(Status):
    """How the search for a star ended. After any status but OK the star's values are NaN."""

    OK = 0, "The star is solved."
    MASS_SHEDDING = 1, "The spin is past the mass-shedding limit. Lower it, or choose a more compact star."
    ABOVE_MAXIMUM_MASS = 2, "The mass is above the maximum mass at this spin. Lower it, or raise the spin."
    OUTSIDE_TABLE = (
        3,
        "The centre of the star lies outside the range of the equation of state. Choose a value within it.",
    )
    NOT_CONVERGED = 4, "The solver did not converge. Raise the resolution, or start from a neighbouring star."
    BAD_INPUT = (
        5,
        "An argument or a parameter of the equation of state is out of range. Outside jit the error names it.",
    )
    UNSTABLE = 6, "The only star found with this mass is unstable. To get an unstable star, give its central value."


class Plan(NamedTuple):
    """Which of the optional steps a search takes."""

    spin_first: Any = np.False_  # the star needs its spin before it can carry its mass
    log_top: Any = np.float64(np.nan)  # ln h_c where a scan begins; NaN if there is to be none
    heaviest: Any = np.False_  # the scan's heaviest star is wanted
    examine: Any = np.True_  # whether to test the star's stability and, if it is slow, to find its faster neighbour
    log_first_peak: Any = np.float64(np.inf)  # ln h_c that a scan must reach, if the mass has several peaks


class Outcome(NamedTuple):
    """The star that was asked for, or else the last one on the way to it."""

    star: Equilibrium
    neighbour: Any  # the unknowns of a slow star's faster neighbour
    status: Any
    unstable: Any
    started: Any  # the first star on the way was found


class _Leg(NamedTuple):
    """One continuation from a star to a goal."""

    needed: Any
    start: Equilibrium
    goal: Goal
    shortest: Any = 2e-4  # the step below which it gives up; this sets the accuracy of a limit
    precise: Any = True
    scans: Any = False  # whether it lowers the centre step by step, and ends with the best star among them


class _End(NamedTuple):
    """Where a leg ended. One that was not needed stays at its start, and has not arrived."""

    star: Equilibrium
    arrived: Any  # at the goal; for a scan, at any star that is not too heavy
    sheds: Any  # the mass-shedding limit kept it from the goal


_Go = Callable[[_Leg], _End]


def is_shedding(star: Equilibrium) -> Any:
    """Tell whether the star is near the mass-shedding limit."""
    return star.controls[Control.EQUATORIAL_GRAVITY] < NEAR_SHEDDING


def is_slow(star: Equilibrium) -> Any:
    """Tell whether the star is rounder than SLOW_AXIS_RATIO."""
    return star.controls[Control.AXIS_RATIO] > SLOW_AXIS_RATIO


def _has_spin(goal: Goal, star: Equilibrium) -> Array:
    return jnp.abs(star.miss(goal)[1]) < 1e-5


def _lacking_mass(goal: Goal, star: Equilibrium) -> Array:
    """Return ln(wanted mass/the star's mass), or zero if no mass is prescribed."""
    return jnp.where(goal.by_mass, -star.miss(goal)[0], 0.0)


@quick_jit
def find_equilibrium(curve: Curve, grid: SpectralGrid, goal: Goal, x: Array, plan: Plan) -> Outcome:
    """Return the star of the goal, continued from the guess x, or the reason why there is none."""

    def find(curve: Curve, grid: SpectralGrid, goal: Goal, x: Array, plan: Plan) -> Outcome:
        unknowns, ones = unpack(grid, x), jnp.ones(len(Control))
        controls = ones.at[Control.LOG_ENTHALPY].set(unknowns.log_h).at[Control.AXIS_RATIO].set(unknowns.axis_ratio)
        search = partial(_search, curve, grid, goal, plan, Equilibrium(x, controls, ones, jnp.ones(())))
        return _compiled_once(search, partial(_travel, curve, grid, goal, plan))

    # In a batched loop every star takes the steps of the slowest, so on a CPU vmap takes the stars one at a time.
    return (sequential_vmap(find) if jax.default_backend() == "cpu" else find)(curve, grid, goal, x, plan)


def _search(curve: Curve, grid: SpectralGrid, wanted: Goal, plan: Plan, guess: Equilibrium, go: _Go) -> Outcome:
    # 1. Turn the guess into a solution with the same centre and shape.
    first = go(_Leg(True, guess, goal_of(guess.centre, guess.flattening), shortest=1.0))

    # 2. Go straight to the wanted star. A mass selects a stable one.
    direct = _directly(go, first.arrived & ~plan.heaviest, first.star, wanted, plan)
    unstable = _is_unstable(go, direct.arrived & plan.examine, direct.star)
    found = direct.arrived & ~(unstable & wanted.by_mass)

    # 3. Else scan the stars of the wanted spin, unless one that could be static has shed mass on its way there.
    hopeless = ~first.arrived | (direct.sheds & ~plan.spin_first)
    scanned = _by_scan(go, ~found & ~hopeless & jnp.isfinite(plan.log_top), first.star, wanted, plan)
    unstable = _is_unstable(go, scanned.arrived & plan.examine, scanned.star) | (unstable & ~scanned.arrived)
    found |= scanned.arrived & ~unstable
    star = select(scanned.arrived, scanned.star, select(found, direct.star, _limit(wanted, plan, direct, scanned)))

    # 4. Take the deformation of a slow star from a faster one.
    faster = goal_of(star.centre, (Control.AXIS_RATIO, SLOW_AXIS_RATIO))
    neighbour = go(_Leg(found & plan.examine & is_slow(star), star, faster, shortest=1.0))
    x = jnp.where(neighbour.arrived, _with_true_deformation(grid, wanted, star, neighbour.star), star.x)

    cause = _cause(curve, wanted, plan, star, first.arrived, unstable, scanned.sheds)
    status = jnp.where(found, np.int32(StarStatus.OK), cause)
    return Outcome(star._replace(x=x), neighbour.star.x, status, unstable, first.arrived)


def _directly(go: _Go, needed: Array, first: Equilibrium, wanted: Goal, plan: Plan) -> _End:
    """Change the size and the spin together, or the spin first if no static star is so heavy."""
    spun = go(_Leg(needed & plan.spin_first, first, goal_of(first.centre, wanted.spin)))
    return go(_Leg(jnp.where(plan.spin_first, spun.arrived, needed), spun.star, wanted))


def _by_scan(go: _Go, needed: Array, first: Equilibrium, wanted: Goal, plan: Plan) -> _End:
    """Look for the mass among all stars of the wanted spin, from the densest down.

    A phase transition or a soft core bends the sequence back, so that the direct way stops at a lesser maximum.
    """
    top, bottom = (Control.LOG_ENTHALPY, plan.log_top), (Control.LOG_ENTHALPY, plan.log_top - _SCAN_RANGE)
    dense = go(_Leg(needed, first, goal_of(top, first.flattening), shortest=1e-2, precise=False)).star
    spun = go(_Leg(needed, dense, goal_of(dense.centre, wanted.spin)))
    best = go(_Leg(spun.arrived, spun.star, goal_of(bottom, wanted.spin), shortest=2e-3, precise=False, scans=True))
    end = go(_Leg(best.arrived & ~plan.heaviest, best.star, wanted, shortest=1e-5))
    return _End(end.star, jnp.where(plan.heaviest, best.arrived, end.arrived), spun.sheds | best.sheds)


def _is_unstable(go: _Go, needed: Array, star: Equilibrium) -> Array:
    """Tell whether the star is past the turning point: its mass rises as its centre is lowered at fixed J."""
    # That step could cross the mass-shedding limit, so a star near there is slowed down first.
    slower = goal_of(star.centre, (Control.EQUATORIAL_GRAVITY, NEAR_SHEDDING))
    star = go(_Leg(needed & is_shedding(star), star, slower, shortest=1e-2)).star
    log_h, J_squared = star.controls[Control.LOG_ENTHALPY], star.controls[Control.J_SQUARED]
    lower = goal_of((Control.LOG_ENTHALPY, log_h - _PROBE_STEP), (Control.J_SQUARED, J_squared))
    probe = go(_Leg(needed, star, lower, shortest=1.0))
    return probe.arrived & (probe.star.controls[Control.LOG_MASS] > star.controls[Control.LOG_MASS])


def _limit(wanted: Goal, plan: Plan, direct: _End, scanned: _End) -> Equilibrium:
    """Return the star that best marks the limit, where neither way has found the wanted one."""

    def distance(star: Equilibrium) -> Array:
        return jnp.where(_has_spin(wanted, star), jnp.abs(_lacking_mass(wanted, star)), jnp.inf)

    # A direct way that began with the wanted mass has stopped at the very limit of the spin.
    use_scan = plan.spin_first & jnp.isfinite(plan.log_top) & (distance(scanned.star) <= distance(direct.star))
    return select(use_scan, scanned.star, direct.star)


def _cause(
    curve: Curve, goal: Goal, plan: Plan, star: Equilibrium, started: Array, unstable: Array, scan_sheds: Array
) -> Array:
    """Name what stopped a search at this star. The first case that applies counts."""
    too_heavy = _has_spin(goal, star) & (_lacking_mass(goal, star) > 0) & ~unstable
    too_heavy &= plan.spin_first | ~jnp.isfinite(plan.log_top)  # Else the survey has seen heavier static stars.
    # A well-resolved star that cannot be continued in the mass is at a maximum of it. So it is with the frequency.
    resolved = star.virial < _RESOLVED
    flat = (goal.controls[1] == Control.OMEGA_SQUARED) & (star.controls[Control.AXIS_RATIO] < _FLAT)
    too_fast = scan_sheds | (~unstable & (is_shedding(star) | (flat & resolved)))
    too_fast &= goal.values[1] != jnp.where(goal.controls[1] == Control.AXIS_RATIO, 1.0, 0.0)  # Else it is at rest.
    at_end = star.controls[Control.LOG_ENTHALPY] > jnp.log(curve.h[-1]) - 0.01
    crust_only = plan.spin_first & (curve.h[-1] < NEUTRON_STARS)
    cases = {
        StarStatus.OUTSIDE_TABLE: (started & too_heavy & at_end) | crust_only,
        StarStatus.NOT_CONVERGED: ~started,
        StarStatus.ABOVE_MAXIMUM_MASS: too_heavy & (resolved | is_shedding(star)),
        StarStatus.MASS_SHEDDING: too_fast & (goal.controls[1] != Control.EQUATORIAL_GRAVITY),
        StarStatus.UNSTABLE: unstable,
    }
    return first_status(cases, int(StarStatus.NOT_CONVERGED))


def _compiled_once(search: Callable[[_Go], Outcome], travel: _Go) -> Outcome:
    """Return search(travel), with one copy of `travel` in the program, where XLA would compile one for each call.

    A loop takes the legs in their order and records their ends. To learn the next leg it replays the search with the
    ends so far, which costs next to nothing. What the search makes of the ends that are still blank is not used.
    """

    def replay(ends: _End | None) -> tuple[Outcome, list[_Leg]]:
        legs: list[_Leg] = []

        def go(leg: _Leg) -> _End:
            legs.append(leg)
            if ends is None:
                return _End(leg.start, np.False_, np.False_)
            return jax.tree.map(lambda column: column[len(legs) - 1], ends)

        return search(go), legs

    def take(i: Array, ends: _End) -> _End:
        leg = jax.tree.map(lambda *choices: lax.select_n(i, *choices), *replay(ends)[1])
        return jax.tree.map(lambda column, new: column.at[i].set(new), ends, travel(leg))

    legs = replay(None)[1]
    blank = _End(legs[0].start, np.False_, np.False_)
    ends = jax.tree.map(lambda leaf: jnp.zeros((len(legs), *leaf.shape), leaf.dtype), blank)
    return replay(lax.fori_loop(0, len(legs), take, ends))[0]


class _Passage(enum.IntEnum):
    """How a scan has passed the wanted mass, from worst to best: where the mass rises with h_c, stars are stable."""

    NONE = 0
    FALLING = 1
    RISING = 2


class _Scan(NamedTuple):
    goes_on: Array
    log_h: Array  # the last centre that was aimed at
    last: _End
    change: Array  # of the lacking mass in the last step, or NaN if that was a short one
    best: Equilibrium  # next to the best passage, of equal ones the least dense; without one, the nearest in mass
    passage: Array
    gap: Array  # how far in ln M the sequence stays from the wanted mass, near the best star


def _next_centre(curve: Curve, log_h: Array) -> Array:
    """Return the ln h_c that follows this one in a scan."""
    thinner = jnp.interp(jnp.exp(log_h), curve.h, curve.e) * np.exp(-_DENSITY_STEP)
    return jnp.maximum(jnp.log(jnp.interp(thinner, curve.e, curve.h)) - BELOW_JUMP, log_h - SCAN_STEP)


def _travel(curve: Curve, grid: SpectralGrid, wanted: Goal, plan: Plan, leg: _Leg) -> _End:
    """Take a leg. It is one call of `follow`, or for a scan one for each step."""

    def step(scan: _Scan) -> _Scan:
        start, log_h = scan.last.star, _next_centre(curve, scan.log_h)
        lower = goal_of((Control.LOG_ENTHALPY, log_h), leg.goal.spin)
        star, arrived = follow(curve, grid, start, select(leg.scans, lower, leg.goal), leg.shortest, leg.precise)
        end = _End(star, arrived, ~arrived & is_shedding(star))
        is_even = arrived & (scan.log_h - log_h > 0.99 * SCAN_STEP)
        change = jnp.where(is_even, _lacking_mass(wanted, star) - _lacking_mass(wanted, start), jnp.nan)
        best, passage, gap = _best_of_scan(scan, end, change, wanted)
        # So far below both the wanted mass and the best one, the sequence is taken not to rise again.
        too_light = _lacking_mass(wanted, star) > jnp.maximum(_lacking_mass(wanted, best), 0) + _DEEPEST_DIP
        finished = (too_light | (log_h < leg.goal.values[0])) & (log_h < plan.log_first_peak)
        return _Scan(leg.scans & arrived & ~finished, log_h, end, change, best, passage, gap)

    no, first = jnp.asarray(False), leg.start
    unpassed, gap = jnp.zeros((), int), jnp.abs(_lacking_mass(wanted, first))
    begin = _Scan(leg.needed, first.centre[1], _End(first, no, no), jnp.asarray(np.nan), first, unpassed, gap)
    _, log_h, last, _, best, passage, _ = lax.while_loop(lambda scan: scan.goes_on, step, begin)
    light_enough = leg.needed & ((passage != _Passage.NONE) | (_lacking_mass(wanted, best) >= 0))
    # A scan that broke off before the last peak cannot tell which is the highest.
    light_enough &= ~plan.heaviest | last.sheds | (log_h < plan.log_first_peak)
    return select(leg.scans, _End(best, light_enough, last.sheds & (_lacking_mass(wanted, last.star) < 0)), last)


def _best_of_scan(scan: _Scan, end: _End, change: Array, wanted: Goal) -> tuple[Equilibrium, Array, Array]:
    """Return the best star, the best passage and the gap, after one more step."""
    now, before = (_lacking_mass(wanted, star) for star in (end.star, scan.last.star))
    passed = now * before < 0
    passage = jnp.where(passed, jnp.where(now > 0, _Passage.RISING, _Passage.FALLING), _Passage.NONE)
    # Two peaks may differ by less than the steps miss of them, so a parabola through three stars gives the height.
    after_peak = (before > 0) & (scan.change < 0) & (change > 0)
    crest = jnp.minimum((change + scan.change) ** 2 / (8 * (change - scan.change)), _HIGHEST_CREST)
    gap = jnp.where(after_peak, before - crest, jnp.abs(now))
    better = (passage >= scan.passage) & (passed | (gap < scan.gap))
    # A star at the mass-shedding limit is a poor start, so there the one before it is taken.
    candidate = select(after_peak | (passed & ~end.arrived), scan.last.star, end.star)
    return select(better, candidate, scan.best), jnp.maximum(passage, scan.passage), jnp.where(better, gap, scan.gap)


def _with_true_deformation(grid: SpectralGrid, goal: Goal, star: Equilibrium, neighbour: Equilibrium) -> Array:
    """Return the unknowns of a slow star, corrected if its deformation is smaller than the error of the grid.

    The radial error gives every star a false flattening and a false quadrupole of some 1e-10, which is more than a spin
    of 0.01 Hz makes. The true ones grow like Ω², so they are scaled from the star's faster neighbour.
    """
    control, at_rest = goal.controls[1], jnp.where(goal.controls[1] == Control.AXIS_RATIO, 1.0, 0.0)
    share = (goal.values[1] - at_rest) / (neighbour.controls[control] - at_rest)
    scaled = _scaled(grid, unpack(grid, star.x), unpack(grid, neighbour.x), share).pack()
    return star.x + (scaled - star.x) / (1 + (share / _VERY_SLOW) ** 2)


def _over_directions(grid: SpectralGrid, values: Array) -> Array:
    return (values @ grid.mu_weights)[..., None]


def _far_field(grid: SpectralGrid, star: Unknowns) -> tuple[Array, Array]:
    """Return q = M/2r at the outer nodes, as the mean of ν implies it, and γ/ln(1 - q²) - 1 at the farthest.

    The latter vanishes for Schwarzschild's metric. Else even a spherical ν and γ make a quadrupole: they are Zipoy and
    Voorhees's metric, γ = ln(1 - b²/4r²) and ν = -(2M/b) artanh(b/2r), and it is b²/M² - 1.
    """
    nu, gamma, _ = (jnp.exp(star.log_h) * grid.decay * _over_directions(grid, star.fields))[:, grid.s.size :]
    q = -jnp.tanh(nu / 2)
    return q, gamma[-1] / jnp.log1p(-(q[-1] ** 2)) - 1


def _scaled(grid: SpectralGrid, own: Unknowns, faster: Unknowns, share: Array) -> Unknowns:
    """Return the spherical part of a star, with this share of the faster one's deformation."""
    fields, log_R = (
        _over_directions(grid, mine) + share * (other - _over_directions(grid, other))
        for mine, other in ((own.fields, faster.fields), (own.log_R, faster.log_R))
    )
    q, excess = _far_field(grid, own)
    # How ν and γ change with ln b², at fixed M.
    mode = jnp.stack([jnp.arctanh(q) - q / (1 - q**2), -(q**2) / (1 - q**2), 0 * q])
    change = (share * _far_field(grid, faster)[1] - excess) * jnp.pad(mode, ((0, 0), (grid.s.size, 0), (0, 0)))
    return Unknowns(fields + change / (jnp.exp(own.log_h) * grid.decay), log_R, share * faster.spin, own.log_h)
