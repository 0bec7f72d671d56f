"""The star and its spots as the user gives them, their checks, and the flux that profiles and counts are made of."""

import dataclasses
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Literal, NamedTuple, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxbacklund.core.spacetime import Spacetime
from jaxbacklund.inputs import (
    InputError,
    polar_angle,
    raise_if_known,
    real_number,
    require,
    static_number,
)
from jaxbacklund.jaxtools.tracing import is_concrete, standard_promotion, without_derivative
from jaxbacklund.jaxtools.undefined import undefined_if
from jaxbacklund.light.pulse.cells import Rule
from jaxbacklund.light.pulse.emission import Atmosphere, Emission, Spot, TemperatureMap, blackbody
from jaxbacklund.light.pulse.errors import Roughness, disturbed, roughness, sampled
from jaxbacklund.light.pulse.image import ImageFault, SeenStar, see_star
from jaxbacklund.light.pulse.quadrature import for_second_order, map_flux, spot_flux
from jaxbacklund.light.pulse.regions import Circles
from jaxbacklund.light.rays.shooting import RESOLUTIONS
from jaxbacklund.models import oblate_schwarzschild
from jaxbacklund.physics.model import Model, length_unit, rotation_rate, split_model
from jaxbacklund.physics.surface import Surface
from jaxbacklund.units import KILOPARSEC

Sources = Spot | Sequence[Spot] | TemperatureMap
Overlap = Literal["add", "cover"]


class Pulse(NamedTuple):
    """All that a flux depends on."""

    star: SeenStar
    Omega: Array
    sources: list[Spot] | TemperatureMap
    emission: Emission
    energies: Array
    phases: Array
    distance: Array


def checked_rule(resolution: Any, overlap: Any, spots: Any) -> Rule:
    """Return the rule for these options."""
    if not (isinstance(overlap, str) and overlap in ("add", "cover")):
        raise InputError(f'overlap must be "add" or "cover", fixed under jit; got {overlap!r}.')
    if overlap == "cover" and callable(spots):
        raise InputError('overlap="cover" is for spots. A map of kT gives each point its temperature already.')
    return Rule(static_number(resolution, "resolution", *RESOLUTIONS), overlap == "cover")


def checked_pulse(
    model: Model,
    spots: Sources,
    inclination: ArrayLike,
    energies: Array,
    phases: Array,
    distance: ArrayLike,
    emission: Emission | None,
    surface: Surface | None,
    Omega: ArrayLike | None,
    rule: Rule,
) -> tuple[Pulse, Callable[[float], SeenStar]]:
    """Check the arguments and trace the rays. Also return the function that traces them at another resolution."""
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
    distance = real_number(distance, "distance", "kpc")
    require(distance, lambda x: x > 0, "distance must be positive, in kpc")
    Omega, inclination = rotation_rate(model, surface, Omega), polar_angle(inclination, "inclination")
    sources = _as_pytree(spots) if callable(spots) else _checked_spots(spots, rule.cover)
    approximate = getattr(model, "method", None) == oblate_schwarzschild.METHOD
    see = partial(see_star, st, surface, Omega, inclination, approximate=approximate)
    return Pulse(see(rule.resolution), Omega, sources, _as_pytree(emission), energies, phases, distance), see


def checked_flux(pulse: Pulse, rule: Rule) -> Array:
    """Return the flux [source, energy, phase], or raise if it is known to have failed."""
    raise_if_known(pulse.star.fault, ImageFault)
    flux, undefined, refused = _flux(pulse, rule)
    if is_concrete(refused) and refused:
        raise NotImplementedError(
            "A second derivative of this pulse is not offered: at some phase a spot's edge lies near the caustic right "
            "behind the star, or a spot is smaller than 1e-4 radians, or one just touches another that it covers. Take "
            "differences of the first derivative. Or the star is very flat, which needs a higher resolution."
        )
    if is_concrete(undefined) and np.any(undefined):
        _raise_undefined(without_derivative(pulse), np.asarray(undefined))
    return flux


def second_opinion(pulse: Pulse, rule: Rule) -> tuple[Array, Roughness]:
    """Return the flux from other nodes and a disturbed star, and how much could lie between the nodes of both."""
    other = _flux(pulse._replace(star=disturbed(pulse.star)), dataclasses.replace(rule, stagger=0.499))[0]
    is_smooth = isinstance(pulse.emission, Atmosphere) or getattr(pulse.emission, "func", None) is blackbody
    rough = Roughness()
    if not (is_smooth and isinstance(pulse.sources, list)):
        rough = roughness(pulse.star, pulse.sources, pulse.emission, pulse.energies.ravel())
    return other, rough


def _as_pytree(function: Any) -> Any:
    """Return a function in a form that can be an argument of jit. A table's arrays stay arguments."""
    is_plain = jax.tree_util.all_leaves([function])
    return jax.tree_util.Partial(function) if is_plain else function


def _checked_spots(spots: Any, cover: bool) -> list[Spot]:
    spots = [spots] if isinstance(spots, Spot) else spots
    if not isinstance(spots, list | tuple) or not spots or not all(isinstance(spot, Spot) for spot in spots):
        raise InputError("spots must be a Spot, a list of one or more, or a function kT(colatitude, longitude).")
    checked = []
    for number, spot in enumerate(spots, 1):
        name, units = f"spot {number}'s", {"colatitude": "rad", "radius": "rad", "kT": "keV", "phase": None}
        spot = Spot(**{key: real_number(getattr(spot, key), f"{name} {key}", unit) for key, unit in units.items()})
        fields: Any = spot
        require(fields.colatitude, lambda x: (x >= 0) & (x <= np.pi), f"{name} colatitude must be 0 to pi radians")
        rule = f"{name} radius must be 1e-12 to pi radians, or 0"
        require(fields.radius, lambda x: (x == 0) | ((x >= 1e-12) & (x <= np.pi)), rule)
        rule = "0 or above" if cover else 'above 0, unless overlap="cover" makes 0 a dark spot,'
        require(fields.kT, lambda x: _is_temperature(x, cover), f"{name} kT must be {rule} and below 1000, in keV")
        checked.append(spot)
    return checked


def _is_temperature(kT: Any, cover: bool) -> Any:
    """A dark spot whose flux is added would have no effect, which is not what anyone means by it."""
    return ((kT >= 0) if cover else (kT > 0)) & (kT < 1e3)


def _raise_undefined(pulse: Pulse, undefined: np.ndarray) -> NoReturn:
    """Name the cause of an emission that is not finite at some of the energies."""
    energies = np.ravel(pulse.energies)[undefined]
    if isinstance(pulse.sources, list):
        spots = np.array([jax.tree.leaves(spot) for spot in pulse.sources])
        centre, radius, kT, _ = spots[spots[:, 2] > 0].T
        colatitude = np.clip(centre + np.linspace(-1, 1, 33)[:, None] * radius, 0, np.pi)
    else:
        colatitude, kT = np.broadcast_arrays(*without_derivative(sampled(pulse.sources, 64)))
        require(kT, lambda x: x >= 0, "The map of kT must be finite and not negative, in keV")
        colatitude, kT = colatitude[kT > 0], kT[kT > 0]
    if isinstance(pulse.emission, Atmosphere):
        # The table names the quantity that has left its range.
        emitted = energies[[energies.argmin(), energies.argmax()]] / np.asarray(pulse.star.redshift_range())[::-1]
        pulse.emission(emitted[:, None, None], 0.5, kT, pulse.star.gravity_at(jnp.asarray(colatitude)))
    raise InputError(
        f"The emission is not finite for {energies.size} of the energies, such as {energies[0]:g} keV. It must cover "
        "kT, the gravity, all angles, and the energies as the surface emits them, which are higher than observed."
    )


@jax.jit
@standard_promotion
def _flux(pulse: Pulse, rule: Rule) -> tuple[Array, Array, Array]:
    """Return the flux, the energies at which the emission failed, and whether a second derivative is refused."""
    star, Omega, sources, emission, energies, phases, distance = pulse
    sound = (star.fault == 0) & (distance > 0)
    sound &= (energies > 0).all() & jnp.isfinite(energies.sum() + phases.sum() + distance)
    if isinstance(sources, list):
        spots: Any = jax.tree.map(lambda *fields: jnp.stack(fields), *sources)
        angles = jnp.stack([spots.colatitude, spots.radius])
        sound &= ((angles >= 0) & (angles <= np.pi) & _is_temperature(spots.kT, rule.cover)).all()
        sound &= jnp.isfinite(spots.phase).all()

    # What is impossible is replaced, so that no NaN reaches a gradient that a batch shares.
    def safe(tree: Any) -> Any:
        return jax.tree.map(lambda x: jnp.where(sound, x, 1), tree)

    E, sense = safe(energies.ravel()), jnp.where(Omega < 0, -2 * np.pi, 2 * np.pi)
    cycles = jnp.where(sound, phases.ravel(), np.arange(phases.size))
    if isinstance(sources, list):
        circles = safe(Circles(spots.colatitude, spots.radius, -sense * spots.phase))
        circles, rule, refused = for_second_order(star.image, circles, sense * cycles, rule)
        flux = spot_flux(star, circles, safe(spots.kT), emission, E, sense * cycles, rule)
    else:
        flux, refused = map_flux(star, sources, emission, E, sense * cycles, rule), jnp.array(False)
    refused |= star.image.is_too_coarse()
    photons = undefined_if(refused, flux.photons / (safe(distance) * KILOPARSEC) ** 2)
    return jnp.where(sound & ~flux.undefined[:, None], photons, jnp.nan), flux.undefined, refused
