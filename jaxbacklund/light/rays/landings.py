"""The rays that land on a star, out to a little beyond its limb.

A ray is labelled by its position angle χ on the screen and by the angle ψ = b λ through which it has turned when it
lands. In Schwarzschild's metric ψ is the angle between the observer and the point of emission, so ψ > π is the second
image. Unlike the impact parameter b, which has a maximum there, ψ runs smoothly through the limb. The labels
ψ (cos χ, sin χ) fill a disc, and up to two annuli around it if the star is compact.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbacklund.jaxtools.sums import map_where
from jaxbacklund.light.rays.equations import Ray, launch, observer_frame
from jaxbacklund.light.rays.shooting import Steps, aim, fly, scaled
from jaxbacklund.light.rays.table import MetricTable
from jaxbacklund.numerics import series
from jaxbacklund.numerics.roots import implicit_results

T = TypeVar("T")
ANNULI = np.array([0, 2.6, 4.8, 8.6])  # Their edges in ψ. The last takes in most of the third image.


def bending(label: Array) -> Array:
    """Return ψ, with a finite derivative at 0."""
    return jnp.sqrt(label[0] ** 2 + label[1] ** 2 + 1e-24)


def annulus_series(values: Array) -> Array:
    """Return the series of functions that are known at the nodes."""
    radial, around = values.shape[-2:]
    return series.chebyshev_transform(radial) @ values @ series.fourier_transform(around).T


class Annulus(NamedTuple):
    """The labels with ψ between two values. A label is ψ (cos χ, sin χ), on the first axis of an array.

    Series on it are Chebyshev's in ψ and Fourier's in χ, indexed [..., order in ψ, order in χ].
    """

    inner: Array
    outer: Array

    def psi(self, x: np.ndarray) -> Array:
        """Return a column of ψ for Chebyshev's variable x."""
        return self.inner + (self.outer - self.inner) * (x[:, None] + 1) / 2

    def nodes(self, radial: int, around: int) -> Array:
        """Return the nodes' labels, indexed [2, ψ, χ]."""
        chi = series.even_angles(around)
        return self.psi(series.chebyshev_nodes(radial)) * np.stack([np.cos(chi), np.sin(chi)])[:, None]

    def evaluate(self, coefficients: Array, label: Array) -> Array:
        """Return the sums of series [function, ...] at these labels. They level off just outside the annulus."""
        psi = bending(label)
        x = jnp.clip(2 * (psi - self.inner) / (self.outer - self.inner) - 1, -1.05, 1.05)
        around = series.fourier_basis(coefficients.shape[2], label / psi)
        return series.contract(jnp.tensordot(coefficients, around, 1), series.chebyshev_basis(coefficients.shape[1], x))

    def along_fans(self, coefficients: Array, direction: Array, samples: int) -> tuple[Array, Array]:
        """Return evenly spaced ψ, and one function there in the directions [2, fan], indexed [ψ, fan]."""
        x = np.linspace(-1, 1, samples)
        radial = jnp.asarray(series.chebyshev_matrix(len(coefficients), x))
        return self.psi(x), radial @ coefficients @ series.fourier_basis(coefficients.shape[1], direction)

    def jacobian(self, values: Array) -> Array:
        """Return the determinant of the derivative of a map, which is given and returned at the nodes."""
        x = series.chebyshev_nodes(values.shape[-2])
        by_psi = series.chebyshev_resampling(x.size, x, derivative=1) @ values * (2 / (self.outer - self.inner))
        by_chi = values @ series.fourier_slope(values.shape[-1]).T
        return (by_psi[0] * by_chi[1] - by_psi[1] * by_chi[0]) / self.psi(x)


class Landings(NamedTuple):
    """The rays whose labels are the nodes [ψ, χ] of an annulus."""

    annulus: Annulus
    label: Array
    b: Array
    ray: Ray
    missed: Array  # whether any of them failed to land


def great_circle(inclination: Array, label: Array) -> tuple[Array, Array]:
    """Return the direction at which Schwarzschild's ray with this label lands, and its derivative in ψ."""
    psi, frame = bending(label), observer_frame(inclination)
    towards, outwards = frame[0].reshape(3, *(1,) * psi.ndim), jnp.tensordot(frame[1:], label / psi, (0, 0))
    cosine, sine = jnp.cos(psi), jnp.sin(psi)
    return cosine * towards + sine * outwards, cosine * outwards - sine * towards


def reach_of(table: MetricTable) -> Array:
    """Return a ψ a little beyond the limb in every direction."""
    M, shape = table.chart.M, table.surface
    # The limb of a static sphere is near π/2 - ln(1 - 3 M u) - 1.2 M u. Spin moves out the retrograde photon orbit,
    # and a surface that is not a sphere tilts.
    compactness = M * (shape[0] + 0.5 * jnp.hypot(shape[2], 1e-3 * shape[0]))
    spin = jnp.sqrt((M * M - table.chart.kappa2) * shape[0] ** 2 + 1e-5)
    gap = 1 - compactness * (3 + 3.6 * spin)
    tilt = jnp.hypot(shape[1:5] * np.arange(1, 5) / shape[0], 1e-3).sum()
    psi = np.pi / 2 + 0.05 - jnp.log(jnp.maximum(gap, 1e-4)) - 1.1 * compactness + 1.3 * tilt
    return jnp.minimum(psi, ANNULI[-1])


def annulus_of(reach: Array, index: Array) -> Annulus:
    """Return one of the annuli, without the part that lies beyond the reach."""
    inner, outer = jnp.asarray(ANNULI)[index], jnp.asarray(ANNULI)[index + 1]
    return Annulus(inner, jnp.clip(reach, inner + 0.5, outer))


def for_each_annulus(use: Callable[[Landings], T], table: MetricTable, inclination: Array, resolution: float) -> T:
    """Return use(rays), stacked over the annuli. For one that the star does not need it is 0, and costs nothing."""
    reach, flight = reach_of(table), partial(_flight, resolution)
    shape, fixed = (scaled(14, resolution), scaled(24, resolution)), lax.stop_gradient((table, inclination, reach))

    def target(index: Array, table: MetricTable, inclination: Array, reach: Array) -> tuple[Annulus, Array, Any]:
        annulus = annulus_of(reach, index)
        label = annulus.nodes(*shape)
        return annulus, label, (table, inclination, annulus.outer, label.reshape(2, -1))

    def search(index: Array) -> tuple[Array, Array]:
        _, label, parameters = target(index, *fixed)
        return aim(flight, parameters, _first_guess(*fixed[:2], label).ravel(), jnp.array(1.2))

    def result(index: Array) -> T:
        annulus, label, parameters = target(index, table, inclination, reach)
        log_b, rows = implicit_results(flight, parameters, *(x[index] for x in found))
        missed = ~(jnp.abs(rows[-1]).max() < 1e-6)
        return use(Landings(annulus, label, jnp.exp(log_b).reshape(shape), Ray.of(rows.reshape(-1, *shape)), missed))

    found = map_where(reach > ANNULI[:-1], search)
    return map_where(reach > ANNULI[:-1], result)


def _first_guess(table: MetricTable, inclination: Array, label: Array) -> Array:
    """Return ln b from the angle of emission in Beloborodov's approximation."""
    u = table.surface_u(great_circle(inclination, label)[0][2])
    redshift2 = 1 - 2 * table.chart.M * u
    mu = jnp.maximum(1 - redshift2 * (1 - jnp.cos(jnp.minimum(bending(label), np.pi))), -0.9)
    return jnp.log((1 - mu * mu) / (redshift2 * u * u)) / 2


def _flight(resolution: float, parameters: Any, log_b: Array) -> Array:
    table, inclination, farthest, label = parameters
    span = bending(label) * jnp.exp(-log_b)
    ray = fly(table, *launch(label / span, inclination), span, Steps.for_angle(farthest, ANNULI[-1], resolution))
    return jnp.vstack([ray.state(), ray.u / table.surface_u(ray.direction[2]) - 1])
