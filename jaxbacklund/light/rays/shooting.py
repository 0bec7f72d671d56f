"""Aim rays at a target: a flight in equal steps, and the search for the impact parameter.

Equal steps make the result a smooth function of everything, which JAX differentiates in either mode.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbacklund.jaxtools.devices import any_in_batch
from jaxbacklund.light.rays.equations import Medium, Ray, rates
from jaxbacklund.numerics import runge_kutta
from jaxbacklund.numerics.roots import Bracket

RESOLUTIONS = 0.5, 8  # The range of the factor on all numbers of nodes

_TOLERANCE = 1e-9
_USUAL_SLOPE = -1.3  # of the depth in ln b, for the first step
_MOST_TRIALS = 70

# Maps parameters and ln b to rows of results for each ray. The last row is the depth, which is to vanish.
Flight = Callable[[Any, Array], Array]


def scaled(count: int, resolution: float) -> int:
    """Return a number of nodes at another resolution. It is even."""
    return 2 * round(count * resolution / 2)


class Steps(NamedTuple):
    """The share of a flight that each step takes. Those that are not needed take none."""

    shares: Array

    @classmethod
    def for_angle(cls, angle: Array, largest: float, resolution: float) -> "Steps":
        """Return the steps for rays that turn through `angle`, which is at most `largest`."""
        # A further step grows in from nothing, since a sudden one would make the result jump by the steps' error.
        size, onset = 1.5 / resolution**0.5, 0.25
        lengths = jnp.clip((angle / size - np.arange(int(largest / size + onset) + 1)) / onset + 1, 0, 1)
        return cls(lengths / lengths.sum())


def fly(medium: Medium, start: Array, L: Array, span: Array, steps: Steps, pace: Callable | None = None) -> Ray:
    """Follow rays for a `span` of Mino's time, or of another variable s if `pace(ray, rate)` gives dλ/ds."""

    @jax.checkpoint
    def equations(state: Array) -> tuple[Array, None]:
        ray = Ray.of(state)
        rate = rates(medium.chart, medium.sample(ray.u, ray.direction[2]), ray, L)
        return rate.state() * (pace(ray, rate) if pace else 1), None

    def step(state: Array, size: Array) -> Array:
        return runge_kutta.step(equations, runge_kutta.method(8), state, size).state

    def advance(state: Array, share: Array) -> tuple[Array, None]:
        return lax.cond(any_in_batch(share > 0), step, lambda state, _: state, state, share * span), None

    ray = Ray.of(lax.scan(advance, start, steps.shares)[0])
    # The steps are too long for a ray that is captured, and its direction is then no unit vector.
    return ray._replace(u=jnp.where(jnp.abs((ray.direction**2).sum(0) - 1) < 0.01, ray.u, jnp.nan))


class _Shots(NamedTuple):
    """A search so far. `rows` is its last flight, and `best` is what that suggests for the flight at the root."""

    bracket: Bracket
    rows: Array
    best: Array
    done: Array
    trials: Array


def aim(flight: Flight, parameters: Any, guess: Array, width: Array) -> tuple[Array, Array]:
    """Return for each ray the ln b, within `width` of the guess, at which the depth vanishes, and the flight there.

    The depth is u/u_target - 1 at the ray's end. It falls as b grows, with a slope near -1 in a weak field, and is NaN
    or large for a ray that is captured. If a search fails, the depth that it returns is not small. Nothing here has a
    derivative: `implicit_results` adds them.
    """
    parameters, guess, width = lax.stop_gradient((parameters, guess, width))
    flight = jax.jit(partial(flight, parameters))

    def trial(s: _Shots) -> _Shots:
        rows, previous = flight(s.bracket.x), s.bracket.residual
        depth = jnp.nan_to_num(rows[-1], nan=1e3, posinf=1e3, neginf=1e3)
        bracket = s.bracket.narrowed(depth, is_smooth=jnp.maximum(depth, previous) < 1)
        # The secant's next error is about the product of the last two, and the rows follow it as a straight line.
        close = bracket.by_secant & (s.trials > 0) & (jnp.abs(depth) * jnp.minimum(jnp.abs(previous), 1) < _TOLERANCE)
        best = jnp.where(close, rows + depth / (previous - depth) * (rows - s.rows), rows)
        done = s.done | close | (jnp.abs(depth) < 1e-14) | (bracket.high - bracket.low < 1e-14)
        bracket, best = jax.tree.map(partial(jnp.where, s.done), (s.bracket, s.best), (bracket, best))
        return _Shots(bracket, rows, best, done, s.trials + 1)

    rows = jnp.zeros(flight.eval_shape(guess).shape)
    bracket = Bracket.around(guess, guess - width, guess + width, _USUAL_SLOPE)
    start = _Shots(bracket, rows, rows, ~jnp.isfinite(guess), jnp.zeros((), int))
    end = lax.while_loop(lambda s: ~s.done.all() & (s.trials < _MOST_TRIALS), trial, start)
    return end.bracket.x, end.best
