"""The flux of a disc's images on a grid of g, as a sum over a mesh of cells on the screen.

The cells lie in sectors around the screen and in strips along the fans. Over each, g and ln b count as linear, so their
values are distributed as a trapezoid. That of ln b gives the part of the cell that is hidden, and that of g the cell's
share in each point of the grid. Both then change smoothly as an edge or a value of g passes over the mesh in any
direction, which the derivatives need.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbacklund.jaxtools.sums import ragged_sum
from jaxbacklund.light.disc.images import DiscImages, along_fan, first_crossing, position_angle
from jaxbacklund.light.rays.shooting import scaled
from jaxbacklund.numerics import series

_GAUSS = np.array([-1, 1]) / 12**0.5  # Two points of a cell, from its middle
_SIGNS = np.array([1, -1, -1, 1])[:, None, None]  # of the change of a trapezoid's slope at its corners


class _Mesh(NamedTuple):
    """How many tiles lie around the screen and along each image, and the shares of the series' terms that count."""

    around: int
    along: tuple[int, int, int]
    fourier: float = 1
    chebyshev: float = 1

    def tiles(self, images: int) -> list[tuple[float, ...]]:
        """Return for each tile its image, its start and size around and along that, and the shares of the terms."""
        return [
            (order, block / self.around, 1 / self.around, strip / strips, 1 / strips, self.fourier, self.chebyshev)
            for order, strips in enumerate(self.along[:images])
            for block in range(self.around)
            for strip in range(strips)
        ]


# The mesh of the line and that of its check, at ordinary inclinations and near edge-on. There the second image, of the
# disc's underside, is as bright as the first, and the near side of the disc cuts across it.
_MESHES = (
    _Mesh(2, (4, 2, 1)),
    _Mesh(1, (2, 1, 1), 0.4, 0.85),
    _Mesh(8, (6, 5, 1)),
    _Mesh(4, (3, 3, 1), 0.7, 0.85),
)


def sum_flux(
    seen: DiscImages, emissivity: Array, inclination: Array, edge_on: Array, g: Array, checked: Array, resolution: float
) -> tuple[Array, Array]:
    """Return the flux per unit g on the grid, and its integral over all g.

    Each has two rows. If `checked`, the second comes from a coarser mesh and shorter series, to show the error.
    """
    weights = jnp.kron(jnp.stack([1 - edge_on, edge_on])[:, None], jnp.diag(jnp.array([1.0, checked])))
    tiles = [mesh.tiles(len(seen.edges)) for mesh in _MESHES]
    counts = np.array([len(rows) for rows in tiles])

    def add(mesh: Array, number: Array) -> tuple[Array, Array]:
        tile = jnp.asarray(np.vstack(tiles))[jnp.asarray(counts.cumsum() - counts)[mesh] + number]
        flux, shift = _cells(seen, emissivity, inclination, tile[0].astype(int), tile[1:], resolution)
        return weights[mesh, :, None] * _deposit(flux, shift, g), weights[mesh] * flux.sum()

    return ragged_sum(jnp.where(weights.sum(1) > 0, counts, 0), add)


def _cells(
    seen: DiscImages, emissivity: Array, inclination: Array, order: Array, extent: Array, resolution: float
) -> tuple[Array, Array]:
    """Return the flux and the linear g of the cells [strip, sector] of a tile.

    A linear function is its mean, its change along the fan and its change around the screen, on a first axis.
    """
    first_turn, turns, first_part, parts, fourier, chebyshev = extent
    sectors, strips, (radial, terms) = scaled(192, resolution), scaled(40, resolution), seen.shift.shape[1:]
    angle = 2 * np.pi * (first_turn + turns * _gauss_points(sectors))
    around = series.fourier_basis(terms, jnp.stack([jnp.cos(angle), jnp.sin(angle)]))
    around = _mean_and_change(around, np.arange(terms) // 2 < fourier * terms / 2)
    along = series.chebyshev_basis(radial, 2 * (first_part + parts * _gauss_points(strips)) - 1)
    along = _mean_and_change(along, np.arange(radial) < chebyshev * radial).mT
    shift, shift_around = seen.shift[order] @ around
    shift = jnp.stack([along[0] @ shift, along[1] @ shift, along[0] @ shift_around])
    log_radius = along[0] @ (seen.log_radius[order] @ around[0])

    marks = along_fan(2 * (first_part + parts * np.linspace(0, 1, strips + 1)) - 1)
    middle = (marks[1:] + marks[:-1]) / 2
    (inner, outer), (inner_around, outer_around) = seen.edges[order] @ around
    length = jnp.maximum(outer - inner, 1e-12)
    log_b_around = inner_around + (outer_around - inner_around) * middle
    log_b = inner + length * middle, length * jnp.diff(marks, axis=0), log_b_around
    direction, spread = position_angle(inclination, angle.mean(0))
    area = jnp.diff(jnp.exp(2 * (inner + length * marks)), axis=0) * spread * turns
    flux = area * shift[0] ** 4 * jnp.exp(-emissivity * log_radius)

    # The star hides what lies within its limb, and each earlier image what lies between its edges.
    outlines = jnp.concatenate([seen.limb[None], seen.edges[:-1].reshape(-1, terms)]) @ around
    below = _part_below(log_b, shift, *outlines[:, :, None])
    nearest_fan = jnp.round(angle.mean(0) * terms / (2 * np.pi)).astype(int) % terms
    behind_star = first_crossing(inclination, direction) + np.pi * order > seen.grazing_angle[nearest_fan]
    is_earlier = (np.arange(len(seen.edges) - 1) < order)[:, None, None]
    hidden, moment = jnp.hstack([behind_star * below[:, :1], is_earlier * (below[:, 2::2] - below[:, 1::2])])
    return math.prod(1 - hidden, start=flux), shift.at[0].add(-(moment / (1 + 1e-6 - hidden)).sum(0))


def _gauss_points(cells: int) -> np.ndarray:
    """Return two points in each of so many cells of [0, 1], indexed [point, cell]."""
    return (np.arange(cells) + 0.5 + _GAUSS[:, None]) / cells


def _mean_and_change(basis: Array, used: Array) -> Array:
    """Return the means over cells and the changes across them of the `used` terms of a basis [term, point, cell]."""
    first, second = jnp.moveaxis(basis * used[:, None, None], 1, 0)
    return jnp.stack([(first + second) / 2, (second - first) * 3**0.5])


def _corners(a: Array, b: Array) -> list[Array]:
    """Return the corners of the trapezoid that is the distribution of a s + b t, for s and t from -1/2 to 1/2."""
    return [-(a + b) / 2, (b - a) / 2, (a - b) / 2, (a + b) / 2]


def _part_below(log_b: tuple[Array, Array, Array], shift: Array, edge: Array, edge_around: Array) -> Array:
    """Return the part of each cell in which ln b is below an edge, and its integral of g less the cell's mean."""
    mean, a, b = log_b[0], log_b[1], log_b[2] - edge_around
    wide = jnp.sqrt(b * b + 1e-6 * a * a)
    first, second, third, last = _corners(a, wide)
    ramps = [jnp.maximum(jnp.minimum(edge - mean, last) - corner, 0) ** 2 for corner in (first, second, third)]
    part = (ramps[0] - ramps[1] - ramps[2]) / (2 * a * wide)
    # This is exact for an edge that is parallel to a side of the cell.
    across_edge = (shift[1] * a + shift[2] * b) / jnp.sqrt(a * a + b * b)
    return jnp.stack([part, -across_edge * part * (1 - part) / 2])


def _deposit(flux: Array, shift: Array, g: Array) -> Array:
    """Spread each cell's flux over its trapezoid in g, and share that between the two nearest points of the grid.

    The second differences of the result are cubic B-splines about the trapezoids' corners.
    """
    spacing = g[1] - g[0]
    a, b = jnp.sqrt((shift[1:] / spacing) ** 2 + 1e-3)
    corners = (shift[0] - g[0]) / spacing + 2 + jnp.stack(_corners(a, b))
    slopes = jnp.where(corners[-1] > 0, flux / (a * b), 0) * _SIGNS
    before_grid = (slopes * jnp.maximum(-corners, 0)).sum()

    corners, slopes = jnp.clip(corners.ravel(), 0, g.size + 2.5), slopes.ravel()
    index = jnp.floor(corners)
    part = corners - index
    powers = jnp.stack([slopes, slopes * part, slopes * part**2, slopes * part**3], axis=1)
    sums = jnp.zeros((g.size + 3, 4)).at[index.astype(jnp.int32)].add(powers)
    splines = np.array([[1, -3, 3, -1], [4, 0, -6, 3], [1, 3, 3, -3], [0, 0, 0, 1]]) / 6 @ sums.T
    differences = sum(jnp.pad(spline, (shift, 3 - shift)) for shift, spline in enumerate(splines))
    shares = before_grid + jnp.cumsum(jnp.cumsum(differences))[2 : g.size + 2]
    # Beyond the last corner the sums cancel, except for their rounding.
    return jnp.where((shares > 0) & (np.arange(g.size) < index.max()), shares, 0) / spacing
