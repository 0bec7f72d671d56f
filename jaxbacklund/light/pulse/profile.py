"""The pulse profile of a rotating star: its flux against energy and phase."""

import dataclasses
from typing import Literal, TypedDict, Unpack, overload

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxbacklund.inputs import (
    InputError,
    Numbers,
    real_array,
    require,
    static_flag,
)
from jaxbacklund.jaxtools.tracing import is_concrete, standard_promotion, without_derivative
from jaxbacklund.jaxtools.undefined import up_to_order
from jaxbacklund.light.pulse.cells import Rule
from jaxbacklund.light.pulse.emission import Emission
from jaxbacklund.light.pulse.errors import caution, estimate
from jaxbacklund.light.pulse.source import (
    Overlap,
    Pulse,
    Sources,
    checked_flux,
    checked_pulse,
    checked_rule,
    second_opinion,
)
from jaxbacklund.physics.model import Model
from jaxbacklund.physics.surface import Surface

_FINER = 2  # The error is estimated against a resolution so much higher.


class _PulseOptions(TypedDict, total=False):
    overlap: Overlap
    emission: Emission | None
    surface: Surface | None
    Omega: ArrayLike | None
    resolution: float


@overload
def pulse_profile(
    model: Model,
    spots: Sources,
    inclination: ArrayLike,
    energies: Numbers,
    phases: Numbers,
    distance: ArrayLike = ...,
    *,
    return_error: Literal[False] = ...,
    **options: Unpack[_PulseOptions],
) -> Array: ...


@overload
def pulse_profile(
    model: Model,
    spots: Sources,
    inclination: ArrayLike,
    energies: Numbers,
    phases: Numbers,
    distance: ArrayLike = ...,
    *,
    return_error: Literal[True],
    **options: Unpack[_PulseOptions],
) -> tuple[Array, Array]: ...


@standard_promotion  # type: ignore[misc]
def pulse_profile(
    model: Model,
    spots: Sources,
    inclination: ArrayLike,
    energies: Numbers,
    phases: Numbers,
    distance: ArrayLike = 1.0,
    *,
    overlap: Overlap = "add",
    emission: Emission | None = None,
    surface: Surface | None = None,
    Omega: ArrayLike | None = None,
    resolution: float = 1,
    return_error: bool = False,
) -> Array | tuple[Array, Array]:
    """Return the flux of photons from hot spots on a rotating star, against energy and phase.

    Light is traced through the model's own metric from its own surface, with frame dragging, time delays and every
    image down to R = 3.1 M. Phase 0 is when a radial ray of Schwarzschild's metric arrives that left r = R_circ as a
    spot of `phase=0` crossed the observer's meridian.

    Args:
        model: The result of `neutron_star`, a fit in km, or a `Spacetime` whose lengths are in km.
        spots: A `Spot` or a list of them. Or a smooth map: a JAX function `kT(colatitude, longitude)` of arrays in
            radians that returns keV. Its longitude runs from -π to π towards +φ, and longitude 0 faces the observer at
            phase 0.
        inclination: The observer's angle from the north pole, in radians.
        energies: Observed energies in keV.
        phases: Phases in cycles, which need not be evenly spaced. The flux is instantaneous, not a mean over a bin.
        distance: In kpc.
        overlap: With "add", the fluxes of overlapping spots add. With "cover", each spot covers those before it, and
            one with kT = 0 is dark. That gives rings, crescents, two temperatures, or a warm star beneath.
        emission: A JAX function `n(E, mu, kT, gravity)` of arrays that broadcast, or an atmosphere table. It gets the
            comoving energy in keV, the cosine of the comoving angle to the normal, kT in keV and the local gravity in
            cm/s², and returns photons/cm²/s/keV/sr. The default is `blackbody`.
        surface: The star's shape, in place of the model's.
        Omega: The star's angular velocity in radians per km, 2π f/c, in place of the model's.
        resolution: Multiplies the number of nodes in every direction, from 0.5 to 8. It is fixed under jit.
        return_error: Also return an estimate of the error, from the flux at a higher resolution. At each energy it is
            the largest over the phases.

    Returns:
        Photons/cm²/s/keV, indexed [energy, phase]. With `return_error`, that and its error. Outside jit a warning
        tells if the flux may be off by 1% of its peak.

    Raises:
        InputError: If the star, a spot or the emission is impossible. Under jit or vmap the flux is NaN instead.
    """
    energies, phases = real_array(energies, "energies", "keV"), real_array(phases, "phases")
    require(energies, lambda x: x > 0, "energies must be positive, in keV")
    require(phases, np.isfinite, "phases must be finite, in cycles")
    if not energies.size * phases.size:
        raise InputError("energies and phases must hold at least one value each.")

    rule = checked_rule(resolution, overlap, spots)
    pulse, see = checked_pulse(model, spots, inclination, energies, phases, distance, emission, surface, Omega, rule)
    flux = checked_flux(pulse, rule).sum(0)

    def shaped(x: Array) -> Array:
        return up_to_order(2, x.reshape(energies.shape + phases.shape), "a pulse")

    if static_flag(return_error, "return_error"):
        finer = dataclasses.replace(rule, resolution=_FINER * rule.resolution)
        reference = checked_flux(pulse._replace(star=see(finer.resolution)), finer).sum(0)
        return shaped(flux), shaped(_error(pulse, rule, flux, reference))
    if is_concrete(known := without_derivative(flux)):
        _error(without_derivative(pulse), rule, known)
    return shaped(flux)


def _error(pulse: Pulse, rule: Rule, flux: Array, finer: Array | None = None) -> Array:
    """Return the estimate of the error, which is one number for each energy, and warn if it is known to be large."""
    other, rough = second_opinion(pulse, rule)
    error = estimate(flux, other.sum(0), rough, finer)
    known, energies = without_derivative(((flux, error, rough), pulse.energies))
    if is_concrete(known, energies):
        caution(*known, [f"at {energy:g} keV" for energy in np.ravel(energies)])
    return error
