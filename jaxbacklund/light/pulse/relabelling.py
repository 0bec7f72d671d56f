"""Give each ray the label of the Schwarzschild ray that lands on the same ring. docs/method.md derives the steps.

The quadrature can then find the light from any point of the star in closed form. A ray's miss along its own direction
is mended by changing ψ, and its miss across by changing χ. The latter fails on a caustic, where all χ lead to one
point. There a turn about the axis mends it, which only shifts the ray's phase. For the two rays that come from the east
and the west a turn fails too. So in the eastern half of the labels all rings are slid along the meridians until the
caustic's ring meets the one, and in the western half until it meets the other.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbacklund.light.rays.landings import ANNULI, Annulus, annulus_of, bending, great_circle
from jaxbacklund.numerics import series

_STEPS = 4
_MOST_TERMS = 16
HALVES_FROM = 3.0  # the reach beyond which each half of the labels has its own slide


class Relabelled(NamedTuple):
    """The rays that take the labels of an annulus's nodes."""

    values: Array  # their functions, indexed [function, ψ, χ]
    turn: Array  # the angle about the axis from where they land to the point of their label
    miss: Array  # how far they still miss that point, which they do only close to the caustic


def slid(colatitude: Array, slide: Array) -> Array:
    """Return the colatitude whose tan(θ/2) is e^slide times as large."""
    return 2 * jnp.arctan2(jnp.exp(slide) * jnp.sin(colatitude / 2), jnp.cos(colatitude / 2))


def slides_of_rings(inclination: Array, reach: Array, deviation: Array) -> Array:
    """Return the slides of the labels' eastern and western half, given the series of the deviation in annulus 1."""
    x, _, z = annulus_of(reach, jnp.array(1)).evaluate(deviation, np.pi * jnp.array([[1.0, -1], [0, 0]]))
    slides = x / jnp.tan(inclination) - z
    # As the caustic sinks behind the limb the two become one, and then fade.
    common, apart = (jnp.clip((reach - onset) / 0.2, 0, 1) for onset in (ANNULI[1], HALVES_FROM))
    return common * slides.mean() + apart * (slides - slides.mean())


def relabelled(annulus: Annulus, index: Array, inclination: Array, slide: Array, known: Array) -> Relabelled:
    """Return the rays for the nodes of one of the annuli, on rings with this slide.

    `known` holds series: three of the deviation from Schwarzschild's landing point, and then those to be evaluated.
    """
    nominal = annulus.nodes(*known.shape[1:])
    point, along = great_circle(inclination, nominal)
    across, psi = jnp.cross(point, along, axis=0), bending(nominal)
    east = jnp.stack([-point[1], point[0], jnp.zeros_like(psi)])
    east_along, east_across = (east * along).sum(0), (east * across).sum(0)
    outwards, sideways = nominal / psi, jnp.stack([-nominal[1], nominal[0]])
    target = point.at[2].set(point[2] * jnp.cosh(slide) - jnp.sinh(slide))
    target /= jnp.cosh(slide) - point[2] * jnp.sinh(slide)
    caustic = _Caustic.of(annulus, index, psi[:, :1])
    # On a caustic, `east_across` is ±sin i sin χ.
    to_turn = _over_sine(psi.shape[1]) * (jnp.cos(np.pi * index) / jnp.sin(inclination))

    def improve(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Relabelled]:
        label, turn = state
        values = annulus.evaluate(known, label)
        x, y, z = great_circle(inclination, label)[0] + values[:3]
        cosine, sine = jnp.cos(turn), jnp.sin(turn)
        miss = jnp.stack([cosine * x - sine * y, sine * x + cosine * y, z]) - target
        miss_across = (miss * across).sum(0)
        more = caustic.wide * (to_turn @ (caustic.value @ miss_across))
        miss_across += more * east_across
        left = caustic.narrow * (caustic.value @ miss_across)
        label -= ((miss * along).sum(0) + more * east_along) * outwards
        label -= caustic.over_sine @ (miss_across - left) * sideways
        return (label, turn + more), Relabelled(values[3:], turn, left)

    steps = lax.scan(improve, (nominal, jnp.zeros_like(psi)), length=_STEPS)[1]
    return Relabelled(*(x[-1] for x in steps))


class _Caustic(NamedTuple):
    """The caustic of an annulus, at ψ = π or 2π, or its outer edge if it ends before that. The disc has none.

    The fields act on values at the nodes in ψ.
    """

    value: Array  # the row that gives a function's value on the caustic
    over_sine: Array  # the matrix that divides by sin ψ a function that vanishes there
    wide: Array  # a weight that is 1 on a true caustic, and 0 at the edges of the whole annulus or without one
    narrow: Array  # one that is 1 on any, and falls off within a few nodes

    @classmethod
    def of(cls, annulus: Annulus, index: Array, psi: Array) -> "_Caustic":
        count, true, exists = len(psi), np.pi * index, index > 0
        place, scale = jnp.minimum(true, annulus.outer), 2 / (annulus.outer - annulus.inner)
        x = (place - annulus.inner) * scale - 1
        # The quotient by ψ - π is the mean slope between the two, which is no 0/0 at a node close to the caustic.
        shares, weights = series.gauss_legendre(count // 2)
        between = x + np.append(shares, 0) * (series.chebyshev_nodes(count)[:, None] - x)
        basis = jnp.tensordot(series.chebyshev_transform(count), series.chebyshev_basis(count, between), (0, 0))
        slope = (basis[..., :-1] @ weights).T @ _smoothed_slope(count)
        nearness = 1 + (true - place) / jnp.where(place < true, psi - true, 1)
        over_sine = slope * scale * nearness / (jnp.sinc((psi - true) / np.pi) * jnp.cos(true))

        inner, outer = jnp.asarray(ANNULI)[index], jnp.asarray(ANNULI)[index + 1]
        wide = exists * (psi - inner) * (outer - psi) / jnp.where(exists, (place - inner) * (outer - place), 1)
        narrow = wide * jnp.exp(-((2.4 * jnp.minimum(scale, 1) * (psi - place)) ** 2))
        over_sine = jnp.where(exists, over_sine, np.eye(count) / jnp.sin(psi))
        return cls(basis[:, 0, -1], over_sine, wide * jnp.clip((annulus.outer - true) / 0.03, 0, 1), narrow)


def _smoothed_slope(count: int) -> np.ndarray:
    """Return the matrix from values at the nodes to the slope there of the first terms of their series."""
    # Each step takes the slope of the last one's error, so noise in the high terms would grow.
    kept = series.chebyshev_transform(count) * (np.arange(count) < _MOST_TERMS)[:, None]
    return series.chebyshev_matrix(count, series.chebyshev_nodes(count)) @ series.chebyshev_derivative(count) @ kept


def _over_sine(count: int) -> np.ndarray:
    """Return the matrix that divides a function of χ by sin χ. It drops a remainder close to χ = 0 and to χ = π."""
    chi = series.even_angles(count)
    basis, peaks = series.fourier_matrix(chi, count - 2), ((1 + np.outer(np.cos(chi), [1, -1])) / 2) ** (count // 3)
    return basis @ np.linalg.pinv(np.column_stack([np.sin(chi)[:, None] * basis, peaks]))[:-2]
