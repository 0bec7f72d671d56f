"""Build a spacetime from moments, from its axis potential or from Bäcklund parameters.

Input that gives no spacetime raises InputError. Under jit or vmap it sets `status` instead, and the metric is NaN.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbacklund.core import axis
from jaxbacklund.core.spacetime import MAX_ORDER, Spacetime, SpacetimeStatus
from jaxbacklund.inputs import InputError, Numbers, complex_array, real_array, warn_caller
from jaxbacklund.jaxtools.devices import per_spacetime
from jaxbacklund.jaxtools.status import isolated, nan_if
from jaxbacklund.jaxtools.tracing import is_concrete, standard_promotion, without_derivative
from jaxbacklund.kernel.quotient import critical_polynomial
from jaxbacklund.numerics.polynomials import factor_error, length_exponent, power_of_two, quadratic_factors

_NEGLIGIBLE = 1e-140  # The search for roots squares the coefficients of P, which must not underflow.


@standard_promotion
def from_moments(m: Numbers) -> Spacetime:
    """Return the spacetime of order n that has the moments m_0 .. m_{2n-1}, as in the paper's (18) and (19).

    On the upper axis

        (1 - f)/(1 + f) = Σ m_j ζ^(-j-1)

    So m_0 = M and m_1 = i J, and Kerr has m_j = M (i J/M)^j. With reflection symmetry the even moments are real and
    the odd ones imaginary.

    If a lower order has all the moments, as with Kerr's at n > 1, the status is `REDUCED`. The metric is then right,
    but has no derivative in a direction that leaves the lower order. To differentiate there use `from_multipoles`.

    Args:
        m: 2n complex numbers, for n from 1 to `MAX_ORDER`. m_j is a length to the power j + 1, in any one unit.

    Returns:
        The spacetime, with lengths in that unit.

    Raises:
        InputError: If the moments are odd in number or not finite, or no potential of order n has them.

    Warns:
        UserWarning: If it is differentiated at `REDUCED`, outside `jit`.
    """
    m = complex_array(m, "m", ndim=1)
    _check_even(m, "moments m_0 .. m_{2n-1}")
    return warn_if_reduced(_checked(_from_moments(m)), m, "from_moments")


def warn_if_reduced(st: Spacetime, m: Array, what: str) -> Spacetime:
    """Return the spacetime of the moments m, with a warning if it is known to be differentiated at REDUCED."""
    status = without_derivative(st.status)
    if not is_concrete(m) and is_concrete(status) and int(status) == SpacetimeStatus.REDUCED:
        warn_caller(f"{what} is differentiated at REDUCED. {SpacetimeStatus.REDUCED.message}")
    return st


@standard_promotion
def from_multipoles(multipoles: Numbers) -> Spacetime:
    """Return a spacetime with reflection symmetry and the given Geroch-Hansen moments, smooth through Kerr.

    The signs are those in which Kerr has M_l + i S_l = M (i a)^l with a = J/M, so M2 = -M a², S3 = -M a³, M4 = M a⁴
    and S5 = M a⁵. An oblate star has M2 < 0. `Spacetime.geroch_hansen` gives back M, i J, M2, i S3, M4, i S5.

    The moments that are not given are not 0. They are those of an axis potential with poles at ζ = i a and ζ = i b
    alone, where b = 0 for Kerr's quadrupole and b is close to a for a neutron star's. So they are Kerr's if the given
    ones are. Derivatives of every order exist, at Kerr and Schwarzschild too.

    Args:
        multipoles: One to six real numbers `[M, J, M2, S3, M4, S5]`. The l-th is a length to the power l + 1.

    Returns:
        Kerr, of order 1, for one or two moments. Otherwise a spacetime whose order is the number of moments.

    Raises:
        InputError: If M is 0, or the moments are not one to six finite real numbers.
    """
    values = real_array(multipoles, "multipoles")
    if values.ndim != 1 or not 1 <= values.size <= 6:
        raise InputError(
            f"Give a list of one to six multipoles [M, J, M2, S3, M4, S5]; got the shape {values.shape}. "
            "For more use from_moments, and for a batch jax.vmap."
        )
    return _checked(_from_multipoles(values))


@standard_promotion
def from_axis(Z: Numbers, N: Numbers) -> Spacetime:
    """Return the spacetime with f = Z(ζ)/N(ζ) on the upper axis, the paper's (13).

    Args:
        Z: The n + 1 complex coefficients of the numerator, highest power first, for n from 1 to `MAX_ORDER`.
        N: Those of the denominator. The leading one must equal that of Z, so that f tends to 1.

    Returns:
        The spacetime of order n, with lengths in the unit of ζ.

    Raises:
        InputError: If the degrees or the leading coefficients differ, or a coefficient is not finite.
    """
    Z, N = complex_array(Z, "Z", ndim=1), complex_array(N, "N", ndim=1)
    if Z.size != N.size:
        raise InputError(f"Z has {Z.size} coefficients and N has {N.size}. They need one degree, so that f tends to 1.")
    if not 2 <= Z.size <= MAX_ORDER + 1:
        raise InputError(f"Z and N need n + 1 coefficients for an order n from 1 to {MAX_ORDER}; they have {Z.size}.")
    return _checked(_from_axis(Z, N))


@standard_promotion
def from_parameters(K: Numbers, alpha: Numbers) -> Spacetime:
    """Return the spacetime with the Bäcklund parameters K_i and α_i of the paper's (10).

    Each K_i is real with |α_i| = 1, or has a partner conj(K_i) with 1/conj(α_i). Their order is free. Derivatives have
    a meaning only in directions that keep these conditions, so build both arguments from real parameters.

    Args:
        K: 2n complex lengths in any one unit, for n from 1 to `MAX_ORDER`.
        alpha: 2n complex numbers, one for each K.

    Returns:
        The spacetime of order n, with lengths in that unit.

    Raises:
        InputError: If the parameters give no real metric, or do not determine one.
    """
    K, alpha = complex_array(K, "K", ndim=1), complex_array(alpha, "alpha", ndim=1)
    if K.size != alpha.size:
        raise InputError(f"K has {K.size} entries and alpha has {alpha.size}. Give one alpha for each K.")
    _check_even(K, "parameters K_i")
    return _checked(_from_parameters(K, alpha))


@standard_promotion
@jax.jit
def from_ratio(
    A: Array, B: Array, exponent: Array | float = 0.0, status: Array | int = SpacetimeStatus.OK
) -> Spacetime:
    """Return the spacetime with (1 - f)/(1 + f) = B/A of (1) in x = ζ / 2^exponent, without raising.

    A and B are complex, of length n, lowest power first, and A lacks its leading 1. `status` is a fault found so far.
    """
    dimensions = np.arange(A.size, 0, -1)
    extra = length_exponent(jnp.stack([A, B]), dimensions)
    A, B = A * power_of_two(-extra * dimensions), B * power_of_two(-extra * dimensions)
    P = lax.stop_gradient(critical_polynomial(A, B))
    P = jnp.where(jnp.abs(P) < _NEGLIGIBLE, 0.0, P)
    mu, gap2 = quadratic_factors(P)
    fault = jnp.where(jnp.isfinite(P).all(), SpacetimeStatus.NO_ROOTS, SpacetimeStatus.NOT_FINITE)
    status = jnp.where((status > SpacetimeStatus.REDUCED) | (factor_error(P, mu, gap2) < 1e-11), status, fault)
    A, B, mu, gap2 = nan_if(status > SpacetimeStatus.REDUCED, (A, B, mu, gap2))
    return Spacetime(A, B, jnp.zeros(()), power_of_two(exponent + extra), mu, gap2, status.astype(jnp.int32))


def _unless_not_finite(status: Array | int, values: Array) -> Array:
    return jnp.where(jnp.isfinite(values).all(), status, SpacetimeStatus.NOT_FINITE)


@per_spacetime
def _from_moments(m: Array) -> Spacetime:
    dimensions = np.arange(1, m.size + 1)
    exponent = length_exponent(m, dimensions)
    m = nan_if(~jnp.isfinite(m).all(), m)
    A, B, order = axis.pade(m * power_of_two(-exponent * dimensions))
    status = jnp.where(
        order == A.size, SpacetimeStatus.OK, jnp.where(order < 0, SpacetimeStatus.NO_POTENTIAL, SpacetimeStatus.REDUCED)
    )
    return from_ratio(A, B, exponent, _unless_not_finite(status, m))


@per_spacetime
def _from_multipoles(multipoles: Array) -> Spacetime:
    status = _unless_not_finite(jnp.where(multipoles[0] == 0, SpacetimeStatus.NO_MASS, SpacetimeStatus.OK), multipoles)
    dimensions = np.arange(1, multipoles.size + 1)
    exponent = length_exponent(multipoles, dimensions)
    scaled = nan_if(status != SpacetimeStatus.OK, multipoles) * power_of_two(-exponent * dimensions)
    m = axis.from_geroch_hansen(scaled * np.where(dimensions % 2, 1, 1j))
    A, B = axis.around_kerr(m) if m.size > 2 else (-m[1:].sum(keepdims=True) / m[0], m[:1])
    return from_ratio(A, B, exponent, status)


@per_spacetime
def _from_axis(Z: Array, N: Array) -> Spacetime:
    flat = (N[0] != 0) & (jnp.abs(Z[0] - N[0]) <= 1e-14 * jnp.abs(N[0]))
    status = _unless_not_finite(jnp.where(flat, SpacetimeStatus.OK, SpacetimeStatus.NOT_FLAT), Z + N)
    Z, N = (x[:0:-1] / x[0] for x in nan_if(status != SpacetimeStatus.OK, (Z, N)))
    return from_ratio((N + Z) / 2, (N - Z) / 2, 0.0, status)


@per_spacetime
def _from_parameters(K: Array, alpha: Array) -> Spacetime:
    def undetermined(ratio: tuple[Array, Array]) -> Array:
        return ~(jnp.abs(ratio[0]).max() + jnp.abs(ratio[1]).max() < 1e13)

    # Coefficients about a far origin would lose the differences between the roots.
    middle = lax.stop_gradient(jnp.median(K.real))
    exponent = length_exponent(K - middle, np.ones(()))
    centre = jnp.where(jnp.abs(middle) > power_of_two(exponent - 1), middle, 0.0)
    x = (K - centre) * power_of_two(-exponent)
    A, B = isolated(axis.ratio_of, undetermined, x, alpha)
    mismatch = jnp.abs(x[:, None] - x.conj()) + jnp.abs(alpha[:, None] * alpha.conj() - 1)
    status = jnp.where(undetermined((A, B)), SpacetimeStatus.UNDETERMINED, SpacetimeStatus.OK)
    status = _unless_not_finite(jnp.where(mismatch.min(1).max() < 1e-7, status, SpacetimeStatus.NOT_REAL), K + alpha)
    return dataclasses.replace(from_ratio(A, B, exponent, status), centre=centre, given=(K, alpha))


def _check_even(values: Array, what: str) -> None:
    if values.size % 2 or not 2 <= values.size <= 2 * MAX_ORDER:
        raise InputError(f"Give an even number of {what}, from 2 to {2 * MAX_ORDER}; got {values.size}.")


def _checked(st: Spacetime) -> Spacetime:
    status = without_derivative(st.status)
    if is_concrete(status) and int(status) > SpacetimeStatus.REDUCED:
        raise InputError(SpacetimeStatus(int(status)).message)
    return st
