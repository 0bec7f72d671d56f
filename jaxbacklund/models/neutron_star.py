"""A neutron star's spacetime and surface from its mass, radius and spin alone, nearly whatever its matter.

With a = J/M the axis potential is Kerr's plus one term, of order 3 in all:

    (1 - f)/(1 + f) = [M + q / (ζ² - i s ζ + w - M²/7)] / (ζ - i a).

Its Geroch-Hansen moments exceed Kerr's by q in M2, q (a + s) in S3 and -q (a² + a s + s² + w) in M4. So it has any
five moments and is smooth through Kerr, where q = 0. The term M²/7 makes M4 vanish as Ω⁴, as a star's does.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxbacklund.core.construct import from_axis
from jaxbacklund.core.spacetime import Spacetime, SpacetimeStatus
from jaxbacklund.fitting.result import FitErrors, FitResult, FitStatus
from jaxbacklund.inputs import InputError, real_number
from jaxbacklund.jaxtools.compiling import quick_jit
from jaxbacklund.jaxtools.status import first_status, nan_if
from jaxbacklund.jaxtools.tracing import is_concrete, standard_promotion, without_derivative
from jaxbacklund.physics.equipotential import Observables, SurfaceStatus, observables_at, surface_from_rotation
from jaxbacklund.physics.singularities import without_search
from jaxbacklund.physics.surface import Surface
from jaxbacklund.units import MODERN

# Where the relations were fitted, and where the singularities are known to lie inside the star.
RANGES = {
    "mass": (0.7, 3.2),
    "radius": (7.0, 20.0),
    "compactness": (0.08, 1 / 3),
    "spin": (0.0, 0.7),
    "J_shift": (-0.2, 0.2),
    "quadrupole_shift": (-0.5, 0.5),
}

_REASON = (
    "The moments come from relations in compactness and spin, not from an equation of state. Stars scatter about them "
    "by 3% in J and 7% in the quadrupole."
)


# One row for each of the `terms`, and one column for the logarithm of each of a, q, s and w over its `natural_size`.
# experiments/neutron_star_relations.py prints them.
COEFFICIENTS = np.array(
    [
        [-0.9723, -2.4864, -0.7717, -1.4511],
        [0.4395, -1.0299, 0.4086, -0.6845],
        [0.187, -1.4972, 0.1383, -1.0711],
        [0.1865, -0.5573, 0.1217, -0.3182],
        [-0.0219, -0.9144, 0.0699, -0.9058],
        [0.1187, 0.2347, 0.171, 0.1477],
        [-0.1806, -0.2624, -0.1553, -0.2239],
    ]
)


class Multipoles(NamedTuple):
    """The parameters of the axis potential above, in G = c = 1."""

    M: Array
    a: Array
    q: Array
    s: Array
    w: Array

    def shifted(self, J_shift: Array, quadrupole_shift: Array) -> "Multipoles":
        """Return them with J and M2 changed by these fractions."""
        a, M2 = self.a * (1 + J_shift), (self.q - self.M * self.a**2) * (1 + quadrupole_shift)
        return self._replace(a=a, q=M2 + self.M * a**2)

    def axis_polynomials(self) -> tuple[Array, Array]:
        """Return Z and N, highest power first, with f = Z/N on the upper axis."""
        quadratic = jnp.stack([1, -1j * self.s, self.w - self.M**2 / 7])
        below = jnp.pad(quadratic, (0, 1)) - 1j * self.a * jnp.pad(quadratic, (1, 0))
        above = jnp.pad(self.M * quadratic, (1, 0)).at[-1].add(self.q)
        return below - above, below + above


def spin_parameter(M: Array, R: Array, Omega: Array) -> Array:
    """Return Ω² R³/M, the centrifugal force at the equator over Newton's gravity."""
    return Omega * Omega * R**3 / M  # Python's power would raise where it overflows.


def terms(M: Array, R: Array, Omega: Array) -> Array:
    """Return, along the last axis, the functions of compactness and spin of which the relations are sums."""
    u, x = jnp.log(5 * M / R), spin_parameter(M, R, Omega)
    return jnp.stack([jnp.ones_like(u), u, u**2, u**3, x, x * u, x**2], axis=-1)


def natural_size(M: Array, R: Array, Omega: Array) -> Array:
    """Return, along the last axis, what a, q, s and w are proportional to in a slow Newtonian star."""
    x = spin_parameter(M, R, Omega)
    return jnp.stack([Omega * R**2, -x * M * R**2, Omega * R**2, x * R**2], axis=-1)


def typical_multipoles(M: Array, R: Array, Omega: Array) -> Multipoles:
    """Return the relations' values for the mass, the equator's circumferential radius and Ω, in G = c = 1."""
    return Multipoles(M, *(natural_size(M, R, Omega) * jnp.exp(terms(M, R, Omega) @ COEFFICIENTS)).T)


class BulkProperties(NamedTuple):
    """What defines a model: solar masses, km, Hz and two fractions. The properties are in G = c = 1 and km."""

    mass: Any
    radius: Any
    frequency: Any
    J_shift: Any = 0.0
    quadrupole_shift: Any = 0.0

    @property
    def M(self) -> Any:
        return self.mass * MODERN.solar_mass

    @property
    def Omega(self) -> Any:
        return self.frequency * MODERN.hertz

    @property
    def compactness(self) -> Any:
        return self.M / self.radius

    @property
    def spin(self) -> Any:
        return spin_parameter(self.M, self.radius, self.Omega)

    def within(self, name: str) -> Any:
        """Tell whether a quantity lies in its range."""
        return (RANGES[name][0] <= getattr(self, name)) & (getattr(self, name) <= RANGES[name][1])

    def or_typical(self) -> tuple["BulkProperties", Array]:
        """Return these values if all are in range, else an ordinary star's, and whether they are.

        No NaN then arises on the way, to reach a gradient that a batch shares.
        """
        in_range = jnp.stack([self.within(name) for name in RANGES]).all()
        return jax.tree.map(lambda *both: jnp.where(in_range, *both), self, BulkProperties(1.4, 12.0, 300.0)), in_range


@standard_promotion
def neutron_star(
    mass: ArrayLike,
    radius: ArrayLike,
    frequency: ArrayLike,
    *,
    J_shift: ArrayLike = 0.0,
    quadrupole_shift: ArrayLike = 0.0,
) -> FitResult:
    """Return an exact exterior spacetime and the surface of a neutron star, without an equation of state.

    Mass, radius and frequency are met exactly. J and the moments M2, S3 and M4 follow from relations in M/R and
    Ω² R³/M, fitted to numerical stars of many equations of state. They do not hold for quark stars. The surface is the
    equipotential of rigid rotation through the equator.

    Args:
        mass: The gravitational mass, from 0.7 to 3.2 solar masses.
        radius: The circumferential radius of the equator, from 7 to 20 km and from 3 M to 12.5 M.
        frequency: The spin in Hz, with Ω² R³/M up to 0.7. It may be 0, or negative for a spin towards -φ.
        J_shift: Multiplies J by 1 + J_shift, from -0.2 to 0.2. Stars scatter by 0.026.
        quadrupole_shift: Multiplies M2 by 1 + quadrupole_shift, from -0.5 to 0.5. Stars scatter by 0.074, in step
            with J. Either shift also moves S3 and M4.

    Returns:
        A result like that of `fit`, of order 3 and in km. It has no `errors`, and lists no singularities: they lie
        inside the star throughout the range.

    Raises:
        InputError: Outside the range. Under jit or vmap the status is OUT_OF_RANGE instead, and the values are NaN.
    """
    return _neutron_star(checked_properties(mass, radius, frequency, J_shift, quadrupole_shift))


def checked_properties(*arguments: ArrayLike) -> BulkProperties:
    """Return the arguments of `neutron_star` as numbers, and raise if they are known and out of range."""
    units = ("M_sun", "km", "Hz", None, None)
    star = BulkProperties(*map(real_number, arguments, BulkProperties._fields, units))
    known = without_derivative(star)
    if is_concrete(known):
        known = BulkProperties(*map(float, known))
        for name in RANGES:
            if not known.within(name):
                raise InputError(_out_of_range(known, name))
    return star


def _out_of_range(star: BulkProperties, name: str) -> str:
    low, high = RANGES[name]
    remedy = "For other stars, use solve_star with an equation of state, and fit."
    if name == "compactness":
        return (
            f"A radius of {star.radius:g} km is {1 / star.compactness:.3g} M for {star.mass:g} solar masses. The "
            f"relations hold from {1 / high:g} M to {1 / low:g} M, here {star.M / high:.4g} to {star.M / low:.4g} km."
        )
    if name == "spin":
        limit = math.floor(math.sqrt(high * star.M / star.radius**3) / MODERN.hertz)
        return (
            f"A frequency of {star.frequency:g} Hz is too high for {star.mass:g} solar masses and {star.radius:g} km. "
            f"The relations hold up to {limit} Hz (Omega^2 R^3/M = {high}), a little short of mass shedding. {remedy}"
        )
    unit, advice = {"mass": (" solar masses", remedy), "radius": (" km", remedy)}.get(name, ("", "It is a fraction."))
    return f"{name} must lie from {low:g} to {high:g}{unit}; got {getattr(star, name):g}. {advice}"


@quick_jit
def _neutron_star(given: BulkProperties) -> FitResult:
    star, in_range = given.or_typical()
    multipoles = typical_multipoles(star.M, star.radius, star.Omega).shifted(star.J_shift, star.quadrupole_shift)
    st = from_axis(*multipoles.axis_polynomials())
    level = surface_from_rotation(st, star.radius, star.Omega)
    ok = jnp.asarray(SurfaceStatus.OK)
    observables = observables_at(level.e2V_0, star.Omega, level.rho_e, star.radius, level.omega, ok)
    return model_result(st, level.surface, observables, in_range, "relations", _REASON)


def model_result(
    st: Spacetime, surface: Surface, observables: Observables, in_range: Array, method: str, reason: str
) -> FitResult:
    """Return a model that was not fitted to data in the form of a fit. Its values are NaN if it is not valid."""
    status = first_status(
        {FitStatus.OUT_OF_RANGE: ~in_range, FitStatus.NO_SOLUTION: ~jnp.isfinite(surface.stretch).all()}
    )
    valid = status == FitStatus.OK

    def void_unless_valid(tree: Any, failure: int = 0) -> Any:
        """Put NaN in the place of each number, and `failure` in that of a status or a flag."""
        tree = nan_if(~valid, tree)
        return jax.tree.map(lambda x: x if x.dtype.kind in "fc" else jnp.where(valid, x, x.dtype.type(failure)), tree)

    return FitResult(
        spacetime=void_unless_valid(st, SpacetimeStatus.NOT_FINITE),
        status=status,
        valid=valid,
        converged=valid,
        errors=FitErrors(),
        observables=void_unless_valid(observables, SurfaceStatus.NO_SURFACE),
        diagnosis=void_unless_valid(without_search(st, surface, valid)),
        rho_e=void_unless_valid(surface.rho_e),
        zeta_p=void_unless_valid(surface.zeta_p),
        points=None,
        history=None,
        steps=jnp.zeros((), jnp.int32),
        method=method,
        unit="km",
        reason=reason,
    )
