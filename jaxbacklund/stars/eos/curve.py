"""The one form of an equation of state, so that one compiled solver serves them all, and the notes that it carries."""

import dataclasses
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbacklund.inputs import CURVATURE, InputError, Numbers, matter_magnitude, real_array, warn_caller
from jaxbacklund.jaxtools.tracing import array_module, pytree, standard_promotion
from jaxbacklund.numerics.roots import implicit_root, newton
from jaxbacklund.units import MODERN, Constants

KNOTS = 4096


@pytree
class Curve:
    """Pressure p and energy density e at knots of the log-enthalpy h = ∫ dp/(e + p), from the surface h = 0 upwards.

    Between the knots p(h) is the cubic with dp/dh = e + p at both ends, so the first law holds everywhere. The
    rest-mass density is `rest_mass` (e + p) exp(-h). All are in G = c = 1.
    """

    h: Array
    p: Array
    e: Array
    rest_mass: Array

    def _piece(self, i: Array, h: Array) -> tuple[Array, Array]:
        rows = jnp.stack([self.h, self.p, self.e + self.p], axis=-1)
        (h0, p0, w0), (h1, p1, w1) = (jnp.moveaxis(rows[j], -1, 0) for j in (i, i + 1))
        inside = jnp.where(h < h0, h0, jnp.where(h > h1, h1, h))
        t = (inside - h0) / (h1 - h0)
        secant = (p1 - p0) / (h1 - h0)
        square, cube = 3 * secant - 2 * w0 - w1, w0 + w1 - 2 * secant
        w = w0 + t * (2 * square + 3 * t * cube)
        p = p0 + (inside - h0) * (w0 + t * (square + t * cube)) + (h - inside) * w
        return p, w - p

    def at(self, h: Array) -> tuple[Array, Array]:
        """Return p and e. Beyond the knots p(h) goes on as a straight line."""
        return self._piece(_interval(self.h, h), h)

    @jax.jit
    def enthalpy(self, value: Array, is_energy: Array) -> Array:
        """Return h where the pressure, or the energy density, has this value. It stays put where that is constant."""
        i = _interval(jnp.where(is_energy, self.e, self.p), value)
        given, (low, high) = (self, value, is_energy, i), lax.stop_gradient((self.h[i], self.h[i + 1]))

        def excess(given: tuple[Curve, Array, Array, Array], h: Array) -> Array:
            curve, value, is_energy, i = given
            p, e = curve._piece(i, h)
            return jnp.where(is_energy, e, p) - value

        def within_knots(h: Array, step: Array, slope: Array) -> Array:
            return jnp.clip(h + jnp.where(slope > 0, step, 0), low, high)

        end = newton(partial(excess, lax.stop_gradient(given)), (low + high) / 2, 5, within_knots)
        return implicit_root(excess, given, end.x, end.slope > 0)


def _interval(knots: Array, x: Array) -> Array:
    return jnp.clip(jnp.searchsorted(knots, x, side="right") - 1, 0, knots.size - 2)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class EquationOfState:
    """Cold matter, as the functions of `jaxbacklund.eos` and `read_eos` make it. It is a pytree.

    The methods take and give G = c = 1, with lengths in km if the matter has physical units.

    Attributes:
        curve: The pressure and the energy density at knots of the log-enthalpy.
        unit: "km" where the matter has physical units, and None for G = c = 1 with a unit of length of its own.
        constants: What converts the physical units.
        name: The name of a standard equation of state or of a file, or "".
        notes: How a table was read, and what was mended in it. Like `name`, it is no part of the pytree, so any two
            tables share compiled code and can be stacked.
    """

    curve: Curve
    unit: str | None = None
    constants: Constants = MODERN
    name: str = ""
    notes: tuple[str, ...] = ()

    @standard_promotion
    def pressure(self, h: Numbers) -> Array:
        """Return the pressure p(h), which obeys dp/dh = e + p.

        Args:
            h: The log-enthalpy, 0 at the surface. Any shape.

        Returns:
            p in G = c = 1, of the shape of `h`; NaN outside the range of the matter.
        """
        return _evaluate(self.curve, real_array(h, "h"))[0]

    @standard_promotion
    def energy_density(self, h: Numbers) -> Array:
        """Return the energy density e(h), rest mass included.

        Args:
            h: The log-enthalpy, 0 at the surface. Any shape.

        Returns:
            e in G = c = 1, of the shape of `h`; NaN outside the range of the matter.
        """
        return _evaluate(self.curve, real_array(h, "h"))[1]

    @standard_promotion
    def enthalpy(self, pressure: Numbers) -> Array:
        """Return the log-enthalpy h = ∫ dp/(e + p), counted from the surface.

        Args:
            pressure: In G = c = 1, or an astropy quantity if the matter has physical units. Any shape.

        Returns:
            h, of the shape of `pressure`; NaN outside the range of the matter.
        """
        plain = matter_magnitude(pressure, "pressure", self.unit and CURVATURE, self.constants)
        return _invert(self.curve, real_array(plain, "pressure"))

    def __repr__(self) -> str:
        words = [self.name] if self.name else []
        p, e = getattr(self.curve, "p", None), getattr(self.curve, "e", None)
        if isinstance(e, jax.core.Tracer) or not (isinstance(e, Array | np.ndarray) and e.ndim == 1):
            words += [f"shape {e.shape[:-1]}"] if isinstance(e, Array | np.ndarray) and e.ndim > 1 else []
            return f"EquationOfState({', '.join([*words, f'unit={self.unit!r}'])})"
        density, pressure = unit_sizes(self.unit, self.constants)
        labels = (" g/cm^3", " dyn/cm^2") if self.unit else ("", ", G = c = 1")
        for title, column, size, label in (("e", e, density, labels[0]), ("p", p, pressure, labels[1])):
            low, high = np.asarray(column)[[0, -1]] / size
            words.append(f"{title} from {low:.3g} to {high:.3g}{label}")
        return "\n  ".join([f"EquationOfState({', '.join(words)})", *self.notes])


jax.tree_util.register_dataclass(EquationOfState, ["curve"], ["unit", "constants"], drop_fields=["name", "notes"])


def _covered(curve: Curve, knots: Array, x: Array) -> tuple[Array, Array]:
    """Tell where x lies within the knots, and return it with a harmless value elsewhere, which no gradient reaches."""
    inside = (x >= knots[0]) & (x <= knots[-1]) & ~jnp.isnan(curve.p[-1])
    return inside, jnp.where(inside, x, knots[-1])


@jax.jit
def _evaluate(curve: Curve, h: Array) -> tuple[Array, ...]:
    inside, h = _covered(curve, curve.h, h)
    return tuple(jnp.where(inside, value, jnp.nan) for value in curve.at(h))


@jax.jit
def _invert(curve: Curve, p: Array) -> Array:
    inside, p = _covered(curve, curve.p, p)
    return jnp.where(inside, curve.enthalpy(p, False), jnp.nan)


def from_knots(
    h: Any, p: Any, e: Any, unit: str | None, constants: Constants = MODERN, rest_mass: Any = 1.0
) -> EquationOfState:
    """Return the equation of state with these knots, which are in G = c = 1."""
    columns = (jnp.asarray(array_module(x).asarray(x, dtype=float)) for x in (h, p, e, rest_mass))
    return EquationOfState(Curve(*columns), unit, constants)


def check_constants(constants: Constants) -> None:
    """Raise unless these are constants of nature."""
    if not isinstance(constants, Constants):
        raise InputError(f"constants must be eos.MODERN or eos.RNS, not {constants!r}.")


def unit_sizes(unit: str | None, constants: Constants = MODERN) -> tuple[float, float]:
    """Return one unit of density and one of pressure in G = c = 1: g/cm³ and dyn/cm² for "km", else 1."""
    if unit not in (None, "km"):
        raise InputError(f'unit must be "km", for g/cm^3 and dyn/cm^2, or None, for G = c = 1; not {unit!r}.')
    return (constants.density, constants.pressure) if unit else (1.0, 1.0)


class StarWarning(UserWarning):
    """A star is acausal, unstable, poorly resolved or without its crust; or its table was mended or lacks units."""


class Note(NamedTuple):
    """A remark on how a table was read. One that the user should check is also raised as a warning."""

    text: str
    warns: bool = False


def with_notes(eos: EquationOfState, notes: Sequence[Note], name: str = "") -> EquationOfState:
    """Return the matter with its name and its notes, and warn the caller of the public function that made it."""
    for note in notes:
        if note.warns:
            warn_caller(f"{name}: {note.text}" if name else note.text, StarWarning)
    return dataclasses.replace(eos, name=name, notes=tuple(note.text for note in notes))
