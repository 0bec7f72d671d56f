"""The Poisson likelihood of counts in channels and phase bins, with each channel's background integrated out.

With b counts of background in each of n bins, a channel's integrand is exp f(b), where f = Σ d ln(s + b) - n b up to a
constant. This is a polynomial times an exponential, and f is concave. So one Gaussian quadrature serves, over the
interval in which the integrand is not negligible.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxbacklund.inputs import InputError, Numbers, as_numbers, positive_number, require
from jaxbacklund.jaxtools.rules import custom_derivative
from jaxbacklund.jaxtools.status import nan_if
from jaxbacklund.jaxtools.tracing import is_concrete, standard_promotion, without_derivative
from jaxbacklund.numerics.roots import iterate, newton
from jaxbacklund.numerics.series import gauss_legendre

_NODES, _WEIGHTS = gauss_legendre(24)
_DROP = 21.0  # of f, from its maximum to the ends of the interval
_MAX_STEPS = 60  # At worst a step towards the maximum doubles b.

# ln d! - d ln d + d, for the counts that are too few for Stirling's series
_STIRLING = np.array([math.lgamma(d + 1) - d * math.log(d or 1) + d for d in range(16)])


@standard_promotion
def log_likelihood(
    expected: Numbers, counts: Numbers, exposure: ArrayLike, background: tuple[Numbers, Numbers] = (0.0, math.inf)
) -> Array:
    """Return ln L of the counts, with a background in each channel that is unknown and does not vary with phase.

    It is Σ_i ln ∫ dB Π_j Poisson(d_ij | s_ij + B T/n), for the channels i and n equal phase bins j. As in X-PSI, the
    factorials are kept, and the integral is not divided by the distance between its bounds.

    Args:
        expected: The star's own counts s, indexed [channel, phase bin]. If any is NaN, as for a star that does not
            exist, the result is -inf and its derivatives are 0.
        counts: The observed counts d, whole numbers of the same shape.
        exposure: The time T of the whole observation, in s.
        background: The lowest and the highest rate B in counts/s, each one number or one for each channel. Where they
            are equal the background is known, and nothing is integrated. Derivatives there must move both together.

    Returns:
        One number. Under jit it is NaN for input that would otherwise be refused, such as negative counts.
    """
    exposure = positive_number(exposure, "exposure", "s")
    star, data = as_numbers(expected, "expected", "ct"), as_numbers(counts, "counts", "ct")
    if star.ndim != 2 or not star.size or data.shape != star.shape:
        raise InputError(
            f"expected and counts must have one shape, [channel, phase bin]; got {star.shape} and {data.shape}. "
            "For a spectrum pass counts[:, None], and for a batch use jax.vmap."
        )
    require(data, lambda d: (d >= 0) & (d == np.floor(d)), "counts must be whole numbers of 0 or more, as observed")
    if is_concrete(star) and (star < 0).any():
        raise InputError(f"expected must not be negative; got {star[star < 0][0]:g}.")
    return _log_likelihood(star, data, exposure, *_bounds(background, len(data)))


def _bounds(background: Any, channels: int) -> tuple[Array, Array]:
    """Return the lowest and the highest rate, checked as far as they are known."""
    try:
        low, high = background
    except (TypeError, ValueError):
        raise InputError(
            "background must be a pair (low, high) in counts/s. For a known background give the same rates twice."
        ) from None
    low, high = (as_numbers(rate, "background", _rate_unit(rate)) for rate in (low, high))
    if not {low.shape, high.shape} <= {(), (channels,)}:
        raise InputError(
            f"Each bound of background must be one number, or one for each of the {channels} channels; "
            f"their shapes are {low.shape} and {high.shape}."
        )
    require(low, lambda rate: rate >= 0, "The lower bound of background must be finite and not negative")
    if is_concrete(high) and not (high >= (low if is_concrete(low) else 0)).all():
        raise InputError("The upper bound of background must be a number that is not below the lower one.")
    return low, high


def _rate_unit(rate: Any) -> str:
    """Return counts/s as this rate would have it in astropy, where a count may or may not be a unit."""
    return "ct/s" if "ct" in map(str, getattr(getattr(rate, "unit", None), "bases", ())) else "1/s"


@jax.jit
def _log_likelihood(star: Array, data: Array, exposure: Array, low: Array, high: Array) -> Array:
    low, high = (jnp.broadcast_to(rate, len(data)) for rate in (low, high))
    sound = ((data >= 0) & (data == jnp.floor(data)) & jnp.isfinite(data) & ~(star < 0)).all()
    sound &= ((low >= 0) & (high >= low) & jnp.isfinite(low)).all() & (exposure > 0) & jnp.isfinite(exposure)
    most = star + high[:, None] * (exposure / data.shape[1])
    possible = (jnp.isfinite(star) & (most >= data * np.finfo(float).tiny)).all()

    # Harmless values take the place of the others, so that no derivative meets a NaN.
    usable = sound & possible
    star, data, exposure, low, high = (jnp.where(usable, x, 1.0) for x in (star, data, exposure, low, high))
    total = _by_channel(star.T, data.T, exposure / data.shape[1], low, high).sum()
    return nan_if(~sound, jnp.where(possible, total, -jnp.inf))


def _by_channel(s: Array, d: Array, duration: Array, low: Array, high: Array) -> Array:
    """Return each channel's ln L. The counts are indexed [phase bin, channel], and a bin lasts for `duration`."""
    start, width, at_low, at_high = _interval(*without_derivative((s, d, low * duration, high * duration)))
    # An interval that ends at one bound moves with it as a whole, since its other end contributes nothing.
    known, high = low == high, jnp.where(at_high, high, 0)
    width = jnp.where(at_low & at_high, (high - low) * duration, width)
    start = jnp.where(at_low, low * duration, jnp.where(at_high, high * duration - width, start))

    b = start + width * _NODES[:, None]
    # Each Poisson term is taken relative to its largest value, at s + b = d, so that large counts do not cancel.
    f = _sum_of_logs(s, d, b) - ((s - d).sum(0) + len(d) * b)
    top = lax.stop_gradient(f).max(0)
    mean = _WEIGHTS @ jnp.exp(f - top)
    return top + jnp.log(mean * jnp.where(known, 1, width / duration)) - _stirling(d).sum(0)


def _interval(s: Array, d: Array, low: Array, high: Array) -> tuple[Array, Array, Array, Array]:
    """Return the start and the width of the range of b that matters, and whether it reaches each bound."""
    n, s = len(d), jnp.where(d > 0, s, 1)

    def sums(b: Array) -> tuple[Array, Array]:
        """Return f' + n and -f''."""
        inverse = 1 / (s + b)
        return (d * inverse).sum(0), (d * inverse**2).sum(0)

    def climb(state: tuple[Any, Array, Array]) -> tuple[Any, Array, Array]:
        # 1/(f' + n) is concave and nearly straight, so Newton's method for it rises quickly and never overshoots.
        steps, b, _ = state
        rise, curvature = sums(b)
        moved = jnp.minimum(b + jnp.where(rise > n, (rise / n - 1) * rise / curvature, 0), high)
        return steps + 1, moved, ((moved - b) ** 2 * curvature > 1e-3).any()

    # No single term of f' + n can exceed n at the maximum, which puts this below it.
    below = jnp.clip((d / n - s).max(0), low, high)
    peak = iterate(lambda state: state[2] & (state[0] < _MAX_STEPS), climb, (0, below, jnp.array(True)))[1]

    # The curvature falls as b grows. So a parabola reaches too far on the left, which is safe, but not on the right.
    rise, curvature = sums(peak)
    reach = 2 * _DROP / (abs(rise - n) + jnp.sqrt((rise - n) ** 2 + 2 * _DROP * curvature))
    left, least = jnp.minimum(reach, peak - low), jnp.minimum(reach, high - peak)
    right = newton(
        lambda x: (d * jnp.log(1 + x / (s + peak))).sum(0) - n * x + _DROP,
        least,
        steps=2,
        limit=lambda x, step, _: jnp.clip(x + step, least, high - peak),
    ).x
    known = low == high
    return peak - left, left + right, known | (left >= peak - low), known | (right >= high - peak)


def _sum_of_logs(s: Array, d: Array, b: Array) -> Array:
    """Return Σ d ln((s + b)/d) over the phase bins, indexed [node, channel]."""

    def add(total: Array, row: tuple[Array, Array, Array]) -> tuple[Array, None]:
        star, data, inverse = row
        return total + data * _log((star + b) * inverse), None

    # One bin at a time stays in the cache, and a gradient is quicker to divide anew than to store every quotient.
    rows = jnp.where(d > 0, s, 1), d, 1 / jnp.maximum(d, 1)
    return lax.scan(jax.checkpoint(add, prevent_cse=False), jnp.zeros_like(b), rows)[0]


def _stirling(d: Array) -> Array:
    """Return ln d! - d ln d + d."""
    x = 1 / jnp.maximum(d, 1)
    series = jnp.log(2 * np.pi / x) / 2 + x * (1 / 12 - x**2 * (1 / 360 - x**2 / 1260))
    return jnp.where(d < _STIRLING.size, jnp.take(_STIRLING, d.astype(int), mode="clip"), series)


@custom_derivative()
def _log(x: Array) -> Array:
    """Return ln x for a positive, normal x, in arithmetic that XLA vectorises. This halves the likelihood's time."""
    # x = 2^k m, with m between 1/√2 and √2, and ln m = 2 artanh z.
    bits = lax.bitcast_convert_type(x, np.int64)
    k = (bits - np.sqrt(0.5).view(np.int64)) >> 52
    m = lax.bitcast_convert_type(bits - (k << 52), np.float64)
    z = (m - 1) / (m + 1)
    series = jnp.zeros_like(x)
    for power in range(19, 0, -2):
        series = series * (z * z) + 2 / power
    return k * math.log(2) + z * series


@_log.rule
def _log_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return _log(*primals), tangents[0] / primals[0]
