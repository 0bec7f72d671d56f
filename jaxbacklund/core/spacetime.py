"""The exact vacuum solution that belongs to a rational axis potential."""

import dataclasses
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike
from numpy.polynomial import Polynomial

from jaxbacklund.core import axis
from jaxbacklund.inputs import InputError, Numbers, require_x64, warn_caller, whole_number
from jaxbacklund.jaxtools.devices import auto_sharded
from jaxbacklund.jaxtools.status import Status
from jaxbacklund.jaxtools.tracing import is_concrete, pytree, standard_promotion, without_derivative
from jaxbacklund.kernel import fields
from jaxbacklund.kernel.prepared import Metric, Potentials, Prepared, field_at
from jaxbacklund.kernel.quotient import weights
from jaxbacklund.numerics.polynomials import monic, power_of_two, roots_of_pairs, shifted

MAX_ORDER = 10


class SpacetimeStatus(Status):
    """How a spacetime's construction went. Past REDUCED it failed, and the spacetime evaluates to NaN."""

    OK = 0, "The spacetime is sound."
    REDUCED = (
        1,
        "A lower order has all these moments and is used. The metric is right, but it has no derivative in a "
        "direction that leaves that order: forward mode gives NaN there, and reverse mode a wrong number. Use "
        "from_multipoles, which is smooth through Kerr and Schwarzschild.",
    )
    NOT_FINITE = 2, "The input holds NaN or infinity. Check how it was computed."
    NO_POTENTIAL = (
        3,
        "No rational potential of this order has these moments: their Hankel matrix is singular (at n = 2, m_0 m_2 = "
        "m_1²). Give two moments more or fewer.",
    )
    NOT_FLAT = 4, "Z and N must have the same leading coefficient, other than 0, so that f tends to 1."
    NOT_REAL = (
        5,
        "These parameters give no real metric. Each K must be real with |alpha| = 1, or have a partner conj(K) with "
        "1/conj(alpha).",
    )
    UNDETERMINED = (
        6,
        "These K and alpha do not determine an asymptotically flat spacetime, as when a pair (K, alpha) repeats or "
        "all alpha are equal. For coinciding roots use from_axis or from_moments.",
    )
    NO_ROOTS = 7, "The roots K_i could not be found to rounding accuracy. Try a lower order."
    NO_MASS = (
        8,
        "The mass M must not be 0, since the multipoles are measured against Kerr's with a = J/M. For a spacetime "
        "without mass use from_moments.",
    )


@pytree
class Spacetime:
    """A stationary, axisymmetric vacuum spacetime in Weyl coordinates, with G = c = 1 and any one unit of length.

    Build one with `from_multipoles`, `from_moments`, `from_axis` or `from_parameters`, or fit one to a star. It is a
    frozen pytree whose fields belong together, so differentiate and update the arguments of a constructor, not these.
    On the upper axis

        (1 - f)/(1 + f) = B(x)/A(x),    x = (ζ - centre)/scale

    The polynomials A and B are (N + Z)/2 and (N - Z)/2 in the paper's notation. They are not its determinants 𝔸 and 𝔹.

    Attributes:
        A: The n lower coefficients of the monic polynomial A, lowest power first.
        B: The n coefficients of the polynomial B, likewise.
        centre: The height about which the polynomials are written, which is usually 0.
        scale: Their unit of length, a power of two.
        mu: The middle of each of the n pairs of roots of A A* - B B*. `K` has the roots in the user's unit.
        gap2: The square of half the distance within each pair, which is negative for complex roots.
        status: A `SpacetimeStatus`, as an integer array.
        given: K and alpha, if the spacetime was built from them.
    """

    A: Array
    B: Array
    centre: Array
    scale: Array
    mu: Array
    gap2: Array
    status: Array
    given: tuple[Array, Array] | None = None

    def __repr__(self) -> str:
        return _describe(self)

    @property
    def n(self) -> int:
        """The order: the degree of Z and N, and half the number of Bäcklund transformations."""
        return self.A.shape[-1]

    @property
    @standard_promotion
    def M(self) -> Array:
        """The mass, Re m_0."""
        return self.B[..., -1].real * self.scale

    @property
    def J(self) -> Array:
        """The angular momentum, Im m_1."""
        return self.moments(2)[..., 1].imag

    @property
    def Z(self) -> Array:
        """The numerator of f on the upper axis: monic, highest power first."""
        return _each(_axis_polynomial, self, -1)

    @property
    def N(self) -> Array:
        """The denominator of f on the upper axis: monic, highest power first."""
        return _each(_axis_polynomial, self, 1)

    @property
    def K(self) -> Array:
        """The 2n parameters K_i of the paper's (14): as given, or else sorted by real and then imaginary part.

        Roots that collide have no derivative. It comes out as NaN, with a warning outside `jit`.
        """
        return (self.given or _backlund_parameters(self))[0]

    @property
    def alpha(self) -> Array:
        """The 2n parameters α_i of the paper's (15), in the order of `K`, and with the same limit on derivatives."""
        return (self.given or _backlund_parameters(self))[1]

    def moments(self, count: int) -> Array:
        """Return the coefficients in (1 - f)/(1 + f) = Σ m_j ζ^(-j-1) on the upper axis, the paper's (18).

        Args:
            count: How many, which may be any number.

        Returns:
            The complex m_0 .. m_{count-1}. m_j is a length to the power j + 1.
        """
        return _each(_moments, self, whole_number(count, "The number of moments", 0))

    def geroch_hansen(self, count: int) -> Array:
        """Return the Geroch-Hansen moments P_l = M_l + i S_l. Kerr has P_l = M (i J/M)^l.

        Args:
            count: How many, up to 6. `moments` gives any number of the m_j.

        Returns:
            The complex P_0 .. P_{count-1}, whose real parts are the mass moments and whose imaginary parts are the
            current moments. P_l is a length to the power l + 1, and equals m_l up to l = 3.
        """
        return _each(_geroch_hansen, self, whole_number(count, "The number of Geroch-Hansen moments", 0, 6))

    def ernst(self, rho: Numbers, zeta: Numbers, *, dtype: DTypeLike = np.float64) -> Array:
        """Return the Ernst potential f = e^{2U} + i b, the paper's (A.1).

        Args:
            rho: The Weyl coordinate ρ, of any shape, in the spacetime's unit of length.
            zeta: The height ζ, which broadcasts against `rho`.
            dtype: float64 or float32, the precision of the work for each point.

        Returns:
            Complex numbers with the shape of the points.
        """
        return field_at(self.prepared(), fields.ERNST, rho, zeta, dtype)[0]

    def potentials(self, rho: Numbers, zeta: Numbers, *, dtype: DTypeLike = np.float64) -> Potentials:
        """Return e^{2U}, a and e^{2k}, the paper's (A.1) to (A.3). On an ergosurface a is infinite; `metric` is not.

        Args:
            rho: The Weyl coordinate ρ, of any shape, in the spacetime's unit of length.
            zeta: The height ζ, which broadcasts against `rho`.
            dtype: float64 or float32, the precision of the work for each point.
        """
        return Potentials(*field_at(self.prepared(), fields.POTENTIALS, rho, zeta, dtype))

    def metric(self, rho: Numbers, zeta: Numbers, *, dtype: DTypeLike = np.float64) -> Metric:
        """Return the metric components, which stay regular across an ergosurface.

        Args:
            rho: The Weyl coordinate ρ, of any shape, in the spacetime's unit of length.
            zeta: The height ζ, which broadcasts against `rho`.
            dtype: float64 or float32, the precision of the work for each point.
        """
        return Metric(*field_at(self.prepared(), fields.METRIC, rho, zeta, dtype))

    def denominator(self, rho: Numbers, zeta: Numbers) -> Array:
        """Return the paper's determinant 𝔸⁺ of (A.1), normalised so that it is 1 at infinity and |𝔸⁺|² = g_ρρ.

        Args:
            rho: The Weyl coordinate ρ, of any shape, in the spacetime's unit of length.
            zeta: The height ζ, which broadcasts against `rho`.

        Returns:
            Complex numbers with the shape of the points. Their zeros are the singularities.
        """
        return field_at(self.prepared(), fields.DENOMINATOR, rho, zeta, np.float64)[0]

    def prepared(self, *, repeated: bool = False) -> Prepared:
        """Do once the work that every evaluation repeats. This is of use before a loop, such as an ODE solver's.

        Args:
            repeated: Whether to take the fused kernel however few the points are. It runs faster, and its derivatives
                compile for longer.

        Raises:
            InputError: If this is a batch of spacetimes, outside `vmap`.
        """
        require_x64()
        if self.A.ndim != 1:
            raise InputError(
                "This is a batch of spacetimes. Evaluate it under vmap: "
                "jax.vmap(lambda st: st.potentials(rho, zeta))(batch)."
            )
        return Prepared(weights(self.A, self.B, self.mu, self.gap2, self.centre, self.scale), repeated)


def one_spacetime(st: Spacetime) -> Spacetime:
    """Return the argument if it is a single spacetime."""
    require_x64()
    if not isinstance(st, Spacetime):
        raise InputError(f"Give a Spacetime, such as the .spacetime of a fit, not a {type(st).__name__}.")
    if st.A.ndim != 1:
        raise InputError("This is a batch of spacetimes. Map the call over it with jax.vmap.")
    return st


def has_failed(st: Spacetime) -> Array:
    """Tell whether a spacetime evaluates to NaN everywhere."""
    return ~jnp.isfinite(st.mu).all()


@jax.jit
def real_coefficients(st: Spacetime) -> Array:
    """Return the 4n real numbers through which a spacetime depends on anything."""
    return jnp.concatenate([st.A.real, st.A.imag, st.B.real, st.B.imag])


def with_coefficients(st: Spacetime, coefficients: Array) -> Spacetime:
    """Return the spacetime as a function of its `real_coefficients`, whose values must be its own."""
    A_real, A_imag, B_real, B_imag = coefficients.reshape(4, -1)
    return dataclasses.replace(st, A=lax.complex(A_real, A_imag), B=lax.complex(B_real, B_imag))


@standard_promotion
def critical_points(st: Spacetime) -> Array:
    """Return the 2n roots K_i in the user's unit, unsorted and without derivatives. Each lies at ζ + i ρ = K_i."""
    return without_derivative(st.centre) + without_derivative(st.scale) * roots_of_pairs(st.mu, st.gap2)


@partial(jax.jit, static_argnums=(0, 2))
def _mapped(function: Any, st: Spacetime, options: tuple[int, ...]) -> Any:
    def single(one: Spacetime) -> Any:
        return auto_sharded(lambda one: function(one, *options), one)

    for _ in range(st.A.ndim - 1):
        single = jax.vmap(single)
    return single(st)


@standard_promotion
def _each(function: Any, st: Spacetime, *options: int) -> Any:
    """Apply a function of one spacetime to a spacetime or to a batch of them."""
    require_x64()
    return _mapped(function, st, options)


def _lengths(st: Spacetime, powers: np.ndarray) -> Array:
    return power_of_two(jnp.round(jnp.log2(lax.stop_gradient(st.scale))) * powers)


def _axis_polynomial(st: Spacetime, sign: int) -> Array:
    return shifted(monic(st.A + sign * st.B), -st.centre / st.scale)[::-1] * _lengths(st, np.arange(st.n + 1))


def _moments(st: Spacetime, count: int) -> Array:
    offset = -st.centre / st.scale
    A, B = shifted(monic(st.A), offset)[:-1], shifted(st.B, offset)
    return axis.expand(A, B, count) * _lengths(st, np.arange(1, count + 1))


def _geroch_hansen(st: Spacetime, count: int) -> Array:
    return axis.to_geroch_hansen(_moments(st, 6))[:count]


def _parameters(st: Spacetime) -> tuple[Array, Array]:
    K, alpha = axis.backlund_parameters(st.A, st.B, st.mu, st.gap2)
    return st.centre + st.scale * K, alpha


def _has_collision(st: Spacetime) -> Array:
    return axis.collides(roots_of_pairs(st.mu, st.gap2)).any()


def _backlund_parameters(st: Spacetime) -> tuple[Array, Array]:
    if not is_concrete(st.A, st.B) and is_concrete(fixed := without_derivative(st)):
        collision = _each(_has_collision, fixed)
        if is_concrete(collision) and np.any(collision):
            message = "Two K_i collide, so the derivatives of K and alpha are NaN. Differentiate the metric or moments."
            warn_caller(message)
    return _each(_parameters, st)


def _describe(st: Spacetime) -> str:
    """Return a few lines on a spacetime, whose leaves may also be traced, batched or mere placeholders."""
    shape = getattr(st.A, "shape", None)
    if not isinstance(shape, tuple) or not shape:
        return "Spacetime(<no values>)"
    title = f"Spacetime of order {shape[-1]}" + (f", a batch of shape {shape[:-1]}" if shape[:-1] else "")
    leaves = st.A, st.B, st.centre, st.scale, st.mu, st.gap2, st.status
    if not is_concrete(leaves):
        return f"{title}, traced"
    if not all(isinstance(x, Array | np.ndarray | np.generic) for x in leaves):
        return title
    centre, scale, mu, gap2, status = map(np.asarray, leaves[2:])
    if status.dtype.kind != "i" or not np.isin(status, list(SpacetimeStatus)).all() or status.shape != shape[:-1]:
        return f"{title}, with changed leaves, such as a gradient's"
    if shape[:-1]:
        counts = zip(*np.unique(status, return_counts=True), strict=True)
        return f"{title}: " + ", ".join(f"{count} {SpacetimeStatus(code).name}" for code, count in counts)
    title = f"{title}, {SpacetimeStatus(int(status)).name}"
    if not np.isfinite(mu).all():
        return f"{title}\n  {SpacetimeStatus(int(status)).message}"

    m, K = first_moments(st), centre + scale * roots_of_pairs(mu, gap2)
    M, J, M2, S3 = m[0].real, m[1].imag, m[2].real, m[3].imag
    spin = f", J/M² = {J / M**2 + 0:.6g}" if M else ""
    return (
        f"{title} (G = c = 1, in the unit of length of its input)\n"
        f"  M = {M:.6g}, J = {J + 0:.6g}{spin}\n"
        f"  quadrupole M2 = {M2 + 0:.6g}, spin octupole S3 = {S3 + 0:.6g}\n"
        f"  critical points within ρ ≤ {abs(K.imag).max():.4g}, |ζ| ≤ {abs(K.real).max():.4g}"
    )


def first_moments(st: Spacetime) -> np.ndarray:
    """Return m_0 .. m_3 of a known spacetime, as the quotient of ζ⁴ B by A. It compiles nothing, also under jit."""
    A, B, centre, scale = map(np.asarray, (st.A, st.B, st.centre, st.scale))
    x = Polynomial([-centre / scale, 1])
    with np.errstate(invalid="ignore"):
        quotient = (Polynomial(B)(x) * Polynomial.basis(4) // Polynomial(np.append(A, 1))(x)).coef
        return np.pad(quotient, (0, 4 - quotient.size))[::-1] * scale ** np.arange(1, 5)
