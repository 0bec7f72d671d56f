"""From the columns of a table to an equation of state.

The rows are put in order, with harmless dips mended and damage refused. Between them ln e is monotone in ln p, and is
bent to meet the enthalpy where a column gives it and agrees with the others.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from jaxbacklund.inputs import DENSITY, PRESSURE, InputError, Numbers, parameter, require_x64
from jaxbacklund.jaxtools.status import has_nan, nan_if
from jaxbacklund.jaxtools.tracing import array_module, standard_promotion
from jaxbacklund.numerics.roots import Bracket, bracketed_root
from jaxbacklund.numerics.series import gauss_legendre
from jaxbacklund.stars.eos.crust import Crust, crust_rows, wants_crust
from jaxbacklund.stars.eos.curve import (
    KNOTS,
    EquationOfState,
    Note,
    check_constants,
    from_knots,
    unit_sizes,
    with_notes,
)
from jaxbacklund.units import BARYON_DENSITY, MODERN, RNS, RNS_BARYON_DENSITY, Constants

MIN_ROWS = 4

Place = Callable[[int], str]

# A dip is judged by the log-enthalpy that it leaves in doubt. A neutron star's radius moves by about four times that.
_HARMLESS_PRESSURE_DIP = 7e-4
_HARMLESS_DENSITY_DIP = 5e-4
_FLAT = 0.02  # a pressure that falls by less is taken for a phase transition, at any density
_HUGE = 1e150
_GAP = 3.0  # in ln e
_MISPRINT = 0.5  # a column that falls by more is damaged, at any density

_JUMP_INDEX = 1e-3  # a step with d ln p/d ln e below this is a first-order phase transition
_LONG_STEP = 0.1  # in ln e
_VERY_LONG_STEP = 0.6

# The enthalpy that a baryon density implies is followed in a long step that would miss it by more than rounding does.
# Unless the step is very long, the cubic is as good as the sums that tables are made by, which err by a few per cent.
_LEAST_MISS = 2e-4
_CRUDE_SUM = 0.04
_LAWLESS = 0.2  # a table that misses by this fraction in most steps does not obey the first law
_MAX_SKEW = 3.0

_CENTRE = 1.0  # a log-enthalpy that few stars reach; the columns are compared below it
_WHOLE_CRUST = 0.03  # its log-enthalpy
_LEAST_DRIFT = 2e-5  # of the log-enthalpy, between a column and the rows
# How much closer than the curve each of `_crude_rises` must be to a column that was made by it. The trapezoidal rule in
# ln e is often nearly right, so an accurate column may come close to it by chance.
_CLOSER = np.array([5, 5, 5, 5, 5, 5, 5, 50, 5, 5, 5, 5])
_LAWLESS_BARYONS = 0.03  # the mean error of ln n, by the first law, of a column that is no baryon density

_JUMP_WIDTH = 1e-7  # the rise of ln p that a first-order phase transition is given
_NOTED_SHIFT = 5e-4  # of the log-enthalpy: 0.2% of a neutron star's radius
_PLACEHOLDER = 1e-100  # smaller numbers are written for zero
_SURFACE_PRESSURE = 1e-10  # stands for a pressure of 0, as a fraction of the next


def _fall(column: np.ndarray) -> np.ndarray:
    """Return the fraction by which each entry lies below the highest before it."""
    highest = np.maximum.accumulate(column)
    return 1 - np.divide(column, highest, out=np.ones(column.size), where=highest > 0)


def _ordered(p: np.ndarray, e: np.ndarray, place: Place) -> np.ndarray:
    """Return the indices of the rows by rising density, without repeats and without a row of zeros."""
    bad = ~((p < _HUGE) & (e < _HUGE) & (p >= 0) & ((e > 0) | ((e == 0) & (p == 0))))
    if bad.any():
        i = int(np.argmax(bad))
        raise InputError(
            f"{place(i)}: the pressure is {p[i]:g} and the energy density {e[i]:g}; both must be positive and finite."
        )
    rows = np.flatnonzero(e > 0)
    rows = rows[::-1] if np.sign(np.diff(p[rows])).sum() < 0 else rows
    return rows[np.concatenate([[True], (np.diff(p[rows]) != 0) | (np.diff(e[rows]) != 0)])[: rows.size]]


def _mended(name: str, fall: np.ndarray, rows: np.ndarray, place: Place, remedy: str) -> str:
    worst, count = int(np.argmax(fall)), int(np.sum(np.diff(np.sign(fall)) > 0))
    others = f", the deepest of {count} dips" * (count > 1)
    return f"{place(rows[worst])}: the {name} dips by {100 * fall[worst]:.2g}%{others}. {remedy}"


def _sound_rows(p: np.ndarray, e: np.ndarray, c2: float, place: Place, notes: list[Note]) -> np.ndarray:
    """Return the indices of the rows to use, and note the dips. One in the pressure is left to be flattened.

    `c2` is c² in the units of the columns.
    """
    rows = _ordered(p, e, place)
    p_fall, e_fall = _fall(p[rows]), _fall(e[rows])
    highest = np.maximum.accumulate(p[rows])
    depth = highest / (c2 * e[rows] + highest)
    # A dip in the density bears on all the layers up to the row that ends it.
    ends = np.minimum.accumulate(np.where(e_fall == 0, np.arange(rows.size), rows.size - 1)[::-1])[::-1]
    p_doubt, e_doubt = p_fall * depth, e_fall * depth[ends]
    faults = {
        "energy density": (e, (e_fall > _MISPRINT) | (e_doubt > _HARMLESS_DENSITY_DIP)),
        "pressure": (p, (p_fall > _MISPRINT) | ((p_fall > _FLAT) & (p_doubt > _HARMLESS_PRESSURE_DIP))),
    }
    found = [(int(np.argmax(falls)), name) for name, (_, falls) in faults.items() if falls.any()]
    if found:
        i, name = min(found)
        column = faults[name][0][rows[: i + 1]]
        raise InputError(
            f"{place(rows[i])}: the {name} falls from {column.max():.6g} to {column[-1]:.6g}, but pressure and energy "
            "density must rise together. The table is damaged here: correct it, or cut it off before this point."
        )
    if e_fall.any():
        remedy = "That cannot matter to a star, and the rows in the dip were left out."
        notes.append(Note(_mended("energy density", e_fall, rows, place, remedy), warns=True))
        # The row that ends a dip goes too: it may be so little denser than the last one that the step is acausal.
        kept = (e_fall == 0) & (np.append(0, e_fall[:-1]) == 0)
        rows, p_fall, p_doubt = rows[kept], p_fall[kept], p_doubt[kept]
    if p_fall.max(initial=0) > 1e-9:
        matters = bool(p_doubt.max() > _HARMLESS_PRESSURE_DIP)
        remedy = "It was flattened, as a phase transition" + ("." if matters else ", which hardly moves a star.")
        notes.append(Note(_mended("pressure", p_fall, rows, place, remedy), warns=bool(p_fall.max() > _FLAT)))
    rows = rows[max(np.count_nonzero(p[rows] == 0) - 1, 0) :]
    if np.unique(p[rows]).size < MIN_ROWS:
        raise InputError(f"A table needs {MIN_ROWS} different pressures; this one has {np.unique(p[rows]).size}.")
    return rows


def _note_gap(p: np.ndarray, e: np.ndarray, miss: np.ndarray, place: Place, notes: list[Note]) -> None:
    """Warn of a step so long that no interpolation can be trusted with the radius.

    The rows are in G = c = 1. `miss` is by how much each step misses a column's log-enthalpy, or NaN.
    """
    dy = np.diff(np.log(e))
    index = np.diff(np.log(np.maximum(p, 1e-300))) / np.maximum(dy, 1e-9)
    # Where no column tells, a power law that goes on in the next step is no guess.
    is_open = np.where(np.isnan(miss[:-1]), ~np.isclose(index[:-1], index[1:], 0.1), miss[:-1] > 2 * _NOTED_SHIFT)
    gaps = (dy[:-1] > _GAP) & (p[1:-1] > _HARMLESS_PRESSURE_DIP * e[1:-1]) & is_open
    if gaps.any():
        i = int(np.argmax(gaps))
        text = (
            f"{place(i + 1)}: the density rises by a factor of {e[i + 1] / e[i]:.2g} in one step, which may leave the "
            "radius wrong by a per cent or more. Add rows, or accurate baryon densities."
        )
        notes.append(Note(text, warns=True))


class _Interpolant(NamedTuple):
    """ln e = y against ln p = x.

    In each step y is a cubic in the fraction t, with the slopes `left` and `right`, plus `swell` t² (1 - t)². Then
    `skew` is added to the logit of the fraction of its rise. If `self_bound`, e is linear in p in the first step.
    """

    x: Any
    y: Any
    left: Any
    right: Any
    swell: Any
    skew: Any
    self_bound: Any

    def point(self, i: Any, t: Any) -> tuple[Any, Any]:
        """Return p and e at the fraction t of step i."""
        xp = array_module(self.x, self.y, self.skew)
        x, y = xp.asarray(self.x), xp.asarray(self.y)
        dx, dy, arch = x[i + 1] - x[i], y[i + 1] - y[i], t * (1 - t)
        left, right, swell, skew = (xp.asarray(each)[i] for each in (self.left, self.right, self.swell, self.skew))
        rise = t * dy + arch * ((1 - t) * (left * dx - dy) - t * (right * dx - dy) + arch * swell)
        rise = rise * xp.exp(skew) / (1 + xp.expm1(skew) * rise / xp.where(dy > 0, dy, 1.0))
        linear = xp.log1p(xp.expm1(dy) * xp.expm1(t * dx) / xp.expm1(dx))
        return xp.exp(x[i] + t * dx), xp.exp(y[i] + xp.where(self.self_bound & (i == 0), linear, rise))

    def rise(self, i: Any, start: Any, span: Any, order: int) -> Any:
        """Return ∫ dp/(e + p) over a part of step i."""
        nodes, weights = gauss_legendre(order)
        p, e = self.point(i[None], start + span * nodes[:, None])
        x = array_module(p).asarray(self.x)
        return weights @ (p / (e + p)) * span * (x[i + 1] - x[i])

    def rises(self, order: int) -> Any:
        """Return ∫ dp/(e + p) over each step."""
        return self.rise(np.arange(self.x.size - 1), 0.0, 1.0, order)

    def samples(self, count: int) -> tuple[Any, Any]:
        """Return p and e at `count` points of each step, along the first axis."""
        return self.point(np.arange(self.x.size - 1)[None], np.linspace(0, 1, count)[:, None])


def _through_rows(x: Any, y: Any, from_zero: Any) -> _Interpolant:
    """Return Steffen's monotone cubic through ln p = x and ln e = y. A jump breaks the curve.

    `from_zero` says that the first row stands for a pressure of zero.
    """
    xp = array_module(x, y)
    dx, dy = xp.diff(x), xp.diff(y)
    secant = dy / dx
    before, after = secant[:-1], secant[1:]
    parabola = (before * dx[1:] + after * dx[:-1]) / (dx[:-1] + dx[1:])
    slope = xp.minimum(parabola, 2 * xp.minimum(before, after))
    self_bound = from_zero | (dx[0] > xp.maximum(3, 10 * dy[0]))
    end_of_line = xp.minimum(xp.expm1(-dy[0]) / xp.expm1(-dx[0]), 2 * after[0])
    slope = xp.where(self_bound & (np.arange(slope.size) == 0), end_of_line, slope)
    broken = xp.maximum(before, after) > 1 / _JUMP_INDEX
    left = xp.concatenate([secant[:1], xp.where(broken, after, slope)])
    right = xp.concatenate([xp.where(broken, before, slope), secant[-1:]])
    return _Interpolant(x, y, left, right, np.zeros(dx.size), np.zeros(dx.size), self_bound)


def _bent(curve: _Interpolant, kind: str, most: Any, wanted: Any, used: Any, order: int) -> _Interpolant:
    """Return the curve with the "swell" or "skew", within ±most, that gives the used steps the wanted enthalpy."""

    def excess(given: tuple[_Interpolant, Any, Any], bend: Any) -> Any:
        (curve, wanted, used), xp = given, array_module(given, bend)
        return xp.where(used, xp.log(curve._replace(**{kind: bend}).rises(order) / xp.where(used, wanted, 1.0)), -bend)

    bracket = Bracket.around(np.zeros(wanted.size), -most, most, slope=-0.1)
    return curve._replace(**{kind: bracketed_root(excess, (curve, wanted, used), bracket, 1e-10)})


def _wanted_rises(h: Any, plain: Any) -> Any:
    """Return the rise of these log-enthalpies in each step, or the `plain` one where they are NaN."""
    xp = array_module(h, plain)
    return xp.where(xp.isnan(xp.diff(h)), plain, xp.diff(h))


def _leeway(curve: _Interpolant) -> Any:
    """Return the fraction by which the rows leave the rise of the enthalpy open in each step.

    Where d ln e/d ln p differs by Δ from a neighbouring step's, a corner in the middle of the step would move ln e by
    Δ d ln p/4 on average. Along a power law the rows leave nothing open.
    """
    xp = array_module(curve.x, curve.y)
    dx, dy = xp.diff(curve.x), xp.diff(curve.y)
    turn = xp.abs(xp.diff(dy / dx))
    return xp.minimum(xp.maximum(xp.pad(turn, (1, 0)), xp.pad(turn, (0, 1))) * dx / 4, dy)


def _crude_rises(curve: _Interpolant) -> Any:
    """Return the rises of h by Euler's rules and the trapezoidal one, along the first axis.

    They sum dh = dp/(e + p) or d ln n = de/(e + p), in the variable itself or in its logarithm.
    """
    xp = array_module(curve.x, curve.y)
    p, e = xp.exp(curve.x), xp.exp(curve.y)
    f, x = xp.stack([xp.ones_like(p), p, xp.ones_like(p), e]) / (e + p)[None], xp.stack([p, curve.x, e, curve.y])
    sums = xp.concatenate([(left * f[:, :-1] + (1 - left) * f[:, 1:]) * xp.diff(x) for left in (0, 0.5, 1)])
    is_baryons = np.tile([False, False, True, True], 3)[:, None]
    return xp.where(is_baryons, xp.diff(xp.log(e + p))[None] - sums, sums)


def _agrees(curve: _Interpolant, plain: Any, wanted: Any, rounding: Any) -> Any:
    """Tell whether a column's `wanted` rises of the enthalpy are the curve's `plain` ones, as far as the rows fix them.

    A crude sum errs to the same side in every long step, whereas rounding cancels. If all steps are so long that they
    fix little, it still shows by being far closer to one of the usual sums than to the curve.
    """
    xp = array_module(plain, wanted)
    compared = (xp.diff(curve.y) > _LONG_STEP) & (xp.cumsum(plain) - plain < _CENTRE)
    miss, leeway = xp.where(compared, wanted - plain, 0.0), _leeway(curve) * plain
    possible = xp.clip(miss, -leeway, leeway)
    # One step may hide a feature that its neighbours do not show, so the worst does not count.
    drift = xp.abs((miss - possible).sum()) - xp.abs(miss - possible).max()
    to_crude = xp.where(compared[None], xp.abs(wanted[None] - _crude_rises(curve)), 0.0).sum(axis=1)
    is_crude = (_CLOSER * to_crude < xp.abs(miss).sum()).any()
    return (drift < rounding + xp.abs(possible).sum() / 10) & ~is_crude


def _note_disagreement(column: str, plain: np.ndarray, miss: np.ndarray, notes: list[Note]) -> None:
    """Warn of a column that was not followed, if its `miss` in each step would have moved a star."""
    if (shift := abs(miss[np.cumsum(plain) - plain < _CENTRE].sum())) > _NOTED_SHIFT:
        text = (
            f"The {column} disagrees with the pressure and the energy density, by {shift:.2g} in the log-enthalpy, as "
            "a crude sum does. It was not followed, so a code that follows it finds other stars."
        )
        notes.append(Note(text, warns=True))


def _smoothly_through(curve: _Interpolant, h: np.ndarray) -> _Interpolant | None:
    """Swell the long steps so that they also meet a column of log-enthalpies, where that keeps them monotonic.

    The enthalpy is an integral over each step, so it tells how the table's maker filled the gaps. The result is None
    if the column disagrees with the rows.
    """
    plain, dy = curve.rises(24), np.diff(curve.y)
    wanted = _wanted_rises(h, plain)
    if not _agrees(curve, plain, wanted, _LEAST_DRIFT):
        return None
    usable = (dy > _LONG_STEP) & (np.diff(h) > 0)
    usable[0] &= not curve.self_bound
    bent = _bent(curve, "swell", 6 * dy, wanted, usable, 12)
    old, new = (np.diff(np.log(each.samples(33)[1]), axis=0) for each in (curve, bent))
    return bent._replace(swell=np.where(usable & (new >= old / 3).all(axis=0), bent.swell, 0.0))


def _is_causal(curve: _Interpolant) -> Any:
    p, e = curve.samples(17)
    return (p[1:] - p[:-1] <= e[1:] - e[:-1]).all(axis=0)


def _skewed_through(curve: _Interpolant, h: Any, notes: list[Note]) -> _Interpolant | None:
    """Skew the long steps that clearly miss these log-enthalpies, which may be rounded, partly NaN or plain wrong.

    If they disagree with the rows, the result is None, or for traced values the curve as it is.
    """
    xp = array_module(curve.x, curve.y, h)
    plain = curve.rises(24)
    wanted = _wanted_rises(h, plain)
    most, least = (curve._replace(skew=curve.skew + skew).rises(24) for skew in (-_MAX_SKEW, _MAX_SKEW))

    # No monotone curve explains a rise beyond those bounds, so such steps show the rounding of the columns.
    unexplained = xp.maximum(xp.maximum(least - wanted, wanted - most), 0.0)
    rounding = xp.maximum(3 * xp.quantile(unexplained, 0.9), _LEAST_MISS)
    miss, dy = xp.abs(wanted - plain), xp.diff(curve.y)
    lawful = (miss < _LAWLESS * plain + _LEAST_MISS) @ plain > plain.sum() / 2
    followed = (unexplained == 0) & (dy > _LONG_STEP) & (miss > rounding)
    followed &= (dy > _VERY_LONG_STEP) | ((miss > _CRUDE_SUM * plain) & (miss < _leeway(curve) * plain))
    agrees = lawful & _agrees(curve, plain, wanted, rounding)
    if xp is np and not agrees:
        _note_disagreement("baryon density", plain, (wanted - plain) * followed, notes)
        return None
    if xp is np and not followed.any():
        return curve
    followed &= agrees
    bent = _bent(curve, "skew", np.full(dy.size, _MAX_SKEW), wanted, followed, 24)
    bent = bent._replace(skew=xp.where(followed & (_is_causal(bent) | ~_is_causal(curve)), bent.skew, 0.0))
    if xp is np and (shift := abs(np.sum(bent.rises(24) - plain))) > _NOTED_SHIFT:
        text = f"Coarse steps were bent to meet the log-enthalpy ln((e + p)/n), missed by {shift:.2g}."
        is_large = bool(abs((bent.rises(24) - plain) @ (np.cumsum(plain) < _CENTRE)) > _WHOLE_CRUST)
        notes.append(
            Note(text + " The radius rests on that baryon density: check it, or add rows." * is_large, is_large)
        )
    return bent


def _subdivide(x: Any, y: Any) -> tuple[Any, Any]:
    """Return the step and the fraction of it for each knot. Every row is a knot, and long steps get more."""
    xp = array_module(x, y)
    knots = max(KNOTS, 1 << (2 * x.size - 1).bit_length())
    need = xp.cumsum(xp.pad(xp.diff(x) * (1 + 20 * xp.exp((x[1:] - y[1:] - x[-1] + y[-1]) / 2)), (1, 0)))
    first = xp.round(need / need[-1] * (knots - x.size)).astype(int) + np.arange(x.size)
    step = xp.minimum(xp.searchsorted(first, np.arange(knots), side="right") - 1, x.size - 2)
    return step, (np.arange(knots) - first[step]) / (first[step + 1] - first[step])


def _knots_of(curve: _Interpolant) -> tuple[Any, Any, Any]:
    """Return h, p and e at the knots of an equation of state."""
    xp = array_module(curve)
    step, t = _subdivide(curve.x, curve.y)
    rise = curve.rise(step[:-1], t[None, :-1], xp.where(step[1:] == step[:-1], t[1:], 1.0) - t[:-1], 3)
    return xp.cumsum(xp.pad(rise, (1, 0))), *curve.point(step, t)


class _Rows(NamedTuple):
    """Rising rows in G = c = 1: pressure, energy density and, if known, rest-mass density and log-enthalpy."""

    p: Any
    e: Any
    rho: Any
    h: Any


def _rest_mass(curve: _Interpolant, rows: _Rows, unit: str | None) -> tuple[Any, Any]:
    """Return ρ exp(h)/(e + p), which the first law keeps constant, and whether the rows' ρ is a rest-mass density."""
    p, e, rho, _ = rows
    xp = array_module(p, e, rho)
    rises = xp.pad(curve.rises(24), (1, 0))
    h, known = xp.cumsum(rises), rho > 0
    ratio = xp.exp(h) / ((e + p) / xp.where(known, rho, 1.0))
    # Tables obey the first law only roughly, so the rest mass is matched where the mass is: in the denser rows.
    dense = known & (e >= e[-1] / 100)
    if xp is np and not dense.any():
        return 1.0, False
    rest_mass = xp.nanmedian(xp.where(dense, ratio, np.nan))
    weights = xp.where(known & (h - rises < _CENTRE), rises, 0.0)
    lawful = xp.abs(xp.log(ratio / rest_mass)) @ weights < _LAWLESS_BARYONS * weights.sum()
    lawful &= unit is None or xp.abs(xp.log(rest_mass)) < np.log(2)
    return xp.where(lawful, rest_mass, 1.0), lawful


def _interpolated(
    rows: _Rows, unit: str | None, constants: Constants, place: Place, notes: list[Note]
) -> EquationOfState:
    """Return the curve through the rows, bent by the first of their enthalpy and their baryons that agrees with it."""
    p, e, rho, h = rows
    xp = array_module(p, e, rho)
    x = xp.log(xp.where(p == 0, _SURFACE_PRESSURE * p[1], p))
    if xp is np:
        ramp = _JUMP_WIDTH * np.arange(x.size)
        x = np.maximum.accumulate(x - ramp) + ramp
    plain = _through_rows(x, xp.log(e), p[0] == 0)
    by_column = None if h is None else _smoothly_through(plain, h)
    curve, followed = by_column, h
    if curve is None and rho is not None:
        followed = xp.where(rho > 0, xp.log((e + p) / xp.where(rho > 0, rho, 1.0)), np.nan)
        curve = _skewed_through(plain, followed, notes)
    if curve is None:
        curve, followed = plain, np.full(p.size, np.nan)
    if xp is np:
        rises = curve.rises(24)
        _note_gap(p, e, np.abs(np.diff(followed) - rises), place, notes)
        if h is not None and by_column is None:
            miss = (_wanted_rises(h, rises) - rises) * (np.diff(curve.y) > _LONG_STEP)
            _note_disagreement("enthalpy column", rises, miss, notes)
    rest_mass, lawful = (1.0, True) if rho is None else _rest_mass(curve, rows, unit)
    if xp is np and not lawful:
        text = (
            "The baryon density does not obey the first law with the pressure and the energy density, or is in other "
            "units. It was left out. Check all three, and that the energy density is more than the rest mass."
        )
        notes.append(Note(text, warns=True))
    return from_knots(*_knots_of(curve), unit, constants, rest_mass)


def _unless_placeholder(column: np.ndarray | None, name: str, notes: list[Note]) -> np.ndarray | None:
    """Return the column with NaN for what is not finite, or None if it has only one value."""
    if column is None:
        return None
    if np.unique(column[np.isfinite(column)]).size > 1:
        return np.where(np.isfinite(column), column, np.nan)
    notes.append(Note(f"The {name} is the same in every row, so it was left out as a placeholder."))
    return None


def _with_crust(rows: _Rows, bare: EquationOfState, crust: Crust, notes: list[Note]) -> EquationOfState:
    p, e, cut = crust_rows(bare, crust, notes)
    if not p.size:
        return bare
    kept, unknown = np.maximum.accumulate(rows.p) >= cut * (1 - 1e-9), np.full(p.size, np.nan)
    columns = zip((p, e, unknown, unknown), rows, strict=True)
    joined = _Rows(*(None if old is None else np.concatenate([new, old[kept]]) for new, old in columns))
    return _interpolated(joined, bare.unit, bare.constants, str, [])


def from_rows(
    columns: tuple[Any, Any, Any, Any],
    unit: str | None,
    constants: Constants,
    crust: Crust,
    place: Place,
    notes: list[Note],
) -> EquationOfState:
    """Return the equation of state of the columns p, e, n and h, of which the last two may be None.

    `place` names a row in a message, and what was mended or joined is added to `notes`.
    """
    p, e, n, h = columns
    joined = wants_crust(crust)
    density, pressure = unit_sizes(unit, constants)
    xp = array_module(p, e, n)
    if xp is np:
        p, e = (np.where(np.abs(column) < _PLACEHOLDER, 0.0, column) for column in (p, e))
        usable = _sound_rows(p, e, density / pressure, place, notes)
        p, e = p[usable], e[usable]
        n, h = (None if column is None else column[usable] for column in (n, h))
        n, h = _unless_placeholder(n, "baryon density", notes), _unless_placeholder(h, "enthalpy column", notes)
    elif joined:
        raise InputError("A crust is joined to known numbers only. Under jit or grad, put its rows in the columns.")
    else:
        rising = (xp.diff(p) > 0).all() & (xp.diff(e) >= 0).all() & (p[0] >= 0) & (e[0] > 0)
        given = [p, e] if n is None else [p, e, n]
        p, e, *rest = nan_if(has_nan(*given) | ~rising, given)
        n = rest[0] if rest else None
    baryon = (RNS_BARYON_DENSITY if constants == RNS else BARYON_DENSITY) * density if unit else 1.0
    rows = _Rows(p * pressure, e * density, None if n is None else n * baryon, h)
    bare = _interpolated(rows, unit, constants, lambda i: place(usable[i]), notes)
    return _with_crust(rows, bare, crust, notes) if joined else bare


@standard_promotion
def tabulated(
    pressure: Numbers,
    energy_density: Numbers,
    number_density: Numbers | None = None,
    *,
    unit: str | None = "km",
    constants: Constants = MODERN,
    crust: Crust = None,
) -> EquationOfState:
    """Return the matter of a table. ln e is a monotone cubic in ln p, and the lowest pressure is the star's surface.

    Rows of equal pressure are a phase transition. The result is differentiable in the columns, whose pressures must
    then rise strictly.

    Args:
        pressure: In dyn/cm², of shape (rows,).
        energy_density: Rest mass included, in g/cm³, of the same shape.
        number_density: Of baryons, in fm⁻³. It scales the baryon mass, and long steps follow the enthalpy (e + p)/n,
            as far as it agrees with the other two columns by the first law.
        unit: "km" for the units above. With None all is in G = c = 1, and the third column is the rest-mass density.
        constants: What converts cgs units, and counts a baryon's mass: `MODERN` or `RNS`. Only with `unit="km"`.
        crust: True joins the SLy crust below the first row, and an equation of state joins its own outer layers.

    Returns:
        The equation of state. Its `notes` say what was mended.

    Raises:
        InputError: With the first bad row, if the columns fall where that can matter. Under `jit` the matter is NaN.
    """
    require_x64()
    check_constants(constants)
    if unit is None and constants != MODERN:
        raise InputError('With unit=None all is in G = c = 1, and constants have nothing to convert. Give unit="km".')
    read = partial(parameter, above=-np.inf, ndim=1)
    p, e = read(pressure, "pressure", unit and PRESSURE), read(energy_density, "energy_density", unit and DENSITY)
    n = None if number_density is None else read(number_density, "number_density", unit and "fm-3")
    sizes = [column.size for column in (p, e, n) if column is not None]
    if len(set(sizes)) > 1 or p.size < MIN_ROWS:
        raise InputError(f"The columns must have one length, of at least {MIN_ROWS}, but their lengths are {sizes}.")
    if (
        unit
        and array_module(p, e) is np
        and e.max() > 0
        and not 1e-9 < (ratio := p.max() / e.max() / constants.c**2) < 10
    ):
        raise InputError(
            f"The highest pressure is {ratio:.2g} times the highest energy density. Give the pressure first, in "
            "dyn/cm^2, then the energy density in g/cm^3: 1 MeV/fm^3 is 1.602177e33 dyn/cm^2 or 1.782662e12 g/cm^3."
        )
    notes: list[Note] = []
    return with_notes(from_rows((p, e, n, None), unit, constants, crust, lambda i: f"Row {i}", notes), notes)
