"""A model is a spacetime, with or without its star. Orbits, tensors, geodesics and light all take one."""

import dataclasses
from typing import Any, Protocol, TypeVar

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxbacklund.core.spacetime import Spacetime, one_spacetime
from jaxbacklund.inputs import InputError, real_number, warn_caller
from jaxbacklund.jaxtools.status import Status, nan_if
from jaxbacklund.jaxtools.tracing import is_concrete, without_derivative
from jaxbacklund.physics.equipotential import observables
from jaxbacklund.physics.singularities import Diagnosis
from jaxbacklund.physics.surface import Surface

T = TypeVar("T", bound=Any)

NOT_VALID = (
    "The fit is not valid, so this result is not to be trusted. The fit's explain() gives the cause and the remedy. "
    "To use the vacuum solution all the same, pass its .spacetime."
)


class InvalidFitWarning(UserWarning):
    """Something is computed from a fit that is not valid."""


class Fitted(Protocol):
    """A spacetime with its star, as `fit` returns it."""

    @property
    def spacetime(self) -> Spacetime: ...

    @property
    def diagnosis(self) -> Diagnosis | None: ...


Model = Spacetime | Fitted


def split_model(model: Model, surface: Surface | None = None) -> tuple[Spacetime, Surface | None]:
    """Return the spacetime, and the given surface or else that of the fitted star.

    It warns of a fit that is known not to be valid, so each entry point calls it once.
    """
    if not isinstance(surface, Surface | None):
        raise InputError(
            "surface must be a Surface, from surface(st, rho_e, zeta_p), Surface.ellipse or Surface.from_radius."
        )
    if isinstance(model, Spacetime):
        return one_spacetime(model), surface
    if not isinstance(getattr(model, "spacetime", None), Spacetime):
        raise InputError(f"Give a Spacetime or the result of fit, not a {type(model).__name__}.")
    st, valid = one_spacetime(model.spacetime), _validity(model)
    if is_concrete(valid) and not valid:
        warn_caller(NOT_VALID, InvalidFitWarning)
    return st, surface or (model.diagnosis.surface if model.diagnosis else None)


def _validity(model: Model) -> Any:
    return without_derivative(getattr(model, "valid", True))


def mark_if_invalid(model: Model, result: T, status: Status) -> T:
    """Return a result, with this status in place of its own if the model is a fit that is not valid."""
    valid = _validity(model)
    if is_concrete(valid) and valid:
        return result
    return dataclasses.replace(result, status=jnp.where(valid, result.status, int(status)))


def length_unit(model: Model) -> str | None:
    """Return the unit to which lengths are converted: "km" for a fit in km, else None, which refuses quantities."""
    return getattr(model, "unit", None)


def rotation_rate(model: Model, surface: Surface | None, Omega: ArrayLike | None) -> Array:
    """Return the given Ω, or else the model's own, whatever the surface.

    A model that has none turns at the rate at which the surface is in equilibrium. That is NaN if the surface is only
    the static shape that a fit assumed.
    """
    if Omega is not None:
        unit = length_unit(model)
        rate = real_number(Omega, "Omega", unit and f"1/{unit}")
        if surface is None:
            warn_caller("Omega has no effect, since there is no star to turn. Give surface= too.")
        return rate
    if (own := getattr(model, "observables", None)) is not None:
        return jnp.asarray(own.Omega)
    if surface is None:
        return jnp.zeros(())
    st, diagnosis = (model, None) if isinstance(model, Spacetime) else (model.spacetime, model.diagnosis)
    rate = observables(st, surface.rho_e, surface.zeta_p).Omega
    if diagnosis is None or not diagnosis.assumed or (static := diagnosis.surface) is None:
        return rate
    return nan_if((surface.rho_e == static.rho_e) & (surface.zeta_p == static.zeta_p) & (rate != 0), rate)
