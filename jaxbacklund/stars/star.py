"""A numerical star, as samples of its vacuum field in Weyl coordinates: its units, and what its values must satisfy."""

import math
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxbacklund.inputs import (
    DENSITY,
    PRESSURE,
    InputError,
    Numbers,
    as_numbers,
    magnitude_among,
    matter_units,
    require_x64,
)
from jaxbacklund.jaxtools.tracing import converting_pytree, is_concrete, standard_promotion, static
from jaxbacklund.units import MODERN, Constants

SCALARS = ("M", "J", "rho_e", "zeta_p", "Omega", "R_circ", "Z_p", "Z_f", "Z_b")
MIN_AXIS_ROWS = 4

# The quantities that the fields stand for, where they have a physical unit.
_QUANTITIES = {"M": "mass", "J": "angular_momentum", "Omega": "Omega"}
_QUANTITIES |= dict.fromkeys(("zeta", "rho_e", "zeta_p", "R_circ"), "radius")


class QuantityUnit(NamedTuple):
    """The unit in which a quantity is given and shown."""

    label: str
    size: float  # in G = c = 1
    accepted: dict[str, float]  # the sizes of astropy's units that can stand for the quantity; the usual one first

    def show(self, value: Any, digits: int = 4) -> str:
        """Write a value, given in G = c = 1, in this unit."""
        return f"{float(value) / self.size:.{digits}g} {self.label}".rstrip()

    def plain(self, value: Any, name: str) -> Any:
        """Return a user's value as plain numbers in this unit. A quantity of another kind raises an InputError."""
        return magnitude_among(value, name, self.accepted, self.size)

    def geometric(self) -> "QuantityUnit":
        """Return the unit of the same quantity in G = c = 1."""
        return self._replace(label="", size=1.0)


NUMBER = QuantityUnit("", 1.0, {})


def units_of(unit: str | None, constants: Constants) -> dict[str, QuantityUnit]:
    """Return the unit of each quantity, by the name of its argument. Without `unit` all are in G = c = 1."""
    sun, hertz = constants.solar_mass, constants.hertz
    mass = QuantityUnit("M_sun", sun, {"M_sun": sun, "km": 1.0})
    physical = {
        "central_pressure": QuantityUnit("dyn/cm^2", constants.pressure, matter_units(PRESSURE, constants)),
        "central_energy_density": QuantityUnit("g/cm^3", constants.density, matter_units(DENSITY, constants)),
        "mass": mass,
        "baryon_mass": mass,
        "radius": QuantityUnit("km", 1.0, {"km": 1.0}),
        "axis_ratio": NUMBER,
        "frequency": QuantityUnit("Hz", hertz, {"Hz": hertz, "cycle/s": hertz}),
        "Omega": QuantityUnit("/km", 1.0, {"rad/s": constants.per_second, "1/km": 1.0}),
        "angular_momentum": QuantityUnit("G M_sun^2/c", sun**2, {"g cm2/s": constants.angular_momentum, "km2": 1.0}),
        "moment_of_inertia": QuantityUnit("g cm^2", constants.moment_of_inertia, {}),
        "gravity": QuantityUnit("cm/s^2", constants.acceleration, {}),
    }
    return physical if unit else dict.fromkeys(physical, NUMBER) | {"frequency": QuantityUnit("", 2 * math.pi, {})}


def _without_units(tree: Any, name: str, value: Any) -> Any:
    """Return a field's value in G = c = 1. Astropy's quantities are converted for a star in km, and else refused."""
    if getattr(tree, "unit", None) is None:
        return NUMBER.plain(value, name)
    units = units_of(tree.unit, MODERN)
    if name == "moments" and isinstance(value, list | tuple):
        first = [units["mass"], units["angular_momentum"]]
        kinds = first + [QuantityUnit("", 1.0, {f"km{j + 1}": 1.0}) for j in range(2, len(value))]
        return [kind.geometric().plain(m, f"m_{j}") for j, (kind, m) in enumerate(zip(kinds, value, strict=False))]
    return units.get(_QUANTITIES.get(name, ""), NUMBER).geometric().plain(value, name)


def _convert(tree: Any, name: str, dtype: type = float) -> None:
    """Turn a field into an array of float64 or complex128."""
    if (value := getattr(tree, name)) is None:
        return
    value = _without_units(tree, name, value)
    if name in ("e2U", "b") and any(map(np.iscomplexobj, jax.tree.leaves(value))):
        raise InputError(f"{name} must be real. The Ernst potential is given as e2U and b, its two parts.")
    vars(tree)[name] = jnp.asarray(as_numbers(value, name, dtype=dtype))


def _convert_columns(tree: Any, names: tuple[str, ...]) -> None:
    """Turn the fields into arrays, and require that they have one length."""
    require_x64()
    for name in names:
        _convert(tree, name)
    shapes: dict[str, Any] = {name: getattr(getattr(tree, name), "shape", ()) for name in names}
    if () in shapes.values() or len({shape[-1] for shape in shapes.values()}) > 1:
        found = ", ".join(f"{name} has shape {shape}" for name, shape in shapes.items())
        raise InputError(f"The samples must be arrays of one length, but {found}.")


def _is_axes(tree: Any, first: Any) -> bool:
    """Tell whether the object is an `in_axes` of `vmap`, which holds only integers and None."""
    return isinstance(first, int | None) and all(isinstance(leaf, int) for leaf in jax.tree.leaves(tree))


def is_known(value: Any) -> bool:
    """Tell whether a leaf holds numbers now. Under JAX's transformations it may be a tracer, or any placeholder."""
    return isinstance(value, Array | np.ndarray | np.number | float) and is_concrete(value) and np.size(value) > 0


def shown(value: Any, unit: QuantityUnit = NUMBER, digits: int = 5) -> str:
    """Write a leaf for a repr: its value, the range of a batch, or "?" if it is not known."""
    if not is_known(value):
        return "?"
    finite = np.asarray(value, float)[np.isfinite(value)]
    if not finite.size:
        return str(np.ravel(value)[0])
    low, high = (unit.show(end, digits) for end in (finite.min(), finite.max()))
    return high if low == high else f"{low.split()[0]} to {high}"


def _length(column: Any) -> int | str:
    return column.shape[-1] if getattr(column, "shape", ()) else "?"


@converting_pytree
class Exterior:
    """Samples of the field off the axis, on or outside the surface: 1-D arrays of one length, in plain numbers.

    The metric is ds² = e^{-2U} (e^{2k} (dρ² + dζ²) + ρ² dφ²) - e^{2U} (dt + a dφ)².

    Attributes:
        rho: The Weyl coordinate ρ, in the star's unit of length.
        zeta: The Weyl coordinate ζ, in the same unit.
        e2U: e^{2U} = -g_tt.
        a: The potential a = -g_tφ/e^{2U}, a length.
        e2k: e^{2k}.
    """

    rho: Array
    zeta: Array
    e2U: Array
    a: Array
    e2k: Array

    if TYPE_CHECKING:

        def __init__(self, rho: Numbers, zeta: Numbers, e2U: Numbers, a: Numbers, e2k: Numbers) -> None: ...

    def __post_init__(self) -> None:
        if not _is_axes(self, self.rho):
            _convert_columns(self, ("rho", "zeta", "e2U", "a", "e2k"))

    def __repr__(self) -> str:
        return f"Exterior({_length(self.rho)} rows of rho, zeta, e2U, a, e2k)"


@converting_pytree
class Star:
    """A rotating star in G = c = 1, from arrays, lists or numbers. What is not known is None.

    The constructor checks types and shapes. `check` examines the values, as `read_star` and `fit` do. With
    `unit="km"` astropy's quantities are converted: lengths, a mass, an angular momentum and rad/s.

    Attributes:
        zeta: The heights ζ of the samples on the upper axis, from the pole outwards; shape (rows,). It is empty for a
            star known only by its moments.
        e2U: The real part of the Ernst potential there, -g_tt.
        b: Its imaginary part, the twist potential, which tends to -2J/ζ².
        M: The gravitational mass, as a length.
        J: The angular momentum, as an area.
        rho_e: The Weyl radius of the equator.
        zeta_p: The Weyl height of the pole.
        exterior: Samples off the axis.
        moments: m_0 = M, m_1 = iJ, m_2, ... of (1 - f)/(1 + f) = Σ m_j/ζ^(j+1), as far as they are known.
        Omega: The angular velocity. Like the next four, it is only compared with a fit, which never uses it.
        R_circ: The circumferential radius of the equator.
        Z_p: The redshift of light from the pole.
        Z_f: The redshift of light that leaves the equator in the direction of the rotation.
        Z_b: The same against the rotation.
        unit: "km" where lengths are physical, else None.
    """

    zeta: Array = ()  # type: ignore[assignment]
    e2U: Array = ()  # type: ignore[assignment]
    b: Array = ()  # type: ignore[assignment]
    # These may be None. `Any` in its place spares users who know their star a check before each use.
    M: Array | Any = None
    J: Array | Any = None
    rho_e: Array | Any = None
    zeta_p: Array | Any = None
    exterior: Exterior | Any = None
    moments: Array | Any = None
    Omega: Array | Any = None
    R_circ: Array | Any = None
    Z_p: Array | Any = None
    Z_f: Array | Any = None
    Z_b: Array | Any = None
    unit: str | None = static(default=None)

    if TYPE_CHECKING:

        def __init__(
            self,
            zeta: Numbers | None = (),
            e2U: Numbers | None = (),
            b: Numbers | None = (),
            M: ArrayLike | None = None,
            J: ArrayLike | None = None,
            rho_e: ArrayLike | None = None,
            zeta_p: ArrayLike | None = None,
            exterior: Exterior | None = None,
            moments: Numbers | None = None,
            Omega: ArrayLike | None = None,
            R_circ: ArrayLike | None = None,
            Z_p: ArrayLike | None = None,
            Z_f: ArrayLike | None = None,
            Z_b: ArrayLike | None = None,
            unit: str | None = None,
        ) -> None: ...

    @standard_promotion
    def __post_init__(self) -> None:
        if self.unit not in (None, "km"):
            raise InputError(f'unit must be "km" or None, not {self.unit!r}. Any other unit of length counts as None.')
        if _is_axes(self, self.zeta):
            return
        if not isinstance(self.exterior, Exterior | None):
            raise InputError("exterior must be an Exterior(rho, zeta, e2U, a, e2k) or None.")
        _convert_columns(self, ("zeta", "e2U", "b"))
        _convert(self, "moments", complex)
        for name in SCALARS:
            _convert(self, name)

    def check(self) -> "Star":
        """Examine the values. Under jit this does nothing.

        Returns:
            The star itself.

        Raises:
            InputError: Naming the first value that cannot belong to the exterior of one star.
        """
        if is_concrete(self):
            _check_values(jax.tree.map(np.asarray, self))
        return self

    @property
    def mass(self) -> Array:
        """The gravitational mass in solar masses. It needs `unit` to be "km"."""
        return self._physical("mass", "M")

    @property
    def radius(self) -> Array:
        """The circumferential radius of the equator in km. It needs `unit` to be "km"."""
        return self._physical("radius", "R_circ")

    @property
    def frequency(self) -> Array:
        """The spin frequency Ω/2π in Hz, with the sign of J. It needs `unit` to be "km"."""
        return self._physical("frequency", "Omega")

    def _units(self) -> dict[str, QuantityUnit]:
        return units_of(self.unit, MODERN)

    def _physical(self, quantity: str, field: str) -> Array:
        """Return a field in the physical unit of a quantity."""
        if self.unit is None:
            raise InputError(f"This star has no physical unit, so nothing in solar masses, km or Hz. Use .{field}.")
        if (value := getattr(self, field)) is None:
            raise InputError(f"This star does not give its {quantity}: {field} is None.")
        return value / self._units()[quantity].size

    def _listed(self, **fields: str) -> str:
        """Write those of the fields that are given, each in the unit of its quantity and, with units, by that name."""
        units, values = self._units(), {name: getattr(self, name) for name in fields}
        if self.unit is None:
            return ", ".join(f"{name} = {shown(value)}" for name, value in values.items() if value is not None)
        words = {name: fields[name] or name for name, value in values.items() if value is not None}
        return ", ".join(f"{word} = {shown(values[name], units.get(word, NUMBER))}" for name, word in words.items())

    def _heading(self) -> list[str]:
        batch = getattr(self.zeta, "shape", ())[:-1]
        rows = f"{_length(self.zeta)} rows on the axis"
        rows += f" and {_length(self.exterior.rho)} off it" if isinstance(self.exterior, Exterior) else ""
        moments = [] if self.moments is None else [f"{_length(self.moments)} moments"]
        return [*([f"batch {batch}"] if batch else []), rows, *moments, *([] if self.unit else ["G = c = 1"])]

    def _lines(self) -> list[str]:
        return [self._listed(M="mass", R_circ="radius", Omega="frequency", J="angular_momentum")]

    def __repr__(self) -> str:
        return "\n  ".join([f"{type(self).__name__}({', '.join(self._heading())})", *filter(None, self._lines())])


def _check_values(star: Any) -> None:
    """Raise an InputError unless `star`, a Star of NumPy arrays, can be the exterior of one star, noise allowed."""
    for name in SCALARS:
        _check_array(name, getattr(star, name), 0)
    for name in ("zeta", "e2U", "b", "moments"):
        _check_array(name, getattr(star, name), 1)
    for name in ("M", "rho_e", "zeta_p", "R_circ"):
        if getattr(star, name) is not None and getattr(star, name) <= 0:
            raise InputError(f"{name} = {getattr(star, name):g}, but it must be positive.")
    if star.zeta.size or star.moments is None:
        _check_axis(star)
        _check_mass(star)
    if star.exterior is not None:
        _check_exterior(star.exterior)
    _check_spin(star)


def _check_array(name: str, value: np.ndarray | None, ndim: int) -> None:
    if value is None:
        return
    if value.ndim != ndim:
        kind = "a 1-D array" if ndim else "one number"
        raise InputError(f"{name} has shape {value.shape}, but must be {kind}. Use jax.vmap for a batch of stars.")
    bad = np.flatnonzero(~np.isfinite(value))
    if bad.size:
        place = f"{name}[{bad[0]}]" if ndim else name
        raise InputError(f"{place} is {value.flat[bad[0]]}. Every value must be finite: correct or remove it.")


def _check_axis(star: Any) -> None:
    zeta, e2U = star.zeta, star.e2U
    if zeta.size < MIN_AXIS_ROWS:
        raise InputError(f"Too few rows on the axis (rho = 0): found {zeta.size}, and a fit needs {MIN_AXIS_ROWS}.")
    if zeta.min() <= 0:
        raise InputError(f"An axis row has zeta = {zeta.min():g}. Give the upper axis only, from the pole outwards.")
    if np.any(np.diff(zeta) <= 0):
        i = np.argmax(np.diff(zeta) <= 0)
        raise InputError(f"zeta must increase along the axis, but {zeta[i + 1]:g} follows {zeta[i]:g}. Sort the rows.")
    if star.zeta_p is not None and zeta[0] < 0.99 * star.zeta_p:
        raise InputError(
            f"The axis rows start at zeta = {zeta[0]:g}, below the pole at zeta_p = {star.zeta_p:g}. "
            "Remove the rows inside the star, or correct zeta_p."
        )
    outside = (e2U <= 0) | (e2U > 1.02)
    if outside.any():
        i = np.argmax(outside)
        raise InputError(
            f"e2U = {e2U[i]:g} on the axis at zeta = {zeta[i]:g}. It is -g_tt, and must lie between 0 and 1 there."
        )


def _check_mass(star: Any) -> None:
    """Compare M with the field, where Re (1 + f)/(1 - f) tends to zeta/M. This catches M in another unit."""
    f = star.e2U + 1j * star.b
    far = (star.zeta > 3 * star.zeta[0]) & (star.e2U < 0.99)
    if star.M is None or not far.any():
        return
    implied = np.median(star.zeta[far] / ((1 + f[far]) / (1 - f[far])).real)
    if abs(implied / star.M - 1) > 0.25:
        raise InputError(
            f"M = {star.M:g}, but e2U on the axis implies about {implied:.3g}. "
            "Give M as a length (G = c = 1), in the unit of zeta; one solar mass is 1.4766 km."
        )


def _check_exterior(exterior: Any) -> None:
    for name, column in vars(exterior).items():
        _check_array(f"exterior.{name}", column, 1)
    if not exterior.rho.size:
        raise InputError("exterior has no rows. Leave it out (None) for a star known only on the axis.")
    if exterior.rho.min() < 0:
        raise InputError(f"A row has rho = {exterior.rho.min():g}, but rho is a radius and cannot be negative.")


def _mostly_negative(values: np.ndarray) -> bool:
    return int(np.count_nonzero(values < 0)) > 0.9 * values.size


def _check_spin(star: Any) -> None:
    """Require the signs of b -> -2J/zeta² on the axis and of a e2U -> 2J rho²/r³ off it."""
    if star.J is not None and _mostly_negative(-star.b * star.J):
        raise InputError(
            f"The sign of b contradicts J = {star.J:g}: on the axis b tends to -2J/zeta^2. "
            "If your code has the other convention for the twist potential, change the sign of b."
        )
    spin = -np.sum(star.b) if star.J is None else star.J
    if star.exterior is not None and _mostly_negative(star.exterior.a * star.exterior.e2U * spin):
        raise InputError(
            f"The sign of a contradicts {'b' if star.J is None else 'J'}: with g_tphi = -a e2U, a has the sign of J, "
            "and b the opposite one. If your code has another convention, change the sign of that column."
        )


def own_values(star: Star) -> dict[str, float | None]:
    """Return M, J, Omega, R_circ and the redshifts as the star gives them, or else as its rows imply, or None."""
    names = ("M", "J", "Omega", "R_circ", "Z_p", "Z_f", "Z_b")
    given = {name: float(getattr(star, name)) for name in names if getattr(star, name) is not None}
    return dict.fromkeys(names) | _implied(star) | given


def _implied(star: Star) -> dict[str, float]:
    values = {}
    if star.zeta.size and star.zeta_p is not None and math.isclose(np.asarray(star.zeta)[0], star.zeta_p):
        values["Z_p"] = float(np.asarray(star.e2U)[0]) ** -0.5 - 1
    if star.exterior is None or star.rho_e is None:
        return values
    rho, zeta, e2U, a = np.array([star.exterior.rho, star.exterior.zeta, star.exterior.e2U, star.exterior.a])
    rho_e = float(star.rho_e)
    for i in np.flatnonzero((np.hypot(rho - rho_e, zeta) < 1e-9 * rho_e) & (e2U * (rho**2 - (a * e2U) ** 2) > 0))[:1]:
        g_phiphi = rho_e**2 / e2U[i] - a[i] ** 2 * e2U[i]
        values["R_circ"] = math.sqrt(g_phiphi)
        if "Z_p" in values and star.Omega is not None:
            # 1 + Z = u^t (1 - Ω L/E) for a photon sent along the equator, and u^t is the pole's.
            for name, sense in (("Z_f", 1), ("Z_b", -1)):
                impact = g_phiphi / (sense * rho_e + math.copysign(1, star.Omega) * a[i] * e2U[i])
                values[name] = (1 + values["Z_p"]) * (1 - abs(float(star.Omega)) * impact) - 1
    return values
