"""The flux of photons from a star's surface, by quadrature along rings of constant colatitude. See docs/method.md.

A piece dA of the screen receives g² n(E/g, μ) dA/D² photons, where n is the comoving intensity of photons.

A ring slides along itself as the star turns, so its nodes serve every phase, and a spot is a window that moves over
them. The surface is cut into patches on which the integrand is smooth: into bands of colatitude, and into zones of the
bending angle ψ. A patch holds two arcs of each of its rings, one on either side of the observer's meridian, and an arc
is cut into cells that end at the limb.
"""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbacklund.jaxtools.derivatives import derivative_order
from jaxbacklund.jaxtools.status import frozen_if
from jaxbacklund.jaxtools.sums import ragged_sum
from jaxbacklund.jaxtools.tracing import pytree, static
from jaxbacklund.light.pulse.emission import Emission, Spot, TemperatureMap
from jaxbacklund.light.pulse.image import Light, SeenStar, StarImage, off_axis
from jaxbacklund.light.pulse.relabelling import slid
from jaxbacklund.light.rays.equations import observer_frame
from jaxbacklund.light.rays.landings import ANNULI, annulus_of, bending, great_circle
from jaxbacklund.light.rays.shooting import scaled
from jaxbacklund.numerics import series

# The zones of ψ, and the image and the annulus to which each belongs. Stars that are not very compact need only the
# first zone. The next two meet in the caustic at ψ = π.
ZONES = np.sort([*ANNULI, np.pi, 2 * np.pi - ANNULI[1], 2 * np.pi])
_IMAGES, _ANNULI = ZONES[:-1] // np.pi, np.searchsorted(ANNULI, ZONES[:-1], side="right") - 1
_AT_CAUSTIC = np.isin(ZONES[:-1], [np.pi, 2 * np.pi]) | np.isin(ZONES[1:], [np.pi, 2 * np.pi])
_POLAR_CUTS = np.array([3e-5, 1e-3, 3e-2])

# A cell's nodes are Lobatto's. Row k holds the coefficient of x^(k+1) in the integral of each Lagrange polynomial.
_NODES = (1 + np.array([-1, -(0.2**0.5), 0.2**0.5, 1])) / 2
_INTEGRALS = np.linalg.inv(np.vander(_NODES, increasing=True)) / np.arange(1, 5)[:, None]
_WEIGHTS = _INTEGRALS.sum(0)


@pytree
class Rule:
    """Where the nodes lie. Only a change of the resolution compiles anew."""

    resolution: float = static()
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
        return _WEIGHTS[:, None, None, None] * self.area


class Flux(NamedTuple):
    """Photons per unit of distance squared, [energy, phase], and what was wrong with the emission at each energy."""

    photons: Array
    undefined: Array
    negative: Array


def spot_flux(star: SeenStar, spots: Spot, emission: Emission, energies: Array, azimuths: Array, rule: Rule) -> Flux:
    """Return the flux from spots, whose fields are arrays. At phase k, spot i is centred on `azimuths[i, k]`."""
    centre, radius = off_axis(jnp.asarray(spots.colatitude)), jnp.asarray(spots.radius)
    # The band between the two edges must not be empty, or its growth would be left out of a derivative.
    radius += lax.stop_gradient(jnp.minimum(radius, np.pi - 1e-9) - radius)
    edges = folded(jnp.stack([centre - radius, centre + radius], axis=1))
    bands = jax.vmap(partial(_bands, star.image, rule))(edges)
    lit = half_width(bands.mean(-1), centre[:, None], radius[:, None]) > 0

    def on_patch(cells: Cells, spot: Array) -> Flux:
        width = half_width(cells.colatitude, centre[spot], radius[spot])
        flux = _emitted(star, cells, emission, energies, jnp.asarray(spots.kT)[spot])
        weights = window_weights(cells._replace(area=cells.area * cells.g**2), azimuths[spot], width)
        return flux._replace(photons=flux.photons.T @ weights.reshape(len(flux.photons), -1))

    return _sum_over_patches(star.image, bands, lit, on_patch, rule)


def for_second_order(image: StarImage, spots: Spot, azimuths: Array, rule: Rule) -> tuple[Spot, Rule, Array]:
    """Return the spots and the rule, both changed if a second derivative is taken, and whether that must be refused.

    Such a derivative counts the rings on which an edge meets the limb. It also sees the kinks between cells, whose size
    goes as the square of their length over the spot's width. And an edge right on a pole leaves no room for rings.
    """
    centre, radius = jnp.asarray(spots.colatitude), jnp.asarray(spots.radius)
    is_second = derivative_order((image, centre, radius, azimuths)) > 1
    parts = jnp.clip(jnp.ceil(0.25 / jnp.sqrt(lax.stop_gradient(radius).min())), 2, 25).astype(int)
    sets, parts = rule.ring_sets * jnp.where(is_second, 6, 1), rule.arc_parts * jnp.where(is_second, parts, 1)
    on_pole = (jnp.abs(centre - radius) < 1e-7) | (jnp.abs(centre + radius - np.pi) < 1e-7)
    moved = centre + (is_second & on_pole) * jnp.where(centre < np.pi / 2, 1e-6, -1e-6)
    is_singular = (radius < 1e-4).any() | _edge_meets_caustic(*lax.stop_gradient((image, centre, radius, azimuths)))
    rule = dataclasses.replace(rule, ring_sets=sets, arc_parts=parts, second_order=is_second)
    return dataclasses.replace(spots, colatitude=moved), rule, is_second & is_singular


def _edge_meets_caustic(image: StarImage, centre: Array, radius: Array, azimuths: Array) -> Array:
    """Tell whether the edge of a spot lies close to the first caustic at any of the phases."""
    chi = series.even_angles(48)
    light = Light(*annulus_of(image.reach, jnp.array(1)).evaluate(image.light[0, 1], np.pi * _directions(chi)))
    centre, radius, (cosine, sine) = centre[:, None, None], radius[:, None, None], _directions(image.inclination)
    nearness = -jnp.cos(centre) * cosine - jnp.sin(centre) * sine * jnp.cos(light.azimuth - azimuths[..., None])
    return ((jnp.abs(jnp.arccos(jnp.clip(nearness, -1, 1)) - radius) < 0.03) & (light.mu > 0)).any()


def _directions(angle: Any) -> Array:
    return jnp.stack([jnp.cos(angle), jnp.sin(angle)])


def map_flux(
    star: SeenStar, temperature: TemperatureMap, emission: Emission, energies: Array, azimuths: Array, rule: Rule
) -> Flux:
    """Return the flux from a map of kT, whose longitude 0 is at `azimuths[k]` at phase k."""
    rule = dataclasses.replace(rule, second_order=derivative_order((star.image, azimuths)) > 1)
    bands = _bands(star.image, rule, jnp.array([1.0, 2.0]))[None]

    def on_patch(cells: Cells, _: Array) -> Flux:
        @jax.checkpoint
        def at_phase(azimuth: Array) -> Flux:
            longitude = (cells.azimuth - azimuth + np.pi) % (2 * np.pi) - np.pi
            kT = jnp.asarray(temperature(jnp.broadcast_to(cells.colatitude, longitude.shape), longitude), float)
            dark = kT == 0
            kT = jnp.where(dark, lax.stop_gradient(jnp.where(dark.all(), 1.0, kT.max())), kT)
            photons, undefined, negative = _emitted(star, cells, emission, energies, kT)
            weights = jnp.where(dark, 0, cells.weights * cells.g**2)
            return Flux(weights.ravel() @ photons, undefined & ~dark.all(), negative)

        flux = lax.map(at_phase, azimuths)
        return Flux(flux.photons.T, flux.undefined.any(0), flux.negative.any(0))

    return _sum_over_patches(star.image, bands, jnp.ones(bands.shape[:2], bool), on_patch, rule)


def _bands(image: StarImage, rule: Rule, edges: Array) -> Array:
    """Return the pairs of colatitudes that cut the star at two edges, and wherever a ring's flux has a kink."""
    cuts, shows_caustic = kinks(image), image.reach > 3
    # A ring's flux goes as the root of its distance from an edge. If a cut close to the edge moved on its own, the
    # derivative would need that root resolved in the band beyond. So it moves with the edge, unless it marks a caustic.
    edge = edges[jnp.argmin(jnp.abs(cuts[:, None] - edges), axis=1)]
    is_tied = jnp.abs(cuts - edge) < 3e-3 * jnp.abs(edges[1] - edges[0])
    is_tied = is_tied.at[2:].set(~shows_caustic & (is_tied[2:] | rule.second_order))
    cuts = jnp.concatenate([edges, jnp.where(is_tied, edge + lax.stop_gradient(cuts - edge), cuts)])
    # Beyond a cut that is close to a pole, a ring's flux changes on the scale of that distance.
    north, south = cuts.min(), cuts.max()
    polar = (
        north + lax.stop_gradient(jnp.maximum(_POLAR_CUTS - north, 0)),
        south - lax.stop_gradient(jnp.maximum(_POLAR_CUTS - (np.pi - south), 0)),
    )
    cuts = jnp.sort(jnp.concatenate([np.array([0, np.pi]), cuts, *polar]))
    return jnp.stack([cuts[:-1], cuts[1:]], axis=1)


def _emitted(star: SeenStar, cells: Cells, emission: Emission, energies: Array, kT: Array) -> Flux:
    """Return the intensity in the place of the flux, indexed [node, energy]."""
    # Nodes beyond the limb have no weight, and the emission is asked only for what it is asked elsewhere.
    used, gravity = cells.area != 0, star.gravity_at(cells.colatitude)
    g = jnp.where(used, cells.g, lax.stop_gradient(jnp.where(used, cells.g, 0.1).max()))
    n = emission(energies * (1 / g)[..., None], jnp.clip(cells.mu, 1e-6, 1)[..., None], kT[..., None], gravity[:, None])
    n = jnp.broadcast_to(n, (*used.shape, energies.size)).reshape(used.size, -1)
    below_zero = jnp.ones(used.size) @ lax.stop_gradient(jnp.where(n < jnp.inf, jnp.minimum(n, 0), jnp.nan))
    undefined = ~jnp.isfinite(below_zero) | ~(kT > 0).all()
    return Flux(jnp.where(undefined, 0, n), undefined & used.any(), below_zero < 0)


def _sum_over_patches(
    image: StarImage, bands: Array, lit: Array, on_patch: Callable[[Cells, Array], Flux], rule: Rule
) -> Flux:
    """Add up on_patch(cells, source) over the zones of the bands [source, band] that are lit and can be seen."""
    nearest, farthest = zone_distances(image, jnp.arange(ZONES.size - 1))
    distance = jnp.maximum(bands[..., 0] - image.inclination, image.inclination - bands[..., 1])
    distance -= jnp.abs(image.slides).max()
    lit &= bands[..., 1] > bands[..., 0]
    needed = lit[..., None] & (distance[..., None] < farthest) & (farthest > nearest)
    # Near a caustic an arc also runs half round the Einstein ring.
    arc_parts = rule.arc_parts * jnp.where(_AT_CAUSTIC, 2, 1)

    def flux_of(patch: Array, part: Array) -> Flux:
        source, band, zone = jnp.unravel_index(patch, needed.shape)
        cells = cells_of(image, bands[source, band], zone, dataclasses.replace(rule, arc_parts=arc_parts[zone]), part)
        return on_patch(cells, source)

    flux = ragged_sum((needed * arc_parts * rule.ring_sets).ravel(), flux_of)
    # A cubic through the nodes can dip below 0, though none of them is.
    return flux._replace(photons=jnp.where((flux.photons < 0) & ~flux.negative[:, None], 0, flux.photons))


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


def kinks(image: StarImage) -> Array:
    """Return the colatitudes at which a ring's flux is not smooth: the limb's two extremes, and the caustics."""
    chi = series.even_angles(48)

    def visible(index: Array, light: Array) -> Array:
        """Return the range of ψ that is visible in an annulus, along each fan."""
        psi, mu = annulus_of(image.reach, index).along_fans(Light(*light).mu, _directions(chi), 33)
        before, after = mu[:-1], mu[1:]
        ends = (before > 0) & (after <= 0)
        share = jnp.where(ends, before / jnp.where(ends, before - after, 1), 1.0 * (before > 0))
        return (share * jnp.diff(psi, axis=0)).sum(0)

    limb = jax.vmap(visible)(jnp.arange(ANNULI.size - 1), image.light[0]).sum(0)
    height = great_circle(image.inclination, limb * _directions(chi))[0][2]
    # A parabola through three fans places each extreme between them.
    middle = jnp.stack([height.argmax(), height.argmin()])
    three = (middle + np.arange(-1, 2)[:, None]) % chi.size
    before, at, after = lax.stop_gradient(height[three])
    x = jnp.clip((before - after) / (2 * (before - 2 * at + after) + 1e-300), -0.5, 0.5)
    psi, angle = (series.lagrange_basis(np.arange(-1.0, 2), x).T * limb[three]).sum(0), chi[1] * (middle + x)
    point = great_circle(image.inclination, psi * _directions(angle))[0]

    first = np.pi - image.inclination
    # The second caustic's cut parts from the first one's as the star begins to show it. Edge-on they stay just apart.
    second = first + (image.inclination - first + 1e-9) * jnp.clip(image.reach - 5, 0, 1)
    cuts = jnp.append(jnp.arctan2(bending(point), point[2]), jnp.stack([second, first, first]))
    return slid(cuts, image.slides[np.array([0, 0, 0, 0, 1])])


def zone_distances(image: StarImage, zone: Array) -> Array:
    """Return the least and the largest angle from the observer's direction in a zone. They are equal if it is empty."""
    first, last = (jnp.minimum(jnp.asarray(ZONES)[zone + k], image.reach) for k in (0, 1))
    order = jnp.asarray(_IMAGES)[zone]
    return jnp.where(order == 1, 2 * np.pi - jnp.stack([last, first]), jnp.stack([first, last]) - np.pi * order)


def cells_of(image: StarImage, band: Array, zone: Array, rule: Rule, part: Any = 0) -> Cells:
    """Return the cells of the patch between the two colatitudes `band`, in a zone of ψ, or of one of its parts."""
    rings, nodes, cells = (scaled(count, rule.resolution) for count in (18, 12, 8))
    arc_part, ring_set = jnp.divmod(part, rule.ring_sets)
    # The rings crowd towards the band's edges, where the integrand has roots and logarithms.
    t = 2 * np.pi * (np.arange(rings) + (ring_set + 0.5 + rule.stagger) / rule.ring_sets) / rings
    colatitude = band[0] + (band[1] - band[0]) * (t - jnp.sin(t)) / (2 * np.pi)
    ring_weights = (band[1] - band[0]) * (1 - jnp.cos(t)) / (rings * rule.ring_sets)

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
    gap += jnp.where(jnp.asarray(_AT_CAUSTIC)[zone], 0, 2)
    first, last = jnp.arcsinh(ends / gap)
    s = (first + last) / 2 + (last - first) / 2 * x
    azimuth = jnp.where(behind, np.pi - gap * jnp.sinh(s), gap * jnp.sinh(s))
    return azimuth * np.array([[1], [-1]]), gap * jnp.cosh(s) * jnp.where(behind, first - last, last - first) / 2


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


def window_weights(cells: Cells, centre: Array, width: Array) -> Array:
    """Return the nodes' weights, indexed [..., phase], for the azimuths within `width` [ring] of `centre` [phase]."""
    first, last = cells.azimuth[0, ..., None], cells.azimuth[-1, ..., None]
    # Within a cell, its coordinate is Hermite's cubic in the azimuth. The bounds keep it monotonic at a fold.
    wide = jnp.abs(last - first) > 1e-13
    span = jnp.where(wide, last - first, 1e-13)
    slopes = 1 / jnp.maximum(cells.end_slopes[..., None] / span, 1 / 3)
    slope0, slope1, inverse, sense = slopes[0], slopes[1], 1 / span, jnp.sign(span)

    def up_to(edge: Array) -> tuple[Array, Array]:
        """Return how many times an edge has passed the cell, and its coordinate in the cell."""
        turns = jnp.floor((edge - first) * (0.5 / np.pi) + 0.5)
        x = jnp.clip((edge - first - 2 * np.pi * turns) * inverse, 0, 1)
        return turns, x + x * (1 - x) * ((slope0 - 1) * (1 - x) - (slope1 - 1) * x)

    (turns0, x0), (turns1, x1) = up_to(centre - width[:, None]), up_to(centre + width[:, None])

    def covered(a: float, b: float, c: float, d: float) -> Array:
        """Return the integral over the window of one node's Lagrange polynomial."""
        start, end = (x * (a + x * (b + x * (c + x * d))) for x in (x0, x1))
        return (turns1 - turns0) * (a + b + c + d) + sense * (end - start)

    return jnp.stack([area[..., None] * covered(*row) for area, row in zip(cells.area, _INTEGRALS.T, strict=True)])
