"""Derivatives for results that JAX cannot differentiate as they were computed: by a search, or by an adaptive loop."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbacklund.jaxtools.compiling import quick_jit
from jaxbacklund.jaxtools.rules import custom_derivative, jvp_of_moving, moves
from jaxbacklund.jaxtools.tracing import without_derivative


@custom_derivative(static=1, symbolic_zeros=True)
def precomputed(function: Callable[..., Array], value: Array, *arguments: Any) -> Array:
    """Return `value`, which is function(*arguments) found in another way, with the derivatives of that function.

    The function is traced only if a derivative is taken.
    """
    return value


@precomputed.rule
def _precomputed_jvp(function: Callable[..., Array], primals: Any, tangents: Any) -> tuple[Array, Array]:
    again, change = jvp_of_moving(function, primals[1:], tangents[1:])
    return lax.stop_gradient(primals[0]) + (again - lax.stop_gradient(again)), change


@custom_derivative(symbolic_zeros=True)
def derivative_order(tree: Any) -> Array:
    """Return how many derivatives in these arrays are being taken, so that a method can take more care for more."""
    return jnp.zeros((), int)


@derivative_order.rule
def _derivative_order_jvp(primals: Any, tangents: Any) -> tuple[Array, np.ndarray]:
    return derivative_order(*primals) + 1, np.zeros((), jax.dtypes.float0)


def through_jacobian(
    function: Callable[..., tuple[Array, Any]], shared: Sequence[Array], each: Sequence[Array], fixed: Any
) -> tuple[Array, Any]:
    """Return function(*shared, *each, fixed), whose derivatives in all but `fixed` come from its whole Jacobian.

    The inputs must be few. Forward mode in all of them then makes a smaller program than reverse mode does, stores no
    steps, and goes through loops of no fixed length. A derivative of any order, in any mode, compiles that one program.

    The function returns a real array, and whole numbers such as a status. The arrays in `each` hold one value for each
    entry on that array's last axis, which depends on no other.
    """
    return _through_jacobian(function, len(shared), [*shared, *each], without_derivative(fixed))


@custom_derivative(static=2, symbolic_zeros=True)
def _through_jacobian(function: Callable[..., Any], shared: int, inputs: list[Array], fixed: Any) -> tuple[Array, Any]:
    return _compiled(function, inputs, fixed) if isinstance(function, _WithJacobian) else function(*inputs, fixed)


@partial(quick_jit, level=0, static_argnums=0)
def _compiled(function: "_WithJacobian", inputs: list[Array], fixed: Any) -> tuple[Array, Any]:
    return function(*inputs, fixed)


class _WithJacobian(NamedTuple):
    """A function whose array is followed, on a new first axis, by its derivative in each shift of the inputs."""

    function: Callable[..., Any]
    shifts: tuple[tuple[int, tuple[int, ...]], ...]  # for each input that moves, its position and its shift's shape

    @property
    def ends(self) -> np.ndarray:
        """Where each shift's columns end."""
        return np.cumsum([math.prod(shape) for _, shape in self.shifts])

    def __call__(self, *arguments: Any) -> tuple[Array, Any]:
        def shifted(shift: Array) -> tuple[Array, Any]:
            moved = list(arguments)
            for (i, shape), part in zip(self.shifts, jnp.split(shift, self.ends[:-1]), strict=True):
                moved[i] += part.reshape(shape)
            return self.function(*moved)

        def column(direction: Array) -> tuple[Array, Array, Any]:
            return jax.jvp(shifted, (jnp.zeros(direction.shape),), (direction,), has_aux=True)

        value, jacobian, numbers = jax.vmap(column, out_axes=(None, 0, None))(jnp.eye(self.ends[-1]))
        return jnp.concatenate([value[None], jacobian]), numbers


@_through_jacobian.rule
def _through_jacobian_jvp(function: Callable[..., Any], shared: int, primals: Any, tangents: Any) -> Any:
    changes = {i: change for i, change in enumerate(tangents[0]) if moves(change)}
    extended = _WithJacobian(function, tuple((i, change.shape if i < shared else ()) for i, change in changes.items()))
    # The Jacobian is again such a function, which gives the next order.
    both, numbers = _through_jacobian(extended, shared, *primals)
    terms = [
        jnp.tensordot(change.ravel(), columns, 1) if i < shared else change * columns[0]
        for (i, change), columns in zip(changes.items(), jnp.split(both[1:], extended.ends[:-1]), strict=True)
    ]
    constant = jax.tree.map(lambda x: np.zeros(x.shape, jax.dtypes.float0), numbers)
    return (both[0], numbers), (sum(terms[1:], terms[0]), constant)
