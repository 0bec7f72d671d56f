"""Chebyshev, Fourier and Lagrange series. What depends on the number of terms alone is a constant NumPy matrix."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import chebyshev, legendre

from jaxbacklund.jaxtools.rules import custom_derivative
from jaxbacklund.jaxtools.tracing import array_module


def chebyshev_nodes(count: int) -> np.ndarray:
    """Return the zeros of T_count, rising. They leave out the ends of [-1, 1]."""
    return chebyshev.chebpts1(count)


def chebyshev_matrix(count: int, points: np.ndarray) -> np.ndarray:
    """Return the matrix from coefficients to values at known points."""
    return chebyshev.chebvander(points, count - 1)


def chebyshev_transform(count: int) -> np.ndarray:
    """Return the matrix from values at the nodes to coefficients."""
    return chebyshev_fit(chebyshev_nodes(count))


def chebyshev_fit(points: np.ndarray) -> np.ndarray:
    """Return the matrix from values at distinct points of [-1, 1] to the coefficients of the series through them."""
    return np.linalg.inv(chebyshev_matrix(points.size, points))


def chebyshev_derivative(count: int) -> np.ndarray:
    """Return the matrix from the coefficients of a series to those of its derivative."""
    return np.pad(chebyshev.chebder(np.eye(count)), ((0, 1), (0, 0)))[:count]


def chebyshev_integral(count: int) -> np.ndarray:
    """Return the matrix from the coefficients of a series to the count + 1 of its integral from x = 1."""
    return chebyshev.chebint(np.eye(count), lbnd=1)


def chebyshev_resampling(count: int, points: np.ndarray, derivative: int = 0) -> np.ndarray:
    """Return the matrix from values at the nodes to values, or a derivative, at other points."""
    slope = np.linalg.matrix_power(chebyshev_derivative(count), derivative)
    return chebyshev_matrix(count, points) @ slope @ chebyshev_transform(count)


@custom_derivative(static=1)
def chebyshev_basis(count: int, x: Array) -> Array:
    """Return T_0(x) .. T_{count-1}(x) along a new first axis."""
    return _recurrence(x, jnp.ones_like(x), x, count)


@chebyshev_basis.rule
def _chebyshev_basis_jvp(count: int, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """The derivatives follow from the values, so that a gradient need not go back through the recurrence."""
    basis = chebyshev_basis(count, primals[0])
    return basis, jnp.tensordot(chebyshev_derivative(count).T, basis, 1) * tangents[0]


def chebyshev_sum(coefficients: Array, x: Array) -> Array:
    """Return the sum of a series at x. Its terms are on the last axis of `coefficients`, and x adds its own axes."""
    return jnp.tensordot(coefficients, chebyshev_basis(coefficients.shape[-1], x), 1)


def contract(values: Array, basis: Array) -> Array:
    """Return Σ_k values[:, k] basis[k]."""
    return jnp.asarray(sum(map(jnp.multiply, jnp.unstack(values, axis=1), jnp.unstack(basis))))


def gauss_legendre(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the nodes and the weights of Gauss's quadrature on [0, 1]."""
    nodes, weights = legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


def even_angles(count: int) -> np.ndarray:
    """Return evenly spaced angles from 0, of which there must be an even number."""
    return 2 * np.pi * np.arange(count) / count


def fourier_transform(count: int) -> np.ndarray:
    """Return the matrix from values at `even_angles` to the coefficients of `fourier_basis`."""
    return np.linalg.pinv(fourier_matrix(even_angles(count), count))


def fourier_resampling(count: int, angles: np.ndarray) -> np.ndarray:
    """Return the matrix from values at `even_angles` to values at other angles."""
    return fourier_matrix(angles, count) @ fourier_transform(count)


def fourier_slope(count: int) -> np.ndarray:
    """Return the matrix from values at `even_angles` to the derivative there."""
    return fourier_matrix(even_angles(count), count) @ _fourier_derivative(count) @ fourier_transform(count)


@custom_derivative(static=1)
def fourier_basis(count: int, direction: Array) -> Array:
    """Return cos mχ and sin mχ in turns for m < count/2, along a new first axis, given (cos χ, sin χ)."""
    cosine = direction[0]
    first = jnp.stack([jnp.ones_like(cosine), jnp.zeros_like(cosine)])
    return _recurrence(cosine, first, direction, count // 2).reshape(count, *cosine.shape)


@fourier_basis.rule
def _fourier_basis_jvp(count: int, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    ((cosine, sine),), ((d_cosine, d_sine),) = primals, tangents
    basis = fourier_basis(count, primals[0])
    return basis, jnp.tensordot(_fourier_derivative(count).T, basis, 1) * (cosine * d_sine - sine * d_cosine)


def _fourier_derivative(count: int) -> np.ndarray:
    return np.kron(np.diag(np.arange(count // 2)), [[0.0, 1], [-1, 0]])


def fourier_matrix(angles: np.ndarray, count: int) -> np.ndarray:
    """Return `fourier_basis` at known angles, indexed [angle, term]."""
    phases = np.outer(angles, np.arange(count // 2))
    return np.stack([np.cos(phases), np.sin(phases)], axis=-1).reshape(-1, count)


def _recurrence(x: Array, first: Array, second: Array, count: int) -> Array:
    def advance(pair: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        return (pair[1], 2 * x * pair[1] - pair[0]), pair[0]

    return lax.scan(advance, (first, second), length=count, unroll=count <= 12)[1]


def barycentric_weights(nodes: Any, used: Any = True) -> Any:
    """Return 1/Π (x_i - x_j) over the other nodes j along the last axis. Nodes that are not `used` count for nothing.

    These are also the weights of the highest divided difference.
    """
    xp = array_module(nodes, used)
    return used / xp.where(_other_nodes(nodes, used), nodes[..., :, None] - nodes[..., None, :], 1).prod(-1)


def _other_nodes(nodes: Any, used: Any) -> Any:
    size = nodes.shape[-1]
    used = used & np.ones(size, bool)
    return ~np.eye(size, dtype=bool) & used[..., None, :] & used[..., :, None]


def lagrange_basis(nodes: Any, x: Any, used: Any = True) -> Any:
    """Return the Lagrange polynomials of the nodes at x, along a new last axis. They are smooth at the nodes too.

    The leading axes of `nodes` broadcast against x. With known nodes and points this is the matrix of interpolation.
    """
    xp = array_module(nodes, x, used)
    gaps = xp.where(_other_nodes(nodes, used), (x[..., None] - nodes)[..., None, :], 1)
    return barycentric_weights(nodes, used) * gaps.prod(-1)


def barycentric_basis(nodes: np.ndarray, x: Array) -> Array:
    """Return `lagrange_basis` for known nodes, in a form that is cheaper to differentiate but NaN at the nodes."""
    terms = barycentric_weights(nodes) / (x[..., None] - nodes)
    return terms / terms.sum(axis=-1, keepdims=True)


def lagrange_derivative(nodes: np.ndarray) -> np.ndarray:
    """Return the matrix from values at the nodes to the derivative there of the polynomial through them."""
    weights = barycentric_weights(nodes)
    matrix = weights / weights[:, None] / (nodes[:, None] - nodes + np.eye(nodes.size))
    return matrix - np.diag(matrix.sum(axis=1))
