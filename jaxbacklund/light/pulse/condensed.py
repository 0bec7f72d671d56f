"""An atmosphere table, condensed to the short series that one spot needs.

A spot has one temperature, and its light arrives within a narrow range of redshifts and gravities. At each observed
energy the logarithm of its intensity is then a Chebyshev series in those two and in the angle. Summing it is a product
of small matrices, where the table's spline would gather 64 entries for each node and energy.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbacklund.light.pulse.cells import Cells, Rule
from jaxbacklund.light.pulse.emission import Atmosphere
from jaxbacklund.light.pulse.image import SeenStar
from jaxbacklund.light.rays.shooting import scaled
from jaxbacklund.numerics import series

_LIMB = 0.02  # The series is in ln(μ + this), since the intensity changes fastest near the limb.


class Condensed(NamedTuple):
    """The series of ln n in ln gravity, ln(μ + μ₀) and ln g."""

    coefficients: Array  # indexed by the orders in those three, and the energy
    middles: Array  # of the three ranges
    half_widths: Array
    shines: Array  # for each energy, whether it stays below the table's highest
    undefined: Array  # and whether the table lacks any value

    @classmethod
    def of(cls, table: Atmosphere, star: SeenStar, kT: Array, band: Array, energies: Array, rule: Rule) -> "Condensed":
        """Return the series for a spot between two colatitudes."""
        gravity = star.gravity_at(jnp.linspace(band[0], band[1], 9))
        ends = [jnp.stack([gravity.min(), gravity.max()]), _LIMB + np.array([0.0, 1]), star.redshift_range()]
        low, high = lax.stop_gradient(jnp.log(jnp.stack(ends, axis=1)))
        # No range may be empty, and the stagger moves the samples.
        middles, half_widths = (
            (high + low) / 2,
            ((high - low) / 2 + 1e-3 * np.array([1, 0, 1])) * (1 - rule.stagger / 25),
        )
        counts = 1 + scaled(2, rule.resolution), scaled(16, rule.resolution), 1 + scaled(4, rule.resolution)
        gravity, mu, g = (
            jnp.exp(middle + half * series.chebyshev_nodes(count))
            for middle, half, count in zip(middles, half_widths, counts, strict=True)
        )
        n = table((energies / g[:, None]).ravel(), mu[:, None] - _LIMB, kT, gravity[:, None, None]).reshape(*counts, -1)
        shines = (n > 0).all((0, 1, 2))
        transforms = map(series.chebyshev_transform, counts)
        coefficients = jnp.einsum("ia,jb,kc,abce->ijke", *transforms, jnp.log(jnp.where(shines, n, 1)))
        return cls(coefficients, middles, half_widths, shines, jnp.isnan(n).any((0, 1, 2)))

    def intensity(self, cells: Cells, gravity: Array) -> Array:
        """Return n at all the nodes, indexed [node, energy], given the gravity on the rings."""
        # Nodes beyond the limb have no weight, and their g may be anything.
        mu, g = (
            x.reshape(-1, gravity.size).T for x in (jnp.clip(cells.mu, 0, 1), jnp.where(cells.area != 0, cells.g, 1))
        )

        def basis(axis: int, value: Array) -> Array:
            x = jnp.clip((jnp.log(value) - self.middles[axis]) / self.half_widths[axis], -1.2, 1.2)
            return series.chebyshev_basis(self.coefficients.shape[axis], x).swapaxes(0, 1)

        # Without the barrier XLA would take the logarithms anew for each product.
        by_mu, by_g = lax.optimization_barrier((basis(1, mu + _LIMB), basis(2, g)))
        on_rings = jnp.tensordot(basis(0, gravity), self.coefficients, 1)
        logarithm = jnp.einsum("rjkn,rjke->nre", by_mu[:, :, None] * by_g[:, None], on_rings)
        return (jnp.exp(logarithm) * self.shines).reshape(cells.mu.size, -1)
