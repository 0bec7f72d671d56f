"""The response of an instrument."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbacklund.inputs import InputError, Numbers, as_numbers, require, require_x64
from jaxbacklund.jaxtools.tracing import converting_pytree, is_concrete


@converting_pytree
class Response:
    """An instrument's effective area for each channel and each bin of photon energy, as from `read_response`.

    The matrix is large, so give a response to a function under jit as an argument, rather than from an enclosing scope.
    Values are checked if they are known.

    Attributes:
        edges: The rising edges of the bins of photon energy in keV, one more than there are bins. The first may be 0.
        matrix: The effective area in cm², indexed [channel, bin].
        channels: The instrument's own number for each channel, or None. The numbers are held as floats, since
            `jax.grad` takes no integers.
        channel_energies: The lowest and the highest nominal energy of each channel in keV, indexed [channel, 2], or
            None. Like `channels`, they serve only to bin events and to label plots.
    """

    edges: Array
    matrix: Array
    channels: Array | None
    channel_energies: Array | None

    def __init__(
        self, edges: Numbers, matrix: Numbers, channels: Numbers | None = None, channel_energies: Numbers | None = None
    ) -> None:
        require_x64()
        bounds, area = as_numbers(edges, "edges", "keV", ndim=1), as_numbers(matrix, "matrix", "cm2")
        if area.ndim != 2 or not area.size or area.shape[1] != bounds.size - 1:
            raise InputError(
                f"matrix must be indexed [channel, bin], and {bounds.size} edges make {max(bounds.size - 1, 0)} bins; "
                f"its shape is {area.shape}." + " Transpose it." * (area.ndim == 2 and len(area) == bounds.size - 1)
            )
        require(bounds, lambda x: x >= 0, "edges must be finite and not negative")
        require(bounds, lambda x: np.diff(x, prepend=-1) > 0, "Each of the edges must be above the one before it")
        require(area, lambda x: x >= 0, "matrix must be finite and not negative")
        numbers = _labels(channels, "channels", None, (len(area),))
        energies = _labels(channel_energies, "channel_energies", "keV", (len(area), 2))
        vars(self).update(
            edges=jnp.asarray(bounds), matrix=jnp.asarray(area), channels=numbers, channel_energies=energies
        )

    def __repr__(self) -> str:
        if np.ndim(self.matrix) != 2 or np.ndim(self.edges) != 1:  # a batch, or what `jax.tree.map` made of one
            return f"Response(edges of shape {np.shape(self.edges)}, matrix of shape {np.shape(self.matrix)})"
        span = ""
        if is_concrete(self.edges):
            span = " from {:.4g} to {:.4g} keV".format(*np.asarray(self.edges)[[0, -1]])
        return f"Response({self.matrix.shape[0]} channels, {self.matrix.shape[1]} bins{span})"


def _labels(values: Numbers | None, name: str, unit: str | None, shape: tuple[int, ...]) -> Array | None:
    if values is None:
        return None
    array = as_numbers(values, name, unit)
    if array.shape != shape:
        raise InputError(f"{name} must have the shape {shape}, to match the matrix; its shape is {array.shape}.")
    require(array, np.isfinite, f"{name} must be finite")
    return jnp.asarray(array)
