"""From a star to the exact vacuum spacetime that best stands for its exterior: check, prepare, search, judge."""

import dataclasses
from collections.abc import Iterable
from functools import partial

from jaxbacklund.fitting import methods, padding
from jaxbacklund.fitting.options import FitOptions, check_arguments
from jaxbacklund.fitting.order import Candidate, choose_order, is_noisy, steadier
from jaxbacklund.fitting.result import FitResult
from jaxbacklund.fitting.samples import StarData, prepare
from jaxbacklund.fitting.verdict import judge, mark_missing_derivatives
from jaxbacklund.inputs import Numbers, Progress
from jaxbacklund.jaxtools.tracing import standard_promotion
from jaxbacklund.stars.star import Star
from jaxbacklund.units import MODERN


@standard_promotion
def fit(
    star: Star,
    n: int | None = None,
    method: str | None = None,
    *,
    tol: float | None = None,
    points: Numbers | None = None,
    weights: Numbers | None = None,
    free: bool | str | Iterable[str] = (),
    norm: str | None = None,
    progress: Progress | None = None,
) -> FitResult:
    """Fit a spacetime of order n, with 2n real parameters, to the exterior of a star.

    Below, f is the fitted Ernst potential on the axis and g the star's.

    Args:
        star: The star, in any unit of length.
        n: The order, from 1 (Kerr) to 10. By default the valid order up to 6 with the least error on rows that the fit
            did not use. With n given, `fit` works under jit, vmap and grad.
        method: By default "exterior" if the star has rows off the axis, else "least-squares", else "moments".

            - "moments": the potential that has the star's m_0 .. m_{2n-1}.
            - "axis": through n points of the axis. M and J come out of the fit.
            - "axis-fixed": through n - 1 points of the axis, at the star's M and J.
            - "nodes": the same, with the points moved to where they give the least error.
            - "least-squares": the least `Σ |weight (f - g)|²` over the axis rows.
            - "exterior": the least `E = max(|Δg_tt|, |Δg_tφ|/M, |Δe^{2k}|)` over the exterior rows.
        tol: Asks for the smallest valid order whose errors, on rows used and unused, are at most this.
        points: The ζ to interpolate at, or for "nodes" to start from, in place of the paper's greedy rule. Shape (n,)
            or (n - 1,), in the star's unit of length.
        weights: One plain number for each axis row, such as 1/σ, for "least-squares".
        free: "M", "J", both or True, to let the last three methods vary them. What the star lacks is always free.
        norm: "rms" makes "exterior" minimise the squares of the errors, which averages noise out, and "max" E itself.
            In the squares, Δg_tφ/M is divided by sqrt(1 + a²/M²), as its noise grows.
            It is "max" unless n, method and tol are all left open and noise limits the fit.
        progress: Called as progress(done, total, label) before each order is fitted, and at the end.

    Returns:
        The fit. Check its `valid`: a fit with a singularity outside the star is returned, not raised.

    Raises:
        InputError: If the star's values cannot be those of a star, or the arguments do not go together or ask for more
            than the star holds. Under jit and vmap, bad values give the status BAD_DATA instead.
    """
    options = check_arguments(star, n, method, tol, points, weights, free, norm, progress)
    data = prepare(star, options)
    if options.order is not None:
        options.progress(0, 1, f"order {options.order}")
        best = _fit_order(data, options, options.order)
        options.progress(1, 1, f"order {options.order}")
    else:
        best = _fit_best_order(data, options)
    result = padding.trimmed(best.result, best.order, options.point_count(best.order))
    result, constants = mark_missing_derivatives(result, data), getattr(star, "constants", MODERN)
    return dataclasses.replace(result, unit=star.unit, constants=constants, notes=options.notes + data.notes)


def _fit_best_order(data: StarData, options: FitOptions) -> Candidate:
    """Fit the orders in turn and, if noise limits the best one, once more by least squares."""
    best = choose_order(partial(_fit_order, data, options), options.highest, options.tol, options.progress)
    if options.may_switch_norm and is_noisy(best.result):
        by_squares = partial(_fit_order, data, dataclasses.replace(options, rms=True))
        best = steadier(best, choose_order(by_squares, options.highest, None, options.progress))
    return best


def _fit_order(data: StarData, options: FitOptions, n: int, rough: bool = False) -> Candidate:
    """Search for the spacetime of order n, and judge it. A `rough` search may stop early."""
    attempt = methods.attempt_with(options.method, data, padding.order_for(n, data), rms=options.rms, rough=rough)
    by_squares = options.rms or options.method == "least-squares"
    held_out_rms = attempt.held_out.rms if by_squares and attempt.held_out else None
    return Candidate(n, judge(attempt, data, options.method), held_out_rms)
