"""The paths of particles and of light, in Cartesian coordinates (t, x, y, z) = (t, ρ cos φ, ρ sin φ, ζ)."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxbacklund.core.spacetime import Spacetime, real_coefficients, with_coefficients
from jaxbacklund.inputs import InputError, Numbers, real_array, real_number, static_number, truth_value, whole_number
from jaxbacklund.jaxtools.compiling import quick_jit
from jaxbacklund.jaxtools.derivatives import through_jacobian
from jaxbacklund.jaxtools.status import Status, first_status, isolated, nan_if
from jaxbacklund.jaxtools.tracing import is_concrete, pytree, standard_promotion
from jaxbacklund.jaxtools.undefined import up_to_order
from jaxbacklund.kernel.prepared import Metric, Prepared
from jaxbacklund.numerics import runge_kutta
from jaxbacklund.numerics.runge_kutta import on_wall
from jaxbacklund.physics.coordinates import Cartesian
from jaxbacklund.physics.model import NOT_VALID, Model, length_unit, mark_if_invalid, split_model
from jaxbacklund.physics.regular import RegularMetric, first_derivatives
from jaxbacklund.physics.surface import Surface

RUNNING = -1  # The status of a path that has not ended
HORIZON_BLUESHIFT = 1e4  # A path ends where dt/dλ has grown so many times.


class GeodesicStatus(Status):
    """Why a geodesic ended."""

    OK = 0, "The geodesic ran its full course."
    SURFACE = 1, "The geodesic ended on the star's surface."
    DISC = 2, "The ray ended on the disc."
    HORIZON = 3, "The geodesic came so near a horizon that these coordinates fail."
    TOO_MANY_STEPS = 4, "The geodesic needs more steps. Raise max_steps or tol, or shorten the duration."
    SINGULAR = (
        5,
        "The geodesic met a singularity or crossed a cut, and is not to be trusted. Give the star's surface, and "
        "check the spacetime with diagnose.",
    )
    BAD_START = (
        6,
        "No geodesic starts here. The position must be finite and outside the star, and the velocity must point to "
        "the future; in an ergoregion it must go with the rotation. With null=True, four components must be null.",
    )
    INVALID_FIT = 7, NOT_VALID


class Drift(NamedTuple):
    """The largest change in the constants of motion among the samples. They vanish but for errors.

    Attributes:
        energy: ΔE/E.
        angular_momentum: ΔL over the larger of |L| and E M.
        norm: The change of the velocity's squared norm, over E².
    """

    energy: Array
    angular_momentum: Array
    norm: Array


@pytree
class Geodesic:
    """Samples of a geodesic, evenly spaced in the affine parameter, which is proper time for a particle.

    If the geodesic ends early, the remaining rows repeat its last point, so `position[-1]` is always where it ended.

    Attributes:
        affine: Shape (samples,). The affine parameter, from 0.
        position: Shape (samples, 4). Rows (t, x, y, z).
        velocity: Shape (samples, 4). Their derivatives by the affine parameter.
        energy: -p_t.
        angular_momentum: p_φ.
        drift: How well the constants of motion held.
        steps: The number of steps taken.
        status: A `GeodesicStatus`.
    """

    affine: Array
    position: Array
    velocity: Array
    energy: Array
    angular_momentum: Array
    drift: Drift
    steps: Array
    status: Array


@standard_promotion
def geodesic(
    model: Model,
    position: Numbers,
    velocity: Numbers,
    duration: ArrayLike,
    *,
    null: bool = False,
    surface: Surface | None = None,
    samples: int = 256,
    tol: float = 1e-13,
    max_steps: int = 1_000_000,
) -> Geodesic:
    """Follow a geodesic until it has run its course or lands on the star.

    First and second derivatives follow the landing point as it moves.

    Args:
        model: A spacetime or a fit. Lengths and times are in its unit, with G = c = 1.
        position: (x, y, z) or (t, x, y, z) at the start.
        velocity: The derivative of (x, y, z) by the affine parameter. dt/dλ follows from the norm; an ergoregion allows
            two values, and the one of positive energy is taken. Four components are used as they are.
        duration: The range of the affine parameter. A negative one goes back in time.
        null: Whether the norm is 0, as for light, rather than -1. Four components must then be null, to 1e-3 of
            (dt/dλ)², or the status is BAD_START.
        surface: Where the geodesic stops, in place of the surface of a fit.
        samples: The number of rows in the result.
        tol: The relative error of a step.
        max_steps: The number of steps after which to give up.
    """
    st, surface = split_model(model, surface)
    unit = length_unit(model)
    position, velocity = real_array(position, "position", unit), real_array(velocity, "velocity")
    for name, vector in (("position", position), ("velocity", velocity)):
        if vector.shape not in ((3,), (4,)):
            raise InputError(f"{name} needs 3 or 4 components; its shape is {vector.shape}. For a batch use jax.vmap.")
    duration = real_number(duration, "duration", unit)
    if is_concrete(duration) and float(duration) == 0:
        raise InputError("duration must not be 0.")
    options = (
        whole_number(samples, "samples", 2),
        static_number(tol, "tol", *runge_kutta.TOLERANCES),
        whole_number(max_steps, "max_steps", 1),
    )
    path = _guarded(st, surface, position, velocity, duration, truth_value(null, "null"), options)
    return mark_if_invalid(model, path, GeodesicStatus.INVALID_FIT)


@partial(quick_jit, static_argnums=6)
def _guarded(*arguments: Any) -> Geodesic:
    *arrays, options = arguments
    path = isolated(partial(_geodesic, *options), lambda path: path.status == GeodesicStatus.BAD_START, *arrays)
    return up_to_order(2, path, "a geodesic")


def _cartesian_metric(field: RegularMetric, x: Array) -> Array:
    """Return g_μν at one point (x, y, z)."""
    chart, x = Cartesian(), x[:, None]
    return chart.metric(x, field.anywhere(*chart.meridional(x)))[..., 0]


def _momentum(g: Array, velocity: Array, null: Array) -> tuple[Array, Array]:
    """Return u^μ and u_μ, completing a velocity of three components. They are NaN if u cannot be used."""
    if velocity.size == 3:
        mixed, rest = g[0, 1:] @ velocity, velocity @ g[1:, 1:] @ velocity + jnp.where(null, 0, 1)
        velocity = jnp.concatenate([(rest / (jnp.sqrt(mixed**2 - g[0, 0] * rest) - mixed))[None], velocity])
    else:
        velocity = nan_if(null & (jnp.abs(velocity @ g @ velocity) > 1e-3 * velocity[0] ** 2), velocity)
    velocity = jnp.where(velocity[0] > 0, velocity, jnp.nan)
    return velocity, g @ velocity


def _geodesic(
    samples: int,
    tol: float,
    max_steps: int,
    st: Spacetime,
    surface: Surface | None,
    position: Array,
    velocity: Array,
    duration: Array,
    null: Array,
) -> Geodesic:
    marks, field = np.linspace(0, 1, samples)[1:], RegularMetric.of(st)
    position = jnp.pad(position, (4 - position.size, 0))
    velocity, p = _momentum(_cartesian_metric(field, position[1:]), velocity, null)
    E, L = -p[0], position[1] * p[2] - position[2] * p[1]

    def follow(coefficients: Array, E: Array, start: Array, pace: Array, fixed: Any) -> tuple[Array, Any]:
        """Return for each mark the state and the affine parameter, and their rates."""
        st, surface, velocity = fixed
        prepared = with_coefficients(st, coefficients).prepared()
        path = _integrate(prepared, surface, E, start, velocity, pace, marks, tol, max_steps)
        done = (np.arange(marks.size) < path.reached)[:, None]
        states, rates = jnp.where(done, path.states, path.state), jnp.where(done, path.rates, path.rate) / pace
        affine = jnp.where(done, marks[:, None], path.time) * pace
        rows = jnp.stack([jnp.hstack([states, affine]), jnp.hstack([rates, jnp.ones_like(affine)])])
        return rows, (done, path.steps, path.status)

    inputs = real_coefficients(st), E, jnp.concatenate([position, p[1:]]), duration
    rows, (done, steps, status) = through_jacobian(follow, inputs, (), (st, surface, velocity))
    if surface is not None:
        end = on_wall(_rates, _height, (field.prepared, E, surface), status == GeodesicStatus.SURFACE, *rows[:, -1])
        rows = jnp.where(done, rows, jnp.stack(end)[:, None])
    positions, velocities = jnp.concatenate([jnp.stack([position, velocity])[:, None], rows[..., :4]], axis=1)

    drift = _drift(*lax.stop_gradient((field, positions, velocities, st.M)))
    # The force gives no sign of a jump in the metric, but the norm does.
    crossed = ~(drift.norm < max(tol**0.5, 1e-6)) & (status <= GeodesicStatus.SURFACE)
    status = jnp.where(crossed, GeodesicStatus.SINGULAR, status).astype(jnp.int32)
    path = Geodesic(jnp.append(0.0, rows[0, :, 7]), positions, velocities, E, L, drift, steps, status)
    return nan_if(status == GeodesicStatus.BAD_START, path)


def _rates(parameters: Any, state: Array) -> Array:
    st, E, _ = parameters
    return jnp.append(_hamilton(st, E, state[:7]), 1.0)


def _height(parameters: Any, state: Array) -> Array:
    return _clearance(parameters[2], state)


def _drift(field: RegularMetric, positions: Array, velocities: Array, M: Array) -> Drift:
    p = jax.vmap(lambda x, u: _cartesian_metric(field, x[1:]) @ u)(positions, velocities)
    E, L, norm = -p[:, 0], positions[:, 1] * p[:, 2] - positions[:, 2] * p[:, 1], (p * velocities).sum(1)
    size = jnp.abs(E[0])
    units = size, jnp.maximum(jnp.abs(L[0]), size * jnp.where(M == 0, field.prepared.scale, jnp.abs(M))), size**2
    return Drift(*(jnp.abs(x - x[0]).max() / unit for x, unit in zip((E, L, norm), units, strict=True)))


class _Course(NamedTuple):
    """A geodesic so far. `states` and `rates` hold `state` and its derivative at the first `reached` marks."""

    time: Array
    stride: Array  # the next step over the distance from the centre, which changes less than the step itself
    state: Array
    rate: Array
    states: Array
    rates: Array
    reached: Array
    steps: Array
    status: Array


def _clearance(surface: Surface | None, state: Array) -> Array:
    """Return a measure of the height above the surface, in units of the star's size."""
    if surface is None:
        return jnp.ones(())
    return surface.level(jnp.sqrt(state[1] ** 2 + state[2] ** 2 + 1e-34 * surface.rho_e**2), state[3]) - 1


def _integrate(
    st: Prepared,
    surface: Surface | None,
    E: Array,
    start: Array,
    velocity: Array,
    pace: Array,
    marks: np.ndarray,
    tol: float,
    max_steps: int,
) -> _Course:
    """Follow a geodesic whose affine parameter is `pace` times the time, from 0 through the times `marks`.

    `velocity` is dx^μ/dλ at the start. Steps are held fixed under differentiation, which works in forward mode.
    """
    method = runge_kutta.method_for(tol, final_rate=True)
    surface, energy, size, contact = lax.stop_gradient((surface, jnp.abs(E), st.scale, 10 * tol))

    def height(state: Array, rate: Array) -> tuple[Array, Array]:
        """Return the height above the star, and how fast it changes."""
        return jax.jvp(lambda x: _clearance(surface, x), (state,), (rate,))

    def advance(path: _Course) -> _Course:
        old, old_rate = lax.stop_gradient((path.state, path.rate))
        before, approach = height(old, old_rate)
        radius, mark = jnp.linalg.norm(old[1:4]) + 1e-3 * size, jnp.asarray(marks)[path.reached]
        # Newton's step to the star. Along a ray that grazes it the height is convex, so this never passes it.
        free = jnp.where(approach < 0, jnp.maximum(before, contact / 2) / -approach, jnp.inf)
        wanted = path.stride * radius
        step = jnp.minimum(jnp.minimum(wanted, free), 0.8 * radius / jnp.linalg.norm(old_rate[1:4]))
        arrives = step >= mark - path.time
        step = jnp.where(arrives, mark - path.time, step)
        state, error, rate, _ = runge_kutta.step(lambda x: (pace * _hamilton(st, E, x), None), method, path.state, step)

        new, new_rate, error = lax.stop_gradient((state, rate, error))
        momentum = jnp.linalg.norm(old[4:]) + energy * jnp.sqrt(size / (radius + size))
        error = jnp.hypot(jnp.linalg.norm(error[:4]) / radius, jnp.linalg.norm(error[4:]) / momentum) / tol
        after, approach = height(new, new_rate)
        through = after < jnp.minimum(before, 0) - contact
        accepted = (error <= 1) & ~through
        proposal = runge_kutta.next_size(method, step, error, wanted)
        shorter = step * jnp.clip(before / (before - after), 0.02, 0.9999)
        proposal = jnp.where(through, jnp.minimum(shorter, proposal), proposal)

        reached = path.reached + (accepted & arrives)
        endings = {
            GeodesicStatus.SURFACE: accepted & (after < contact) & (approach < 0),
            GeodesicStatus.OK: reached == len(marks),
            GeodesicStatus.HORIZON: accepted & (new_rate[0] / (pace * velocity[0]) > HORIZON_BLUESHIFT),
            GeodesicStatus.SINGULAR: ~accepted & ~(proposal * jnp.abs(old_rate[0]) > 1e-15 * size),
            GeodesicStatus.TOO_MANY_STEPS: path.steps + 1 >= max_steps,
        }
        moved = path._replace(time=jnp.where(arrives, mark, path.time + step), state=state, rate=rate)
        return jax.tree.map(lambda a, b: jnp.where(accepted, a, b), moved, path)._replace(
            stride=proposal / radius,
            states=path.states.at[path.reached].set(state),
            rates=path.rates.at[path.reached].set(rate),
            reached=reached,
            steps=path.steps + 1,
            status=first_status(endings, RUNNING),
        )

    rate = jnp.concatenate([pace * velocity, jnp.zeros(3)])
    # A start that misses the surface by the error of its outline counts as on it.
    possible = jnp.isfinite(start + rate).all() & (_clearance(surface, start) > -1e-4)
    first = _Course(
        time=jnp.zeros(()),
        stride=lax.stop_gradient(0.4 / jnp.abs(rate[0])),
        state=start,
        rate=rate,
        states=jnp.zeros((len(marks), 7)),
        rates=jnp.zeros((len(marks), 7)),
        reached=jnp.zeros((), int),
        steps=jnp.zeros((), jnp.int32),
        status=first_status({GeodesicStatus.BAD_START: ~possible}, RUNNING),
    )
    return lax.while_loop(lambda path: path.status == RUNNING, advance, first)


def _hamilton(st: Prepared, E: Array, state: Array) -> Array:
    """Return the derivative of (t, x, y, z, p_x, p_y, p_z) by the affine parameter. E = -p_t is constant.

    With s = ρ² and L = x p_y - y p_x, the Hamiltonian is 2H = -G E² - 2 w E L + c L² + p²/g_ρρ. Its four terms
    G = g_φφ/s, w = g_tφ/s, c = (-g_tt - 1/g_ρρ)/s and 1/g_ρρ are smooth functions of s and ζ, on the axis too.
    """
    x, y, z, p_x, p_y, p_z = state[1:]
    (G, w, c, inverse), *slopes = _terms(st, x * x + y * y, z)
    L, p2 = x * p_y - y * p_x, p_x * p_x + p_y * p_y + p_z * p_z
    pull_s, pull_z = (-d[0] * E * E + (d[2] * L - 2 * d[1] * E) * L + d[3] * p2 for d in slopes)
    spin = c * L - w * E
    velocity = [G * E + w * L, p_x * inverse - y * spin, p_y * inverse + x * spin, p_z * inverse]
    return jnp.stack([*velocity, -x * pull_s - p_y * spin, -y * pull_s + p_x * spin, -pull_z / 2])


def _quotients(g: Metric, s: Array) -> tuple[Array, ...]:
    return g.g_phiphi / s, g.g_tphi / s, -(g.g_tt + 1 / g.g_rhorho) / s, 1 / g.g_rhorho


def _terms(st: Prepared, s: Array, zeta: Array) -> tuple[tuple[Array, ...], ...]:
    """Return the four terms at one point, and their derivatives in s and in ζ."""
    size2 = lax.stop_gradient(st.scale**2)
    s = s + 1e-17 * size2
    g, g_s, g_z = first_derivatives(st, s, zeta)
    G, w, c, inverse = _quotients(g, s)
    inverse_s = -g_s.g_rhorho * inverse**2
    # Beside a regular axis the quotients lose their digits, and their limits take over. w and c need few digits there,
    # since L is of the size of ρ.
    near = (s < 1e-8 * size2) & (jnp.abs(G * g.g_tt + 1) < 1e-3)
    w, c = jnp.where(near, g_s.g_tphi, w), jnp.where(near, -g_s.g_tt - inverse_s, c)
    g_tt = jnp.where(near, g.g_tt, 1)
    G_s = jnp.where(near, (g_s.g_tt / g_tt + w * w) / g_tt, (g_s.g_phiphi - G) / s)
    along_s = G_s, (g_s.g_tphi - w) / s, (-g_s.g_tt - inverse_s - c) / s, inverse_s
    return (G, w, c, inverse), along_s, jax.jvp(lambda g: _quotients(g, s), (g,), (g_z,))[1]
