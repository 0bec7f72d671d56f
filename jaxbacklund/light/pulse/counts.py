"""The counts that instruments expect from a star, in channels of energy and bins of phase."""

import dataclasses
from collections.abc import Callable, Sequence
from fractions import Fraction
from typing import Any, NamedTuple, TypedDict, Unpack, overload

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxbacklund.inputs import InputError, Numbers, as_numbers, positive_number, require, require_x64, whole_number
from jaxbacklund.jaxtools.status import has_nan, nan_if
from jaxbacklund.jaxtools.tracing import is_concrete, standard_promotion, without_derivative
from jaxbacklund.jaxtools.undefined import up_to_order
from jaxbacklund.light.pulse.cells import Rule
from jaxbacklund.light.pulse.emission import Emission
from jaxbacklund.light.pulse.errors import Roughness, caution, estimate, temperatures
from jaxbacklund.light.pulse.response import Response
from jaxbacklund.light.pulse.source import (
    Overlap,
    Pulse,
    Sources,
    checked_flux,
    checked_pulse,
    checked_rule,
    second_opinion,
)
from jaxbacklund.light.pulse.spectrum import Points, binned_photons, energy_nodes, in_bins, points_in
from jaxbacklund.light.rays.shooting import scaled
from jaxbacklund.physics.model import Model
from jaxbacklund.physics.surface import Surface

Transmission = Numbers | Callable[[Array], Any] | None

_PIECES = 128  # of the range of energy, at least
_FINE_PIECES = 4096  # in which a line of the emission is looked for
_NEGLIGIBLE = 1e-9  # A channel so much fainter than the brightest is not warned of.


class _CountOptions(TypedDict, total=False):
    transmission: Transmission | Sequence[Transmission]
    overlap: Overlap
    emission: Emission | None
    surface: Surface | None
    Omega: ArrayLike | None
    resolution: float


@overload
def expected_counts(
    model: Model,
    spots: Sources,
    inclination: ArrayLike,
    response: Response,
    exposure: ArrayLike,
    bins: int = ...,
    distance: ArrayLike = ...,
    **options: Unpack[_CountOptions],
) -> Array: ...


@overload
def expected_counts(
    model: Model,
    spots: Sources,
    inclination: ArrayLike,
    response: Sequence[Response],
    exposure: Numbers,
    bins: int | Sequence[int] = ...,
    distance: ArrayLike = ...,
    **options: Unpack[_CountOptions],
) -> list[Array]: ...


@standard_promotion  # type: ignore[misc]
def expected_counts(
    model: Model,
    spots: Sources,
    inclination: ArrayLike,
    response: Response | Sequence[Response],
    exposure: Numbers,
    bins: int | Sequence[int] = 32,
    distance: ArrayLike = 1.0,
    *,
    transmission: Transmission | Sequence[Transmission] = None,
    overlap: Overlap = "add",
    emission: Emission | None = None,
    surface: Surface | None = None,
    Omega: ArrayLike | None = None,
    resolution: float = 1,
) -> Array | list[Array]:
    """Return the counts that an instrument expects from a star, in each channel and each bin of phase.

    The flux of `pulse_profile` is integrated over the bins of phase and of photon energy, and folded through the
    response. A list of responses shares one set of rays, and gives a list of counts. Then `exposure`, `bins` and
    `transmission` may each be a list too, with one entry for each response.

    Args:
        model: The star, as for `pulse_profile`.
        spots: A `Spot`, a list of them, or a map of kT.
        inclination: The observer's angle from the north pole, in radians.
        response: A `Response`, or a list of them.
        exposure: The time of the whole observation, in s.
        bins: The number of equal bins of phase, of which the first begins at 0. It is fixed under jit, and 1 gives a
            spectrum.
        distance: In kpc.
        transmission: The share of the photons that arrives: an array over the response's bins of energy, or a JAX
            function of an array of energies in keV. By default all do.
        overlap: "add" or "cover", as for `pulse_profile`.
        emission: A JAX function `n(E, mu, kT, gravity)`, or an atmosphere table. The default is `blackbody`.
        surface: The star's shape, in place of the model's.
        Omega: The star's angular velocity in radians per km, in place of the model's.
        resolution: Multiplies the number of nodes in every direction and in energy, from 0.5 to 8. It is fixed under
            jit.

    Returns:
        The star's own counts, without a background, indexed [channel, phase bin]. Outside jit a warning tells if those
        of a channel may be off by 1% of their peak.

    Raises:
        InputError: If the star, a spot, the emission or an observation is impossible. Under jit or vmap the counts are
            NaN instead, and `log_likelihood` makes -inf of that.
    """
    require_x64()
    rule = dataclasses.replace(checked_rule(resolution, overlap, spots), binned=True)
    phases, observations = _observations(response, exposure, bins, transmission, rule.resolution)
    nodes = energy_nodes([each.response.edges for each in observations], rule.resolution)
    pulse = checked_pulse(model, spots, inclination, nodes, phases, distance, emission, surface, Omega, rule)[0]
    flux = checked_flux(pulse, rule)
    counts = [_counts(flux, nodes, each) for each in observations]
    if is_concrete(known := without_derivative(counts)):
        _check(without_derivative(pulse), rule, without_derivative(observations), known)
    counts = up_to_order(2, counts, "expected counts")
    return counts[0] if isinstance(response, Response) else counts


class _Observation(NamedTuple):
    """What one instrument makes of a flux."""

    response: Response
    exposure: Array
    shares: Array  # of a cycle that each of the common bins of phase gives to each of its own
    points: Points
    transmission: Array  # at the points


def _observations(
    response: Any, exposure: Any, bins: Any, transmission: Any, resolution: float
) -> tuple[Array, list[_Observation]]:
    """Return the edges of the bins of phase of all instruments together, and the checked observations."""
    responses = list(response) if isinstance(response, list | tuple) else [response]
    if not responses or not all(isinstance(each, Response) for each in responses):
        raise InputError("response must be a Response, as from read_response, or a list of one or more.")
    if any(np.ndim(each.matrix) != 2 for each in responses):
        raise InputError("This response is a batch. Use jax.vmap, or a list of responses.")

    def for_each(value: Any, name: str, has_entries: bool = False) -> list[Any]:
        if isinstance(response, Response) or not (has_entries or isinstance(value, list | tuple)):
            return [value] * len(responses)
        if len(value) != len(responses):
            raise InputError(f"{name} has {len(value)} entries, but there are {len(responses)} responses.")
        return list(value)

    exposures = for_each(exposure, "exposure", getattr(exposure, "ndim", 0) > 0)
    transmissions = for_each(transmission, "transmission")
    counts = [whole_number(count, "bins", 1, 4096) for count in for_each(bins, "bins")]
    phases = np.array(sorted({Fraction(k, count) for count in counts for k in range(count + 1)}), float)
    observations = []
    for each, time, count, share in zip(responses, exposures, counts, transmissions, strict=True):
        own = np.floor((phases[1:] + phases[:-1]) / 2 * count)
        shares = jnp.asarray(np.diff(phases)[:, None] * (own[:, None] == np.arange(count)))
        points = points_in(each.edges, scaled(_PIECES, resolution))
        time, share = positive_number(time, "exposure", "s"), _transmission(share, points, each.edges.size - 1)
        observations.append(_Observation(each, time, shares, points, share))
    return jnp.asarray(phases), observations


def _transmission(given: Transmission, points: Points, bins: int) -> Array:
    """Return the transmission at the points."""
    asked = points.energies.ravel()
    values = as_numbers(given(asked) if callable(given) else 1.0 if given is None else given, "transmission")
    if values.shape not in ((), asked.shape if callable(given) else (bins,)):
        wanted = "return one value for each energy" if callable(given) else f"hold one value for each of {bins} bins"
        raise InputError(f"transmission must {wanted}; its shape is {values.shape}.")
    require(values, lambda x: x >= 0, "transmission must be finite and not negative")
    if not values.ndim:
        return jnp.asarray(values)
    return jnp.reshape(values, points.energies.shape) if callable(given) else jnp.asarray(values)[points.bins, None]


@jax.jit
@standard_promotion
def _counts(flux: Array, nodes: Array, observation: _Observation) -> Array:
    """Return the counts [channel, phase bin] from the flux [source, node, common bin of phase]."""
    response, exposure, shares, points, transmission = observation
    failed = has_nan(flux) | ~(exposure > 0) | ~((transmission >= 0) & (transmission < np.inf)).all()
    failed |= ~((response.edges[0] >= 0) & (jnp.diff(response.edges) > 0).all() & jnp.isfinite(exposure))
    # What is impossible is replaced, so that no NaN reaches a gradient that a batch shares.
    flux, exposure, energies, weights, transmission = (
        jnp.where(failed, 1, x) for x in (flux, exposure, points.energies, points.weights, transmission)
    )
    nodes = jnp.where(failed, 1.0 + np.arange(nodes.size), nodes)
    points = Points(energies, weights * transmission, points.bins)
    photons = binned_photons(flux @ (shares * exposure), nodes, points, response.edges.size - 1)
    return nan_if(failed, jnp.einsum("bp,cb->pc", photons, response.matrix).T)


def _check(pulse: Pulse, rule: Rule, observations: list[_Observation], counts: list[Array]) -> None:
    """Warn of counts that are not resolved."""
    other, rough = second_opinion(pulse, rule)
    for number, (each, found) in enumerate(zip(observations, counts, strict=True), 1):
        channels = range(len(found)) if each.response.channels is None else np.asarray(each.response.channels)
        places = [f"in channel {channel:g}" + f" of response {number}" * (len(counts) > 1) for channel in channels]
        error, in_channels = without_derivative(_errors(pulse, each, found, other, rough))
        caution(found, error, in_channels, places)


@jax.jit
@standard_promotion
def _errors(
    pulse: Pulse, observation: _Observation, counts: Array, other: Array, rough: Roughness
) -> tuple[Array, Roughness]:
    """Return the error of the counts and the roughness in each channel, given the flux from other nodes.

    A feature of the emission can lie between the nodes in energy. So the spectrum of a point of the surface is folded
    both from those nodes and from very many.
    """
    (edges, matrix), nodes = (observation.response.edges, observation.response.matrix), pulse.energies
    g, kT, gravity = pulse.star.redshift_range().mean(), temperatures(pulse.sources), pulse.star.gravity_at(jnp.ones(1))

    def spectra(energies: Array) -> Array:
        n = pulse.emission(energies.reshape(1, -1) / g, jnp.full((1, 1), 0.5), kT[:, None], gravity[:, None])
        n = jnp.broadcast_to(n, (kT.size, energies.size))
        return jnp.abs(jnp.where(jnp.isfinite(n), n, 0)).reshape(kT.size, *energies.shape, 1)

    fine, at_nodes = points_in(edges, _FINE_PIECES), spectra(nodes)
    exact = matrix @ in_bins(spectra(fine.energies).sum(0), fine, edges.size - 1)[:, 0]
    # The second column carries the roughness in the angle and the redshift from the nodes to the channels.
    weighted = at_nodes * jnp.stack(jnp.broadcast_arrays(jnp.ones(nodes.size), rough.emission), axis=-1)
    interpolated, carried = (matrix @ binned_photons(weighted, nodes, observation.points, edges.size - 1)).T
    size = jnp.maximum(exact, interpolated)
    share = jnp.maximum(jnp.abs(interpolated - exact), carried) / (size + 1e-200)

    matters = (jnp.abs(counts).max(1) >= _NEGLIGIBLE * jnp.abs(counts).max()) | (exact > 1e-3 * exact.max())
    rough = Roughness(rough.map, jnp.where(matters, share, 0))
    return jnp.where(matters[:, None], estimate(counts, _counts(other, nodes, observation), rough), 0), rough
