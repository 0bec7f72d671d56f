"""A star from the solver, with what is known of its interior, its surface and the orbits around it.

The symbols are those of `solver.equations`.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbacklund.jaxtools.compiling import quick_jit
from jaxbacklund.jaxtools.tracing import converting_pytree, standard_promotion, static
from jaxbacklund.numerics.roots import implicit_root, newton, outermost_zero
from jaxbacklund.numerics.series import (
    barycentric_basis,
    chebyshev_basis,
    chebyshev_fit,
    contract,
    lagrange_basis,
)
from jaxbacklund.stars.solver.continuation import StarStatus
from jaxbacklund.stars.solver.equations import along_y, log_enthalpy, metric_fields
from jaxbacklund.stars.solver.grid import FALL_OFF, Shape, angle_variable, make_grid, unpack
from jaxbacklund.stars.star import QuantityUnit, Star, is_known, shown, units_of
from jaxbacklund.units import MODERN, Constants

T = TypeVar("T")

_ANGLES = np.linspace(0, np.pi / 2, 49)
_NEWTON_STEPS = 8
_FARTHEST_ORBIT = 33.0  # in the star's coordinate radius


class StarSurface(NamedTuple):
    """The surface of a solved star at 49 evenly spaced angles, from the pole to the equator, in G = c = 1.

    Attributes:
        colatitude: The quasi-isotropic θ, in radians.
        radius: R(θ), such that the circle of that colatitude has the circumference 2π R sinθ. At the equator it is
            `R_circ`.
        gravity: The acceleration that an observer at rest on the surface feels, rotation included. One in 1/km is
            8.988e15 cm/s².
    """

    colatitude: Array
    radius: Array
    gravity: Array


def _surface_of_one(shape: Shape, x: Array) -> StarSurface:
    """Return the surface of the star with these unknowns."""
    grid, inner = make_grid(shape), shape.inner
    unknowns = unpack(grid, x)
    fields = metric_fields(grid, unknowns)
    h, radial = log_enthalpy(grid, unknowns, fields)[0], grid.radial[0, :inner, :inner]
    log_G_over_lapse, h_T = (fields.gamma.f - fields.nu.f)[:inner], radial @ h
    h_P = along_y(grid, h) - fields.slope[:inner] * h_T
    quantities = jnp.stack([h, log_G_over_lapse, fields.kappa[:inner], h_T, h_P])

    y, off_equator = np.cos(_ANGLES) ** 2, np.pi / 2 > _ANGLES
    to_angles = lagrange_basis(angle_variable(grid.y), angle_variable(y)).T
    series = chebyshev_fit(2 * grid.s**2 - 1) @ quantities @ to_angles

    def at(series: Array, log_s: Array) -> Array:
        """Return the quantities at r = s R on each ray."""
        return contract(series, chebyshev_basis(inner, 2 * jnp.exp(2 * log_s) - 1))

    def enthalpy(series: Array, log_s: Array) -> Array:
        return jnp.where(off_equator, at(series[:1], log_s)[0], log_s)

    # Near mass shedding the surface lies a little below the grid's boundary, which it touches at the equator.
    found = newton(partial(enthalpy, lax.stop_gradient(series)), jnp.where(off_equator, -0.03, 0.0), _NEWTON_STEPS)
    log_s = implicit_root(enthalpy, series, found.x)
    _, log_G_over_lapse, kappa, h_T, h_P = at(series, log_s)
    radius = jnp.exp(unknowns.log_R @ to_angles + log_s + log_G_over_lapse)
    # The acceleration is |∇h|. At the equator it is radial and may vanish, where a root would have no derivative.
    slope = jnp.sqrt(jnp.where(off_equator, h_T**2 + 4 * y * (1 - y) * h_P**2, 1.0))
    gravity = jnp.where(off_equator, slope, -h_T) / (radius * jnp.exp(kappa))
    return StarSurface(jnp.asarray(_ANGLES), radius, gravity)


class _Orbits(NamedTuple):
    """The orbit that grazes the equator, and the innermost stable one, which is NaN if all orbits are stable."""

    Omega_K: Array
    R_isco: Array
    Omega_isco: Array


def _circular_orbit(f: Array, T: Array, r: Array, rate: Array) -> tuple[Array, Array, Array]:
    """Return an orbit's R_circ, angular velocity and L/E from ν, γ and ω/Ω, their r ∂/∂r, and the star's |Ω|."""
    (nu, gamma, drag), (nu_T, gamma_T, drag_T) = f, T
    R, lapse, growth = r * jnp.exp(gamma - nu), jnp.exp(nu), 1 + gamma_T - nu_T
    # v is the speed past an observer of zero angular momentum.
    shear = R * rate * drag_T / (2 * lapse * growth)
    v, omega = shear + jnp.sqrt(shear**2 + nu_T / growth), rate * drag
    return R, omega + lapse * v / R, v * R / (lapse + omega * R * v)


def _orbits_of_one(shape: Shape, x: Array, Omega: Array) -> _Orbits:
    """Return the orbits around the star with these unknowns. Their angular velocities have the sign of Omega."""
    grid = make_grid(shape)
    fields, sense = metric_fields(grid, unpack(grid, x)), jnp.where(Omega < 0, -1.0, 1.0)
    outside = jnp.array([[one.f, one.T, one.TT] for one in fields[:3]])[..., shape.inner :, 0].swapaxes(0, 1)
    r_e, rate = fields.r[shape.inner, 0], sense * Omega
    field = outside / grid.decay[:, shape.inner :, 0], r_e, rate

    def orbit(field: tuple[Array, ...], radius: Array) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
        """Return the orbit at r = radius r_e, and its r d/dr."""
        scaled, r_e, rate = field
        f, T, TT = scaled @ barycentric_basis(grid.u, 1 / radius) / radius**FALL_OFF
        return jax.jvp(partial(_circular_orbit, rate=rate), (f, T, radius * r_e), (T, TT, radius * r_e))

    def stability(field: tuple[Array, ...], radius: Array) -> Array:
        """Return d ln(L/E)/d ln r, which is positive where orbits are stable."""
        values, slopes = orbit(field, radius)
        return slopes[2] / values[2]

    def margin(radii: Array) -> Array:
        return jnp.where(radii > 1, jax.vmap(partial(stability, lax.stop_gradient(field)))(radii), jnp.nan)[None]

    isco = outermost_zero(margin, jnp.asarray(_FARTHEST_ORBIT), jnp.ones(()))
    radius = implicit_root(stability, field, jnp.where(isco.found, isco.radius, _FARTHEST_ORBIT), isco.found)
    R_isco, Omega_isco, _ = jnp.where(isco.found, jnp.stack(orbit(field, radius)[0]), jnp.nan)
    Omega_K = _circular_orbit(outside[0, :, 0], outside[1, :, 0], r_e, rate)[1]
    return _Orbits(sense * Omega_K, R_isco, sense * Omega_isco)


def _for_each_star(function: Callable[..., T], shape: tuple[int, ...], state: Array, *others: Array) -> T:
    one_star: Callable[..., T] = partial(function, Shape(*shape))
    for _ in state.shape[:-1]:
        one_star = jax.vmap(one_star)
    return one_star(state, *others)


@partial(quick_jit, level=0, static_argnums=0)
def _orbits(shape: tuple[int, ...], state: Array, Omega: Array) -> _Orbits:
    return _for_each_star(_orbits_of_one, shape, state, Omega)


@partial(quick_jit, level=0, static_argnums=0)
def _surface(shape: tuple[int, ...], state: Array) -> StarSurface:
    return _for_each_star(_surface_of_one, shape, state)


def _required() -> Any:
    return None


@converting_pytree
class SolvedStar(Star):
    """A `Star` from the solver. Its fields are in G = c = 1, with lengths in km if the matter has physical units.

    The properties whose names are words, such as `mass` and `orbital_frequency`, are in physical units.

    Attributes:
        moments: m_0 .. m_7, each less accurate than the one before.
        M_0: The baryon mass.
        central_pressure: The pressure at the centre.
        central_energy_density: The energy density at the centre.
        axis_ratio: The polar over the equatorial quasi-isotropic radius.
        sound_speed: The highest speed of sound in the star.
        error: The estimated relative error of the star's values.
        virial: The violation of the virial identity GRV2.
        tail: The size of the last spectral coefficients.
        acausal: Whether the speed of sound exceeds c somewhere.
        unstable: Whether the star is past the turning point: at fixed J its mass falls as the central density rises.
        status: A `StarStatus`. Unless it is OK, all values are NaN.
        state: The solver's unknowns, from which the next star can start.
        grid: The numbers of the solver's nodes.
        I: The moment of inertia J/Ω. A static star has its limit for slow rotation.
        T_over_W: The kinetic energy T = ΩJ/2 over the binding energy W = M_proper + T - M.
        Q_bar: The dimensionless quadrupole -m_2 M/J², which is 1 for Kerr. A static star has its limit.
        S3_bar: The dimensionless spin octupole -Im(m_3) M²/J³, which is 1 for Kerr. A static star has its limit.
        M4_bar: Geroch and Hansen's dimensionless hexadecapole M_4 M³/J⁴, likewise.
        constants: The constants of nature with which the matter's physical units were converted.
    """

    M_0: Array = _required()
    central_pressure: Array = _required()
    central_energy_density: Array = _required()
    axis_ratio: Array = _required()
    sound_speed: Array = _required()
    error: Array = _required()
    virial: Array = _required()
    tail: Array = _required()
    acausal: Array = _required()
    unstable: Array = _required()
    status: Array = _required()
    state: Array = _required()
    grid: Shape = static(default=None)
    I: Array = _required()
    T_over_W: Array = _required()
    Q_bar: Array = _required()
    S3_bar: Array = _required()
    M4_bar: Array = _required()
    constants: Constants = static(default=MODERN)

    @property
    def chi(self) -> Array:
        """The dimensionless spin J/M²."""
        return self.J / self.M**2

    @property
    def I_bar(self) -> Array:
        """The dimensionless moment of inertia I/M³."""
        return self.I / self.M**3

    @property
    @standard_promotion
    def surface(self) -> StarSurface:
        """The radius and the gravity of the surface, from the pole to the equator."""
        return _surface(tuple(self.grid), jnp.asarray(self.state))

    @standard_promotion
    def _orbits(self) -> _Orbits:
        return _orbits(tuple(self.grid), jnp.asarray(self.state), jnp.asarray(self.Omega))

    @property
    def Omega_K(self) -> Array:
        """The angular velocity of the orbit that grazes the equator, with the sign of Ω. It is Ω where mass is shed."""
        return self._orbits().Omega_K

    @property
    def R_isco(self) -> Array:
        """The circumferential radius of the prograde ISCO, or NaN if orbits are stable down to the surface."""
        return self._orbits().R_isco

    @property
    def Omega_isco(self) -> Array:
        """The angular velocity of the prograde ISCO, or NaN."""
        return self._orbits().Omega_isco

    @property
    def baryon_mass(self) -> Array:
        """`M_0` in solar masses."""
        return self._physical("baryon_mass", "M_0")

    @property
    def angular_momentum(self) -> Array:
        """`J` in G M_sun²/c."""
        return self._physical("angular_momentum", "J")

    @property
    def moment_of_inertia(self) -> Array:
        """`I` in g cm²."""
        return self._physical("moment_of_inertia", "I")

    @property
    def orbital_frequency(self) -> Array:
        """`Omega_K`/2π in Hz."""
        return self._physical("frequency", "Omega_K")

    @property
    def isco_frequency(self) -> Array:
        """`Omega_isco`/2π in Hz."""
        return self._physical("frequency", "Omega_isco")

    def _units(self) -> dict[str, QuantityUnit]:
        return units_of(self.unit, self.constants)

    def _heading(self) -> list[str]:
        words = [word for word in super()._heading() if word.startswith(("batch", "G = "))]
        if not all(is_known(leaf) for leaf in (self.status, self.unstable, self.acausal)):
            return [*words, "values not known here"]
        flags = {status.name: np.asarray(self.status) == status for status in StarStatus}
        flags |= {"unstable": np.asarray(self.unstable), "acausal": np.asarray(self.acausal)}
        words += [f"{flag.sum()} {name}" if flag.ndim else name for name, flag in flags.items() if flag.any()]
        return [*words, f"error {shown(self.error, digits=1)}"]

    def _lines(self) -> list[str]:
        return [
            self._listed(M="mass", R_circ="radius", Omega="frequency", axis_ratio=""),
            self._listed(M_0="baryon_mass", J="angular_momentum", I="moment_of_inertia"),
            self._listed(central_energy_density="", T_over_W="", Q_bar=""),
        ]
