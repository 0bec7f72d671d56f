"""The outer layers that a table lacks: how much radius they are worth, and how to join them."""

import functools
from typing import NamedTuple

import jax
import numpy as np

from jaxbacklund.inputs import InputError
from jaxbacklund.stars.eos.analytic import named, standard_name
from jaxbacklund.stars.eos.curve import Curve, EquationOfState, Note
from jaxbacklund.units import ATOMIC_MASS, IRON_ENERGY, MODERN

Crust = bool | str | EquationOfState | None

_REPORTED_SHORTFALL = 3e-3

_NEUTRON_DRIP = 4e11 * MODERN.density
_CRUST_BOTTOM = 1.5e14 * MODERN.density
_OUTER_CRUST_DEPTH = 5e-3  # in log-enthalpy; below this, conventions for the baryon's mass hide the depth
_DEPTH_TOLERANCE = 5e-4
_SELF_BOUND_INDEX = 6.0  # d ln p/d ln e of matter whose pressure is about to vanish at a finite density
_STIFFEST_BRIDGE = 3.0  # d ln p/d ln e


@functools.cache
def standard_crust() -> Curve:
    """Return SLy, as Read et al. fitted it, in NumPy arrays."""
    with jax.ensure_compile_time_eval():
        return jax.device_get(named("SLy").curve)


def _power_law(x: np.ndarray | float, xs: np.ndarray, ys: np.ndarray) -> np.ndarray:
    positive = (xs > 0) & (ys > 0)
    return np.exp(np.interp(np.log(x), np.log(xs[positive]), np.log(ys[positive]), left=-np.inf))


def _first_power(table: Curve) -> float:
    """Return d ln e/d ln p at the first row."""
    return float(np.log(table.e[1] / table.e[0]) / np.log(table.p[1] / table.p[0]))


def _is_self_bound(table: Curve) -> bool:
    return bool(table.e[0] > _CRUST_BOTTOM and _first_power(table) < 1 / _SELF_BOUND_INDEX)


class _Joint(NamedTuple):
    """A crust up to its knot `last`, then a power law to the table's knot `first`. It adds this log-enthalpy."""

    last: int
    first: int
    depth: float


def _joint(table: Curve, crust: Curve) -> _Joint | None:
    """Return where to join the crust, or None if it reaches no lower than the table."""
    p, e, h = (np.asarray(column) for column in (table.p, table.e, table.h))
    crust_p, crust_e, crust_h = (np.asarray(column) for column in (crust.p, crust.e, crust.h))
    first = 0
    if e[0] > _NEUTRON_DRIP:
        # Uniform matter loses its pressure at a finite density, where a crust has taken over.
        first = min(int(np.searchsorted(p, _power_law(e[0] / 10, crust_e, crust_p))), p.size // 2)
    below = np.flatnonzero((crust_p > 0) & (crust_p < p[first]) & (crust_e < e[first]))
    dx, dy = np.log(p[first] / crust_p[below]), np.log(e[first] / crust_e[below])
    below, dx, dy = (column[dx < _STIFFEST_BRIDGE * dy] for column in (below, dx, dy))
    if not below.size:
        return None
    growth = np.where(dx == dy, 1e-9, dx - dy)
    bridge = p[first] / (e[first] + p[first]) * dx * -np.expm1(-growth) / growth
    depths = crust_h[below] + bridge - h[first]

    # A baryon density gives the chemical potential at the first row, and with it the depth of any crust in equilibrium.
    implied = -np.log(float(table.rest_mass) * IRON_ENERGY / ATOMIC_MASS)
    credible = depths[-1] > _OUTER_CRUST_DEPTH and implied > 0.72 * depths[-1]
    miss = np.abs(depths - implied)
    best = np.flatnonzero(miss < miss.min() + _DEPTH_TOLERANCE)[-1] if credible else -1
    return _Joint(int(below[best]), first, float(depths[best]))


def wants_crust(crust: Crust) -> bool:
    """Tell whether the argument `crust` asks for one, having checked it."""
    if isinstance(crust, EquationOfState) or (isinstance(crust, str) and standard_name(crust) == "SLy"):
        return True
    if crust is None or isinstance(crust, bool | np.bool_) or (isinstance(crust, int) and crust == 0):
        return bool(crust)
    raise InputError(f'crust must be True or "SLy", for the standard one, or another table; not {crust!r}.')


def crust_rows(eos: EquationOfState, crust: Crust, notes: list[Note]) -> tuple[np.ndarray, np.ndarray, float]:
    """Return p and e of the rows to put before the table's, and the pressure from which the table's own are kept."""
    standard = not isinstance(crust, EquationOfState)
    if eos.unit != (crust.unit if isinstance(crust, EquationOfState) else "km"):
        raise InputError("The crust and the table must both have physical units, or both lack them.")
    table = jax.device_get(eos.curve)
    outer = jax.device_get(crust.curve) if isinstance(crust, EquationOfState) else standard_crust()
    self_bound = standard and _is_self_bound(table)
    joint = None if self_bound else _joint(table, outer)
    if joint is None:
        reason = "This matter is self-bound" if self_bound else "The table reaches as low as the crust"
        notes.append(Note(f"{reason}, so no crust was joined.", warns=self_bound))
        return np.zeros(0), np.zeros(0), 0.0

    lowest = int(np.argmax(outer.e > min(10 * eos.constants.density, outer.e[joint.last] / 10)))
    knots = np.unique(np.linspace(max(lowest, int(outer.p[0] == 0)), joint.last, 150).astype(int))
    ends = [(outer.p[joint.last], table.p[joint.first]), (outer.e[joint.last], table.e[joint.first])]
    bridge_p, bridge_e = (np.geomspace(*pair, 12)[1 : None if joint.first else -1] for pair in ends)
    low, high = np.array(ends[1]) / (eos.constants.density if eos.unit else 1.0)
    name = (crust.name or "given") if isinstance(crust, EquationOfState) else "SLy"
    text = f"The {name} crust was joined: it ends at e = {low:.3g}{' g/cm^3' * bool(eos.unit)}"
    deep = standard and outer.e[joint.last] > _CRUST_BOTTOM
    text += f", and the table takes over at {high:.3g}." + " That includes a part of the core of SLy." * bool(deep)
    notes.append(Note(text, warns=bool(deep)))
    cut = table.p[joint.first] * (1 + 1e-6 * bool(joint.first))
    return np.append(outer.p[knots], bridge_p), np.append(outer.e[knots], bridge_e), float(cut)


def _missing_enthalpy(eos: EquationOfState) -> tuple[float, bool]:
    """Return the log-enthalpy between zero pressure and the first row, and whether a crust would supply it."""
    table = jax.device_get(eos.curve)
    if table.p[0] == 0:
        return 0.0, False
    if eos.unit and not _is_self_bound(table) and (joint := _joint(table, standard_crust())):
        return joint.depth, True
    # The power law of the first step goes on to the surface.
    return float(table.p[0] / (table.e[0] + table.p[0])) / (1 - min(_first_power(table), 0.75)), False


def missing_radius(eos: EquationOfState, M: float, R: float, Omega: float = 0.0) -> float:
    """Return the fraction by which a star's equatorial radius R is short, or infinity if it could hold no crust.

    The outer layers weigh little, so their log-enthalpy is the rise of the potential ½ ln(1 - 2M/r - Ω²r²) through
    them. All is in G = c = 1, and known values.
    """
    depth = _missing_enthalpy(eos)[0]
    if depth == 0:
        return 0.0
    level = (1 - 2 * M / R - (Omega * R) ** 2) * np.exp(2 * depth)
    roots = np.roots([Omega**2, 0.0, level - 1, 2 * M])
    outside = roots.real[(roots.imag == 0) & (roots.real > R * (1 - 1e-9))]
    return float(1 - R / outside.min()) if outside.size else np.inf


def crust_caution(eos: EquationOfState, M: float, R: float, Omega: float = 0.0) -> str | None:
    """Return the warning for a star whose radius is 0.3% short or more, or None. The arguments are as above."""
    depth, is_crust = _missing_enthalpy(eos)
    # At the mass-shedding limit gravity at the equator vanishes, and no table is thin enough there.
    static = missing_radius(eos, float(M), float(R))
    shortfall = missing_radius(eos, float(M), float(R), float(Omega))
    if depth == 0 or shortfall < _REPORTED_SHORTFALL or static < _REPORTED_SHORTFALL / 10:
        return None
    e = float(np.asarray(eos.curve.e)[0])
    first = f"{e / eos.constants.density:.4g} g/cm^3" if eos.unit else f"{e:.4g}"
    effect = (
        f"The radius is too small by about {100 * shortfall:.2g}%."
        if np.isfinite(shortfall)
        else "With them this star would not hold together."
    )
    remedy = "Join a standard crust with crust=True or --crust." if is_crust else "Add rows down to zero pressure."
    return (
        f"The star lacks its outer layers: the table begins at an energy density of {first}, which is taken for the "
        f"surface. {effect} {remedy}"
    )
