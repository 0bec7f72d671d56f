"""The arguments of `fit`, checked against each other and against what the star holds."""

import dataclasses
from collections.abc import Iterable
from typing import Any

import numpy as np

from jaxbacklund.core.spacetime import MAX_ORDER
from jaxbacklund.fitting import METHODS
from jaxbacklund.inputs import (
    InputError,
    Progress,
    as_numbers,
    magnitude,
    positive_number,
    reporter,
    require_x64,
    whole_number,
)
from jaxbacklund.jaxtools.tracing import array_module, is_concrete
from jaxbacklund.stars.star import Star

_INTERPOLATIONS = ("axis", "axis-fixed", "nodes")
# With fewer exterior rows than this, the axis says more about the star.
_ENOUGH_EXTERIOR_ROWS = 24
_AXIS_ONLY = (
    "The star is known only on the axis, so the errors are those of the axis. Near the equator the metric's error can "
    "be thousands of times as large: compare two orders there."
)


@dataclasses.dataclass(frozen=True)
class FitOptions:
    """The arguments of `fit`, checked and with their defaults filled in.

    Attributes:
        method: One of METHODS.
        order: The order, or None if it is to be chosen.
        highest: The highest order that leaves rows to test it.
        tol: The tolerance that chooses the order, if any.
        free: Those of "M" and "J" that the fit varies.
        points: The interpolation points in the star's unit, if any.
        points_usable: False if traced points are out of range. Known ones are refused instead.
        weights: The weights of the axis rows, if any.
        rms: Whether "exterior" minimises the squares of the errors.
        may_switch_norm: Whether the user has left it to the fit to do so on noisy data.
        progress: The user's function, or one that does nothing.
        notes: What the user should know about these choices.
    """

    method: str
    order: int | None
    highest: int
    tol: float | None
    free: tuple[str, ...]
    points: Any
    points_usable: Any
    weights: Any
    rms: bool
    may_switch_norm: bool
    progress: Progress
    notes: tuple[str, ...]

    def point_count(self, n: int) -> int:
        """Return the number of points of an interpolation. Fixed M and J take the place of one."""
        return n if self.free else n - 1


def mass_and_spin(star: Star) -> tuple[Any, Any]:
    """Return M and J, from the moments where the star has no field for them, or None."""
    m: Any = () if star.moments is None else array_module(star.moments).asarray(star.moments)
    M = m[0].real if star.M is None and len(m) > 0 else star.M
    return M, m[1].imag if star.J is None and len(m) > 1 else star.J


def _default_method(star: Star, points: Any, weights: Any, free: tuple[str, ...]) -> str:
    if points is not None:
        return "axis" if free else "axis-fixed"
    if not star.zeta.size:
        return "moments"
    enough = star.exterior is not None and star.exterior.rho.size >= _ENOUGH_EXTERIOR_ROWS
    return "exterior" if enough and weights is None else "least-squares"


def _freed(free: bool | str | Iterable[str]) -> tuple[str, ...]:
    if isinstance(free, bool):
        return ("M", "J") if free else ()
    names = tuple(free) if isinstance(free, Iterable) and not isinstance(free, str) else (free,)
    if not all(name in ("M", "J") for name in names):
        raise InputError(f'free must be True, "M", "J" or ("M", "J"), not {free!r}.')
    return names


def _check_method(star: Star, method: str, free: tuple[str, ...], missing: tuple[str, ...]) -> None:
    if method not in METHODS:
        raise InputError(f"There is no method {method!r}. Choose one of {', '.join(METHODS)}.")
    if method != "moments" and not star.zeta.size:
        raise InputError(f"The method '{method}' needs rows on the axis, and this star has none. Use 'moments'.")
    if method == "exterior" and star.exterior is None:
        raise InputError("The method 'exterior' needs rows off the axis, and this star has none. Use 'least-squares'.")
    if method in ("moments", "axis-fixed") and (missing or free):
        cause = f"but the star does not give {' or '.join(missing)}" if missing else "so they cannot be freed"
        others = " Use 'axis' or 'least-squares'." if star.zeta.size else " Give at least m_0 = M and m_1 = i J."
        raise InputError(f"The method '{method}' holds M and J fixed, {cause}.{others}")
    if method in ("axis", "nodes") and len(set(free)) == 1 and not missing:
        raise InputError(f"The method '{method}' frees M and J together, for one more point. Free both, or neither.")


def _checked_weights(star: Star, method: str, weights: Any) -> Any:
    if method != "least-squares":
        raise InputError(f"Weights belong to the method 'least-squares', not to '{method}'.")
    weights = as_numbers(weights, "weights", ndim=1)
    if weights.size != star.zeta.size:
        raise InputError(f"Give one weight for each of the {star.zeta.size} axis rows; got {weights.size}.")
    if is_concrete(weights) and not (np.isfinite(weights).all() and weights.min() >= 0 and (weights > 0).sum() > 1):
        raise InputError("Weights must be finite and not negative, and at least two of them positive.")
    return weights


def _checked_points(star: Star, method: str, points: Any) -> tuple[Any, Any]:
    """Return the points, and whether they are distinct and within the axis rows."""
    if method not in _INTERPOLATIONS:
        raise InputError(f"Points belong to the methods {', '.join(_INTERPOLATIONS)}, not to '{method}'.")
    points = as_numbers(points, "points", star.unit, ndim=1)
    xp = array_module(points, star.zeta)
    low, high = xp.asarray(star.zeta)[0], xp.asarray(star.zeta)[-1]
    # The slack lets a pole be typed with fewer digits than the table has.
    within = ((points >= low * (1 - 1e-3)) & (points <= high * (1 + 1e-3))).all()
    distinct = (xp.diff(xp.sort(points)) > 1e-9 * low).all()
    if xp is np and not within:
        raise InputError(f"The points must lie within the axis rows, from zeta = {low:.6g} to {high:.6g}.")
    if xp is np and not distinct:
        raise InputError("Two of the points coincide. Give distinct points.")
    return points, within & distinct


def _order_limits(star: Star, method: str, held: int, weights: Any) -> tuple[int, int, str]:
    """Return the highest order that the data determine, the highest that leaves rows to test it, and their count.

    `held` is 1 if M and J are fixed, which is worth one row.
    """
    if method == "moments":
        count = 2 if star.moments is None else max(star.moments.size, 2)
        return count // 2, count // 2, f"the moments m_0 .. m_{count - 1}"
    if method == "exterior" and star.exterior is not None:
        count = star.exterior.rho.size
        return count + held, count // 2, f"{count} exterior rows"
    count = int(np.count_nonzero(weights)) if weights is not None and is_concrete(weights) else star.zeta.size
    return count + held, count // 2, f"{count} axis rows"


def _check_order(star: Star, n: Any, tol: Any) -> None:
    if n is not None and not is_concrete(n):
        raise InputError("n sets the shapes of the result, so it cannot be traced. Make it a static argument.")
    if n is not None:
        whole_number(n, "The order", 1, MAX_ORDER)
    if n is None and not is_concrete(star, tol):
        raise InputError("Under jit, vmap or grad the order cannot be chosen from the data. Give n.")
    if tol is not None and n is not None:
        raise InputError("A tolerance chooses the order, so it cannot go with a given order or given points.")
    if tol is not None:
        positive_number(tol, "The tolerance")
    if tol is not None and not star.zeta.size:
        raise InputError("A tolerance needs rows to measure the error on, and this star has only moments.")


def _check_star(star: Star) -> None:
    if not isinstance(star, Star):
        raise InputError(f"fit takes a Star, not a {type(star).__name__}. Use read_star(path) or Star(...).")
    ranks: list[tuple[Any, int]] = [(star.zeta, 1), (star.e2U, 1), (star.b, 1), (star.M, 0), (star.J, 0)]
    if any(np.ndim(x) != rank for x, rank in ranks):
        raise InputError("This is a batch of stars. Fit it with jax.vmap(lambda star: fit(star, n, method))(batch).")
    star.check()


def _notes(star: Star, missing: tuple[str, ...]) -> tuple[str, ...]:
    stands_in = (f"The star does not give {' or '.join(missing)}, so the fitted value stands in.",) if missing else ()
    return stands_in + ((_AXIS_ONLY,) if star.zeta.size and star.exterior is None else ())


def check_arguments(
    star: Star, n: Any, method: str | None, tol: Any, points: Any, weights: Any, free: Any, norm: Any, progress: Any
) -> FitOptions:
    """Return the options of a fit, or raise an InputError that says what does not go together."""
    require_x64()
    _check_star(star)
    progress, tol, free = reporter(progress), magnitude(tol, "tol"), _freed(free)
    may_switch_norm = method is None and norm is None and tol is None

    missing = tuple(name for name, value in zip("MJ", mass_and_spin(star), strict=True) if value is None)
    method = _default_method(star, points, weights, free + missing) if method is None else method
    _check_method(star, method, free, missing)
    if norm is not None and (method != "exterior" or norm not in ("max", "rms")):
        raise InputError(f"norm is 'max' or 'rms', and belongs to the method 'exterior'. Got {norm!r} with '{method}'.")
    free += missing
    if method == "axis" or (method == "nodes" and free):
        free = ("M", "J")

    held, points_usable = int(not free), np.True_
    if weights is not None:
        weights = _checked_weights(star, method, weights)
    if points is not None:
        points, points_usable = _checked_points(star, method, points)
        if n is not None and is_concrete(n) and n != points.size + held:
            count = "n - 1" if held else "n"
            raise InputError(f"The method '{method}' takes {count} points, but n = {n} comes with {points.size}.")
        n = points.size + held

    _check_order(star, n, tol)
    determined, testable, content = _order_limits(star, method, held, weights)
    if n is not None and n > determined:
        raise InputError(f"The star has {content}, enough for '{method}' up to order {determined}, not {n}.")
    return FitOptions(
        method=method,
        order=None if n is None else int(n),
        highest=min(max(testable, 1), MAX_ORDER),
        tol=tol,
        free=free,
        points=points,
        points_usable=points_usable,
        weights=weights,
        rms=norm == "rms",
        may_switch_norm=may_switch_norm,
        progress=progress,
        notes=_notes(star, missing),
    )
