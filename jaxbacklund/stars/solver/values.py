"""The fields of a `SolvedStar`, from the solution on the grid: its rows in Weyl coordinates, moments and error.

Outside the star ρ = G r sinθ, and ζ and the twist potential b follow by integrating inwards along the rays:
r ∂ζ/∂r = ∂ρ/∂θ, and on the axis ∂b/∂ζ = 2ω.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbacklund.jaxtools.compiling import quick_jit
from jaxbacklund.jaxtools.undefined import undefined_if
from jaxbacklund.numerics.series import barycentric_basis, chebyshev_nodes, lagrange_basis
from jaxbacklund.stars.eos.curve import Curve
from jaxbacklund.stars.solver.equations import (
    Control,
    Fields,
    baryon_mass,
    binding_energy,
    cusp_weight,
    fluid,
    mass_and_inertia,
    metric_fields,
    virial_violation,
)
from jaxbacklund.stars.solver.grid import SpectralGrid, Unknowns, angle_variable, make_grid, unpack
from jaxbacklund.stars.star import Exterior

_MOMENTS = 8

# In u, the surface's radius over r.
_AXIS = np.linspace(1, 0.005, 200)
_SHELLS = np.array([1, 0.98, 0.95, 0.9, 0.8, 0.7, 0.6, 0.5, 0.4, 0.3, 0.2, 0.1])
_COSINES = np.sin(np.arange(24) * np.pi / 48)
_MOMENT_NODES = chebyshev_nodes(2 * _MOMENTS)[::-1][:_MOMENTS]

# How ν, γ, ω/Ω, κ, the stretch, ζ/(r cosθ) - 1 and b/Ω fall off. Divided by these powers of u they interpolate well.
_POWERS = np.array([1, 2, 3, 0, 0, 2, 2])[:, None, None]

# Against finer grids, the true errors reach this multiple of the virial violation or the spectral tail.
_SAFETY = 10
# Neither shows the error near mass shedding, where the surface has a cusp. It is this, over the rays squared, times the
# surface's share of the central energy density.
_DENSE_CUSP = 1.1

# The speed of light, with room for a table whose units were converted with constants of four digits.
_LIGHT = 1 + 2e-4
# By these fractions of e, p - e is moved between a table's rows by interpolation, and at them by rounding.
_WAVER = 0.1
_ROUNDED = 1.5e-3

_WITH_OMEGA = ("Omega", "J", "T_over_W", "moments", "b", "exterior", "Z_f", "Z_b")


def _scaled_fields(nodes: SpectralGrid, metric: Fields, log_R: Array) -> Array:
    """Return the fields of `_POWERS` at the outer nodes."""
    inner, u = nodes.s.size, nodes.u[:, None]
    nu, gamma, drag = (field.f[inner:] for field in metric[:3])
    radial = nodes.radial[1, inner:, inner:]
    zeta_slope = jnp.exp(gamma) * metric.tilt[inner:]
    excess = np.linalg.inv(radial + np.eye(u.size)) @ ((zeta_slope - 1) / u**2)
    twist = np.linalg.inv(radial) @ (2 * drag * zeta_slope * jnp.exp(log_R)[None, :] / u**3)
    return jnp.stack([nu / u, gamma / u**2, drag / u**3, metric.kappa[inner:], metric.stretch[inner:], excess, twist])


def _on_axis(fields: Array, u: Any, r_pole: Array, Omega: Array) -> tuple[Array, Array, Array]:
    """Return ζ, ν and b from the scaled fields at these u."""
    return r_pole / u * (1 + u**2 * fields[5]), u * fields[0], Omega * u**2 * fields[6]


def _axis_moments(grid: SpectralGrid, metric: Fields, log_R: Array, Omega: Array) -> Array:
    """Return the real parts of the even m_j of (1 - f)/(1 + f) = Σ m_j/ζ^(j+1), and the imaginary parts of the odd.

    The series' real part is odd in 1/ζ and its imaginary part even. Infinity thus lies in the middle of the data, where
    derivatives are well conditioned.
    """
    nodes = make_grid(grid.shape)
    axis = _scaled_fields(nodes, metric, log_R)[..., -1]
    u = 0.75 * jnp.exp(log_R[-1] - log_R[0]) * _MOMENT_NODES
    zeta, nu, b = _on_axis(axis @ barycentric_basis(nodes.u, u).T, u, jnp.exp(log_R[-1]), Omega)
    real = jnp.expm1(2 * nu)
    t, modulus = zeta[0] / zeta, (2 + real) ** 2 + b**2
    parts = jnp.stack([-(real * (2 + real) + b**2) / t, -2 * b / t**2], axis=1) / modulus[:, None]
    series = jnp.linalg.solve(jnp.vander(t**2, increasing=True), parts).ravel()[:_MOMENTS]
    return series * zeta[0] ** np.arange(1.0, _MOMENTS + 1)


def _exterior_values(grid: SpectralGrid, metric: Fields, log_R: Array, Omega: Array) -> dict[str, Any]:
    """Return the rows, the radii and the redshifts, under their names in a `Star`."""
    nodes = make_grid(grid.shape)
    fields = _scaled_fields(nodes, metric, log_R)
    zeta_axis, nu_axis, b = _on_axis(
        fields[..., -1] @ lagrange_basis(nodes.u, _AXIS).T, _AXIS, jnp.exp(log_R[-1]), Omega
    )

    to_rays = lagrange_basis(angle_variable(nodes.y), angle_variable(_COSINES**2)).T
    u = _SHELLS[:, None]
    nu, gamma, drag, kappa, stretch, excess, _ = lagrange_basis(nodes.u, _SHELLS) @ fields @ to_rays * u**_POWERS
    r = jnp.exp(log_R @ to_rays)[None, :] / u
    rho, zeta = jnp.exp(gamma) * r * np.sqrt(1 - _COSINES[None, :] ** 2), r * _COSINES[None, :] * (1 + excess)
    lapse, omega = jnp.exp(nu), Omega * drag
    e2U = lapse**2 - (omega * rho / lapse) ** 2
    columns = (rho, zeta, e2U, omega * (rho / lapse) ** 2 / e2U, e2U * jnp.exp(2 * kappa) / (lapse**2 * stretch))

    # Light leaves the equator with the rotation and against it.
    R_circ = rho[0, 0] / lapse[0, 0]
    frame = jnp.abs(Omega) * R_circ * np.array([1.0, -1.0])
    v = frame * (1 - drag[0, 0]) / lapse[0, 0]
    Z_f, Z_b = jnp.sqrt((1 - v) / (1 + v)) / (lapse[0, 0] + frame * drag[0, 0]) - 1
    return {
        "zeta": zeta_axis,
        "e2U": jnp.exp(2 * nu_axis),
        "b": b,
        "rho_e": rho[0, 0],
        "zeta_p": zeta_axis[0],
        "exterior": Exterior(*(column.T.ravel() for column in columns)),
        "R_circ": R_circ,
        "Z_p": jnp.expm1(-nu_axis[0]),
        "Z_f": Z_f,
        "Z_b": Z_b,
    }


def _spectral_tail(grid: SpectralGrid, unknowns: Unknowns) -> Array:
    """Return the relative size of the highest Chebyshev coefficients of ν, ω and the boundary."""
    inner = grid.s.size
    fields = unknowns.fields[::2] / jnp.abs(unknowns.fields[::2]).max(axis=(1, 2), keepdims=True)
    inside, outside, angle = grid.tails
    tails = (inside @ fields[:, :inner], outside @ fields[:, inner:], fields @ angle.T, angle @ unknowns.log_R)
    return jnp.abs(jnp.concatenate([tail.ravel() for tail in tails])).max()


class Spin(NamedTuple):
    """The spin as it was asked for. The equations know only its square."""

    control: Any
    value: Any  # Ω, J, the axis ratio or the equatorial gravity
    sense: Any  # the sign of Ω, for the last two


def _angular_velocity(spin: Spin, unknowns: Unknowns, inertia: Array) -> Array:
    """Return Ω. Taken from a given Ω or J, it stays exact and smooth down to rest."""
    by_Omega, by_J = spin.control == Control.OMEGA_SQUARED, spin.control == Control.J_SQUARED
    squared = unknowns.spin * unknowns.spin_unit
    turning = ~by_Omega & ~by_J & (spin.value != 1) & (squared > 0)
    from_shape = jnp.where(turning, spin.sense * jnp.sqrt(jnp.where(turning, squared, 1.0)), 0.0)
    return jnp.where(by_Omega, spin.value, jnp.where(by_J, spin.value / inertia, from_shape))


def _moments(grid: SpectralGrid, x_spinning: Array, M: Array, inertia: Array, Omega: Array) -> dict[str, Array]:
    """Return the moments of a star, from its own unknowns or those of its faster neighbour.

    In a slow star Geroch and Hansen's moment of order j grows like Ω^j. The m_j from m_4 on hold lower moments too, and
    grow like Ω² or Ω³.
    """
    unknowns = unpack(grid, x_spinning)
    fields, rate = metric_fields(grid, unknowns), jnp.sqrt(unknowns.spin * unknowns.spin_unit)
    M_fast, inertia_fast = mass_and_inertia(grid, fields)
    m = _axis_moments(grid, fields, unknowns.log_R, rate)
    M_4 = m[4] - M_fast * (M_fast * m[2] + (rate * inertia_fast) ** 2) / 7
    J, t, J_unit = Omega * inertia, Omega / rate, rate * inertia
    Q_bar, S3_bar, M4_bar = -m[2] * M / J_unit**2, -m[3] * M**2 / J_unit**3, M_4 * M**3 / J_unit**4
    m_4 = M_4 * t**4 + M * (M * m[2] * t**2 + J**2) / 7
    sizes = [M, J, m[2] * t**2, m[3] * t**3, m_4, m[5] * t**3, m[6] * t**2, m[7] * t**3]
    moments = jnp.stack(sizes) * np.resize([1, 1j], _MOMENTS)
    return {"moments": moments, "Q_bar": Q_bar, "S3_bar": S3_bar, "M4_bar": M4_bar}


def _wavers_around_c(curve: Curve) -> Array:
    """Tell in which steps between knots dp/de only wavers around 1, as rounding and interpolation make it in a table.

    There p - e rises and falls by turns, each time by little, and is no higher where the matter ends.
    """
    excess = curve.p - curve.e
    changes = jnp.diff(excess) / curve.e[1:]
    stretch = jnp.cumsum(jnp.diff(changes > 0, prepend=False), dtype=int) + 1
    sizes = jnp.abs(jnp.zeros(excess.size + 2).at[stretch].add(changes))
    small = (sizes < _WAVER) & (sizes > 0)
    tops = jnp.full(sizes.size, -np.inf).at[stretch].max(jnp.maximum(excess[:-1], excess[1:]))
    gained = (sizes > 0) & (excess[-1] - tops > _ROUNDED * curve.e[-1])
    return (small & (jnp.roll(small, 1) | jnp.roll(small, -1)) & ~gained & ~jnp.roll(gained, 1))[stretch]


def _sound_speed(curve: Curve, h_c: Array) -> Array:
    """Return the largest sqrt(dp/de) from the surface to the centre."""
    dp, de, middles = jnp.diff(curve.p), jnp.diff(curve.e), (curve.h[1:] + curve.h[:-1]) / 2
    # The rounding of e must not pass for a rise, nor hide one.
    rounding = 1e-14 * curve.e[1:]
    squared = jnp.where(dp > 0, dp / jnp.where(dp > 0, jnp.maximum(de + rounding, rounding / 100), 1.0), 0.0)
    squared = jnp.where((squared > 1) & _wavers_around_c(lax.stop_gradient(curve)), 1.0, squared)
    largest = jnp.maximum(jnp.where(middles < h_c, squared, 0.0).max(), jnp.interp(h_c, middles, squared))
    return jnp.where(largest > 1e6, jnp.inf, jnp.sqrt(largest))


@functools.partial(quick_jit, level=0)
def star_values(
    curve: Curve, grid: SpectralGrid, x: Array, x_spinning: Array, spin: Spin, solved: Array
) -> dict[str, Any]:
    """Return the fields of the star, or NaN unless it was `solved`. `x_spinning` is x, or a slow star's neighbour."""
    unknowns = unpack(grid, x)
    fields = metric_fields(grid, unknowns)
    matter = fluid(curve, grid, unknowns, fields)
    M, inertia = mass_and_inertia(grid, fields)
    Omega, h_c = _angular_velocity(spin, unknowns, inertia), jnp.exp(unknowns.log_h)
    p_c, e_c = curve.at(h_c)
    virial, tail = virial_violation(grid, fields, matter), _spectral_tail(grid, unknowns)
    cusp = _DENSE_CUSP / grid.y.size**2 * cusp_weight(matter.equatorial_gravity) ** 2 * curve.e[0] / e_c
    values = {
        **_exterior_values(grid, fields, unknowns.log_R, Omega),
        **_moments(grid, x_spinning, M, inertia, Omega),
        "M": M,
        "J": Omega * inertia,
        "Omega": Omega,
        "I": inertia,
        "M_0": baryon_mass(curve, grid, fields, matter),
        "T_over_W": inertia * Omega**2 / 2 / binding_energy(grid, fields, matter),
        "central_pressure": p_c,
        "central_energy_density": e_c,
        "axis_ratio": unknowns.axis_ratio,
        "sound_speed": _sound_speed(curve, h_c),
        "error": jnp.maximum(_SAFETY * jnp.maximum(virial, tail), cusp),
        "virial": virial,
        "tail": tail,
        "state": x,
    }
    # The spin grows like the root of 1 - axis_ratio, so at rest whatever holds Ω has no derivative in the axis ratio.
    sphere = (spin.control == Control.AXIS_RATIO) & (spin.value == 1)
    zero = jnp.where(sphere, undefined_if(sphere, spin.value) - 1, 0.0)
    values |= jax.tree.map(lambda leaf: leaf + zero, {name: values[name] for name in _WITH_OMEGA})
    # Selected, not multiplied, so that a NaN that comes back from a masked star stops here.
    values = jax.tree.map(lambda leaf: jnp.where(solved, leaf, np.nan * np.ones((), leaf.dtype)), values)
    return values | {"acausal": values["sound_speed"] > _LIGHT}
