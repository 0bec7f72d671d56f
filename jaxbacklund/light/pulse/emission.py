"""What the surface emits, and where: hot spots, Planck's law, and the spline through a tabulated atmosphere."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxbacklund.inputs import InputError, Numbers, broadcast, real_array
from jaxbacklund.jaxtools.compiling import quick_jit
from jaxbacklund.jaxtools.rules import custom_derivative
from jaxbacklund.jaxtools.tracing import is_concrete, pytree, standard_promotion, without_derivative
from jaxbacklund.numerics.spline import SplineAxis, spline_coefficients
from jaxbacklund.units import ERG_PER_KEV, KEV_PER_KELVIN, MODERN, PLANCK

Emission = Callable[[Array, Array, Array, Array], Any]
TemperatureMap = Callable[[Array, Array], Any]

_INTENSITY = 2 / (PLANCK**3 * MODERN.c**2)


# Turns E I_ν into photons/cm²/s/keV/sr, with E in keV and I_ν in erg/s/cm²/Hz/sr.
_PHOTONS = 1 / (ERG_PER_KEV * PLANCK)
# The log10(I_ν/T³) at the peak of Planck's law, and that below which a spectrum has faded.
PLANCK_PEAK = -15.722
FADED = PLANCK_PEAK - 4
_ROUNDING = 1e-6  # of an argument at the table's edge


@pytree
class Spot:
    """A circular hot spot of one temperature, which turns with the star.

    It is a circle on the unit sphere of Boyer-Lindquist θ and φ, and may cover a pole.

    Attributes:
        colatitude: θ of its centre, in radians from the north pole.
        radius: Its angular radius in radians, from 0 to π for the whole star.
        kT: Its temperature in the comoving frame, in keV. With `overlap="cover"`, 0 makes it dark.
        phase: The phase, in cycles, at which its centre faces the observer. A larger one makes the pulse later.
    """

    colatitude: ArrayLike
    radius: ArrayLike
    kT: ArrayLike
    phase: ArrayLike = 0.0


@standard_promotion
def blackbody(E: ArrayLike, mu: ArrayLike, kT: ArrayLike, gravity: ArrayLike = 0.0) -> Array:
    """Return Planck's intensity of photons, 2 E² / (h³ c² (exp(E/kT) - 1)), in photons/cm²/s/keV/sr.

    It has the arguments of any `emission` of `pulse_profile`, so that a function of your own can build on it.

    Args:
        E: The energy in the comoving frame, in keV.
        mu: The cosine of the angle to the surface's normal. It is not used.
        kT: The temperature in keV, which broadcasts against E.
        gravity: The local gravity in cm/s². It is not used.
    """
    return _planck(real_array(E, "E", "keV"), real_array(kT, "kT", "keV"))


@custom_derivative()
def _planck(E: Array, kT: Array) -> Array:
    x = E * (1 / kT)
    boltzmann = jnp.exp(-x)
    # The series keeps the digits that expm1 would keep, and is quicker.
    return _INTENSITY * E * E * boltzmann / jnp.where(jnp.abs(x) < 1e-5, x * (1 - x / 2), 1 - boltzmann)


@_planck.rule
def _planck_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    """This stores fewer large arrays for a gradient than the chain rule would."""
    (E, kT), (d_E, d_kT), n = primals, tangents, _planck(*primals)
    by_log_kT = n * (E + n / (_INTENSITY * E)) * (1 / kT)
    return n, (2 * n - by_log_kT) / E * d_E + by_log_kT * (d_kT / kT)


@pytree
class Atmosphere:
    """A table of intensities from `read_atmosphere`. Pass it to `pulse_profile` as `emission`, or call it.

    It is a cubic spline for log10(I_ν/T³), with two continuous derivatives. The table is large, so give it to a
    function under jit as an argument, rather than from an enclosing scope.

    Attributes:
        log_T: The spline's axis in log10 of the temperature in K.
        log_g: That in log10 of the gravity in cm/s².
        mu: That in the cosine of the emission angle. Its pieces are cubics in ln(μ + μ₀), with μ₀ set by the table.
        log_energy: That in log10(E/kT).
        coefficients: The spline's coefficients, with these four axes.
        usable: For each cell of the spline, whether it is clear of missing entries. None if all are.
    """

    log_T: SplineAxis
    log_g: SplineAxis
    mu: SplineAxis
    log_energy: SplineAxis
    coefficients: Array
    usable: Array | None

    @standard_promotion
    def __call__(self, E: Numbers, mu: Numbers, kT: Numbers, gravity: Numbers) -> Array:
        """Return the photon intensity in photons/cm²/s/keV/sr, in the comoving frame.

        The arguments broadcast. It is quickest with many energies along the last axis, on which the others have size 1.
        Above the table's highest energy it is 0, if the spectrum there is below 1e-4 of a blackbody's peak.

        Args:
            E: The photon's energy in keV.
            mu: The cosine of the angle to the surface's normal, from 0 to 1.
            kT: The effective temperature in keV.
            gravity: The local gravity in cm/s².

        Raises:
            InputError: Outside the table, or next to a gap in it. Under jit or vmap the value is NaN instead.
        """
        point = broadcast(
            E=real_array(E, "E", "keV"),
            mu=real_array(mu, "mu"),
            kT=real_array(kT, "kT", "keV"),
            gravity=real_array(gravity, "gravity", "cm/s2"),
        )
        intensity = _intensity(self, *point)
        table, values, point = without_derivative((self, intensity, point))
        if is_concrete(table, values, point) and np.isnan(values).any():
            first = np.argmax(np.isnan(values))
            raise InputError(table._fault(*(float(x.flat[first]) for x in np.broadcast_arrays(*point))))
        return intensity

    def __repr__(self) -> str:
        if not (is_concrete(self) and np.ndim(self.coefficients) == 4):
            return "Atmosphere(...)"
        return f"Atmosphere({', '.join(f'{name} {span}' for name, span in self._ranges().items())})"

    def _ranges(self) -> dict[str, str]:
        """Return each range in words."""
        axes = {
            "kT": (self.log_T, KEV_PER_KELVIN, " keV"),
            "gravity": (self.log_g, 1.0, " cm/s^2"),
            "E/kT": (self.log_energy, 1.0, ""),
        }
        ends = {name: size * 10 ** np.asarray(axis.knots)[[0, -1]] for name, (axis, size, _) in axes.items()}
        return {name: f"from {low:.4g} to {high:.4g}{axes[name][2]}" for name, (low, high) in ends.items()}

    def _fault(self, E: float, mu: float, kT: float, gravity: float) -> str:
        """Say why the table has no value at a point."""
        if not _is_cosine(mu):
            return f"The atmosphere's table holds mu from 0 to 1, but {mu:.7g} is needed."
        ratio, ranges = E / (kT or math.nan), self._ranges()
        for name, value, axis, coordinate, purpose in (
            ("kT", kT, self.log_T, kT / KEV_PER_KELVIN, f", which is {kT / KEV_PER_KELVIN:.4g} K"),
            ("gravity", gravity, self.log_g, gravity, ""),
            ("E/kT", ratio, self.log_energy, ratio, f", for photons that are emitted with {E:.4g} keV"),
        ):
            if not _is_on(axis, coordinate):
                return (
                    f"The atmosphere's table holds {name} {ranges[name]}, but {value:.6g} is needed{purpose}. It is "
                    "not extrapolated."
                )
        return (
            f"The atmosphere's table lacks entries near E = {E:.4g} keV, mu = {mu:.3g}, kT = {kT:.4g} keV and a "
            f"gravity of {gravity:.4g} cm/s^2, too many to be bridged."
        )


def tabulated_atmosphere(grid: list[np.ndarray], log_intensity: np.ndarray, trusted: np.ndarray) -> Atmosphere:
    """Return the spline through finite values of log10(I_ν/T³) on rising log10 T, log10 g, μ and log10(E/kT).

    Entries that are not `trusted` only keep the spline smooth, and it gives no value near them.
    """
    offsets = None, None, _limb_offset(grid[2], log_intensity, trusted), None
    axes = [SplineAxis.through(nodes, offset) for nodes, offset in zip(grid, offsets, strict=True)]
    usable: Any = None
    if not trusted.all():
        usable = trusted
        for number, axis in enumerate(axes):
            usable = np.lib.stride_tricks.sliding_window_view(usable, axis.degree + 1, axis=number).all(-1)
    return Atmosphere(*jax.device_put((*axes, spline_coefficients(log_intensity, grid, axes), usable)))


def _limb_offset(mu: np.ndarray, log_intensity: np.ndarray, trusted: np.ndarray) -> float:
    """Return the μ₀ for which a spline in ln(μ + μ₀) best predicts each direction near the limb from all the others.

    Light comes from an optical depth of about μ, and an atmosphere is smooth in the logarithm of that depth. So the
    intensity can change ever faster towards the limb, and a spline in μ itself would ring from there.
    """
    whole = np.argwhere(trusted.all(2))
    T, g, energy = whole[:: 1 + len(whole) // 2000].T
    beams = log_intensity[T, g, :, energy].T

    def error(offset: float) -> float:
        total = 0.0
        for i in range(1, min(mu.size - 1, 9)):
            others = np.delete(mu, i)
            axis = SplineAxis.through(others, offset)
            weights = np.linalg.solve(axis.matrix(others).T, axis.matrix(mu)[i])
            share_of_flux = mu[i] * (mu[i + 1] - mu[i - 1])
            total += share_of_flux * np.abs(weights @ np.delete(beams, i, 0) - beams[i]).sum()
        return total

    # The first is nearly a spline in μ. None is below the smallest μ, or the limb would lie far beyond the table.
    return float(min(np.maximum(np.logspace(1, -4, 11), mu[0]), key=error))


def _is_on(axis: SplineAxis, x: Any) -> Any:
    """Tell whether log10 x lies on an axis."""
    return (x >= 10 ** (axis.knots[0] - _ROUNDING)) & (x <= 10 ** (axis.knots[-1] + _ROUNDING))


def _is_cosine(mu: Any) -> Any:
    return (mu >= -_ROUNDING) & (mu <= 1 + _ROUNDING)


def _logarithm(axis: SplineAxis, x: Array) -> tuple[Array, Array]:
    """Return log10 x and whether it lies on the axis. Where not, the axis's end stands in, so that no NaN arises."""
    on_axis = _is_on(axis, x)
    return jnp.log10(jnp.where(on_axis, x, 10 ** axis.knots[-1])), on_axis


def _direction(axis: SplineAxis, mu: Array) -> tuple[Array, Array]:
    """Return μ and whether it is a cosine. A table may stop a little short of 0 and 1, so its end pieces go on."""
    knots, is_cosine = axis.knots, _is_cosine(mu)
    low, high = 2 * knots[0] - knots[axis.degree + 1], 2 * knots[-1] - knots[-axis.degree - 2]
    return jnp.clip(jnp.where(is_cosine, mu, 0.5), low, high), is_cosine


@quick_jit
def _intensity(table: Atmosphere, E: Array, mu: Array, kT: Array, gravity: Array) -> Array:
    shape = np.broadcast_shapes(E.shape, mu.shape, kT.shape, gravity.shape)
    E, mu, kT, gravity = (jnp.array(x, ndmin=max(len(shape), 1)) for x in (E, mu, kT, gravity))
    log_T, has_T = _logarithm(table.log_T, kT / KEV_PER_KELVIN)
    log_g, has_g = _logarithm(table.log_g, gravity)
    mu, has_mu = _direction(table.mu, mu)
    kT, E = jnp.where(has_T, kT, 1.0), jnp.where(E > 0, E, 0.0)
    log_energy, has_energy = _logarithm(table.log_energy, E / kT)

    stencils = table.log_T.stencil(log_T), table.log_g.stencil(log_g), table.mu.stencil(mu)
    first, weights = table.log_energy.basis(log_energy)
    value = _spline(table.coefficients, stencils, first, weights)
    known = has_T & has_g & has_mu & (has_energy | ((kT * 10 ** table.log_energy.knots[-1] < E) & (value < FADED)))
    if table.usable is not None:
        known &= table.usable[*(indices[..., 0] for indices, _ in stencils), first]
    photons = _PHOTONS * jnp.exp(np.log(10) * (value + 3 * log_T - log_energy)) / kT
    return jnp.where(known, jnp.where(has_energy, photons, 0.0), jnp.nan).reshape(shape)


def _spline(coefficients: Array, stencils: tuple[tuple[Array, Array], ...], first: Array, weights: list[Any]) -> Array:
    """Sum the spline, given the stencils in T, g and μ, and the B-splines in energy."""
    (T_indices, T_weights), *others = stencils
    if T_indices.size == T_indices.shape[-1]:
        # One temperature serves all points, so its sum is taken once.
        slabs = zip(T_weights.ravel(), T_indices.ravel(), strict=True)
        coefficients = jnp.asarray(sum(weight * coefficients[index] for weight, index in slabs))[None]
        T_indices, T_weights = jnp.zeros_like(T_indices[..., :1]), jnp.ones_like(T_weights[..., :1])

    # Each point's spectrum is a sum of rows of the table.
    rows, shares = T_indices, T_weights
    for (indices, values), size in zip(others, coefficients.shape[1:3], strict=True):
        rows, shares = size * rows[..., None] + indices[..., None, :], shares[..., None] * values[..., None, :]
        rows, shares = (x.reshape(*x.shape[:-2], -1) for x in (rows, shares))
    spectra = coefficients.reshape(-1, coefficients.shape[-1])

    if rows.shape[-2] == 1 and len(weights) * first.shape[-1] >= spectra.shape[-1] // 2:
        # Many energies share each spectrum, so it is summed whole.
        spectrum = jnp.einsum("...r,...re->...e", shares[..., 0, :], spectra[rows[..., 0, :]])
        columns = [jnp.take_along_axis(spectrum, first + i, axis=-1) for i in range(len(weights))]
    else:
        columns = [(shares * spectra[rows, first[..., None] + i]).sum(-1) for i in range(len(weights))]
    return jnp.asarray(sum(weight * column for weight, column in zip(weights, columns, strict=True)))
