"""The flux of photons from a star's surface, by quadrature along rings of constant colatitude. See docs/method.md.

A piece dA of the screen receives g² n(E/g, μ) dA/D² photons, where n is the comoving intensity of photons.

A ring slides along itself as the star turns, so its nodes serve every phase, and a spot is a window that moves over
them. The surface is cut into patches on which the integrand is smooth: into bands of colatitude, and into zones of the
bending angle ψ.
"""

import dataclasses
import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbacklund.jaxtools.derivatives import derivative_order
from jaxbacklund.jaxtools.sums import ragged_sum
from jaxbacklund.light.pulse.cells import AT_CAUSTIC, ZONES, Cells, Rule, cells_of, window_weights, zone_distances
from jaxbacklund.light.pulse.condensed import Condensed
from jaxbacklund.light.pulse.emission import Atmosphere, Emission, TemperatureMap
from jaxbacklund.light.pulse.image import Light, SeenStar, StarImage
from jaxbacklund.light.pulse.regions import Circles, covering_cuts, gaps, open_arcs
from jaxbacklund.light.pulse.relabelling import HALVES_FROM, slid
from jaxbacklund.light.rays.landings import ANNULI, annulus_of, bending, great_circle
from jaxbacklund.light.rays.shooting import scaled
from jaxbacklund.numerics import series

_POLAR_CUTS = np.array([3e-5, 1e-3, 3e-2])


class Flux(NamedTuple):
    """Photons per unit of distance squared, [source, energy, phase], and what was wrong with the emission by energy."""

    photons: Array
    undefined: Array
    negative: Array


def spot_flux(
    star: SeenStar, circles: Circles, kT: Array, emission: Emission, energies: Array, rotation: Array, rule: Rule
) -> Flux:
    """Return the flux from each spot, when the star has turned through the angles `rotation`."""
    circles, spots, hot = circles.in_general_position(rule.cover), jnp.arange(kT.size), kT > 0
    kT = jnp.where(hot, kT, 1.0)

    def arcs(spot: Array, colatitude: Array) -> tuple[Array, Array]:
        if rule.cover:
            return open_arcs(circles, spot, colatitude)
        return circles.longitude[spot, None, None], circles.half_width(colatitude[:, None], spot)

    def bands_of(spot: Array) -> tuple[Array, Array]:
        bands = _bands(star.image, rule, circles.edges[spot], covering_cuts(circles, spot) if rule.cover else ())
        return bands, hot[spot] & (arcs(spot, bands.mean(1))[1] > 0).any(1)

    def condensed(table: Atmosphere, spot: Array) -> Condensed:
        band = jnp.clip(circles.colatitude[spot] + np.array([-1, 1]) * circles.radius[spot], 0, np.pi)
        return Condensed.of(table, star, kT[spot], band, energies, rule)

    # The series suit only a smooth spectrum, which counts need in any case.
    tables = lax.map(partial(condensed, emission), spots) if rule.binned and isinstance(emission, Atmosphere) else None

    def on_patch(cells: Cells, spot: Array) -> Flux:
        (middle, width), seen = arcs(spot, cells.colatitude), cells._replace(area=cells.area * cells.g**2)

        def window(arc: Any, _: Any = None) -> Array:
            return window_weights(seen, middle[:, arc], width[:, arc], rotation, rule.binned)

        weights = ragged_sum((width > 0).any(0).astype(int), window) if rule.cover else window(0)
        if tables is None:
            flux = _emitted(star, cells, emission, energies, kT[spot])
        else:
            table = Condensed(*(x[spot] for x in tables))
            n = table.intensity(cells, star.gravity_at(cells.colatitude))
            flux = Flux(n, table.undefined & cells.area.any(), jnp.zeros(energies.size, bool))
        return flux._replace(photons=flux.photons.T @ weights.reshape(len(flux.photons), -1))

    return _sum_over_patches(star.image, *jax.vmap(bands_of)(spots), on_patch, rule)


def for_second_order(image: StarImage, circles: Circles, rotation: Array, rule: Rule) -> tuple[Circles, Rule, Array]:
    """Return the circles and the rule, both changed if a second derivative is taken, and whether that must be refused.

    Such a derivative counts the rings on which an edge meets the limb. It also sees the kinks between cells, whose size
    goes as the square of their length over the spot's width. And an edge right on a pole leaves no room for rings.
    """
    (centre, radius, _), is_second = circles, derivative_order((image, circles, rotation)) > 1
    parts = jnp.clip(jnp.ceil(0.25 / jnp.sqrt(lax.stop_gradient(radius).min())), 2, 25).astype(int)
    sets, parts = rule.ring_sets * jnp.where(is_second, 16, 1), rule.arc_parts * jnp.where(is_second, parts, 1)
    on_pole = (jnp.abs(centre - radius) < 1e-7) | (jnp.abs(centre + radius - np.pi) < 1e-7)
    moved = centre + (is_second & on_pole) * jnp.where(centre < np.pi / 2, 1e-6, -1e-6)
    is_singular = (radius < 1e-4).any() | _edge_meets_caustic(*lax.stop_gradient((image, circles, rotation)))
    if rule.cover:
        is_singular |= (jnp.abs(gaps(lax.stop_gradient(circles))) < 1e-6).any()
    rule = dataclasses.replace(rule, ring_sets=sets, arc_parts=parts, second_order=is_second)
    return circles._replace(colatitude=moved), rule, is_second & is_singular


def _edge_meets_caustic(image: StarImage, circles: Circles, rotation: Array) -> Array:
    """Tell whether the edge of a spot lies close to the first caustic at any of the phases."""
    chi = series.even_angles(48)
    light = Light(*annulus_of(image.reach, jnp.array(1)).evaluate(image.light[0, 1], np.pi * _directions(chi)))
    (centre, radius, longitude), (cosine, sine) = (x[:, None, None] for x in circles), _directions(image.inclination)
    beside = jnp.cos(light.azimuth - longitude - rotation[:, None])
    distance = jnp.arccos(jnp.clip(-jnp.cos(centre) * cosine - jnp.sin(centre) * sine * beside, -1, 1))
    # If the caustic's ring runs through a spot, the cells change with the spot's place on the scale of its radius.
    is_crossed = (jnp.abs(centre - slid(np.pi - image.inclination, image.slides)) < 1.5 * radius).any(-1, keepdims=True)
    return ((jnp.abs(distance - radius) < 0.03 + jnp.where(is_crossed, 0.005 / radius, 0)) & (light.mu > 0)).any()


def _directions(angle: Any) -> Array:
    return jnp.stack([jnp.cos(angle), jnp.sin(angle)])


def map_flux(
    star: SeenStar, temperature: TemperatureMap, emission: Emission, energies: Array, rotation: Array, rule: Rule
) -> Flux:
    """Return the flux from a map of kT, when the star has turned through the angles `rotation`."""
    if rule.binned:
        x, weights = series.gauss_legendre(max(2, math.ceil(scaled(64, rule.resolution) / (rotation.size - 1))))
        within = (rotation[:-1, None] + jnp.diff(rotation)[:, None] * x).ravel()
        flux = map_flux(star, temperature, emission, energies, within, dataclasses.replace(rule, binned=False))
        return flux._replace(photons=flux.photons.reshape(1, energies.size, -1, x.size) @ weights)
    rule = dataclasses.replace(rule, second_order=derivative_order((star.image, rotation)) > 1)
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

        flux = lax.map(at_phase, rotation)
        return Flux(flux.photons.T, flux.undefined.any(0), flux.negative.any(0))

    return _sum_over_patches(star.image, bands, jnp.ones(bands.shape[:2], bool), on_patch, rule)


def _bands(image: StarImage, rule: Rule, edges: Array, others: Any = ()) -> Array:
    """Return the pairs of colatitudes that cut the star at two edges, at others, and at the kinks of the image."""
    cuts, shows_caustic = kinks(image), image.reach > HALVES_FROM
    # A ring's flux goes as the root of its distance from an edge. If a cut close to the edge moved on its own, the
    # derivative would need that root resolved in the band beyond. So it moves with the edge, unless it marks a caustic.
    edge = edges[jnp.argmin(jnp.abs(cuts[:, None] - edges), axis=1)]
    is_tied = jnp.abs(cuts - edge) < 3e-3 * jnp.abs(edges[1] - edges[0])
    is_tied = is_tied.at[2:].set(~shows_caustic & (is_tied[2:] | rule.second_order))
    cuts = jnp.concatenate(
        [edges, jnp.asarray(others), jnp.where(is_tied, edge + lax.stop_gradient(cuts - edge), cuts)]
    )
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
    # Near a caustic an arc also runs half round the Einstein ring. Its far cells are long, as a second derivative sees.
    arc_parts = rule.arc_parts * jnp.where(AT_CAUSTIC, jnp.where(rule.second_order, 4, 2), 1)

    def flux_of(patch: Array, part: Array) -> Flux:
        source, band, zone = jnp.unravel_index(patch, needed.shape)
        cells = cells_of(image, bands[source, band], zone, dataclasses.replace(rule, arc_parts=arc_parts[zone]), part)
        flux = on_patch(cells, source)
        return flux._replace(photons=jnp.where((np.arange(len(bands)) == source)[:, None, None], flux.photons, 0))

    flux = ragged_sum((needed * arc_parts * rule.ring_sets).ravel(), flux_of)
    # A cubic through the nodes can dip below 0, though none of them is.
    return flux._replace(photons=jnp.where((flux.photons < 0) & ~flux.negative[:, None], 0, flux.photons))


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
