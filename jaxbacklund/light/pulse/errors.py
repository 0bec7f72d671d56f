"""How far a pulse may be off, and why.

The estimate is the distance to the same pulse from other nodes. A feature that lies between the nodes of both would go
unseen, so a map of kT and an emission are also sampled much more finely.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbacklund.inputs import warn_caller
from jaxbacklund.jaxtools.tracing import standard_promotion
from jaxbacklund.light.pulse.emission import Emission, Spot, TemperatureMap
from jaxbacklund.light.pulse.image import Light, SeenStar

# An estimate can be a fraction of the error, and an error of 1% must not pass.
_TOLERATED = 2e-3


class Roughness(NamedTuple):
    """The share of a function that changes too fast for the quadrature. It is 1 for a spike."""

    map: Any = 0.0
    emission: Any = 0.0  # for each energy


@jax.jit
@standard_promotion
def disturbed(star: SeenStar) -> SeenStar:
    """Return the star with errors like its own: without the last terms of its series, and moved by the rays' miss."""
    image = star.image
    light = image.light.at[..., -2:, :].set(0).at[..., -4:].set(0)
    light = light.at[:, :, Light._fields.index("azimuth"), 0, 0].add(jnp.maximum(image.miss, image.miss[1]))
    return star._replace(image=image._replace(light=light, slides=image.slides + image.miss[1]))


def sampled(temperature: TemperatureMap, rings: int) -> tuple[Array, Array]:
    """Return a column of evenly spaced colatitudes, and kT on those rings at twice as many longitudes."""
    angles = (jnp.arange(2 * rings) + 0.5) * (np.pi / rings)
    colatitude, longitude = jnp.meshgrid(angles[:rings], angles - np.pi, indexing="ij")
    return colatitude[:, :1], jnp.broadcast_to(temperature(colatitude, longitude), colatitude.shape).astype(float)


def temperatures(sources: list[Spot] | TemperatureMap) -> Array:
    """Return the kT at which to try an emission: those of the hot spots, or the highest of a map."""
    kT = jnp.stack([spot.kT for spot in sources]) if isinstance(sources, list) else sampled(sources, 384)[1].max()[None]
    return jnp.where(kT > 0, kT, kT.max())


@jax.jit
@standard_promotion
def roughness(star: SeenStar, sources: list[Spot] | TemperatureMap, emission: Emission, energies: Array) -> Roughness:
    """Return how rough a map is, and the emission in the energy and the angle, on a third of the nodes' spacing."""
    of_map = jnp.zeros(())
    if not isinstance(sources, list):
        colatitude, kT = sampled(sources, 384)
        power = (kT**4 * jnp.sin(colatitude))[None]
        around = jnp.concatenate([power, power[..., :16]], axis=-1)
        of_map = jnp.maximum(_rough(around), _rough(power.swapaxes(1, 2)))[0]

    (low, high), x, kT = star.redshift_range(), np.linspace(0, 1, 257), temperatures(sources)
    # Each path crosses all the redshifts and all the angles, in one of the two senses.
    g, mu = low + (high - low) * x, np.stack([x, 1 - x])[:, None] * 0.98 + 0.02
    n = emission(energies[:, None, None, None] / g, jnp.asarray(mu), kT[:, None], star.gravity_at(jnp.ones((1, 1))))
    n = jnp.broadcast_to(n * mu, (energies.size, 2, kT.size, x.size))
    return Roughness(of_map, _rough(jnp.where(jnp.isfinite(n), n, 0).reshape(energies.size, -1, x.size)))


def _rough(samples: Array) -> Array:
    """Return the size of the fourth differences over four samples, relative to a spike's, given [case, row, sample]."""
    differences = samples
    for _ in range(4):
        differences = (differences[..., 4:] - differences[..., :-4]) / 2
    return jnp.abs(differences).sum((1, 2)) / (jnp.abs(samples).sum((1, 2)) + 1e-300)


@jax.jit
@standard_promotion
def estimate(flux: Array, other: Array, rough: Roughness, finer: Array | None = None) -> Array:
    """Return the error of a flux [energy, phase], given it from other nodes and perhaps from more."""
    finer = flux if finer is None else finer
    distance = jnp.maximum(jnp.abs(other - flux) / 2, jnp.abs(finer - flux)).max(1)
    peak, share = jnp.abs(jnp.stack([flux, other, finer])).max((0, 2)), jnp.maximum(*rough)
    # All the nodes may have missed a spike, and then nothing tells its size.
    error = jnp.where(share > 0.5, jnp.inf, jnp.maximum(distance, peak * share))
    return jnp.broadcast_to(error[:, None], flux.shape)


def caution(flux: Any, error: Any, rough: Roughness, places: list[str]) -> None:
    """Warn of the known error of a flux [row, phase], unless it is small. `places` names the rows."""
    flux, error, rough = jax.device_get((flux, error, rough))
    share = np.maximum(error[:, 0] / (np.abs(flux).max(1) + 1e-200), np.maximum(*rough))
    if not share.max() > _TOLERATED:
        return
    if rough.map > _TOLERATED:
        advice = (
            "The map of kT has a sharp edge or a small feature, which also spoils gradients. Use spots, whose edges "
            'are exact, with overlap="cover". Or smooth the map and raise the resolution.'
        )
    elif np.max(rough.emission) > _TOLERATED:
        advice = (
            "The emission changes too quickly with the energy or the angle. Broaden its lines and edges, as a detector "
            "would, and raise the resolution."
        )
    else:
        advice = "Raise the resolution."
    size = f"by {3 * share.max():.1%} of its peak" if share.max() < 0.3 else "by as much as its peak, or more,"
    warn_caller(f"The pulse is not resolved: it may be off {size} {places[share.argmax()]}. {advice}")
