"""What a distant observer sees of the star and of a thin disc around it, pixel by pixel."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxbacklund.core.spacetime import Spacetime, real_coefficients, with_coefficients
from jaxbacklund.inputs import (
    InputError,
    Numbers,
    broadcast,
    polar_angle,
    real_array,
    static_flag,
    static_number,
    truth_value,
    warn_caller,
    whole_number,
)
from jaxbacklund.jaxtools.batches import by_columns
from jaxbacklund.jaxtools.derivatives import through_jacobian
from jaxbacklund.jaxtools.status import frozen_if, nan_if
from jaxbacklund.jaxtools.tracing import is_concrete, pytree, standard_promotion
from jaxbacklund.jaxtools.undefined import up_to_order
from jaxbacklund.light.rays.equations import ExactMetric, Ray, rates
from jaxbacklund.light.rays.tracer import Scene, follow_rays, plane_height, star_height
from jaxbacklund.numerics import runge_kutta
from jaxbacklund.numerics.runge_kutta import on_wall
from jaxbacklund.physics.circular_motion import guarded_sqrt, kepler_rate, orbital_sense
from jaxbacklund.physics.equipotential import corotating_potential
from jaxbacklund.physics.geodesics import GeodesicStatus
from jaxbacklund.physics.model import Model, length_unit, mark_if_invalid, rotation_rate, split_model
from jaxbacklund.physics.surface import Surface

_MANY_RAYS = 64  # From here on the fused kernel is worth its longer compilation.
_BLOCK = 512


@pytree
class Rays:
    """Where rays come from. The arrays have the shape of the screen, and are NaN for a ray without a source.

    Attributes:
        g: The observed over the emitted frequency, 1/(1 + Z). NaN also where the source cannot move as assumed.
        position: (x, y, z) of the source, on one more axis.
        R_circ: The circumferential radius there.
        status: A `GeodesicStatus`: SURFACE, DISC, or OK for the sky. All rays of a fit that is not valid have
            INVALID_FIT.
    """

    g: Array
    position: Array
    R_circ: Array
    status: Array


@standard_promotion
def trace_rays(
    model: Model,
    alpha: Numbers,
    beta: Numbers,
    inclination: ArrayLike,
    *,
    disc: tuple[ArrayLike, ArrayLike] | Numbers | None = None,
    surface: Surface | None = None,
    Omega: ArrayLike | None = None,
    prograde: ArrayLike = True,
    tabulated: bool = False,
    tol: float | None = None,
    max_steps: int = 2000,
) -> Rays:
    """Trace rays back from a distant screen to the star, a thin disc or the sky.

    Each ray has first and second derivatives. A sum over pixels does not, since it misses the edges as they move: for
    that, use `disc_line` or `pulse_profile`.

    Args:
        model: A spacetime or a fit. Lengths are in its unit.
        alpha: The screen's coordinate along y, of any shape. The observer is in the x-z plane.
        beta: Its coordinate towards the north, which broadcasts against alpha.
        inclination: The observer's angle from the north pole, in radians.
        disc: The Weyl radii ρ between which an opaque disc lies in the plane ζ = 0, on circular orbits. A ray that lies
            in that plane never crosses it, and so passes the disc.
        surface: The star's shape, in place of that of a fit.
        Omega: The star's angular velocity. By default a fit keeps its own, whatever the surface, and a bare spacetime
            gets the one that `observables` gives.
        prograde: Whether the disc turns in the sense of J.
        tabulated: Makes the default `tol` 1e-6, which is enough for a picture.
        tol: The relative error of a step, by default 1e-9.
        max_steps: The number of steps after which to give up on a ray.
    """
    st, surface = split_model(model, surface)
    unit = length_unit(model)
    points = broadcast(alpha=real_array(alpha, "alpha", unit), beta=real_array(beta, "beta", unit))
    screen = jnp.stack(jnp.broadcast_arrays(*points))
    scene = Scene(surface, None if disc is None else check_disc(disc, unit))
    sense = truth_value(prograde, "prograde")
    if disc is None and is_concrete(prograde) and not prograde:
        warn_caller("prograde has no effect without a disc. To reverse the star, give Omega= or reverse J.")
    tabulated = static_flag(tabulated, "tabulated")
    tol = (1e-6 if tabulated else 1e-9) if tol is None else static_number(tol, "tol", *runge_kutta.TOLERANCES)
    options = (
        polar_angle(inclination, "inclination"),
        sense,
        tol,
        whole_number(max_steps, "max_steps", 1),
    )
    rays = look(st, scene, rotation_rate(model, surface, Omega), screen, *options)
    return mark_if_invalid(model, rays, GeodesicStatus.INVALID_FIT)


def check_disc(disc: Any, unit: str | None) -> Array:
    """Return the Weyl radii of a disc's edges."""
    edges = real_array(disc, "disc", unit)
    if edges.shape != (2,) or (is_concrete(edges) and not 0 <= np.asarray(edges)[0] < np.asarray(edges)[1] < np.inf):
        raise InputError("disc must be two finite radii rho, the inner edge before the outer one.")
    return edges


@partial(jax.jit, static_argnames=("tol", "max_steps"))
@standard_promotion
def look(
    st: Spacetime,
    scene: Scene,
    Omega: Array,
    screen: Array,
    inclination: Array,
    prograde: Array,
    tol: float,
    max_steps: int,
) -> Rays:
    """Trace rays back from the points (alpha, beta) on the first axis of `screen`."""
    shape, points = screen.shape[1:], screen.reshape(2, -1)
    if not points.size:
        return Rays(screen[0], jnp.zeros((*shape, 3)), screen[0], jnp.zeros(shape, jnp.int32))
    broken = ~jnp.isfinite(sum(jnp.sum(x.real) for x in jax.tree.leaves((st, scene, inclination))))
    st, scene, Omega, inclination, points = frozen_if(broken, (st, scene, Omega, inclination, points))

    def follow(coefficients: Array, inclination: Array, alpha: Array, beta: Array, fixed: Any) -> tuple[Array, Array]:
        st, scene = with_coefficients(fixed[0], coefficients), fixed[1]
        metric = ExactMetric.of(st, repeated=alpha.size >= _MANY_RAYS)
        state, status = follow_rays(metric, scene, jnp.stack([alpha, beta]), inclination, tol, max_steps)
        # What became of the other rays must not reach the derivatives.
        return jnp.where(_is_lit(status), state, _harmless_state(st)[:, None]), status

    state, status = through_jacobian(follow, [real_coefficients(st), inclination], list(points), (st, scene))
    status = jnp.where(broken, GeodesicStatus.BAD_START, status).astype(jnp.int32)
    L = -jnp.where(_is_lit(status), points[0], 0) * jnp.sin(inclination)
    sources = partial(_sources, ExactMetric.of(st), scene.surface, Omega, orbital_sense(st, prograde))
    g, position, R_circ = by_columns(sources, (state, L, status), _BLOCK)
    if scene.disc is not None:
        g = _tied_to(scene.disc, g)
    rays = Rays(g.reshape(shape), position.reshape(*shape, 3), R_circ.reshape(shape), status.reshape(shape))
    return up_to_order(2, rays, "a ray")


def _harmless_state(st: Spacetime) -> Array:
    """Return the state of a radial ray far from the star and from the axis."""
    u, zero = lax.stop_gradient(1e-2 / st.scale), jnp.zeros(())
    return Ray(u, zero + 1, jnp.array([0.6, 0, 0.8]), jnp.zeros(3), zero, zero).state()


def _tied_to(edges: Array, g: Array) -> Array:
    """Return g as a function of the disc's edges, whose derivative is 0.

    That is right for each ray, but not for a sum over rays, since moving edges add and remove them. The tie lets
    `line_profile` see that the edges move, so that it can refuse the derivative.
    """
    return nan_if(jnp.isnan(g), g + 0 * edges.sum())


def _is_lit(status: Array) -> Array:
    return (status == GeodesicStatus.SURFACE) | (status == GeodesicStatus.DISC)


def _sources(
    metric: ExactMetric, surface: Surface | None, rate: Array, sense: Array, *rays: Array
) -> tuple[Array, ...]:
    """Return g, the position and R_circ, given the rays' last state, their L and their status."""
    state, L, status = rays
    lit, on_disc = _is_lit(status), status == GeodesicStatus.DISC
    state, _ = on_wall(_rates, _height, (metric, surface, L, on_disc), lit, state, state)
    x, y, z = position = metric.position(Ray.of(state))
    s = x * x + y * y
    g, slope = jax.jvp(lambda s: metric.prepared.metric(s, z), (s,), (jnp.ones_like(s),))

    Omega = jnp.where(on_disc, kepler_rate(slope, sense), rate)
    moves = lit & (corotating_potential(g, Omega) > 0)
    Omega = jnp.where(moves, Omega, 0)
    shift = jnp.sqrt(jnp.where(moves, corotating_potential(g, Omega), 1)) / (1 - Omega * L)
    R_circ = guarded_sqrt(g.g_phiphi)
    return jnp.where(moves, shift, np.nan), jnp.where(lit, position, np.nan).T, jnp.where(lit, R_circ, np.nan)


def _rates(parameters: Any, state: Array) -> Array:
    (metric, _, L, _), ray = parameters, Ray.of(state)
    return rates(metric.chart, metric.sample(ray.u, ray.direction[2]), ray, L).state()


def _height(parameters: Any, state: Array) -> Array:
    (metric, surface, _, on_disc), ray = parameters, Ray.of(state)
    plane = plane_height(metric, ray)
    return plane if surface is None else jnp.where(on_disc, plane, star_height(metric, surface, ray))
