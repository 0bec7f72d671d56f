"""From the flux at a few energies to the photons in each of an instrument's many bins of energy.

The spectrum of one spot falls steeply, but its logarithm is smooth in ln E, and so is the shape of its pulse. So each
spot is interpolated by itself, in those two parts.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbacklund.jaxtools.tracing import standard_promotion
from jaxbacklund.light.rays.shooting import scaled
from jaxbacklund.numerics import series

_NODES = 24
_STENCIL = np.arange(6)
_FAINTEST = 1e-100  # A smaller flux counts as 0, since a second derivative divides by its cube.


class Points(NamedTuple):
    """Gauss's points [piece, 2] on pieces of the bins, with their weights in keV, and the bin of each piece."""

    energies: Array
    weights: Array
    bins: Array


def _span(edges: Array) -> Array:
    """Return ln E of the lowest and the highest energy. In place of 0 stands one that an atmosphere table reaches."""
    ends = jnp.stack([jnp.where(edges[0] > 0, edges[0], jnp.minimum(0.02, edges[-1] / 500)), edges[-1]])
    return jnp.log(lax.stop_gradient(ends))


@partial(jax.jit, static_argnums=1)
@standard_promotion
def energy_nodes(edges: list[Array], resolution: float) -> Array:
    """Return the energies at which the flux is needed for all these sets of bins."""
    spans = jnp.stack([_span(each) for each in edges])
    return jnp.exp(jnp.linspace(spans.min(), spans.max(), scaled(_NODES, resolution)))


@partial(jax.jit, static_argnums=1)
@standard_promotion
def points_in(edges: Array, pieces: int) -> Points:
    """Return points on the bins, which are cut again at even steps in ln E, so that none is too wide."""
    low, high = _span(edges)
    cuts = jnp.concatenate([edges, jnp.exp(jnp.linspace(low, high, pieces + 1)[1:-1])])
    order, (x, weights) = jnp.argsort(cuts), series.gauss_legendre(2)
    start, width = cuts[order[:-1], None], jnp.diff(cuts[order])[:, None]
    return Points(start + width * x, width * weights, jnp.cumsum(order[:-1] < edges.size) - 1)


def in_bins(values: Array, points: Points, count: int) -> Array:
    """Return the integrals [bin, ...] of values [piece, 2, ...]."""
    pieces = (points.weights[..., None] * values).sum(1)
    return jax.ops.segment_sum(pieces, points.bins, count, indices_are_sorted=True)


def binned_photons(flux: Array, nodes: Array, points: Points, count: int) -> Array:
    """Return the photons [bin, phase] of all sources, given their flux [source, node, phase]."""
    position = jnp.log(points.energies / nodes[0]) / jnp.log(nodes[1] / nodes[0])

    def of_source(flux: Array) -> tuple[Array, Array]:
        mean = jnp.abs(flux).mean(1)
        shines = mean > _FAINTEST
        mean = jnp.where(shines, mean, _FAINTEST)
        basis, spectrum = _interpolation(jnp.log(mean), shines, position)
        return in_bins(basis * spectrum[..., None], points, count), flux / mean[:, None]

    photons = jnp.einsum("sbn,snp->bp", *jax.vmap(of_source)(flux))
    return jnp.where((photons < 0) & (flux >= 0).all(), 0, photons)


def _interpolation(logarithm: Array, shines: Array, position: Array) -> tuple[Array, Array]:
    """Return the nodes' weights [..., node] at positions among them, and the spectrum there.

    Only the range of nodes that shine is used, since a table can end abruptly. From the next node on the spectrum is 0.
    """
    lowest, highest = shines.argmax(), shines.size - 1 - shines[::-1].argmax()
    x = jnp.where(position < lowest, lowest, jnp.minimum(position, highest + 1))
    below = jnp.clip(jnp.floor(x).astype(int), 0, shines.size - 2)
    first = jnp.maximum(jnp.minimum(jnp.maximum(below - 2, lowest), highest - _STENCIL[-1]), 0)
    weights = series.lagrange_basis(1.0 * _STENCIL, x - first)
    basis = sum(weights[..., k, None] * (first[..., None] + k == np.arange(shines.size)) for k in _STENCIL)
    # Beside a jump a polynomial would overshoot, and its exponential enormously.
    value = jnp.minimum(basis @ logarithm, jnp.maximum(logarithm[below], logarithm[below + 1]) + 1)
    # Below the first node, which only a bin from 0 needs, the spectrum goes on as a power.
    value += jnp.minimum(position, 0) * (logarithm[1] - logarithm[0])
    is_inside = (shines[below] | shines[below + 1]) & (position < highest + 1) & ((position > lowest - 1) | shines[0])
    return jnp.asarray(basis), jnp.where(is_inside, jnp.exp(jnp.where(is_inside, value, 0)), 0)
