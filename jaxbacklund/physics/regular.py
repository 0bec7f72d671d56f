"""The metric as four functions of s = ρ² and ζ that are smooth on the axis, and their derivatives."""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbacklund.core.spacetime import Spacetime, critical_points
from jaxbacklund.kernel.prepared import Metric, Prepared
from jaxbacklund.numerics.series import lagrange_basis

# Chebyshev-Lobatto points on [0, 1] without 0.
NODES = np.sin(np.pi * np.arange(1, 8) / 14) ** 2
NEAR = 0.1  # Interpolation serves this fraction of the nodes' span.
_FEW_POINTS = 100  # Up to here it costs little to treat every point as if it were near the axis.
# How many points near the axis are taken at a time. For a large grid, enough to get the fused kernel.
_NEAR_AT_ONCE, _LARGE_GRID, _NEAR_IN_LARGE_GRID = 120, 2**15, 1024


class Regular(NamedTuple):
    """ds² = g_tt dt² + 2 s drag dt dφ + g_ρρ (dρ² + dζ² + s dφ²) + s² stretch dφ²."""

    g_tt: Array
    g_rhorho: Array
    drag: Array  # g_tφ/s
    stretch: Array  # (g_φφ/s - g_ρρ)/s

    @classmethod
    def of(cls, g: Metric, s: Array) -> "Regular":
        """Form the quotients, which lose their digits near the axis."""
        inverse = 1 / s
        return cls(g.g_tt, g.g_rhorho, g.g_tphi * inverse, (g.g_phiphi * inverse - g.g_rhorho) * inverse)

    def circle(self, s: Array) -> Array:
        """Return g_φφ/s, which is 1/α² for the lapse α."""
        return self.g_rhorho + s * self.stretch

    def weyl(self, s: Array) -> Metric:
        """Return the components in Weyl's coordinates."""
        return Metric(self.g_tt, s * self.drag, s * self.circle(s), self.g_rhorho)


class RegularMetric(NamedTuple):
    """A prepared spacetime with the ρ² and ζ of its critical points, which bound the interpolation near the axis."""

    prepared: Prepared
    rho2: Array
    zeta: Array

    @classmethod
    def of(cls, st: Spacetime) -> Self:
        """Prepare a spacetime."""
        K = critical_points(st)
        return cls(st.prepared(), K.imag**2, K.real)

    def span(self, zeta: Array) -> Array:
        """Return the range of s beside the axis over which the metric is close to a polynomial."""
        # It is analytic in s out to the nearest branch point, s = -(K_i - ζ)².
        zeta, size2 = lax.stop_gradient((zeta, self.prepared.scale**2))
        reach = reduce(
            jnp.minimum, (rho2 + (height - zeta) ** 2 for rho2, height in zip(self.rho2, self.zeta, strict=True))
        )
        # Far away the field is weak beside the rounding, and a wider span balances the two errors.
        widening = jnp.clip(jnp.sqrt(jnp.sqrt(jnp.sqrt(reach / size2))), 1, 6)
        return jnp.where(reach > 1e-30 * size2, 0.04 * reach * widening, size2)

    def off_axis(self, s: Array, zeta: Array) -> Regular:
        """Return the functions at points that are clear of the axis."""
        return Regular.of(self.prepared.metric(s, zeta), s)

    def anywhere(self, s: Array, zeta: Array) -> Regular:
        """Return them at a 1-D array of any points, for eight times the work.

        `drag` and `stretch` are 0/0 on the axis. Close to it they are interpolated in s from farther out.
        """
        span = self.span(zeta)
        nodes = NODES[:, None] * span
        g = self.prepared.metric(jnp.vstack([nodes, s]), zeta)
        # On a horizon or a strut the axis is not regular, and g_φφ/s has a pole.
        regular = jnp.abs(g.g_phiphi[0] * NODES[1] / (g.g_phiphi[1] * NODES[0]) - 1) < 0.1
        near = regular & (s < NEAR * span)
        values = Regular.of(g, jnp.vstack([nodes, jnp.where(near, span, s)]))
        basis = lagrange_basis(NODES, jnp.where(near, s / span, 0)).T
        drag, stretch = (jnp.where(near, (basis * x[:-1]).sum(0), x[-1]) for x in (values.drag, values.stretch))
        return Regular(g.g_tt[-1], g.g_rhorho[-1], drag, stretch)

    def derivatives(self, s: Array, zeta: Array, order: int) -> list[Regular]:
        """Return the functions at a 1-D array of points, and the derivatives that `jet` lists for `order`."""
        anywhere = partial(jet, self.anywhere, order=order)
        if s.size <= _FEW_POINTS:
            return anywhere(s, zeta)
        span = self.span(zeta)
        near = s < NEAR * span
        results = jet(self.off_axis, jnp.where(near, span, s), zeta, order)
        size = _NEAR_IN_LARGE_GRID if s.size >= _LARGE_GRID and order < 2 else _NEAR_AT_ONCE
        return _replaced(results, near, size, anywhere, s, zeta)


def _replaced(results: Any, chosen: Array, size: int, function: Callable[..., Any], *points: Array) -> Any:
    """Return the results with those of `function` at the chosen points, at a cost in proportion to their number."""
    place = jnp.cumsum(chosen, dtype=np.int32) - 1
    starts, count = np.arange(0, chosen.size, size), place[-1] + 1

    def next_ones(start: Array) -> Any:
        indices = jnp.searchsorted(place, jnp.minimum(start + np.arange(size), count - 1))
        return function(*(x[indices] for x in points))

    def if_needed(start: Array) -> Any:
        return lax.cond(start < count, next_ones, lambda _: jax.tree.map(lambda _: jnp.zeros(size), results), start)

    return jax.tree.map(lambda x, y: jnp.where(chosen, y.ravel()[place], x), results, lax.map(if_needed, starts))


T = TypeVar("T")


def jet(function: Callable[[Array, Array], T], s: Array, zeta: Array, order: int) -> list[T]:
    """Return [f] at order 0, [f, f_s, f_ζ] at order 1 and [f, f_s, f_ζ, f_sζ, f_ζζ] at order 2, point by point.

    In vacuum the field equations give f_ss.
    """
    one, zero = jnp.ones_like(s), jnp.zeros_like(s)
    if order == 2:
        first, second = jax.jvp(lambda zeta: jet(function, s, zeta, 1), (zeta,), (one,))
        return first + second[1:]
    if order == 1:
        value, slope = jax.linearize(function, s, zeta)
        return [value, slope(one, zero), slope(zero, one)]
    return [function(s, zeta)]


def first_derivatives(st: Prepared, s: Array, zeta: Array) -> tuple[Metric, Metric, Metric]:
    """Return the metric and its derivatives in s and in ζ."""
    g, g_s, g_zeta = jet(st.metric, s, zeta, 1)
    return g, g_s, g_zeta
