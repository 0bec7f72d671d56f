"""The nodes of a pulse's quadrature on one patch of the star, and their weights for a window that moves over them.

A patch is a band of colatitude in a zone of the bending angle ψ. It holds two arcs of each of its rings, one on either
side of the observer's meridian, and an arc is cut into cells that end at the limb.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbacklund.jaxtools.status import frozen_if
from jaxbacklund.jaxtools.tracing import pytree, static
from jaxbacklund.light.pulse.image import Light, StarImage
from jaxbacklund.light.pulse.regions import half_width
from jaxbacklund.light.pulse.relabelling import slid
from jaxbacklund.light.rays.equations import observer_frame
from jaxbacklund.light.rays.landings import ANNULI, annulus_of, bending
from jaxbacklund.light.rays.shooting import scaled
from jaxbacklund.numerics import series

# The zones of ψ, and the image and the annulus to which each belongs. Stars that are not very compact need only the
# first zone. The next two meet in the caustic at ψ = π.
ZONES = np.sort([*ANNULI, np.pi, 2 * np.pi - ANNULI[1], 2 * np.pi])
_IMAGES, _ANNULI = ZONES[:-1] // np.pi, np.searchsorted(ANNULI, ZONES[:-1], side="right") - 1
AT_CAUSTIC = np.isin(ZONES[:-1], [np.pi, 2 * np.pi]) | np.isin(ZONES[1:], [np.pi, 2 * np.pi])

# A cell's nodes are Lobatto's. Row k holds the coefficient of x^k in each Lagrange polynomial.
_NODES = (1 + np.array([-1, -(0.2**0.5), 0.2**0.5, 1])) / 2
_LAGRANGE = np.linalg.inv(np.vander(_NODES, increasing=True))
_WEIGHTS = _LAGRANGE.T @ (1 / np.arange(1, 5))


@pytree
class Rule:
    """What is summed, and where the nodes lie. Only a change of the first three compiles anew."""

    resolution: float = static()
    cover: bool = static(default=False)  # whether each spot covers those before it
    binned: bool = static(default=False)  # whether the phases are the edges of bins, over which the flux is averaged
    ring_sets: Any = 1  # Several sets of rings interleave.
    arc_parts: Any = 1  # Each part of an arc has the nodes of a whole one.
    stagger: Any = 0.0  # moves the rings and the cells by up to this fraction of their spacing
    second_order: Any = False  # whether a second derivative is being taken


class Cells(NamedTuple):
    """The visible cells of a patch. The arrays are indexed [node, cell, side, ring], or by the last of these."""

    colatitude: Array
    area: Array  # on the screen, per unit of the cell's own coordinate, which runs from 0 to 1
    mu: Array
    g: Array
    azimuth: Array  # on the star, at phase 0
    end_slopes: Array  # of the azimuth in the cell's coordinate, at its two ends

    @property
    def weights(self) -> Array:
        """The area on the screen for which each node stands."""
        return self.area * _WEIGHTS[:, None, None, None]


def zone_distances(image: StarImage, zone: Array) -> Array:
    """Return the least and the largest angle from the observer's direction in a zone. They are equal if it is empty."""
    first, last = (jnp.minimum(jnp.asarray(ZONES)[zone + k], image.reach) for k in (0, 1))
    order = jnp.asarray(_IMAGES)[zone]
    return jnp.where(order == 1, 2 * np.pi - jnp.stack([last, first]), jnp.stack([first, last]) - np.pi * order)


def cells_of(image: StarImage, band: Array, zone: Array, rule: Rule, part: Any = 0) -> Cells:
    """Return the cells of the patch between the two colatitudes `band`, in a zone of ψ, or of one of its parts."""
    # The mean over a bin smooths the kinks between cells, and those between rings.
    nodes, cells = scaled(12, rule.resolution), scaled(6 if rule.binned else 8, rule.resolution)
    arc_part, ring_set = jnp.divmod(part, rule.ring_sets)
    colatitude, ring_weights = rings_of(band, rule, ring_set)

    x = (series.chebyshev_nodes(nodes)[:, None, None] + 1 + 2 * arc_part) / rule.arc_parts - 1
    warp = 2 * rule.stagger / (cells * rule.arc_parts)
    # The second image comes round the other side of the star, and so from the other half of the labels.
    halves = jnp.where(jnp.asarray(_IMAGES)[zone] == 1, np.array([1, 0]), np.array([0, 1]))
    nominal = slid(colatitude, -image.slides[halves, None])
    azimuth, azimuth_slope = _arcs(image, nominal, zone, x + warp * (1 - x * x), rule)
    azimuth_slope *= (1 - 2 * warp * x) / rule.arc_parts
    light = jax.vmap(partial(_light_from, image, zone), (0, 0, 1), 1)(halves, nominal, azimuth)
    stretch = jnp.cosh(image.slides[halves, None]) + jnp.sinh(image.slides[halves, None]) * jnp.cos(colatitude)
    light = light._replace(area=light.area * azimuth_slope * ring_weights / stretch)
    coefficients = jnp.einsum("kj,fjsr->fksr", series.chebyshev_transform(nodes), jnp.stack(light))
    slope = jnp.tensordot(series.chebyshev_derivative(nodes), Light(*coefficients).azimuth, 1)

    start, length = _visible_cells(light.mu, cells)
    basis = series.chebyshev_basis(nodes, start + length * _NODES[:, None, None, None])
    area, azimuth, mu, g, slope = jnp.einsum("fksr,kncsr->fncsr", jnp.vstack([coefficients, slope[None]]), basis)
    return Cells(colatitude, area * length, mu, g, azimuth, slope[::3] * length)


def rings_of(band: Any, rule: Rule, ring_set: Any) -> tuple[Array, Array]:
    """Return the colatitudes and weights of rings that crowd towards a band's ends, where roots and logarithms lie."""
    count = scaled((20 if rule.binned else 24) if rule.cover else 18, rule.resolution)
    t = 2 * np.pi * (np.arange(count) + (ring_set + 0.5 + rule.stagger) / rule.ring_sets) / count
    position, density = t - jnp.sin(t), 1 - jnp.cos(t)
    if rule.cover:
        # Another circle may begin just outside the band, and a derivative then has an inverse root there.
        position, density = position - jnp.sin(t) * density / 3, density**2 * (2 / 3)
    width = band[1] - band[0]
    return band[0] + width * position / (2 * np.pi), width * density / (count * rule.ring_sets)


def _arcs(image: StarImage, colatitude: Array, zone: Array, x: Array, rule: Rule) -> tuple[Array, Array]:
    """Return the azimuth at points x from -1 to 1 of each ring's two arcs in a zone, and its slope's size."""
    inclination = image.inclination
    # The azimuth is counted from the caustic: the first lies behind the star, and the second in front.
    behind = jnp.asarray(ZONES)[zone] < ANNULI[2]
    ends = half_width(colatitude, inclination, zone_distances(image, zone)[:, None, None])
    # The motion of an end cancels between two zones, but for their errors. Where the end touches a ring it is so fast
    # that a second derivative would show them.
    ends = frozen_if(rule.second_order, jnp.where(behind, np.pi - ends, ends))
    # A ring that passes close to the caustic is magnified over a range `gap` of azimuth, where the nodes crowd.
    closest2 = jnp.sin((colatitude - jnp.where(behind, np.pi - inclination, inclination)) / 2) ** 2
    gap = 2 * jnp.sqrt((closest2 + 1e-14) / (jnp.sin(colatitude) * jnp.sin(inclination) + 1e-14))
    gap += jnp.where(jnp.asarray(AT_CAUSTIC)[zone], 0, 2)
    first, last = jnp.arcsinh(ends / gap)
    rising = jnp.expm1((first + last) / 2 + (last - first) / 2 * x)
    sinh = (rising + rising / (1 + rising)) / 2
    azimuth, slope = jnp.where(behind, np.pi - gap * sinh, gap * sinh), gap * (1 + rising - sinh)
    return azimuth * np.array([[1], [-1]]), slope * jnp.where(behind, first - last, last - first) / 2


def _light_from(image: StarImage, zone: Array, half: Array, colatitude: Array, azimuth: Array) -> Light:
    """Return the light from points of the star in a zone. Its area is per unit of θ and of φ."""
    order, index, sine = jnp.asarray(_IMAGES)[zone], jnp.asarray(_ANNULI)[zone], jnp.sin(colatitude)
    point = jnp.stack(jnp.broadcast_arrays(sine * jnp.cos(azimuth), sine * jnp.sin(azimuth), jnp.cos(colatitude)))
    projected = jnp.tensordot(observer_frame(image.inclination), point, 1)
    sin_psi = bending(projected[1:])
    # The second image goes round the other side.
    psi = jnp.arctan2(sin_psi, projected[0]) + jnp.where(order == 1, -2 * np.pi, np.pi * order)
    light = Light(*annulus_of(image.reach, index).evaluate(image.light[half, index], projected[1:] * (psi / sin_psi)))
    return light._replace(area=light.area * jnp.abs(psi) / sin_psi * sine, azimuth=azimuth + light.azimuth)


def _visible_cells(mu: Array, count: int) -> tuple[Array, Array]:
    """Return where the part with μ > 0 of each cell starts, and its length, given μ at an arc's Chebyshev nodes."""
    marks = np.linspace(-1, 1, 2 * count + 1)
    mu = jnp.tensordot(series.chebyshev_resampling(len(mu), marks), mu, 1)
    first, middle, last = mu[:-1:2], mu[1::2], mu[2::2]
    # The one root in the cell of the parabola through these three
    crossing = (first > 0) != (last > 0)
    linear, quadratic = 4 * middle - 3 * first - last, 2 * (first + last) - 4 * middle
    root = jnp.sqrt(jnp.where(crossing, linear**2 - 4 * quadratic * first + 1e-30, 1))
    below = jnp.where(first > 0, root, -root) - linear
    root = jnp.clip(2 * first / jnp.where(crossing & (below != 0), below, 1), 0, 1)
    start = jnp.where(crossing & (last > 0), root, 0)
    end = jnp.where(last > 0, 1, jnp.where(crossing, root, 0))
    return start * (2 / count) + marks[:-1:2, None, None], (end - start) * (2 / count)


def window_weights(cells: Cells, middle: Array, width: Array, rotation: Array, binned: bool = False) -> Array:
    """Return the nodes' weights [..., phase] for the azimuths within `width` of `middle` [ring] + `rotation` [phase].

    If `binned`, they are the exact means over the rotation from each of its values to the next.
    """
    first, last = cells.azimuth[0, ..., None], cells.azimuth[-1, ..., None]
    # Within a cell, its coordinate is Hermite's cubic in the azimuth. The bounds keep it monotonic at a fold.
    wide = jnp.abs(last - first) > 1e-13
    span = jnp.where(wide, last - first, 1e-13)
    slopes = 1 / jnp.maximum(cells.end_slopes[..., None] / span, 1 / 3)
    slope0, slope1, inverse, sense = slopes[0], slopes[1], 1 / span, jnp.sign(span)

    def up_to(edge: Array) -> tuple[Array, Array, Array]:
        """Return how many times an edge has passed the cell, by how much more, and its coordinate in the cell."""
        turns = jnp.floor((edge - first) * (0.5 / np.pi) + 0.5)
        rest = edge - first - 2 * np.pi * turns
        x = jnp.clip(rest * inverse, 0, 1)
        return turns, rest, x + x * (1 - x) * ((slope0 - 1) * (1 - x) - (slope1 - 1) * x)

    (turns0, rest0, x0), (turns1, rest1, x1) = (
        up_to(edge[:, None] + rotation) for edge in (middle - width, middle + width)
    )

    rise = jnp.tensordot(_LAGRANGE[1:], cells.azimuth, 1)[..., None]  # the azimuth's terms in x, x² and x³

    def covered(polynomial: np.ndarray) -> Array:
        """Return the integral over the window of one node's Lagrange polynomial."""

        def integral(x: Any, power: int = 0) -> Any:
            """Integrate it times x^power, from 0."""
            a, b, c, d = polynomial / (power + np.arange(1, 5))
            return x ** (power + 1) * (a + x * (b + x * (c + x * d)))

        def within(power: int) -> Array:
            return (turns1 - turns0) * integral(1.0, power) + sense * (integral(x1, power) - integral(x0, power))

        if not binned:
            return within(0)
        # Each point counts with the angle through which the star has turned since an edge passed it.
        primitive = np.pi * integral(1.0) * (turns1 - turns0) * (turns1 + turns0 + sense)
        primitive += rest1 * (turns1 * integral(1.0) + sense * integral(x1))
        primitive -= rest0 * (turns0 * integral(1.0) + sense * integral(x0))
        primitive -= sum(term * within(power) for power, term in enumerate(rise, 1))
        return jnp.diff(primitive) * (1 / jnp.diff(rotation))

    return jnp.stack([area[..., None] * covered(row) for area, row in zip(cells.area, _LAGRANGE.T, strict=True)])
