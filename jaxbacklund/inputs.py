"""Every check and conversion of what a user gives, and the way to warn of it.

Known values are checked here, and raise an `InputError`. Traced ones pass, and the code that uses them sets a status.
"""

import inspect
import numbers
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxbacklund.jaxtools.status import Status
from jaxbacklund.jaxtools.tracing import array_module, is_concrete
from jaxbacklund.units import MODERN, Constants

# A number, an array, or a list of them, to any depth
Numbers = ArrayLike | Sequence[Any]

# Is called as progress(done, total, label)
Progress = Callable[[int, int, str], object]

# As astropy spells them
DENSITY, PRESSURE, CURVATURE = "g/cm3", "dyn/cm2", "km-2"


class InputError(ValueError):
    """Input that cannot be used. The message names the cause and the remedy."""


def warn_caller(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the user's own line, however many calls of this package and of JAX lie in between."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in ("jaxbacklund", "jax"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def require_x64() -> None:
    """Raise unless JAX computes in float64."""
    if jax.dtypes.canonicalize_dtype(np.float64) != np.float64:
        raise RuntimeError(
            "jaxbacklund needs float64. Add this line at the start of your program, after `import jax`:\n"
            '    jax.config.update("jax_enable_x64", True)'
        )


def raise_if_known(fault: Array, kind: type[Status]) -> None:
    """Raise the message of a status other than 0, unless it is traced."""
    if is_concrete(fault) and int(fault):
        raise InputError(kind(int(fault)).message)


def magnitude(value: Any, name: str, unit: str | None = None) -> Any:
    """Return an argument without units: an astropy quantity is converted to `unit`, and refused if there is none.

    NumPy would drop a unit in silence, so every number from a user passes through here first. `unit` is spelled as in
    astropy: "km", "Hz", "M_sun", "rad", "g/cm3". Lists and tuples are converted entry by entry.
    """
    if isinstance(value, list | tuple):
        return [magnitude(entry, name, unit) for entry in value]
    if hasattr(value, "units") and hasattr(value, "to"):  # pint, unyt and their like
        raise InputError(f"{name} is in {value.units}. Of quantities, only astropy's are read; give plain numbers.")
    if getattr(value, "unit", None) is None:
        return value
    try:
        return getattr(value, "quantity", value).to_value(unit or "")
    except (AttributeError, TypeError, ValueError):
        wanted = f"{unit}, or a unit that converts to it" if unit else "plain numbers, since it has no physical unit"
        raise InputError(f"{name} is in {value.unit}, but takes {wanted}.") from None


def magnitude_among(value: Any, name: str, sizes: Mapping[str, float], size: float) -> Any:
    """Like `magnitude`, for a quantity that may come in units of several dimensions, as a mass may in M_sun or km.

    `sizes` gives these units in G = c = 1, the usual one first, and `size` is the unit of the result.
    """
    if isinstance(value, list | tuple):
        return [magnitude_among(entry, name, sizes, size) for entry in value]
    if hasattr(getattr(value, "unit", None), "is_equivalent"):
        for unit, its_size in sizes.items():
            if value.unit.is_equivalent(unit):
                return magnitude(value, name, unit) * (its_size / size)
    return magnitude(value, name, next(iter(sizes), None))


def matter_units(usual: str, constants: Constants) -> dict[str, float]:
    """Return the `sizes` of a density, a pressure and a curvature, which convert into each other."""
    sizes = {DENSITY: constants.density, PRESSURE: constants.pressure, CURVATURE: 1.0}
    return {usual: sizes[usual]} | sizes


def matter_magnitude(value: Any, name: str, unit: str | None, constants: Constants = MODERN) -> Any:
    """Return `magnitude(value, name, unit)`, where densities, pressures and curvatures convert into each other."""
    if unit not in (DENSITY, PRESSURE, CURVATURE):
        return magnitude(value, name, unit)
    sizes = matter_units(unit, constants)
    return magnitude_among(value, name, sizes, sizes[unit])


def as_numbers(values: Any, name: str, unit: str | None = None, *, ndim: int | None = None, dtype: type = float) -> Any:
    """Return an array of float64 or complex128, in `unit` if the values come with one. Known values stay in NumPy."""
    values = magnitude(values, name, unit)
    try:
        array = array_module(values).asarray(values)
        if array.dtype == object:  # such as fractions, or mpmath's numbers
            array = np.vectorize(dtype, [dtype])(array)
    except (TypeError, ValueError):
        array = np.asarray(None)
    # A mask may stand for zeros and ones, but a lone True is a mistake.
    if array.dtype.kind not in "fiu" + "c" * (dtype is complex) + "b" * (array.ndim > 0):
        real = "real " if dtype is float else ""
        wanted = f"a list of {real}numbers" if ndim else f"a {real}number" + " or an array of them" * (ndim is None)
        raise InputError(f"{name} must be {wanted}, not {_shortened(values)}.")
    if ndim not in (None, array.ndim):
        wanted = "one-dimensional" if ndim else "one number"
        raise InputError(f"{name} must be {wanted}; its shape is {array.shape}. For a batch use jax.vmap.")
    return array.astype(dtype)


def _shortened(value: Any) -> str:
    text = " ".join(repr(value).split())
    return text if len(text) <= 60 else f"{text[:57]}..."


def require(values: Any, holds: Callable[[np.ndarray], Any], rule: str) -> None:
    """Raise "<rule>; got <value>" if a known value is not finite, or `holds` is false of it."""
    if is_concrete(values) and not (sound := np.isfinite(values) & holds(np.asarray(values))).all():
        raise InputError(f"{rule}; got {np.asarray(values)[~sound].flat[0]:g}.")


def real_array(values: Any, name: str, unit: str | None = None, ndim: int | None = None) -> Array:
    """Return real numbers as a JAX array of float64."""
    require_x64()
    return jnp.asarray(as_numbers(values, name, unit, ndim=ndim))


def complex_array(values: Any, name: str, ndim: int | None = None) -> Array:
    """Return numbers as a JAX array of complex128."""
    require_x64()
    return jnp.asarray(as_numbers(values, name, ndim=ndim, dtype=complex))


def real_number(value: Any, name: str, unit: str | None = None) -> Array:
    """Return one finite real number."""
    require_x64()
    number = as_numbers(value, name, unit, ndim=0)
    require(number, np.isfinite, f"{name} must be one finite number")
    return jnp.asarray(number)


def positive_number(value: Any, name: str, unit: str | None = None) -> Array:
    """Return one finite number above 0."""
    require_x64()
    number = as_numbers(value, name, unit, ndim=0)
    require(number, lambda x: x > 0, f"{name} must be one positive number")
    return jnp.asarray(number)


def parameter(value: Any, name: str, unit: str | None = None, *, above: float = 0.0, ndim: int = 0) -> Any:
    """Return a parameter of matter or of a star, as `as_numbers` does. A traced one that is too low becomes NaN."""
    array = as_numbers(matter_magnitude(value, name, unit), name, ndim=ndim)
    require(array, lambda x: x > above, f"{name} must be finite" + f" and above {above:g}" * (above > -np.inf))
    xp = array_module(array)
    return xp.where(xp.isfinite(array) & (array > above), array, np.nan)


def coordinate(values: Any, name: str) -> Array:
    """Return real numbers as `real_array` does, but leave an array's type and devices alone, since it may be large."""
    if isinstance(values, Array | np.ndarray) and not hasattr(values, "unit") and not hasattr(values, "units"):
        require_x64()
        if jnp.issubdtype(values.dtype, jnp.floating) or jnp.issubdtype(values.dtype, jnp.integer):
            return jnp.asarray(values)
    return real_array(values, name)


def broadcast(**arrays: Array) -> list[Array]:
    """Return the arrays as they are, having checked that their shapes broadcast."""
    try:
        np.broadcast_shapes(*(x.shape for x in arrays.values()))
    except ValueError:
        shapes = " and ".join(f"{name} of shape {x.shape}" for name, x in arrays.items())
        raise InputError(f"{shapes} do not broadcast. For a grid pass {next(iter(arrays))}[:, None].") from None
    return list(arrays.values())


def whole_number(value: Any, name: str, least: int, most: int | None = None) -> int:
    """Return a number that sets a shape or a limit, and so cannot be traced."""
    if (
        isinstance(value, bool)
        or not isinstance(value, numbers.Integral)
        or not least <= int(value) <= (most or 2**31 - 1)
    ):
        span = f"from {least} to {most}" if most else f"of {least} or more"
        raise InputError(f"{name} must be a whole number {span}, fixed under jit; got {_shortened(value)}.")
    return int(value)


def static_number(value: Any, name: str, least: float, most: float) -> float:
    """Return a real number that shapes the program, such as a tolerance or a resolution, and so cannot be traced."""
    if not isinstance(value, numbers.Real) or not least <= float(value) <= most:
        raise InputError(
            f"{name} must be a number from {least:g} to {most:g}, fixed under jit; got {_shortened(value)}."
        )
    return float(value)


def static_flag(value: Any, name: str) -> bool:
    """Return True or False where that shapes the program, and so cannot be traced."""
    if not (isinstance(value, int | np.bool_ | np.integer | Array) and is_concrete(value) and value in (0, 1)):
        raise InputError(f"{name} must be True or False, fixed under jit; got {_shortened(value)}.")
    return bool(value)


def truth_value(value: Any, name: str) -> Array:
    """Return True or False, which may be traced."""
    flag = jnp.zeros(0) if isinstance(value, str | None) else jnp.asarray(value)
    if flag.ndim or (is_concrete(flag) and flag.item() not in (0, 1)):
        raise InputError(f"{name} must be True or False, not {_shortened(value)}.")
    return flag.astype(bool)


def silent(*_: object) -> None:
    """Report no progress."""


def reporter(progress: Any, arguments: str = "done, total, label") -> Callable[..., object]:
    """Return the function to report progress to, which does nothing if the user gave None."""
    if not (progress is None or callable(progress)):
        raise InputError(f"progress must be a function of ({arguments}), not {progress!r}.")
    return silent if progress is None else progress


def polar_angle(value: Any, name: str) -> Array:
    """Return one angle from the north pole, in radians."""
    angle = real_number(value, name, "rad")
    require(angle, lambda x: (x >= 0) & (x <= np.pi), f"{name} must be an angle in radians, from 0 to pi")
    return angle
