"""Interpolating cubic splines on a rectangular grid, one axis at a time."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbacklund.jaxtools.tracing import array_module, pytree, static


@pytree
class SplineAxis:
    """The B-splines of one axis, as many as it has nodes. Two or three nodes give a line or a parabola.

    The second and the last but one node are no knots, which keeps the error of fourth order up to the ends. With an
    `offset` the pieces are polynomials in ln(x + offset), and not in x.
    """

    knots: Any
    offset: Any
    degree: int = static()
    evenly_spaced: bool = static()

    @classmethod
    def through(cls, nodes: np.ndarray, offset: float | None = None) -> "SplineAxis":
        """Return the axis for two or more rising nodes."""
        degree, steps = min(3, nodes.size - 1), np.diff(nodes)
        knots = np.concatenate([np.repeat(nodes[0], degree + 1), nodes[2:-2], np.repeat(nodes[-1], degree + 1)])
        uneven = np.abs(nodes - np.linspace(nodes[0], nodes[-1], nodes.size)).max()
        return cls(knots, offset, degree, offset is None and bool(uneven < 1e-4 * steps.min()))

    @property
    def size(self) -> int:
        return self.knots.size - self.degree - 1

    def basis(self, x: Any) -> tuple[Any, list[Any]]:
        """Return the index of the first B-spline that is not 0 at x, and the values of all those, by de Boor's rule."""
        xp, degree = array_module(self, x), self.degree
        knots = xp.asarray(self.knots)
        if self.offset is not None:
            knots, x = xp.log(knots + self.offset), xp.log(x + self.offset)
        if self.evenly_spaced:
            cell = xp.floor((x - knots[0]) * ((self.size - 1) / (knots[-1] - knots[0])))
            first = xp.clip(cell - 1, 0, self.size - degree - 1).astype(np.int32)
        else:
            first = (x[..., None] >= knots[degree + 1 : self.size]).sum(-1, dtype=np.int32)
        near = [knots[first + i] for i in range(1, 2 * degree + 1)]
        values = [1.0]
        for level in range(1, degree + 1):
            lower, values = values, [0.0]
            for value, left, right in zip(lower, near[degree - level :], near[degree:], strict=False):
                share = value / (right - left)
                values[-1:] = values[-1] + (right - x) * share, (x - left) * share
        return first, values

    def stencil(self, x: Array) -> tuple[Array, Array]:
        """Return the indices and the values of the B-splines that are not 0 at x, along a new last axis."""
        first, values = self.basis(x)
        return first[..., None] + np.arange(self.degree + 1, dtype=np.int32), jnp.stack(values, axis=-1)

    def matrix(self, x: np.ndarray) -> np.ndarray:
        """Return all the B-splines at known points, indexed [point, B-spline]."""
        (first, values), matrix = self.basis(x), np.zeros((x.size, self.size))
        np.put_along_axis(matrix, first[:, None] + np.arange(self.degree + 1), np.transpose(values), axis=1)
        return matrix


def spline_coefficients(values: np.ndarray, grid: list[np.ndarray], axes: list[SplineAxis]) -> np.ndarray:
    """Return the coefficients of the products of B-splines whose sum meets the values on a grid."""
    for nodes, axis in zip(grid, axes, strict=True):
        # This moves the first axis to the end, so that after the last one they are in order again.
        values = np.tensordot(values, np.linalg.inv(axis.matrix(nodes)), axes=(0, 1))
    return values
