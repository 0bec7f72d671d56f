"""Circular orbits in the equatorial plane, the innermost stable one and the photon orbit."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxbacklund.core.spacetime import Spacetime, has_failed
from jaxbacklund.inputs import InputError, Numbers, positive_number, real_array, truth_value
from jaxbacklund.jaxtools.compiling import quick_jit
from jaxbacklund.jaxtools.status import Status, first_status
from jaxbacklund.jaxtools.tracing import pytree, standard_promotion, static, without_derivative
from jaxbacklund.kernel.prepared import Prepared
from jaxbacklund.numerics.roots import implicit_root, newton
from jaxbacklund.physics.circular_motion import LastOrbit, Motion, guarded_sqrt, last_orbit, motion, orbital_sense
from jaxbacklund.physics.model import NOT_VALID, Model, length_unit, mark_if_invalid, split_model
from jaxbacklund.units import MODERN


class OrbitStatus(Status):
    """What kind of orbit was found."""

    OK = 0, "The orbit exists."
    NO_ORBIT = 1, "There is no such orbit. Circular orbits end at the photon orbit, or where gravity stops attracting."
    INSIDE_STAR = (
        2,
        "The orbit would lie inside the star, where the vacuum solution does not hold. Use the surface instead.",
    )
    VERTICALLY_UNSTABLE = (
        3,
        "Orbits here leave the equatorial plane when disturbed. For an ISCO, the values are those of the radius where "
        "that sets in, while orbits are still radially stable.",
    )
    RADIALLY_UNSTABLE = (
        4,
        "The orbit lies inside the ISCO and has no radial frequency. Choose a larger radius for a stable one.",
    )
    NOT_SYMMETRIC = (
        5,
        "A force pulls out of the plane ζ = 0: the spacetime lacks reflection symmetry, or the radius is on a cut. "
        "Use geodesic for such orbits.",
    )
    INVALID_FIT = 6, NOT_VALID


class Frequencies(NamedTuple):
    """The frequencies of a circular orbit in Hz, as seen from infinity.

    Attributes:
        orbital: |Omega|/2π.
        radial: The radial epicyclic frequency.
        vertical: The vertical epicyclic frequency.
        periastron_precession: The orbital less the radial frequency.
        nodal_precession: The orbital less the vertical frequency.
    """

    orbital: Array
    radial: Array
    vertical: Array
    periastron_precession: Array
    nodal_precession: Array


@pytree
class CircularOrbit:
    """Circular orbits, in G = c = 1. Frequencies are angular and measured at infinity.

    Attributes:
        rho: The Weyl radius.
        R_circ: The circumference over 2π.
        Omega: dφ/dt, with its sign.
        energy: -u_t, the energy per rest mass.
        angular_momentum: u_φ, the angular momentum per rest mass.
        Omega_r: The radial epicyclic frequency, NaN where that motion is unstable.
        Omega_z: The vertical epicyclic frequency, likewise.
        periastron_precession: |Omega| - Omega_r.
        nodal_precession: |Omega| - Omega_z, positive if the nodes advance in the sense of the orbit.
        status: An `OrbitStatus` for each orbit.
        unit: The unit of length, "km" for a fit in km and otherwise None.
    """

    rho: Array
    R_circ: Array
    Omega: Array
    energy: Array
    angular_momentum: Array
    Omega_r: Array
    Omega_z: Array
    periastron_precession: Array
    nodal_precession: Array
    status: Array
    unit: str | None = static(default=None)

    @property
    def frequency(self) -> Array:
        """The orbital frequency |Omega|/2π in Hz. It needs a fit in km."""
        return _in_hertz(abs(self.Omega), self.unit)

    @property
    def frequencies(self) -> Frequencies:
        """The orbital, epicyclic and precession frequencies in Hz. They need a fit in km."""
        rates = abs(self.Omega), self.Omega_r, self.Omega_z, self.periastron_precession, self.nodal_precession
        return Frequencies(*(_in_hertz(rate, self.unit) for rate in rates))


@pytree
class PhotonOrbit:
    """The circular orbit of light, in G = c = 1. Its impact parameter is L/E = 1/Omega.

    Attributes:
        rho: The Weyl radius.
        R_circ: The circumference over 2π.
        Omega: dφ/dt, with its sign.
        status: An `OrbitStatus`.
        unit: The unit of length, "km" for a fit in km and otherwise None.
    """

    rho: Array
    R_circ: Array
    Omega: Array
    status: Array
    unit: str | None = static(default=None)

    @property
    def frequency(self) -> Array:
        """The orbital frequency |Omega|/2π in Hz. It needs a fit in km."""
        return _in_hertz(abs(self.Omega), self.unit)


@standard_promotion
def circular_orbit(
    model: Model,
    rho: Numbers | None = None,
    *,
    R_circ: Numbers | None = None,
    prograde: ArrayLike = True,
    rho_e: ArrayLike | None = None,
) -> CircularOrbit:
    """Return circular orbits in the equatorial plane, whose Ω solves ∂_ρ (g_tt + 2 Ω g_tφ + Ω² g_φφ) = 0.

    Lengths are in the model's unit. A fit in km also takes astropy quantities.

    Args:
        model: A spacetime, or a fit.
        rho: The Weyl radii, of any shape.
        R_circ: The circumferential radii, in place of `rho`.
        prograde: Whether the orbits have the sense of J, which is towards larger φ where J = 0.
        rho_e: ρ of the star's equator, by default that of a fit. Orbits below it have the status INSIDE_STAR.

    Returns:
        The orbits, in the shape of the radii. The values are NaN where no orbit lies in the plane outside the star.
    """
    if (rho is None) == (R_circ is None):
        raise InputError("Give the radius of the orbit either as rho or as R_circ.")
    (st, rho_e), unit = _with_equator(model, rho_e), length_unit(model)
    if R_circ is not None:
        rho = _weyl_radius(st, real_array(R_circ, "R_circ", unit), rho_e)
    orbit = _circular_orbit(st, real_array(rho, "rho", unit), truth_value(prograde, "prograde"), rho_e, unit)
    return mark_if_invalid(model, orbit, OrbitStatus.INVALID_FIT)


@standard_promotion
def isco(model: Model, prograde: ArrayLike = True, *, rho_e: ArrayLike | None = None) -> CircularOrbit:
    """Return the innermost stable circular orbit: the largest radius at which Omega_r or Omega_z falls to 0.

    Args:
        model: A spacetime, or a fit.
        prograde: Whether the orbit has the sense of J, which is towards larger φ where J = 0.
        rho_e: ρ of the star's equator, by default that of a fit.

    Returns:
        The orbit. One below the equator has the status INSIDE_STAR, with the values of the vacuum solution if that has
        such an orbit. Without an orbit the values are NaN.
    """
    st, rho_e = _with_equator(model, rho_e)
    last = last_orbit(st, truth_value(prograde, "prograde"), light=False)
    return mark_if_invalid(model, _isco(last, without_derivative(rho_e), length_unit(model)), OrbitStatus.INVALID_FIT)


@standard_promotion
def photon_orbit(model: Model, prograde: ArrayLike = True, *, rho_e: ArrayLike | None = None) -> PhotonOrbit:
    """Return the outermost circular orbit of light in the equatorial plane.

    Args:
        model: A spacetime, or a fit.
        prograde: Whether the orbit has the sense of J, which is towards larger φ where J = 0.
        rho_e: ρ of the star's equator, by default that of a fit.

    Returns:
        The orbit, with the statuses of `isco`.
    """
    st, rho_e = _with_equator(model, rho_e)
    last = last_orbit(st, truth_value(prograde, "prograde"), light=True)
    orbit = _photon_orbit(last, without_derivative(rho_e), length_unit(model))
    return mark_if_invalid(model, orbit, OrbitStatus.INVALID_FIT)


def _with_equator(model: Model, rho_e: ArrayLike | None) -> tuple[Spacetime, Array]:
    st, surface = split_model(model)
    if rho_e is not None:
        return st, positive_number(rho_e, "rho_e", length_unit(model))
    return st, surface.rho_e if surface else jnp.zeros(())


def _in_hertz(rate: Array, unit: str | None) -> Array:
    if unit != "km":
        raise InputError(
            "This orbit has no physical unit, so it has no frequency in Hz. Use .Omega, in G = c = 1, or take the "
            "orbit of a fit in km, not of its .spacetime."
        )
    return rate / MODERN.hertz


def _orbit(rho: Array, at: Motion, status: Array, known: Array, unit: str | None) -> CircularOrbit:
    rate, u_t = jnp.abs(at.Omega), lax.rsqrt(jnp.where(known, at.timelike, 1))
    radial, vertical = rate * guarded_sqrt(at.radial), rate * guarded_sqrt(at.vertical)

    def if_known(value: Array, stability: Array | float = 1.0) -> Array:
        return jnp.where(known & (stability >= 0), value, jnp.nan)

    return CircularOrbit(
        rho=if_known(rho),
        R_circ=if_known(at.R_circ),
        Omega=if_known(at.Omega),
        energy=if_known(at.energy * u_t),
        angular_momentum=if_known(at.angular_momentum * u_t),
        Omega_r=if_known(radial, at.radial),
        Omega_z=if_known(vertical, at.vertical),
        periastron_precession=if_known(rate - radial, at.radial),
        nodal_precession=if_known(rate - vertical, at.vertical),
        status=status,
        unit=unit,
    )


@partial(jax.jit, static_argnums=4)
def _circular_orbit(st: Spacetime, rho: Array, prograde: Array, rho_e: Array, unit: str | None) -> CircularOrbit:
    outside = (rho >= rho_e * (1 - 1e-12)) & (rho > 0)
    usable = outside & jnp.isfinite(rho) & ~has_failed(st)
    at = motion(st.prepared(), orbital_sense(st, prograde), jnp.where(usable, rho, 30 * st.scale))
    exists = usable & (at.timelike > 0)
    faults = {
        OrbitStatus.INSIDE_STAR: ~outside & (rho >= 0) & (rho_e > 0),
        OrbitStatus.NO_ORBIT: ~exists,
        OrbitStatus.NOT_SYMMETRIC: ~at.in_plane,
        OrbitStatus.RADIALLY_UNSTABLE: at.radial < 0,
        OrbitStatus.VERTICALLY_UNSTABLE: at.vertical < 0,
    }
    return _orbit(rho, at, first_status(faults), exists & at.in_plane, unit)


def _circumference_miss(parameters: tuple[Prepared, Array], rho: Array) -> Array:
    prepared, R_circ = parameters
    return jnp.sqrt(prepared.metric(rho * rho, 0.0).g_phiphi) - R_circ


@jax.jit
def _weyl_radius(st: Spacetime, R_circ: Array, rho_e: Array) -> Array:
    """Solve sqrt(g_φφ) = R_circ from outside. Return 0 if the search ends inside the star, NaN if it fails."""
    far = 30 * st.scale
    parameters = st.prepared(), jnp.where((R_circ > 0) & jnp.isfinite(R_circ), R_circ, far)
    fixed, rho_e = lax.stop_gradient((parameters, rho_e))

    def limit(rho: Array, step: Array, slope: Array) -> Array:
        return jnp.maximum(jnp.where(slope > 0, rho + step, 0), jnp.maximum(rho / 2, rho_e * (1 - 1e-6)))

    rho, miss, _ = newton(partial(_circumference_miss, fixed), jnp.maximum(fixed[1], rho_e), 14, limit)
    found = jnp.abs(miss) < 1e-11 * R_circ
    root = implicit_root(_circumference_miss, parameters, jnp.where(found, rho, far), found)
    return jnp.where(found, root, jnp.where((rho < rho_e) & (R_circ > 0), 0, jnp.nan))


def _faults(last: LastOrbit, rho_e: Array) -> dict[OrbitStatus, Array]:
    return {
        OrbitStatus.INSIDE_STAR: ~(last.values[0] >= rho_e) & (rho_e > 0) & last.searched,
        OrbitStatus.NOT_SYMMETRIC: last.leaves_plane,
        OrbitStatus.NO_ORBIT: ~last.found,
    }


@partial(quick_jit, level=0, static_argnums=2)
def _isco(last: LastOrbit, rho_e: Array, unit: str | None) -> CircularOrbit:
    rho, at = last.values[0], Motion(*last.values[1:])
    vertical = at.vertical < at.radial
    at = at._replace(radial=jnp.where(vertical, at.radial, 0), vertical=jnp.where(vertical, 0, at.vertical))
    status = first_status(_faults(last, rho_e) | {OrbitStatus.VERTICALLY_UNSTABLE: vertical})
    return _orbit(rho, at, status, last.found, unit)


@partial(quick_jit, level=0, static_argnums=2)
def _photon_orbit(last: LastOrbit, rho_e: Array, unit: str | None) -> PhotonOrbit:
    at = Motion(*last.values[1:])
    rho, R_circ, Omega = (jnp.where(last.found, x, jnp.nan) for x in (last.values[0], at.R_circ, at.Omega))
    return PhotonOrbit(rho, R_circ, Omega, first_status(_faults(last, rho_e)), unit)
