"""From the solution of the linear system M y = B at a point, (14), to the Ernst potential and the metric.

Lengths are in the spacetime's own scale. The formulas serve both kernels, so they use only what `Complex` and JAX's
complex arrays have in common.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbacklund.numerics.linalg import abs2


class SolvedSystem(NamedTuple):
    """All that the fields need at some points."""

    X: Any  # (1 - f)/(1 + f) = y_{n-1}, (6)
    vy: Any  # v·y = T - conj(A1), (15)
    determinant: Any  # det M / sqrt(Π r(K_i)), (18)
    determinant2: Array  # its squared modulus, which takes no square root
    sigma: Any  # σ of (21), if the field asks for it
    A1: Any  # the coefficient of K^(n-1) in A
    B1: Any  # and in B
    rho2: Array
    zeta: Array


def _twist(s: SolvedSystem) -> Array:
    """Return a e^{2U} |1 + X|², by (7). a_0 of (19) is cancelled by hand, so that a keeps its digits far away."""
    size = abs2(s.X)
    return 2 * ((s.vy * (s.X + 1).conj() - s.A1 * s.X).imag - s.A1.imag * size + s.B1.imag * (1 - size))


def _ernst(s: SolvedSystem) -> tuple[Array, ...]:
    """Return e^{2U} and b, by (6)."""
    inverse = 1 / abs2(s.X + 1)
    return (1 - abs2(s.X)) * inverse, -2 * s.X.imag * inverse


def _potentials(s: SolvedSystem) -> tuple[Array, ...]:
    """Return e^{2U}, a and e^{2k}, by (6), (7) and (17)."""
    top = 1 - abs2(s.X)
    return top / abs2(s.X + 1), _twist(s) / top, s.determinant2 * top


def _metric(s: SolvedSystem) -> tuple[Array, ...]:
    """Return g_tt, g_tφ, g_φφ and g_ρρ."""
    below = abs2(s.X + 1)
    inverse = 1 / below
    e2U, ae2U = (1 - abs2(s.X)) * inverse, _twist(s) * inverse
    # The quotient (20) is 0/0 on an ergosurface, while the terms of the regular form (23) cancel near the axis.
    near = jnp.abs(e2U) * (1 + s.rho2 + s.zeta * s.zeta) < 0.05 * s.rho2
    quotient = (s.rho2 - ae2U * ae2U) / jnp.where(near, 1, e2U)
    T, a0 = s.vy + s.A1.conj(), 2 * (s.A1.imag + s.B1.imag)
    regular = s.rho2 + 2 * ((T * T * (s.X + 1).conj()).real * inverse - s.sigma)
    regular += 2 * (abs2(s.B1) - abs2(s.A1)) - 2 * a0 * ae2U + a0 * a0 * e2U
    return -e2U, -ae2U, jnp.where(near, regular, quotient), s.determinant2 * below


def _denominator(s: SolvedSystem) -> tuple[Array, ...]:
    """Return the real and imaginary parts of D in (18): the paper's determinant 𝔸⁺, normalised to |D|² = g_ρρ."""
    D = s.determinant * (s.X + 1)
    return D.real, D.imag


def _time_and_denominator(s: SolvedSystem) -> tuple[Array, ...]:
    """Return g_tt, g_tφ and the two parts of D."""
    inverse = 1 / abs2(s.X + 1)
    return (abs2(s.X) - 1) * inverse, -_twist(s) * inverse, *_denominator(s)


class Field(NamedTuple):
    """Quantities that are evaluated together."""

    formula: Callable[[SolvedSystem], tuple[Array, ...]]
    dimensions: tuple[int, ...]  # the power of length in each
    is_complex: bool = False  # they are the two parts of one number
    needs_sigma: bool = False


ERNST = Field(_ernst, (0, 0), is_complex=True)
POTENTIALS = Field(_potentials, (0, 1, 0))
METRIC = Field(_metric, (0, 1, 2, 0), needs_sigma=True)
DENOMINATOR = Field(_denominator, (0, 0), is_complex=True)
TIME_AND_DENOMINATOR = Field(_time_and_denominator, (0, 1, 0, 0))


class FieldSpec(NamedTuple):
    """A field, and how its coordinates and results are given."""

    field: Field
    squared: bool  # the radial coordinate given is ρ²
    dtype: np.dtype
    packed: bool = False  # the fused kernel works in XLA's complex numbers, not in pairs of reals

    def scaled_point(self, centre: Array, scale: Array, rho: Array, zeta: Array) -> tuple[Array, Array]:
        """Return ρ² and ζ in the spacetime's own scale."""
        unit = 1 / scale
        rho = rho * unit
        return rho * (unit if self.squared else rho), (zeta - centre) * unit

    def real_parts(self, solved: SolvedSystem, scale: Array) -> tuple[Array, ...]:
        """Return the field as real numbers in the user's unit of length."""
        parts = zip(self.field.formula(solved), self.field.dimensions, strict=True)
        return tuple(x * scale**power if power else x for x, power in parts)

    def assemble(self, parts: Sequence[Array]) -> list[Array]:
        """Return the arrays that the user gets."""
        parts = [x.astype(self.dtype) for x in parts]
        return [lax.complex(*parts)] if self.field.is_complex else parts


def harmless_point(usable: Array, centre: Array, scale: Array, rho: Array, zeta: Array) -> tuple[Array, Array]:
    """Move the points that are not usable far up the axis, so that no NaN reaches the gradient of the others."""
    return jnp.where(usable, rho, 0), jnp.where(usable, zeta, centre + 100 * scale)
