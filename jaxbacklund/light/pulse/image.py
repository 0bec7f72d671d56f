"""The image of a star on the screen, as smooth functions of the rays' labels that all spots and phases share."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbacklund.core.spacetime import Spacetime
from jaxbacklund.jaxtools.compiling import quick_jit
from jaxbacklund.jaxtools.derivatives import derivative_order
from jaxbacklund.jaxtools.status import Status, first_status, isolated
from jaxbacklund.jaxtools.sums import map_where
from jaxbacklund.jaxtools.tracing import standard_promotion
from jaxbacklund.light.pulse.relabelling import HALVES_FROM, relabelled, slides_of_rings
from jaxbacklund.light.rays.equations import horizon_factor, travel_time
from jaxbacklund.light.rays.landings import (
    ANNULI,
    Landings,
    annulus_of,
    annulus_series,
    bending,
    for_each_annulus,
    great_circle,
    reach_of,
)
from jaxbacklund.light.rays.shooting import scaled
from jaxbacklund.light.rays.table import MetricTable, surface_series, tabulate
from jaxbacklund.models.oblate_schwarzschild import approximate_gravity
from jaxbacklund.numerics import series
from jaxbacklund.physics.coordinates import Spheroidal
from jaxbacklund.physics.equipotential import corotating_potential
from jaxbacklund.physics.surface import Surface
from jaxbacklund.units import MODERN

_GRAVITY_TERMS = 17
_OFF_AXIS = 1e-6  # The rings' azimuths need a spot's centre and the observer this far from a pole.


class ImageFault(Status):
    """Why a star has no image."""

    NONE = 0, "The star has an image."
    NOT_FINITE = 1, "The spacetime, the surface or Omega is not finite, or the surface lies within a horizon."
    NOT_SMOOTH = (
        2,
        "The metric is not smooth outside this surface: a singularity lies on it, outside it or just below it. Check "
        "the model with diagnose, or raise the resolution.",
    )
    TOO_FAST = 3, "The surface would move faster than light. Omega is in radians per km, 2 pi f / c: 0.0084 for 400 Hz."
    TOO_COMPACT = (
        4,
        "The star is too compact for its spin: not all rays from its surface can be followed. Pulses are offered down "
        "to R = 3.1 M, and less far near mass shedding.",
    )


class Light(NamedTuple):
    """What a ray carries from the surface."""

    area: Array  # on the screen, per unit area of the disc of labels
    azimuth: Array  # what frame dragging and the travel time add to the azimuth on the turning star
    mu: Array  # the cosine of the comoving angle of emission, negative beyond the limb
    g: Array  # observed over emitted energy


class StarImage(NamedTuple):
    """The `Light` from the ring of the star that Schwarzschild's ray with a given label would meet."""

    inclination: Array
    reach: Array
    slides: Array  # of the rings from Schwarzschild's to the true ones, in the labels' eastern and western half
    light: Array  # Its series, indexed [half, annulus, function, ...]
    miss: Array  # for each annulus, how far its visible rays are from their rings

    def is_too_coarse(self) -> Array:
        """Tell whether this is differentiated twice, though its series has not converged far enough for that."""
        # The second derivatives of flat stars' pulses are off by up to twenty times the last terms of μ.
        mu = jnp.abs(Light(*self.light[0, 0]).mu)
        return (derivative_order(self.light) > 1) & (jnp.maximum(mu[-2:].sum(), mu[:, -4:].sum()) > 2.5e-3)


class SeenStar(NamedTuple):
    """A star as the observer sees it. After a fault it is a harmless stand-in, without derivatives."""

    image: StarImage
    gravity: Array  # in cm/s²: its Chebyshev series in cos θ, and last the factor of a term in |cos θ|
    fault: Array

    def gravity_at(self, colatitude: Array) -> Array:
        """Return the gravity on rings."""
        y = jnp.cos(colatitude)
        return series.chebyshev_sum(self.gravity[:-1], y) + self.gravity[-1] * jnp.abs(y)

    def redshift_range(self) -> Array:
        """Return the least and the largest g of all the light that is seen."""
        radial, around = self.image.light.shape[-2:]
        along = series.chebyshev_matrix(radial, np.linspace(-1, 1, 33))
        light = Light(*self.image.light[0].swapaxes(0, 1))
        mu, g = along @ jnp.stack([light.mu, light.g]) @ series.fourier_matrix(series.even_angles(around), around).T
        # The first point beyond the limb counts too, since the extremes lie on it.
        seen = (jnp.roll(mu, 1, axis=1).at[:, 0].set(0) > 0) | (mu > 0)
        return jnp.stack([jnp.where(seen, g, 1).min(), jnp.where(seen, g, 0).max()])


def off_axis(angle: Array, distance: Any = _OFF_AXIS) -> Array:
    """Move a colatitude a hair away from the poles, and keep its derivative."""
    return angle + lax.stop_gradient(jnp.clip(angle, distance, np.pi - distance) - angle)


def see_star(
    st: Spacetime, surface: Surface, Omega: Array, inclination: Array, resolution: float, approximate: bool = False
) -> SeenStar:
    """Trace the rays. Only the table is compiled anew for another order of the spacetime.

    An `approximate` star has the gravity of the oblate Schwarzschild approximation, and not that of its metric.
    """

    def traced(st: Spacetime, surface: Surface, Omega: Array, inclination: Array) -> SeenStar:
        return _star(tabulated_star(st, surface, resolution), Omega, inclination, resolution, approximate)

    return isolated(traced, lambda star: star.fault != 0, st, surface, Omega, inclination)


@partial(quick_jit, level=0, static_argnums=2)
def tabulated_star(st: Spacetime, surface: Surface, resolution: float) -> MetricTable:
    """Return the table of the metric outside a surface."""
    shape = surface_series(Spheroidal.of(st), surface, 1 + scaled(14, resolution))
    return tabulate(st, shape, min(3 + scaled(4, resolution), 13), 5 + scaled(4, resolution))


@partial(jax.jit, static_argnums=3)
@standard_promotion
def _star(table: MetricTable, Omega: Array, inclination: Array, resolution: float, approximate: bool) -> SeenStar:
    y = jnp.asarray(series.chebyshev_nodes(_GRAVITY_TERMS))
    u = table.surface_u(y)
    (metric, sigma), slopes = table.metric_with_slopes(u, y)
    # With an odd number of nodes, the middle one is the equator.
    R_circ, potential = jnp.sqrt(metric.g_phiphi[y.size // 2]), corotating_potential(metric, Omega)
    # Seen along the axis, the caustic lies on a pole. The error of its rings then has a curvature of 1/sin i.
    seen_from = off_axis(inclination, jnp.where(derivative_order(inclination) > 1, 1e-4, _OFF_AXIS))
    image, beyond = _star_image(table, seen_from, Omega, R_circ, resolution)

    # The gravity is the proper acceleration |∇V| of the turning surface.
    by_u, by_y = corotating_potential(slopes, Omega) / (2 * potential)
    gravity = u * jnp.sqrt((horizon_factor(table.chart, u) * (u * by_u) ** 2 + (1 - y * y) * by_y**2) / sigma)
    smooth, cusp = approximate_gravity(table.chart.M, R_circ, Omega, y)
    gravity, cusp = jnp.where(approximate, smooth, gravity), jnp.where(approximate, cusp, 0)
    gravity = jnp.append(series.chebyshev_transform(y.size) @ gravity, cusp) / MODERN.acceleration

    faults = {
        ImageFault.NOT_FINITE: ~(
            jnp.isfinite(table.coefficients.sum() + Omega) & (inclination >= 0) & (inclination <= np.pi)
        ),
        ImageFault.NOT_SMOOTH: table.truncation() > 1e-3,
        ImageFault.TOO_FAST: ~(potential > 0).all(),
        ImageFault.TOO_COMPACT: ~(beyond < 5e-3) | ~jnp.isfinite(image.light.sum()),
    }
    fault = first_status(faults)
    uniform = jnp.zeros(image.light.shape).at[:, 0, :, 0, 0].set(1)
    stand_in = (
        StarImage(jnp.ones(()), jnp.ones(()), jnp.zeros(2), uniform, 0 * ANNULI[1:]),
        1e14 * jnp.eye(gravity.size)[0],
    )
    image, gravity = jax.tree.map(partial(jnp.where, fault == 0), (image, gravity), stand_in)
    return SeenStar(image, gravity, fault)


def _star_image(
    table: MetricTable, inclination: Array, Omega: Array, R_circ: Array, resolution: float
) -> tuple[StarImage, Array]:
    """Return the image of a star that turns at Ω, and the share of its area that the rays do not reach."""
    reach = reach_of(table)
    traced = partial(ray_series, table, inclination, Omega, R_circ)
    known, missed = for_each_annulus(traced, table, inclination, resolution)
    slides = slides_of_rings(inclination, reach, known[1, :3])
    own_half = np.outer([1, -1], np.cos(series.even_angles(known.shape[-1]))) > -1e-9

    def on_rings(number: Array) -> tuple[Array, Array, Array]:
        half, index = jnp.divmod(number, len(known))
        annulus = annulus_of(reach, index)
        (*screen, azimuth, mu, g), turn, miss = relabelled(annulus, index, inclination, slides[half], known[index])
        area = annulus.jacobian(jnp.stack(screen))
        # Near a photon orbit the area falls as exp(-ψ), so what is left is about its last value per unit ψ. So it
        # cannot exceed the mean of the last three, in which the error of the series, largest at its end, evens out.
        beyond = 2 * annulus.outer * jnp.where(mu[-1] > 0, jnp.minimum(area[-1], area[-3:].mean(0)), 0).mean()
        miss = jnp.abs(miss) * jnp.clip(mu / 0.05, 0, 1) * jnp.asarray(own_half)[half]
        return annulus_series(jnp.stack(Light(area, azimuth - turn, mu, g))), miss.max(), lax.stop_gradient(beyond)

    needed, has_halves = reach > ANNULI[:-1], reach > HALVES_FROM
    light, miss, beyond = map_where(jnp.append(needed, needed & has_halves), on_rings)
    east, west = jnp.split(light, 2)
    light = jnp.stack([east, jnp.where(has_halves, west, east)])
    lost = beyond[(ANNULI[1:] < reach).sum()] / R_circ**2
    return StarImage(inclination, reach, slides, light, miss.reshape(2, -1).max(0)), jnp.where(missed.any(), 1, lost)


def ray_series(
    table: MetricTable, inclination: Array, Omega: Array, R_circ: Array, rays: Landings
) -> tuple[Array, Array]:
    """Return the series of the rays' deviation, screen point, azimuth, μ and g, and whether any ray missed."""
    ray, screen = rays.ray, rays.label * (rays.b / bending(rays.label))
    y, u = ray.direction[2], ray.u
    metric, sigma = table.metric(u, y)
    g = jnp.sqrt(corotating_potential(metric, Omega)) / (1 + Omega * screen[0] * jnp.sin(inclination))

    # μ is the rate at which the ray crosses the surface u = u_s(y), over the length of that condition's gradient.
    slope = table.surface_u(y, derivative=True)
    gradient = jnp.sqrt(sigma * (horizon_factor(table.chart, u) + (1 - y * y) * (slope / u) ** 2))
    mu = g * (ray.u_rate - slope * ray.turning[2]) / gradient
    azimuth = ray.drag + Omega * travel_time(table.chart.M, ray, R_circ)

    deviation = ray.direction - great_circle(inclination, rays.label)[0]
    return annulus_series(jnp.concatenate([deviation, screen, jnp.stack([azimuth, mu, g])])), rays.missed
