"""The fused kernel on arrays. The leading axes of the weights broadcast against the points."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbacklund.jaxtools.batches import batch_shape, in_blocks, over_axes, varying_axes
from jaxbacklund.jaxtools.rules import Target
from jaxbacklund.kernel.fields import FieldSpec, harmless_point
from jaxbacklund.kernel.fused import compiler, cpu, formula, gpu
from jaxbacklund.kernel.general import Derivatives
from jaxbacklund.kernel.quotient import Weights

_BLOCK = 500  # Points at a time on a CPU: what passes between the loops then stays in the cache.


def _tables(spec: FieldSpec, rank: int, w: Weights) -> tuple[formula.Tables, formula.Fixed]:
    axes = varying_axes(jax.tree.leaves(w), rank)

    def single(w: Weights) -> Any:
        ones = (1,) * (rank - len(axes))
        arranged = formula.tables(jax.tree.map(lambda x: x.reshape(x.shape[len(ones) :]), w), spec)
        return jax.tree.map(lambda x: x.reshape(ones + x.shape), arranged)

    return over_axes(single, axes, w)


def _over_points(
    target: Target,
    function: Callable[..., Any],
    tables: Any,
    points: Sequence[Array],
    direct: bool = False,
    summed: Sequence[int] = (),
) -> Any:
    """Return function(fresh, tables, points): in blocks on a CPU, unless it is one loop from inputs to results."""
    # Without the barrier XLA would fuse the making of the tables into the loops.
    rank, tables = points[0].ndim, lax.optimization_barrier(tables)
    if not target.cpu or target.partitioned or direct:
        return function(jnp.ones((1,) * rank, bool), tables, points)
    return in_blocks(function, rank, tables, points, size=_BLOCK, summed=summed)


def _run(target: Target, program: compiler.Program, tables: Any, points: Sequence[Array]) -> Any:
    leaves, rank = jax.tree.leaves(tables), points[0].ndim
    if not target.cpu or target.partitioned or not rank:
        points = [x.astype(leaves[0].dtype) for x in points]
        return cpu.run(program, tables, points) if target.cpu else gpu.run(program, tables, points, target.partitioned)
    # The innermost loop should be long, so the last axes are merged as far as they share a spacetime.
    shape, kept = batch_shape((tables, points), rank), max(varying_axes(leaves, rank), default=-1) + 1

    spread = [jnp.broadcast_to(x, (*x.shape[:kept], *shape[kept:])).astype(leaves[0].dtype) for x in points]
    merged = [x.reshape(*x.shape[:kept], -1) for x in spread]
    if any((x.shape, x.dtype) != (y.shape, y.dtype) for x, y in zip(points, spread, strict=True)):
        # Fused into the loop, index arithmetic or a wider type would hinder its vectorisation.
        merged = cpu.stored(merged)
    tables = jax.tree.map(lambda x: x.reshape(*x.shape[:kept], 1, *x.shape[rank:]), tables)
    return jax.tree.map(lambda x: x.reshape(shape), cpu.run(program, tables, merged))


def values(
    target: Target, spec: FieldSpec, derivatives: Derivatives, w: Weights, rho: Array, zeta: Array
) -> list[Array]:
    """Return a field, then its derivatives in the coordinates."""
    tables, points = _tables(spec, rho.ndim, w), (rho, zeta)
    program = compiler.program(formula.field_values, (spec, derivatives), tables, points)

    def block(_: Array, tables: Any, points: Sequence[Array]) -> list[Array]:
        return [x for parts in _run(target, program, tables, points) for x in spec.assemble(parts)]

    plain = all((x.shape, x.dtype) == (rho.shape, spec.dtype) for x in points)
    direct = plain and len(list(cpu.ends(program))) == 1 and not spec.field.is_complex
    return _over_points(target, block, tables, points, direct)


def jvp(target: Target, spec: FieldSpec, w: Weights, rho: Array, zeta: Array, change: Weights) -> list[Array]:
    """Return the change of a field that a change of the weights brings."""
    arrange = partial(_tables, spec, rho.ndim)
    spread = jax.tree.map(lambda x, y: jnp.broadcast_arrays(x, y)[0], w, change)
    changes = jax.jvp(arrange, (spread,), (jax.tree.map(lambda x, y: jnp.broadcast_to(x, y.shape), change, spread),))[1]
    tables = (*arrange(w), changes[0])
    program = compiler.program(formula.field_jvp, (spec,), tables, (rho, zeta))

    def block(_: Array, tables: Any, points: Sequence[Array]) -> list[Array]:
        return spec.assemble(_run(target, program, tables, points))

    return _over_points(target, block, tables, (rho, zeta))


def vjp(target: Target, spec: FieldSpec, w: Weights, rho: Array, zeta: Array, cotangents: Sequence[Array]) -> Weights:
    """Return the transpose of `jvp`. The weights must all have the same leading axes."""
    rank = rho.ndim
    (tables, fixed), back = jax.vjp(partial(_tables, spec, rank), w)
    kept = varying_axes([w.scale], rank)
    summed = [axis for axis in range(rank) if axis not in kept]

    def contract(rows: Sequence[Array], vector: Sequence[Array]) -> Array:
        axes = ([axis + 1 for axis in summed],) * 2, ([axis + 1 for axis in kept],) * 2
        return jnp.expand_dims(lax.dot_general(jnp.stack(rows), jnp.stack(vector), axes, precision="highest"), summed)

    def block(fresh: Array, tables: Any, points: Sequence[Array]) -> formula.Tables:
        parts = (points[2].real, -points[2].imag) if spec.field.is_complex else points[2:]
        usable, frame = jnp.isfinite(points[0]) & jnp.isfinite(points[1]), jnp.moveaxis(tables[1].frame, -1, 0)
        points = [*harmless_point(usable, *frame, *points[:2]), *(jnp.where(fresh & usable, x, 0) for x in parts)]
        program = compiler.program(formula.field_vjp, (spec,), tables, points)
        return formula.Tables(*map(contract, *_run(target, program, tables, points)))

    gradient = _over_points(target, block, (tables, fixed), (rho, zeta, *cotangents), summed=summed)
    return back((gradient, jax.tree.map(jnp.zeros_like, fixed)))[0]
