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
    """The series of ln n in ln gravity, ln g and ln(μ + μ₀)."""

    coefficients: Array  # indexed by the orders in those three, and the energy
    middles: Array  # of the three ranges
    half_widths: Array
    shines: Array  # for each energy, whether it stays below the table's highest
    undefined: Array  # and whether the table lacks any value

    @classmethod
    def of(cls, table: Atmosphere, star: SeenStar, kT: Array, band: Array, energies: Array, rule: Rule) -> "Condensed":
        """Return the series for a spot between two colatitudes."""
        gravity = star.gravity_at(jnp.linspace(band[0], band[1], 9))
        ends = [jnp.stack([gravity.min(), gravity.max()]), star.redshift_range(), _LIMB + np.array([0.0, 1])]
        low, high = lax.stop_gradient(jnp.log(jnp.stack(ends, axis=1)))
        # No range may be empty, and the stagger moves the samples.
        middles, half_widths = (
            (high + low) / 2,
            ((high - low) / 2 + np.array([1e-4, 1e-4, 0])) * (1 - rule.stagger / 25),
        )
        counts = 1 + scaled(2, rule.resolution), 1 + scaled(4, rule.resolution), 2 * scaled(16, rule.resolution)
        gravity, g, mu = (
            jnp.exp(middle + half * series.chebyshev_nodes(count))
            for middle, half, count in zip(middles, half_widths, counts, strict=True)
        )
        n = table((energies / g[:, None]).ravel(), mu[:, None] - _LIMB, kT, gravity[:, None, None])
        n = n.reshape(gravity.size, mu.size, g.size, energies.size).swapaxes(1, 2)
        shines = (n > 0).all((0, 1, 2))
        # Half the terms in the angle are kept, which evens out the table's noise.
        *transforms, in_angle = map(series.chebyshev_transform, counts)
        logarithm = jnp.log(jnp.where(shines, n, 1))
        coefficients = jnp.einsum("ia,jb,kc,abce->ijke", *transforms, in_angle[: mu.size // 2], logarithm)
        return cls(coefficients, middles, half_widths, shines, jnp.isnan(n).any((0, 1, 2)))

    def intensity(self, cells: Cells, gravity: Array) -> Array:
        """Return n at all the nodes, indexed [node, energy], given the gravity on the rings."""
        gravities, shifts, angles, energies = self.coefficients.shape

        def variable(axis: int, value: Array) -> Array:
            return jnp.clip((jnp.log(value) - self.middles[axis]) / self.half_widths[axis], -1.2, 1.2)

        # Nodes beyond the limb have no weight, and their g may be anything.
        g, mu = jnp.where(cells.area != 0, cells.g, 1), jnp.clip(cells.mu, 0, 1)
        x = jnp.stack([variable(1, g), variable(2, mu + _LIMB)]).reshape(2, -1, gravity.size).mT
        by_g, by_mu = jnp.unstack(series.chebyshev_basis(angles, x), axis=1)
        products = jnp.concatenate([by_mu * each for each in jnp.unstack(by_g[:shifts])])
        on_rings = jnp.tensordot(series.chebyshev_basis(gravities, variable(0, gravity)), self.coefficients, (0, 0))
        logarithm = jnp.einsum("rje,jrn->ren", on_rings.reshape(gravity.size, -1, energies), products)
        return (jnp.exp(logarithm).transpose(2, 0, 1) * self.shines).reshape(-1, energies)
