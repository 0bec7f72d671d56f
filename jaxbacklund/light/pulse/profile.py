"""The pulse profile of a rotating star: its arguments, their checks and their units."""

import dataclasses
from collections.abc import Sequence
from functools import partial
from typing import Any, Literal, NamedTuple, NoReturn, TypedDict, Unpack, overload

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxbacklund.core.spacetime import Spacetime
from jaxbacklund.inputs import (
    InputError,
    Numbers,
    polar_angle,
    raise_if_known,
    real_array,
    real_number,
    require,
    static_flag,
    static_number,
    warn_caller,
)
from jaxbacklund.jaxtools.tracing import is_concrete, standard_promotion, without_derivative
from jaxbacklund.jaxtools.undefined import undefined_if, up_to_order
from jaxbacklund.light.pulse.emission import Atmosphere, Emission, Spot, TemperatureMap, blackbody
from jaxbacklund.light.pulse.errors import Roughness, caution, disturbed, estimate, redshift_range, roughness, sampled
from jaxbacklund.light.pulse.image import ImageFault, SeenStar, see_star
from jaxbacklund.light.pulse.quadrature import Rule, for_second_order, map_flux, spot_flux
from jaxbacklund.light.rays.shooting import RESOLUTIONS
from jaxbacklund.models import oblate_schwarzschild
from jaxbacklund.physics.model import Model, length_unit, rotation_rate, split_model
from jaxbacklund.physics.surface import Surface
from jaxbacklund.units import KILOPARSEC

_FINER = 2  # The error is estimated against a resolution so much higher.

Sources = Spot | Sequence[Spot] | TemperatureMap


class _PulseOptions(TypedDict, total=False):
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
        spots: A `Spot` or a list of them. Where they overlap, their fluxes add. Or a smooth map: a JAX function
            `kT(colatitude, longitude)` of arrays in radians that returns keV. Its longitude runs from -π to π towards
            +φ, and longitude 0 faces the observer at phase 0.
        inclination: The observer's angle from the north pole, in radians.
        energies: Observed energies in keV.
        phases: Phases in cycles, which need not be evenly spaced. The flux is instantaneous, not a mean over a bin.
        distance: In kpc.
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
    st, surface = split_model(model, surface)
    if not isinstance(model, Spacetime) and length_unit(model) != "km":
        raise InputError(
            "A pulse needs a star in km, and this fit has no unit. Take neutron_star, or fit a star that was solved "
            "from an equation of state with units."
        )
    if surface is None:
        raise InputError("A pulse needs the star's surface. Give neutron_star's result or a fit, or pass surface=.")
    if not callable(emission := blackbody if emission is None else emission):
        raise InputError("emission must be a function n(E, mu, kT, gravity), or an atmosphere table.")
    energies, phases = real_array(energies, "energies", "keV"), real_array(phases, "phases")
    distance = real_number(distance, "distance", "kpc")
    require(energies, lambda x: x > 0, "energies must be positive, in keV")
    require(phases, np.isfinite, "phases must be finite, in cycles")
    require(distance, lambda x: x > 0, "distance must be positive, in kpc")
    if not energies.size * phases.size:
        raise InputError("energies and phases must hold at least one value each.")

    Omega, inclination = rotation_rate(model, surface, Omega), polar_angle(inclination, "inclination")
    sources = _as_pytree(spots) if callable(spots) else _checked_spots(spots)
    rule = Rule(static_number(resolution, "resolution", *RESOLUTIONS))
    approximate = getattr(model, "method", None) == oblate_schwarzschild.METHOD
    see = partial(see_star, st, surface, Omega, inclination, approximate=approximate)
    pulse = _Pulse(see(rule.resolution), Omega, sources, _as_pytree(emission), energies, phases, distance)
    flux = _checked_flux(pulse, rule)

    def shaped(x: Array) -> Array:
        return up_to_order(2, x.reshape(energies.shape + phases.shape), "a pulse")

    if static_flag(return_error, "return_error"):
        finer = Rule(_FINER * rule.resolution)
        reference = _checked_flux(pulse._replace(star=see(finer.resolution)), finer)
        return shaped(flux), shaped(_error(pulse, rule, flux, reference))
    if is_concrete(known := without_derivative(flux)):
        _error(without_derivative(pulse), rule, known, known)
    return shaped(flux)


class _Pulse(NamedTuple):
    """All that a flux depends on."""

    star: SeenStar
    Omega: Array
    sources: list[Spot] | TemperatureMap
    emission: Emission
    energies: Array
    phases: Array
    distance: Array


def _checked_flux(pulse: _Pulse, rule: Rule) -> Array:
    """Return the flux [energy, phase], or raise if it is known to have failed."""
    raise_if_known(pulse.star.fault, ImageFault)
    flux, undefined, refused = _flux(pulse, rule)
    if is_concrete(refused) and refused:
        raise NotImplementedError(
            "A second derivative of this pulse is not offered: at some phase a spot's edge lies on the caustic right "
            "behind the star, or a spot is smaller than 1e-4 radians. Take differences of the first derivative."
        )
    if is_concrete(undefined) and np.any(undefined):
        _raise_undefined(without_derivative(pulse), np.asarray(undefined))
    return flux


def _error(pulse: _Pulse, rule: Rule, flux: Array, finer: Array) -> Array:
    """Return the estimate of the error, which is one number for each energy, and warn if it is known to be large."""
    other = _flux(pulse._replace(star=disturbed(pulse.star)), dataclasses.replace(rule, stagger=0.499))[0]
    is_smooth = isinstance(pulse.emission, Atmosphere) or getattr(pulse.emission, "func", None) is blackbody
    rough = Roughness()
    if not (is_smooth and isinstance(pulse.sources, list)):
        rough = roughness(pulse.star, pulse.sources, pulse.emission, pulse.energies.ravel())
    error = estimate(flux, other, finer, rough)
    known = without_derivative((flux, error, rough, pulse.energies))
    if is_concrete(known) and (message := caution(*jax.device_get(known))):
        warn_caller(message)
    return error


def _as_pytree(function: Any) -> Any:
    """Return a function in a form that can be an argument of jit. A table's arrays stay arguments."""
    is_plain = jax.tree_util.all_leaves([function])
    return jax.tree_util.Partial(function) if is_plain else function


def _checked_spots(spots: Any) -> list[Spot]:
    spots = [spots] if isinstance(spots, Spot) else spots
    if not isinstance(spots, list | tuple) or not spots or not all(isinstance(spot, Spot) for spot in spots):
        raise InputError("spots must be a Spot, a list of one or more, or a function kT(colatitude, longitude).")
    checked = []
    for number, spot in enumerate(spots, 1):
        name, units = f"spot {number}'s", {"colatitude": "rad", "radius": "rad", "kT": "keV", "phase": None}
        spot = Spot(**{key: real_number(getattr(spot, key), f"{name} {key}", unit) for key, unit in units.items()})
        fields: Any = spot
        require(fields.colatitude, lambda x: (x >= 0) & (x <= np.pi), f"{name} colatitude must be 0 to pi radians")
        require(fields.radius, lambda x: (x >= 1e-12) & (x <= np.pi), f"{name} radius must be 1e-12 to pi radians")
        require(fields.kT, lambda x: (x > 0) & (x < 1e3), f"{name} kT must be above 0 and below 1000, in keV")
        checked.append(spot)
    return checked


def _raise_undefined(pulse: _Pulse, undefined: np.ndarray) -> NoReturn:
    """Name the cause of an emission that is not finite at some of the energies."""
    energies = np.ravel(pulse.energies)[undefined]
    if isinstance(pulse.sources, list):
        centre, radius, kT, _ = np.transpose([jax.tree.leaves(spot) for spot in pulse.sources])
        colatitude = np.clip(centre + np.linspace(-1, 1, 33)[:, None] * radius, 0, np.pi)
    else:
        colatitude, kT = np.broadcast_arrays(*without_derivative(sampled(pulse.sources, 64)))
        require(kT, lambda x: x >= 0, "The map of kT must be finite and not negative, in keV")
        colatitude, kT = colatitude[kT > 0], kT[kT > 0]
    if isinstance(pulse.emission, Atmosphere):
        # The table names the quantity that has left its range.
        emitted = energies[[energies.argmin(), energies.argmax()]] / np.asarray(redshift_range(pulse.star))[::-1]
        pulse.emission(emitted[:, None, None], 0.5, kT, pulse.star.gravity_at(jnp.asarray(colatitude)))
    raise InputError(
        f"The emission is not finite for {energies.size} of the energies, such as {energies[0]:g} keV. It must cover "
        "kT, the gravity, all angles, and the energies as the surface emits them, which are higher than observed."
    )


@jax.jit
@standard_promotion
def _flux(pulse: _Pulse, rule: Rule) -> tuple[Array, Array, Array]:
    """Return the flux, the energies at which the emission failed, and whether a second derivative is refused."""
    star, Omega, sources, emission, energies, phases, distance = pulse
    sound = (star.fault == 0) & (distance > 0)
    sound &= (energies > 0).all() & jnp.isfinite(energies.sum() + phases.sum() + distance)
    if isinstance(sources, list):
        spots: Any = jax.tree.map(lambda *fields: jnp.stack(fields), *sources)
        angles = jnp.stack([spots.colatitude, spots.radius])
        sound &= ((angles >= 0) & (angles <= np.pi) & (spots.kT > 0) & jnp.isfinite(spots.kT + spots.phase)).all()

    # What is impossible is replaced, so that no NaN reaches a gradient that a batch shares.
    def safe(tree: Any) -> Any:
        return jax.tree.map(lambda x: jnp.where(sound, x, 1), tree)

    E, cycles, sense = safe(energies.ravel()), safe(phases.ravel()), jnp.where(Omega < 0, -2 * np.pi, 2 * np.pi)
    if isinstance(sources, list):
        azimuths = sense * (cycles - safe(spots.phase)[:, None])
        spots, rule, refused = for_second_order(star.image, safe(spots), azimuths, rule)
        flux = spot_flux(star, spots, emission, E, azimuths, rule)
    else:
        flux, refused = map_flux(star, sources, emission, E, sense * cycles, rule), jnp.array(False)
    photons = undefined_if(refused, flux.photons / (safe(distance) * KILOPARSEC) ** 2)
    return jnp.where(sound & ~flux.undefined[:, None], photons, jnp.nan), flux.undefined, refused
