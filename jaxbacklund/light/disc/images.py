"""The images of a thin disc on the screen, and the limb of the star that stands before them.

Image k is made of the rays that come from the disc after they have crossed its plane k times. Along a fan of rays at
one position angle, each image fills one interval of ln b, whose ends are aimed at the disc's edges. So the nodes move
with the disc. What they find is kept as Chebyshev's series along the fans, and Fourier's in the fans' angle.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbacklund.jaxtools.devices import any_in_batch
from jaxbacklund.kernel.prepared import Metric
from jaxbacklund.light.rays.equations import Ray, launch
from jaxbacklund.light.rays.landings import Landings, annulus_series, for_each_annulus
from jaxbacklund.light.rays.shooting import Steps, aim, fly, scaled
from jaxbacklund.light.rays.table import MetricTable
from jaxbacklund.numerics import series
from jaxbacklund.numerics.roots import implicit_results
from jaxbacklund.physics.circular_motion import kepler_rate
from jaxbacklund.physics.equipotential import corotating_potential

_FANS, _RAYS = 48, 18  # The fans in a set, and the rays between the edges in each


class Disc(NamedTuple):
    """A disc between two values of u = 1/r, the sign of its rotation, and the power of R_circ by which it dims."""

    edges: Array
    sense: Array
    emissivity: Array


def along_fan(x: Any) -> Any:
    """Return a column of fractions of an image's range of ln b, for x from -1 to 1. They crowd at the inner edge."""
    t = (x[..., None] + 1) / 2
    return t * (0.3 + 0.7 * t)


def position_angle(inclination: Array, angle: Any) -> tuple[Array, Array]:
    """Return the unit vectors (alpha, beta) of the fans that these angles number, and how fast they turn.

    The fans crowd towards the horizontal as the disc is seen more nearly edge-on.
    """
    crowding = jnp.arcsinh(jnp.sqrt(jnp.tan(inclination) ** 2 + 0.25))
    cosine = jnp.cos(angle)
    # The component along alpha is sqrt(1 - north²), in a form that is smooth where it passes through 0.
    above, below = (jnp.sinh(crowding * x) / x for x in (1 + 1e-12 - cosine, 1 + 1e-12 + cosine))
    root = jnp.sqrt(above * below)
    direction = jnp.stack([root * jnp.sin(angle), jnp.sinh(crowding * cosine)]) / jnp.sinh(crowding)
    return direction, crowding * jnp.cosh(crowding * cosine) / root


def first_crossing(inclination: Array, direction: Array) -> Array:
    """Return the angle through which the rays of a fan turn before they first cross the plane."""
    return np.pi / 2 + jnp.arctan(jnp.tan(inclination) * direction[1])


def trace_image(
    table: MetricTable, disc: Disc, inclination: Array, fans: Array, order: Array, resolution: float
) -> tuple[Array, ...]:
    """Return ln b at an image's edges, g and ln R_circ at the rays between them, and whether the edges were missed."""
    direction = position_angle(inclination, fans)[0]
    angle = first_crossing(inclination, direction) + np.pi * order

    # Beloborodov's approximation serves for the first image. The others lie near the photon ring.
    M, target = table.chart.M, disc.edges[:, None]
    redshift2 = jnp.maximum(1 - 2 * M * target, 0.4)
    mu = 1 - redshift2 * (1 - jnp.cos(angle))
    guess = jnp.where(order == 0, jnp.sqrt((1 - mu * mu) / redshift2) / target, 5.5 * M)
    width = jnp.where(order == 0, 2, 1.3 + jnp.maximum(-jnp.log(M * target), 0) / 2 * (order == 1))
    fan = table, inclination, direction, angle
    shot = partial(_depth, resolution), (fan, target)
    edges, depth = implicit_results(*shot, *aim(*shot, jnp.log(guess), width))

    nodes = along_fan(series.chebyshev_nodes(scaled(_RAYS, resolution)))
    u, L = _flight(resolution, fan, edges[0] + (edges[1] - edges[0]) * nodes)
    missed = ~(jnp.abs(depth).max() < 1e-5)
    (metric, _), slopes = table.metric_with_slopes(u, jnp.zeros_like(u))
    Omega = kepler_rate(Metric(*(-slope[0] for slope in slopes)), disc.sense)
    return edges, jnp.sqrt(corotating_potential(metric, Omega)) / (1 - Omega * L), jnp.log(metric.g_phiphi) / 2, missed


def _depth(resolution: float, parameters: Any, log_b: Array) -> Array:
    return _flight(resolution, parameters[0], log_b)[0][None] / parameters[1] - 1


def _flight(resolution: float, fan: Any, log_b: Array) -> tuple[Array, Array]:
    """Return u where rays [ray, fan] cross the plane after turning through their fan's angle, and their L."""
    (table, inclination, direction, angle), b = fan, jnp.exp(log_b)
    start, L = launch((b * direction[:, None]).reshape(2, -1), inclination)

    # The parameter is the phase of the oscillation in y, which is π/2 at the first crossing, whatever the ray.
    def pace(ray: Ray, rate: Ray) -> Array:
        y, y_rate, size = ray.direction[2], ray.turning[2], b.ravel()
        advance = size * (y_rate * y_rate - y * rate.turning[2])
        return jnp.where(advance > 0, ((size * y) ** 2 + y_rate * y_rate) / advance, jnp.nan)

    steps = Steps.for_angle(jnp.maximum(angle.max(), 4), 3 * np.pi, resolution)
    ray = fly(table, start, L, jnp.broadcast_to(angle, b.shape).ravel(), steps, pace)
    return ray.u.reshape(b.shape), L.reshape(b.shape)


def star_limb(
    table: MetricTable, opaque: Array, inclination: Array, direction: Array, resolution: float
) -> tuple[Array, Array]:
    """Return ln b of the star's limb in these directions, and the angle through which a ray turns to graze it."""

    def widest(rays: Landings) -> tuple[Array, Array, Array]:
        psi, b = rays.annulus.along_fans(annulus_series(rays.b), direction, 129)
        return b.max(0), lax.stop_gradient(psi)[b.argmax(0), 0], rays.missed

    def traced() -> tuple[Array, Array]:
        b, psi, missed = for_each_annulus(widest, table, inclination, resolution)
        return jnp.where(missed.any(), jnp.nan, jnp.log(b.max(0))), jnp.take_along_axis(psi, b.argmax(0)[None], 0)[0]

    nowhere = jnp.zeros(direction.shape[1]), jnp.full(direction.shape[1], jnp.inf)
    limb = lax.cond(any_in_batch(opaque), traced, lambda: nowhere)
    return jax.tree.map(lambda x, y: jnp.where(opaque, x, y), limb, nowhere)


class DiscImages(NamedTuple):
    """The series of the images. The last axis of each is Fourier's.

    Attributes:
        edges: ln b of the edges, indexed [image, edge].
        shift: g, indexed [image, order along the fan].
        log_radius: Likewise ln R_circ, less its value where the disc is brightest.
        limb: ln b of the star's limb.
        grazing_angle: No series, but the angle of `star_limb` for evenly spaced fans from 0.
        missed: Whether a ray failed to find an edge or the limb.
        no_orbit: Whether one met the disc where it has no circular orbit.
    """

    edges: Array
    shift: Array
    log_radius: Array
    limb: Array
    grazing_angle: Array
    missed: Array
    no_orbit: Array


def trace_images(
    table: MetricTable, opaque: Array, disc: Disc, inclination: Array, edge_on: Array, images: int, resolution: float
) -> DiscImages:
    """Return the images of a disc seen from the north. If `opaque`, the table's surface hides what lies behind it.

    As `edge_on` goes from 0 to 1, a second set of fans between the first comes into use.
    """
    count, nodes = scaled(_FANS, resolution), scaled(_RAYS, resolution)
    fans = series.even_angles(2 * count)
    sets = np.stack([fans[1::2], fans[::2]])
    nothing = jnp.zeros((2, count)), jnp.zeros((nodes, count)), jnp.zeros((nodes, count)), jnp.array(False)

    def trace(index: Array) -> tuple[Array, ...]:
        order, second = jnp.divmod(index, 2)
        needed = (second == 0) | (edge_on > 0)
        traced = partial(trace_image, table, disc, inclination, jnp.asarray(sets)[second], order, resolution)
        return jax.tree.map(
            partial(jnp.where, needed), lax.cond(any_in_batch(needed), traced, lambda: nothing), nothing
        )

    *values, missed = lax.map(trace, jnp.arange(2 * images))
    of_first = np.pad(np.linalg.pinv(series.fourier_matrix(sets[0], count)), (0, count))
    of_both = np.linalg.pinv(series.fourier_matrix(sets.ravel(), 2 * count))
    transform = ((1 - edge_on) * of_first + edge_on * of_both).T
    # The powers of the radius are kept near 1 where they are largest.
    values[2] -= lax.stop_gradient(jnp.where(disc.emissivity > 0, values[2][0].min(), values[2][0].max()))
    edges, shift, log_radius = (jnp.concatenate([x[::2], x[1::2]], axis=-1) @ transform for x in values)

    limb, grazing_angle = star_limb(table, opaque, inclination, position_angle(inclination, fans)[0], resolution)
    return DiscImages(
        edges,
        series.chebyshev_transform(nodes) @ shift,
        series.chebyshev_transform(nodes) @ log_radius,
        series.fourier_transform(2 * count) @ limb,
        grazing_angle,
        missed.any() | ~jnp.isfinite(limb).all(),
        ~jnp.isfinite(shift).all(),
    )
