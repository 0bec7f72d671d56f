"""Evaluate a field with whichever kernel suits the number of points and the device.

Neither is known when a function is first traced: vmap adds points afterwards, and the device comes last. So evaluation
is a JAX primitive, which is lowered to ordinary JAX code. It has three modes. "values" also gives derivatives in the
coordinates, and "jvp" and its transpose "vjp" give those in the weights. The operands are the weights' leaves, the two
coordinates and then the tangents or cotangents, with leading axes that broadcast.
"""

import math
from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.interpreters import ad

from jaxbacklund.jaxtools.batches import batch_shape
from jaxbacklund.jaxtools.compiling import cpu_options, has_avx512, inside_quick_jit
from jaxbacklund.jaxtools.devices import auto_sharded, varying_like
from jaxbacklund.jaxtools.rules import Target, jvp_of_moving, moves, new_primitive
from jaxbacklund.jaxtools.tracing import is_outermost
from jaxbacklund.kernel import general
from jaxbacklund.kernel.fields import FieldSpec
from jaxbacklund.kernel.fused import kernel as fused
from jaxbacklund.kernel.quotient import Quotient, Weights

MANY_POINTS, HIGH_ORDER = 2**13, 7

_STRUCTURE: Any = jax.tree.structure(Weights(Quotient(*[0] * 3), *[0] * 6))  # type: ignore[arg-type]
_LEAVES = _STRUCTURE.num_leaves


class _Task(NamedTuple):
    """The static parameter of the primitive."""

    spec: FieldSpec
    fused_from: tuple[float, ...]  # the least number of points for the fused kernel, by the order of the derivative
    derivatives: general.Derivatives = ()
    mode: Literal["values", "jvp", "vjp"] = "values"

    def is_fused(self, order: int, operands: Sequence[Any]) -> bool:
        """Tell whether derivatives of this order are left to the fused kernel."""
        return order < len(self.fused_from) and math.prod(_shape(operands)) >= self.fused_from[order]


def _fused_from(n: int, always: bool) -> tuple[float, ...]:
    """Return from how many points on the fused kernel is worth its compilation, which grows steeply with n."""
    if n >= HIGH_ORDER:
        return (1, 1) if always else (8 * MANY_POINTS,) * 2
    if always:
        return 1, 1, 2 * MANY_POINTS
    return MANY_POINTS if inside_quick_jit.get() else 1024, MANY_POINTS, 2 * MANY_POINTS


def evaluate(spec: FieldSpec, repeated: bool, w: Weights, rho: Array, zeta: Array) -> list[Array]:
    """Return a field of one spacetime. The coordinates broadcast. `repeated` asks for the fused kernel."""
    task = _Task(spec, _fused_from(w.A.shape[-1], always=repeated or spec.dtype != np.float64))
    many = math.prod(np.broadcast_shapes(rho.shape, zeta.shape)) >= task.fused_from[0]
    return _compiled(many and is_outermost(w, rho, zeta))(task, w, rho, zeta)


@cache
def _compiled(wide: bool) -> Callable[..., list[Array]]:
    # XLA keeps to vectors of 256 bits unless it is told. Wider ones suit the fused kernel's loops and nothing else.
    # They are asked only of a processor that has them, since on others XLA miscompiles gathers of booleans.
    options = cpu_options(xla_cpu_prefer_vector_width=512) if wide and has_avx512() else None
    return jax.jit(_evaluate, static_argnums=0, compiler_options=options)


def _evaluate(task: _Task, w: Weights, rho: Array, zeta: Array) -> list[Array]:
    rank = max(rho.ndim, zeta.ndim)
    leaves = [x.reshape((1,) * rank + x.shape) for x in jax.tree.leaves(w)]
    rho, zeta = (x.reshape((1,) * (rank - x.ndim) + x.shape) for x in (rho, zeta))
    return auto_sharded(partial(_kernel_p.bind, task=task), *varying_like((*leaves, rho, zeta)), like=rho + zeta)


def _split(operands: Sequence[Any]) -> tuple[Weights, Any, Any, Sequence[Any]]:
    return _STRUCTURE.unflatten(operands[:_LEAVES]), operands[_LEAVES], operands[_LEAVES + 1], operands[_LEAVES + 2 :]


def _shape(operands: Sequence[Any]) -> tuple[int, ...]:
    return batch_shape(operands, operands[_LEAVES].ndim)


def _general(*operands: Array, task: _Task, partitioned: bool = False) -> list[Array]:
    """Do the primitive's work in the general kernel."""
    w, rho, zeta, rest = _split(operands)

    def values(w: Weights) -> list[Array]:
        return general.values(task.spec, task.derivatives, w, rho, zeta, partitioned=partitioned)

    if task.mode == "jvp":
        pairs = [jnp.broadcast_arrays(*pair) for pair in zip(operands[:_LEAVES], rest, strict=True)]
        spread, change = map(_STRUCTURE.unflatten, zip(*pairs, strict=True))
        return jax.jvp(values, [spread], [change])[1]
    if task.mode == "vjp":
        return jax.tree.leaves(jax.vjp(values, w)[1](list(rest)))
    return values(w)


def _lower(target: Target, *operands: Array, task: _Task) -> list[Array]:
    w, rho, zeta, rest = _split(operands)
    if not task.is_fused(len(task.derivatives) if task.mode == "values" else 1, operands):
        return _general(*operands, task=task, partitioned=target.partitioned)
    spec = task.spec._replace(packed=not target.cpu)
    if task.mode == "jvp":
        return fused.jvp(target, spec, w, rho, zeta, _STRUCTURE.unflatten(rest))
    if task.mode == "vjp":
        return jax.tree.leaves(fused.vjp(target, spec, w, rho, zeta, rest))
    return fused.values(target, spec, task.derivatives, w, rho, zeta)


def _result_types(*operands: Any, task: _Task) -> list[Any]:
    if task.mode == "vjp":
        return list(operands[:_LEAVES])
    field, real = task.spec.field, task.spec.dtype
    dtype, count = (np.result_type(real, np.complex64), 1) if field.is_complex else (real, len(field.dimensions))
    count *= math.prod(1 + len(axes) for axes in task.derivatives)
    return [operands[_LEAVES].update(shape=_shape(operands), dtype=dtype, weak_type=False)] * count


def _batch(operands: Sequence[Array], axes: Sequence[int | None], *, task: _Task) -> Any:
    size = next(x.shape[axis] for x, axis in zip(operands, axes, strict=True) if axis is not None)
    operands = [x[None] if axis is None else jnp.moveaxis(x, axis, 0) for x, axis in zip(operands, axes, strict=True)]
    if task.mode == "vjp":
        operands[:_LEAVES] = [jnp.broadcast_to(x, (size, *x.shape[1:])) for x in operands[:_LEAVES]]
        operands[_LEAVES + 2 :] = [jnp.broadcast_to(x, (size, *x.shape[1:])) for x in operands[_LEAVES + 2 :]]
    results = _kernel_p.bind(*operands, task=task)
    return results, [0] * len(results)


def _jvp(operands: Sequence[Array], tangents: Sequence[Any], *, task: _Task) -> Any:
    """Keep a derivative as a primitive if the fused kernel will take it, or may after a vmap. Else JAX takes it."""
    order, (w, rho, zeta, _) = len(task.derivatives) + 1, _split(operands)
    weights_move = any(map(moves, tangents[:_LEAVES]))
    if order == 1:
        stays_primitive = not weights_move or task.is_fused(order, operands)
    else:
        stays_primitive = not weights_move and task.is_fused(order, operands)
    if task.mode != "values" or not stays_primitive:
        return jvp_of_moving(partial(_general, task=task), operands, tangents)

    axes = tuple(axis for axis in (0, 1) if moves(tangents[_LEAVES + axis]))
    results = _kernel_p.bind(*operands, task=task._replace(derivatives=(*task.derivatives, axes)) if axes else task)
    count, terms = len(results) // (1 + len(axes)), []
    for i, axis in enumerate(axes, 1):
        step = jnp.where(general.is_usable(w, rho, zeta), tangents[_LEAVES + axis], 0)
        terms.append([slope * step.astype(slope.dtype) for slope in results[count * i : count * (i + 1)]])
    if weights_move:
        terms.append(
            _kernel_p.bind(*operands, *map(ad.instantiate_zeros, tangents[:_LEAVES]), task=task._replace(mode="jvp"))
        )
    return results[:count], [sum(parts[1:], parts[0]) for parts in zip(*terms, strict=True)]


def _transpose(cotangents: Sequence[Any], *operands: Any, task: _Task) -> list[Any]:
    """Only the mode "jvp" is linear, in its tangents."""
    w, rho, zeta, changes = _split(operands)
    types = [x.aval if ad.is_undefined_primal(x) else x for x in changes]
    shape = batch_shape((w, [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in types]), rho.ndim)
    leaves = [jnp.broadcast_to(x, shape + x.shape[rho.ndim :]) for x in operands[:_LEAVES]]
    gradients = _kernel_p.bind(
        *leaves, rho, zeta, *map(ad.instantiate_zeros, cotangents), task=task._replace(mode="vjp")
    )
    return [None] * (_LEAVES + 2) + [
        x.sum([axis for axis in range(rho.ndim) if like.shape[axis] == 1], keepdims=True)
        if ad.is_undefined_primal(change)
        else None
        for x, change, like in zip(gradients, changes, types, strict=True)
    ]


def _eagerly(*operands: Array, task: _Task) -> list[Array]:
    with jax.disable_jit(False):
        return _jitted(task, *operands)


@partial(jax.jit, static_argnums=0)
def _jitted(task: _Task, *operands: Array) -> list[Array]:
    return _kernel_p.bind(*operands, task=task)


_kernel_p = new_primitive(
    "kernel",
    _eagerly,
    result_type=_result_types,
    batch=_batch,
    jvp=_jvp,
    transpose=_transpose,
    lower=_lower,
    multiple_results=True,
)
