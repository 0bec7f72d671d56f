"""Static stars from the Tolman-Oppenheimer-Volkoff equations, to about 1e-3: where every solution starts."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbacklund.jaxtools.compiling import quick_jit
from jaxbacklund.numerics.series import chebyshev_integral, chebyshev_matrix
from jaxbacklund.stars.eos.curve import Curve
from jaxbacklund.stars.solver.continuation import NEUTRON_STARS, Plan
from jaxbacklund.stars.solver.equations import Control, Goal
from jaxbacklund.stars.solver.grid import SpectralGrid, Unknowns, make_grid

_STEPS = 160
# The central log-enthalpies of a survey, as fractions of the highest, which is DENSEST unless the matter ends before.
DENSEST = 5.0
SURVEY = np.exp(-22 * np.linspace(1, 0, 80) * (1 + 5 * np.linspace(1, 0, 80) ** 3) / 6)

# Below this central log-enthalpy a table's stars are white dwarfs or unstable.
DWARFS = 0.03
# From this fraction of the static maximum upwards, a star is given its spin before its mass.
_HEAVY = 0.98
# Such a star starts from this fraction if its axis ratio is given, since light self-bound stars can be flatter.
_LIGHT = 0.6
# Above this central log-enthalpy a star is better reached by continuation than from its own guess.
DENSEST_START = 2.5
# A peak below this fraction of the static maximum is the highest at no spin that both can bear.
_LOW_PEAK = 0.6


class Survey(NamedTuple):
    """Where to start for a given mass, and what the static stars have of that kind of mass."""

    log_h: Array
    plan: Plan
    max_mass: Array
    masses: Array
    radii: Array
    in_spiral: Array  # from each star to the next, whether the mass rises although the stars are unstable


class _Profile(NamedTuple):
    """A static star from near its centre to its surface."""

    p: Array
    r: Array  # the areal radius
    m: Array
    log_ratio: Array  # ln(isotropic/areal radius) + const
    baryon_mass: Array


def _profile(curve: Curve, h_c: Array) -> _Profile:
    """Integrate outwards in the log-enthalpy, by Kutta's rule of third order."""
    # With h = h_c cos²t the radius is smooth in t at the centre, and the steps crowd in the crust.
    t = np.linspace(0, np.pi / 2, 2 * _STEPS + 1)
    h = h_c * np.cos(t) ** 2
    p, e = curve.at(h)
    p, e = p - curve.p[0], e + curve.p[0]
    rows = jnp.stack([p, e, curve.rest_mass * (e + p) * jnp.exp(-h), h_c * np.sin(2 * t) * t[2]], axis=-1)

    def rate(state: Array, row: Array) -> Array:
        (r, m, _, _), (p, e, rest_density, fall) = state, row
        dr = fall * r * (r - 2 * m) / (m + 4 * np.pi * r**3 * p)
        area, proper = 4 * np.pi * r**2, lax.rsqrt(1 - 2 * m / r)
        return dr * jnp.stack([1.0, area * e, (proper - 1) / r, area * rest_density * proper])

    def step(state: Array, rows: Array) -> tuple[Array, Array]:
        first = rate(state, rows[0])
        second = rate(state + first / 2, rows[1])
        state = state + (first + 4 * second + rate(state - first + 2 * second, rows[2])) / 6
        return state, state

    skipped = 6
    r = jnp.sqrt(3 * (h_c - h[skipped]) / (2 * np.pi * (e[1] + 3 * p[1])))
    volume = 4 * np.pi / 3 * r**3
    start = jnp.stack([r, volume * e[1], 0.0, volume * rows[1, 2]])
    stages = jnp.stack([rows[skipped:-2:2], rows[skipped + 1 : -1 : 2], rows[skipped + 2 :: 2]], axis=1)
    return _Profile(p[skipped + 2 :: 2], *lax.scan(step, start, stages)[1].T)


def _in_spiral(masses: Array, radii: Array) -> Array:
    """Tell in which steps the mass rises from a deep minimum at which the radius grows.

    There a second mode turns unstable, as in the spiral that ends every curve of mass against radius. Where the radius
    shrinks, as before a branch of hybrid stars, the first mode turns stable again.
    """
    rises = jnp.diff(masses) > 0
    trough = lax.cummax(jnp.where(rises, 0, np.arange(1, masses.size)))
    turns_outwards = jnp.roll(radii, -1) > jnp.roll(radii, 1)
    return rises & (turns_outwards & (masses < 0.9 * lax.cummax(masses)))[trough]


@quick_jit
def survey(curve: Curve, goal: Goal, fractions: Array) -> Survey:
    """Return ln h_c of the static star with the goal's mass, on the branch that ends at the maximum."""
    mass, by_ratio = jnp.exp(goal.values[0]), goal.controls[1] == Control.AXIS_RATIO
    h = jnp.minimum(curve.h[-1], DENSEST) * fractions
    stars = jax.vmap(lambda h_c: _profile(curve, h_c))(h)
    masses = jnp.nan_to_num(jnp.where(goal.controls[0] == Control.LOG_MASS, stars.m[:, -1], stars.baryon_mass[:, -1]))
    top = jnp.argmax(jnp.where(h >= jnp.minimum(DWARFS, h[-1]), masses, 0.0))
    heavy = mass > _HEAVY * masses[top]
    wanted = jnp.where(heavy, jnp.where(by_ratio, _LIGHT, _HEAVY) * masses[top], mass)
    index = np.arange(h.size)
    i = jnp.max(jnp.where((masses < wanted) & (index < top), index, 0))
    fraction = jnp.clip(jnp.log(wanted / masses[i]) / jnp.log(masses[i + 1] / masses[i]), 0, 1)
    h_c = h[i] * (h[i + 1] / h[i]) ** fraction
    # Where the mass falls all the way to a table's end, that table stops short of neutron stars.
    h_c = jnp.where((h[-1] < NEUTRON_STARS) & (mass > masses[top]), _HEAVY * h[-1], jnp.minimum(h_c, DENSEST_START))

    # Spin favours some peaks over others, so a scan must cover them all.
    in_spiral, rises = _in_spiral(masses, stars.r[:, -1]), jnp.diff(masses) > 0
    peaks = jnp.pad(rises & ~in_spiral, (1, 0)) & ~jnp.pad(rises, (0, 1)) & (h > NEUTRON_STARS) & (h < DENSEST_START)
    first = jnp.min(jnp.where(peaks & (masses > _LOW_PEAK * masses[top]), index, top).clip(max=top))
    last = jnp.max(jnp.where(peaks, index, top).clip(min=top))
    h_top = jnp.minimum(jnp.minimum(1.1 * h[last], h[-1]), DENSEST_START)
    log_top = jnp.where(h[-1] < NEUTRON_STARS, jnp.nan, jnp.log(h_top))
    plan = Plan(heavy, log_top, log_first_peak=jnp.where(first < last, jnp.log(h[first]), jnp.inf))
    return Survey(jnp.log(h_c), plan, masses[top], masses, stars.r[:, -1], in_spiral)


def _from_surface(x: np.ndarray) -> np.ndarray:
    """Return the matrix that smooths values at x = s² and integrates them from the surface."""
    count = x.size // 2 + 1
    terms = chebyshev_matrix(count + 1, 2 * x - 1)
    return terms @ chebyshev_integral(count) / 2 @ np.linalg.pinv(terms[:, :count])


@quick_jit
def static_guess(curve: Curve, grid: SpectralGrid, log_h: Array) -> Array:
    """Return the unknowns of the static star, without frame dragging."""
    nodes, h_c = make_grid(grid.shape), jnp.exp(log_h)
    p, r, m, log_ratio, _ = _profile(curve, h_c)
    M, root = m[-1], jnp.sqrt(1 - 2 * m / r)
    R = (r[-1] * (1 + root[-1]) - M) / 2
    s2 = (r / r[-1] * jnp.exp(log_ratio - log_ratio[-1])) ** 2
    q = M / (2 * R) * nodes.u
    outside = jnp.stack([jnp.log1p(-q) - jnp.log1p(q), jnp.log1p(-(q**2))])

    # The equations take second derivatives, which the errors of interpolation would swamp. So slopes are interpolated.
    pull = (m / r + 4 * np.pi * r**2 * p) / root
    slopes = jnp.stack([pull, pull - 2 * m / r / (1 + root)]) / (2 * s2[None, :])
    slopes = jax.vmap(lambda slope: jnp.interp(nodes.s**2, s2, slope))(slopes)
    inside = outside[:, :1] + slopes @ _from_surface(nodes.s**2).T
    fields = jnp.pad(jnp.concatenate([inside, outside], axis=1), ((0, 1), (0, 0)))
    rays = jnp.ones(nodes.y.size)
    scaled = fields[..., None] / (h_c * nodes.decay) * rays[None, None]
    return Unknowns(scaled, jnp.log(R) * rays, jnp.zeros(()), log_h).pack()
