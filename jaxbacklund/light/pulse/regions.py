"""Circles on the unit sphere, and the arcs of a ring of constant colatitude that they cover or leave open."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbacklund.light.pulse.image import off_axis

_FADE = 0.2  # A cut that no longer matters retires over this fraction of a radius.


def half_width(colatitude: Array, centre: Array, radius: Array) -> Array:
    """Return half the range of azimuth over which a ring lies within `radius` of a point at colatitude `centre`."""
    inside = jnp.sin((radius + colatitude - centre) / 2) * jnp.sin((radius - colatitude + centre) / 2)
    outside = jnp.sin((colatitude + centre + radius) / 2) * jnp.sin((colatitude + centre - radius) / 2)
    crossing = (inside > 0) & (outside > 0)
    ratio = jnp.where(crossing, inside, 1) / jnp.where(crossing, outside, 1)
    return jnp.where(crossing, 2 * jnp.arctan(jnp.sqrt(ratio)), jnp.where(inside > 0, np.pi, 0))


def folded(angle: Array) -> Array:
    """Return the colatitude that an angle along a meridian reaches, going on over the poles."""
    turns = jnp.round(angle / (2 * np.pi))
    return jnp.abs(angle - 2 * np.pi * turns)


class Circles(NamedTuple):
    """The outlines of the spots, as arrays. Longitudes are those at phase 0."""

    colatitude: Array
    radius: Array
    longitude: Array

    @property
    def edges(self) -> Array:
        """The two colatitudes at which each circle touches a ring, indexed [circle, 2]."""
        return folded(jnp.stack([self.colatitude - self.radius, self.colatitude + self.radius], axis=1))

    def half_width(self, colatitude: Array, circle: Any) -> Array:
        """Return half the range of azimuth that a circle takes of the rings."""
        return half_width(colatitude, self.colatitude[circle], self.radius[circle])

    def in_general_position(self, cover: bool) -> "Circles":
        """Move the circles by a hair, so that no band is empty by chance. A derivative would leave its growth out."""
        radius = self.radius + lax.stop_gradient(jnp.minimum(self.radius, np.pi - 1e-9) - self.radius)
        # A later circle grows by more than it moves, so it still covers its equal whole.
        hair = 1e-10 * cover * np.arange(radius.size) * lax.stop_gradient(jnp.minimum(radius, np.pi - radius))
        turns = jnp.round(self.longitude / (2 * np.pi))
        return Circles(off_axis(self.colatitude) + hair, radius + 7 * hair, self.longitude - 2 * np.pi * turns + hair)


def open_arcs(circles: Circles, spot: Array, colatitude: Array) -> tuple[Array, Array]:
    """Return the middles and the half widths [ring, arc] of the arcs of a circle that the later ones leave open.

    There are as many arcs as circles. Those that are not needed have no width.
    """
    widths, turn = circles.half_width(colatitude[:, None], slice(None)), 2 * np.pi
    covers = (np.arange(circles.radius.size) > spot) & (widths > 0)
    # Azimuths are counted from where the circle's own arc begins.
    own = widths[:, spot, None]
    origin = circles.longitude[spot] - own
    starts = jnp.where(covers, (circles.longitude - widths - origin) % turn, turn)
    starts, ends = lax.sort((starts, starts + 2 * widths * covers), num_keys=1)
    wrapped = jnp.where((covers & (widths == np.pi)).any(1), turn, ends.max(1) - turn)
    first, last = lax.cummax(jnp.column_stack([wrapped, ends[:, :-1]]), axis=1), jnp.minimum(starts, 2 * own)
    return origin + (first + last) / 2, jnp.where(last > first, (last - first) / 2, 0)


def gaps(circles: Circles) -> Array:
    """Return for each pair of circles how far their edges are from touching. It is negative if they cross."""
    centres, radius = _unit_vectors(circles.colatitude, circles.longitude), circles.radius
    j, k = np.triu_indices(radius.size, 1)
    apart, reach = _angle(centres[j], centres[k]), np.pi - jnp.abs(np.pi - radius[j] - radius[k])
    return jnp.maximum(jnp.abs(radius[j] - radius[k]) - apart, apart - reach)


def covering_cuts(circles: Circles, spot: Array) -> Array:
    """Return the colatitudes at which the open arcs of a circle have kinks: where a later one ends, or two cross.

    Where such a point lies outside the circle, or two circles are far from touching, its cut retires to the circle's
    own edge. It does so gradually, since a cut that vanished would make the flux jump by the quadrature's error.
    """
    colatitude, radius, longitude = circles
    centres, (j, k) = _unit_vectors(colatitude, longitude), np.triu_indices(radius.size, 1)
    ends = _unit_vectors(colatitude + np.array([[-1], [1]]) * radius, longitude)

    # Circles that do not cross give the point of the first that is closest to the second.
    apart, normal = _angle(centres[j], centres[k]), jnp.cross(centres[j], centres[k])
    normal /= _length(normal)[:, None]
    bearing = (np.array([[-1], [1]]) * half_width(radius[j], apart, radius[k]))[..., None]
    outwards = jnp.cos(bearing) * jnp.cross(normal, centres[j]) + jnp.sin(bearing) * normal
    crossings = jnp.cos(radius[j, None]) * centres[j] + jnp.sin(radius[j, None]) * outwards
    gap = jnp.maximum(gaps(circles), 0)

    points, size = jnp.concatenate([ends, crossings], axis=1), radius[spot] + 1e-12
    outside = jnp.maximum(_angle(points, centres[spot]) - size, 0) / size
    outside += jnp.append(jnp.zeros(radius.size), gap / jnp.minimum(apart, size))
    matters = jnp.append(np.arange(radius.size) > spot, j >= spot) & (outside < _FADE)
    cuts, edge = _angle(points, np.array([0.0, 0, 1])), circles.edges[spot, 0]
    return jnp.where(matters, cuts + (edge - cuts) * (outside / _FADE), edge).ravel()


def _unit_vectors(colatitude: Array, longitude: Array) -> Array:
    sine = jnp.sin(colatitude)
    return jnp.stack([sine * jnp.cos(longitude), sine * jnp.sin(longitude), jnp.cos(colatitude)], axis=-1)


def _length(vectors: Array) -> Array:
    return jnp.sqrt((vectors**2).sum(-1) + 1e-40)


def _angle(first: Any, second: Any) -> Array:
    return jnp.arctan2(_length(jnp.cross(first, second)), (first * second).sum(-1))
