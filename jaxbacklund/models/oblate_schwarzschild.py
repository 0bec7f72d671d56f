"""The approximation with which pulse profiles are usually computed: an oblate star in Schwarzschild's metric."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxbacklund.core.construct import from_moments
from jaxbacklund.fitting.result import FitResult
from jaxbacklund.jaxtools.compiling import quick_jit
from jaxbacklund.jaxtools.tracing import standard_promotion
from jaxbacklund.models.neutron_star import BulkProperties, checked_properties, model_result, spin_parameter
from jaxbacklund.physics.equipotential import SurfaceStatus, observables_at
from jaxbacklund.physics.surface import Surface

METHOD = "oblate-schwarzschild"
_REASON = "This is the oblate Schwarzschild approximation: it has no frame dragging and no quadrupole."


@standard_promotion
def oblate_schwarzschild(mass: ArrayLike, radius: ArrayLike, frequency: ArrayLike) -> FitResult:
    """Return the oblate Schwarzschild approximation of a star, to compare with `neutron_star` or a fit.

    The metric is Schwarzschild's, and the rotating surface is that of AlGendy and Morsink (2014),
    r(θ) = R [1 + (1.030 M/R - 0.788) (Ω² R³/M) cos²θ]. A pulse's emission gets their surface gravity, as in X-PSI.

    Args:
        mass: The gravitational mass in solar masses.
        radius: The equatorial radius R in km.
        frequency: The spin Ω/2π in Hz.

    Returns:
        A result like that of `fit`, of order 1 and in km. The surface is no equipotential, and `V_0` is the pole's.

    Raises:
        InputError: Outside the range of `neutron_star`. Under jit or vmap the status is OUT_OF_RANGE instead.
    """
    return _oblate_schwarzschild(checked_properties(mass, radius, frequency))


@quick_jit
def _oblate_schwarzschild(given: BulkProperties) -> FitResult:
    star, in_range = given.or_typical()
    st = from_moments([star.M, 0])
    flattening = (0.788 - 1.030 * star.compactness) * star.spin
    # Three values from pole to pole fix a quadratic in cos θ.
    radii = star.radius * (1 - flattening * np.array([1, 0, 1]))
    surface = Surface.from_radius(st, radii)
    e2V_0, dragging, ok = 1 - 2 * star.M / radii[0], jnp.zeros(()), jnp.asarray(SurfaceStatus.OK)
    observables = observables_at(e2V_0, star.Omega, surface.rho_e, star.radius, dragging, ok)
    return model_result(st, surface, observables, in_range, METHOD, _REASON)


def approximate_gravity(M: Array, R: Array, Omega: Array, y: Array) -> tuple[Array, Array]:
    """Return a and b in the surface gravity a(y) + b |y| at y = cos θ: AlGendy and Morsink's (21), in G = c = 1."""
    u, x = M / R, spin_parameter(M, R, Omega)
    equator = 0.776 * u - 0.791 + (2.431 * u - 1.315) * x * u - 1.172 * u * x**2
    pole = 1.138 - 1.431 * u + (0.653 - 2.864 * u) * x * u + 0.975 * u * x**2
    cusp, static = (13.47 - 27.13 * u) * x * u, M / (R**2 * jnp.sqrt(jnp.maximum(1 - 2 * u, 1e-6)))
    return static * (1 + x * (equator * (1 - y * y) + (pole - cusp) * y * y)), static * x * cusp
