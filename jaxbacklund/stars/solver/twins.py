"""Twin stars: other stable stars of the same mass and spin, on another branch of a phase transition's sequence.

The static stars tell whether the mass may rise twice through the star's own. Only then is the sequence of the star's
spin solved, over the centres in question. All of this needs known values.
"""

import functools
import itertools
from typing import Any, NamedTuple

import numpy as np

from jaxbacklund.stars.eos.curve import Curve
from jaxbacklund.stars.solver.continuation import BELOW_JUMP, NEUTRON_STARS, Outcome, Plan, StarStatus
from jaxbacklund.stars.solver.driver import Given, Solver, size_control, spin_control
from jaxbacklund.stars.solver.equations import Control, Goal, goal_of
from jaxbacklund.stars.solver.spherical import DENSEST, DENSEST_START, DWARFS, SURVEY

# The centres are evenly spaced in ln h + 0.4 ln e, so that some fall on every large jump in density.
_DENSITY_WEIGHT = 0.4

# At fixed Ω spin adds to ln M in proportion to R³/M, and about half of 1 - axis_ratio in all. Other kinds of spin tilt
# the sequence less, or the other way. So ln M + t ln(R³/M) is tried, for t between these multiples of 1 - axis_ratio.
_TILTS = -0.4, 1.0
# This much tilt more makes a dip visible that is narrower than the survey's steps.
_LEAST_TILT = 0.03
_MARGIN = 0.02  # in ln M, for the errors of the survey and of the tilts
_SHALLOW = 0.85  # the mass in a shallow dip, over that of the peak before it
_WIDEST = 2.0  # the radius of a twin, over the star's


class Twin(NamedTuple):
    """Another stable star of the same mass and spin, in G = c = 1."""

    R_circ: float
    central_pressure: float


def _centres(curve: Curve) -> np.ndarray:
    """Return the ln h_c to look at. Every other one is in the survey."""
    h, e = np.asarray(curve.h)[1:], np.asarray(curve.e)[1:]
    path = np.log(h) + _DENSITY_WEIGHT * np.log(np.maximum(e, 1e-300))
    low, high = np.interp([DWARFS, DENSEST_START], h, path)
    return np.interp(np.linspace(low, high, 2 * SURVEY.size - 1), path, np.log(h)) - BELOW_JUMP


@functools.lru_cache(maxsize=4)
def _static_stars(solver: Solver, control: Control) -> tuple[np.ndarray, Any]:
    """Return the `_centres`, and their survey for this kind of mass."""
    log_h = _centres(solver.curve)
    fractions = np.exp(log_h[::2]) / min(np.asarray(solver.curve.h)[-1], DENSEST)
    return log_h, solver.survey(goal_of((control, 0.0), (Control.OMEGA_SQUARED, 0.0)), fractions)


def _suspects(solver: Solver, control: Control, own: float, axis_ratio: float) -> np.ndarray:
    """Return the ln h_c over which to look for the twins of the star at ln h_c = own. Usually there are none."""
    log_h, static = _static_stars(solver, control)
    x, (lowest, highest) = log_h[::2], np.multiply(_TILTS, 1 - axis_ratio)
    tilts = np.linspace(lowest, highest + _LEAST_TILT, 32)[:, None]
    with np.errstate(divide="ignore", invalid="ignore"):
        log_M = np.log(static.masses) + tilts * np.log(static.radii**3 / static.masses)
    excess = log_M - np.array([np.interp(own, x, row) for row in log_M])[:, None]
    rises = (np.diff(excess) > 0) | (np.diff(x) < BELOW_JUMP)
    passes = rises & (excess[:, :-1] < _MARGIN) & (excess[:, 1:] > -_MARGIN) & ~static.in_spiral
    # Spin can make a branch only where the static stars have one, or nearly so.
    nearly = (np.diff(static.radii) < 0) & (static.masses > _SHALLOW * np.maximum.accumulate(static.masses))[1:]
    passes &= (np.diff(static.masses) > 0) | nearly
    passes &= (static.radii[1:] < _WIDEST * np.interp(own, x, static.radii)) & (np.diff(x) > BELOW_JUMP)
    twice = [np.unique(branch[near]).size > 1 for branch, near in zip(np.cumsum(~rises, axis=1), passes, strict=True)]
    steps = np.flatnonzero(passes[twice].any(axis=0))
    if not steps.size:
        return log_h[:0]
    wanted = log_h[max(2 * steps[0] - 2, 0) : 2 * steps[-1] + 5]
    return wanted[np.diff(wanted, prepend=-np.inf) > BELOW_JUMP]


def _twins(solver: Solver, goal: Goal, x: np.ndarray, axis_ratio: float, solved: dict[Any, Outcome]) -> list[Any]:
    """Return the outcomes of the twins of the star with the unknowns x. `solved` keeps stars for the next call."""
    control, own = Control(goal.controls[0]), x[-1]
    centres, stars = _suspects(solver, control, own, axis_ratio), {}
    for side in (centres[centres < own][::-1], centres[centres >= own]):
        start = x
        for log_h in side:
            if (key := (log_h, goal.values[1])) not in solved:
                step = goal_of((Control.LOG_ENTHALPY, log_h), goal.spin)
                solved[key] = solver.continued(step, start, Plan(examine=np.False_))
            # Short of its centre, as where mass is shed, the last star still belongs to the sequence.
            if solved[key].started:
                start = solved[key].star.x
                stars[start[-1]] = solved[key].star
            if solved[key].status != StarStatus.OK:
                break

    found = []
    for low, high in itertools.pairwise(sorted(stars)):
        below, above = (stars[end].controls[control] - goal.values[0] for end in (low, high))
        if below < 0 <= above and not low - BELOW_JUMP <= own <= high + BELOW_JUMP:
            between = goal_of((Control.LOG_ENTHALPY, (above * low - below * high) / (above - below)), goal.spin)
            outcome = solver.continued(goal, solver.continued(between, stars[low].x, Plan(examine=np.False_)).star.x)
            found += [outcome] if outcome.status == StarStatus.OK and abs(outcome.star.x[-1] - own) > 1e-4 else []
    return found


def twins_of(solver: Solver, stars: Any, size: Given | None, spin: Given) -> list[list[Twin]]:
    """Return the twins of a solved star, or of each star of a sequence. Only a mass leaves the choice open."""
    statuses, ratios, states = np.ravel(stars.status), np.ravel(stars.axis_ratio), np.atleast_2d(stars.state)
    twins: list[list[Twin]] = [[] for _ in statuses]
    if size is None or size.control == Control.LOG_ENTHALPY or np.asarray(solver.curve.h)[-1] < NEUTRON_STARS:
        return twins
    sizes, spins, _ = np.broadcast_arrays(size.value, spin.value, statuses)
    solved: dict[Any, Outcome] = {}
    for i in np.flatnonzero(statuses == StarStatus.OK):
        given = Given(size.name, sizes[i]), Given(spin.name, spins[i])
        goal = goal_of(size_control(solver.curve, given[0]), spin_control(given[1]))
        for outcome in _twins(solver, goal, states[i], ratios[i], solved):
            values = solver.values(outcome, *given)
            twins[i].append(Twin(float(values["R_circ"]), float(values["central_pressure"])))
    return twins
