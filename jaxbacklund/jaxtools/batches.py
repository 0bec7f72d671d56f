"""Work on many points: leading axes that broadcast, and blocks that bound the memory."""

import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbacklund.jaxtools.devices import varying_like

T = TypeVar("T")


def varying_axes(arrays: Sequence[Array], rank: int) -> list[int]:
    """Return the leading axes along which any of the arrays varies."""
    return [axis for axis in range(rank) if any(x.shape[axis] != 1 for x in arrays)]


def batch_shape(tree: Any, rank: int) -> tuple[int, ...]:
    """Return the shape to which the leading axes broadcast."""
    return np.broadcast_shapes(*(x.shape[:rank] for x in jax.tree.leaves(tree)))


def over_axes(function: Callable[..., Any], axes: Sequence[int], *arguments: Any) -> Any:
    """Map a function over some of the leading axes. An array of size 1 along one serves all of it."""
    if not axes:
        return function(*arguments)
    (*rest, axis), (leaves, structure) = axes, jax.tree.flatten(arguments)
    mapped = [None if x.shape[axis] == 1 else axis for x in leaves]
    leaves = [x.squeeze(axis) if x.shape[axis] == 1 else x for x in leaves]
    return jax.vmap(lambda *x: over_axes(function, rest, *jax.tree.unflatten(structure, x)), mapped, axis)(*leaves)


def _block_shape(shape: tuple[int, ...], size: int) -> tuple[int, ...]:
    """Return a shape of about `size` entries that tiles `shape` with little overlap."""
    block: list[int] = []
    for length in reversed(shape):
        count = -(-length // max(size // math.prod(block), 1))
        part = -(-length // count)
        # Whole cache lines, and an odd number of them, so that the block's many arrays do not compete for one set.
        block.insert(0, part if block else min(length, (-(-part // 8) | 1) * 8))
    return tuple(block)


def in_blocks(function: Callable[..., Any], rank: int, *arguments: Any, size: int, summed: Sequence[int] = ()) -> Any:
    """Return function(fresh, *arguments), worked out for about `size` points at a time, in place.

    The last block along an axis overlaps the one before it, and `fresh` marks the points that are new. A function may
    sum over the axes in `summed`, leaving them of size 1.
    """
    shape = batch_shape(arguments, rank)
    block = _block_shape(shape, size)
    counts = tuple(-(-length // part) for length, part in zip(shape, block, strict=True))
    if math.prod(counts) == 1:
        return function(jnp.ones((1,) * rank, bool), *arguments)

    def corner(x: Array, starts: Sequence[Array]) -> list[Any]:
        return [start if x.shape[axis] > 1 else 0 for axis, start in enumerate(starts)] + [0] * (x.ndim - rank)

    def cut(x: Array, starts: Sequence[Array]) -> Array:
        sizes = (*map(min, x.shape[:rank], block), *x.shape[rank:])
        return lax.dynamic_slice(x, corner(x, starts), sizes, allow_negative_indices=False)

    def one_block(index: Array) -> tuple[Any, list[Array]]:
        nominal = [index // math.prod(counts[axis + 1 :]) % counts[axis] * block[axis] for axis in range(rank)]
        starts = [jnp.minimum(start, length - part) for start, length, part in zip(nominal, shape, block, strict=True)]
        fresh = jnp.ones(block, bool)
        for axis in range(rank):
            fresh &= lax.broadcasted_iota(int, block, axis) >= nominal[axis] - starts[axis]
        return function(fresh, *jax.tree.map(lambda x: cut(x, starts), arguments)), starts

    def whole(part: Any) -> Array:
        return jnp.zeros(
            (*(1 if axis in summed else shape[axis] for axis in range(rank)), *part.shape[rank:]), part.dtype
        )

    def step(index: Array, results: Any) -> Any:
        parts, starts = traced(index)

        def store(x: Array, part: Array) -> Array:
            part = part + cut(x, starts) if summed else part
            return lax.dynamic_update_slice(x, part, corner(x, starts), allow_negative_indices=False)

        return jax.tree.map(store, results, parts)

    traced = jax.jit(one_block)
    start = varying_like(jax.tree.map(whole, traced.eval_shape(np.int64(0))[0]), arguments)
    return lax.fori_loop(np.int64(0), math.prod(counts), step, start)


def by_columns(function: Callable[..., T], arguments: tuple[Any, ...], block: int) -> T:
    """Call a function on blocks of points, which are the last axis of its arguments and the first of its results."""
    count = jax.tree.leaves(arguments)[0].shape[-1]
    if count <= block:
        return function(*arguments)
    blocks = -(-count // block)

    def split(x: Array) -> Array:
        # Padding spares a second compilation for the remainder, and equal blocks need little of it.
        padded = jnp.pad(x, [(0, 0)] * (x.ndim - 1) + [(0, -count % blocks)], mode="edge")
        return jnp.moveaxis(padded.reshape(*x.shape[:-1], blocks, -1), -2, 0)

    results = lax.map(lambda parts: function(*parts), jax.tree.map(split, arguments))
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:count], results)
