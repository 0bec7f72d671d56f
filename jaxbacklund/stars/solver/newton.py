"""Newton's method, its continuation from one star to another, and the derivative of its solution."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbacklund.jaxtools.rules import custom_derivative
from jaxbacklund.jaxtools.tracing import is_concrete, without_derivative
from jaxbacklund.jaxtools.undefined import refuse_derivative, undefined_if
from jaxbacklund.numerics.gmres import gmres, gmres_cycle
from jaxbacklund.stars.eos.curve import Curve
from jaxbacklund.stars.solver.equations import Control, Equilibrium, Goal, residual
from jaxbacklund.stars.solver.grid import SpectralGrid, unpack

_TOLERANCE = 2e-11
_ROUNDING = 1e-8  # a residual below this that has stopped falling is rounding error
_ON_THE_WAY = 1e-6
_NEWTON_STEPS = 14
_ATTEMPTS = 80
_LONGEST_STEP = 0.35  # along a path, in the scaled controls
# Far past any limit the discrete equations have solutions that are no stars. The virial identity tells them apart.
_WORST_VIRIAL = 0.03
# A star whose ln h_c is further than this from its prediction lies on another branch of the sequence.
_LONGEST_LEAP = 0.6
# Of the linear system for a derivative. Rounding leaves up to 1e-10 on the default grid, and more on finer ones.
_WORST_RESIDUAL = 1e-6
# A jump is a rise of e/e_c by this much in all, at this slope against h/h_c or more.
_LEAST_JUMP = 0.01
_STEEP = 30.0


def select(condition: Array, chosen: Any, other: Any) -> Any:
    """Return one of two pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, other)


class _Iteration(NamedTuple):
    steps: Array
    x: Array
    size: Array
    converged: Array
    stopped: Array
    star: Equilibrium


def _newton(
    curve: Curve, grid: SpectralGrid, goal: Goal, x: Array, tolerance: Array, like: Equilibrium
) -> tuple[Equilibrium, Array]:
    """Return the solution near x, and whether it was found."""

    def step(now: _Iteration) -> _Iteration:
        miss, jacobian, star = jax.linearize(lambda x: residual(curve, grid, goal, x), now.x, has_aux=True)
        size = jnp.abs(miss).max()
        converged = (size < tolerance) | ((size < _ROUNDING) & (size > now.size / 2))
        diverging = ~(size < 1e3) | ((now.steps > 2) & (size > now.size))
        stopped = converged | diverging | (now.steps == _NEWTON_STEPS)
        forcing = jnp.clip(jnp.maximum(size, 0.05 * tolerance / size), 1e-6, 1e-2)
        change = gmres_cycle(jacobian, miss, jnp.where(stopped, 2.0, forcing))
        parts = unpack(grid, change)
        damping = jnp.maximum(1.0, jnp.maximum(jnp.abs(parts.log_R).max() / 0.4, jnp.abs(parts.log_h) / 0.7))
        return _Iteration(now.steps + 1, now.x - change / damping, size, converged, stopped, star)

    no = jnp.asarray(False)
    end = lax.while_loop(
        lambda now: ~now.stopped, step, _Iteration(jnp.asarray(0), x, jnp.asarray(jnp.inf), no, no, like)
    )
    return end.star, end.converged


def _is_star(curve: Curve, grid: SpectralGrid, star: Equilibrium) -> Array:
    """Tell whether a solution holds on to its equator, has a real Ω and lies within the range of the matter."""
    unknowns = unpack(grid, star.x)
    bound = star.controls[Control.EQUATORIAL_GRAVITY] > -2 * _ON_THE_WAY
    covered = unknowns.log_h <= jnp.log(curve.h[-1]) + 1e-9
    return bound & covered & (unknowns.spin > -_ON_THE_WAY) & (star.virial < _WORST_VIRIAL)


class _Homotopy(NamedTuple):
    attempts: Array
    done: Array  # the fraction of the way
    step: Array
    tangent: Array
    star: Equilibrium


def follow(
    curve: Curve, grid: SpectralGrid, star: Equilibrium, goal: Goal, shortest: Array, precise: Array
) -> tuple[Equilibrium, Array]:
    """Move the star's controls in a straight line to the goal. Return the last true star, and whether it got there.

    It gives up when the steps fall below `shortest`. A goal that is not `precise` is only a station on the way.
    """
    start = star.controls[goal.controls]

    def length(star: Equilibrium) -> Array:
        return jnp.abs((goal.values - start) / star.scales[goal.controls]).max()

    def attempt(path: _Homotopy) -> _Homotopy:
        step = jnp.minimum(path.step, _LONGEST_STEP / length(path.star))
        last = path.done + 1.2 * step >= 1
        step = jnp.where(last, 1 - path.done, step)
        target = Goal(goal.controls, jnp.where(last, goal.values, start + (path.done + step) * (goal.values - start)))
        tolerance = jnp.where(last & precise, _TOLERANCE, _ON_THE_WAY)
        guess = path.star.x + step * path.tangent
        new, good = _newton(curve, grid, target, guess, tolerance, path.star)
        good &= _is_star(curve, grid, new) & (jnp.abs(unpack(grid, new.x - guess).log_h) < _LONGEST_LEAP)
        done = jnp.where(last, 1.0, path.done + step)
        forward = _Homotopy(path.attempts + 1, done, 1.5 * step, (new.x - path.star.x) / step, new)
        return select(good, forward, path._replace(attempts=path.attempts + 1, step=step / 3))

    def unfinished(path: _Homotopy) -> Array:
        hopeful = (path.attempts == 0) | (path.step * length(path.star) > shortest)
        return (path.done < 1) & (path.attempts < _ATTEMPTS) & hopeful

    end = lax.while_loop(unfinished, attempt, _Homotopy(jnp.asarray(0), jnp.zeros(()), jnp.ones(()), 0 * star.x, star))
    return end.star, end.done == 1


def solution(curve: Curve, grid: SpectralGrid, goal: Goal, x: Array) -> Array:
    """Return the unknowns x, which must solve the equations, as a function of the matter and the goal's values."""
    return x if is_concrete(curve, goal.values) else _solution(curve, goal.values, goal.controls, grid, x)


# `implicit_root` would do, but it compiles the equations twice: for their change, and for the inverse Jacobian.
@custom_derivative()
def _solution(curve: Curve, values: Array, controls: Array, grid: SpectralGrid, x: Array) -> Array:
    return x


@_solution.rule
def _solution_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    # The rule sees x as a function too, which makes it right at higher orders.
    x = _solution(*primals)
    curve, grid = primals[0], primals[3]
    return x, _change(*primals[:-1], _refused_at_jump(curve, grid, x), tangents[:2])


def _refused_at_jump(curve: Curve, grid: SpectralGrid, x: Array) -> Array:
    """Return x, and keep it from being differentiated again if the density jumps.

    The matter in a cell is linear in the place of a jump, so a second derivative would miss all that its motion adds.
    """
    jumps = has_jump(*without_derivative((curve, unpack(grid, x).log_h)))
    if not is_concrete(jumps):
        return undefined_if(jumps, x)
    remedy = "Take differences of the gradient, with steps of a few per cent."
    return refuse_derivative(x, "A second derivative of a star with a phase transition", remedy) if jumps else x


@jax.jit
def has_jump(curve: Curve, log_h: Array) -> Array:
    """Tell whether the energy density jumps inside the star."""
    h, e = curve.h / jnp.exp(log_h), curve.e / curve.at(jnp.exp(log_h))[1]
    steep = (jnp.diff(e) > _STEEP * jnp.diff(h)) & (h[:-1] > 0.01) & (h[:-1] < 1)
    return jnp.where(steep, jnp.diff(e), 0.0).sum() > _LEAST_JUMP


@jax.jit
def _change(
    curve: Curve, values: Array, controls: Array, grid: SpectralGrid, x: Array, changes: tuple[Curve, Array]
) -> Array:
    """Return the dx that keeps the residual at zero while the matter and the values change."""

    def equations(curve: Curve, values: Array, x: Array) -> Array:
        return residual(curve, grid, Goal(controls, values), x)[0]

    def solve(apply: Callable[[Array], Array], b: Array) -> Array:
        dx, reached = gmres(apply, b, 1e-11, cycles=12)
        return jnp.where(reached < _WORST_RESIDUAL, dx, jnp.nan)

    push = jax.jvp(lambda curve, values: equations(curve, values, x), (curve, values), changes)[1]
    jacobian = jax.linearize(lambda x: equations(curve, values, x), x)[1]
    return lax.custom_linear_solve(jacobian, -push, solve, solve)
