"""How a formula in scalars is run on a CPU, as a few vectorised loops over the points.

Left alone, XLA's CPU backend makes a loop for each result and for each division that is used twice, and repeats the
shared work in each. And past 2000 operations it splits a loop into functions that recompute their operands, which takes
exponential time. So `ends` cuts the formula into stages that are short enough, and `_one_loop` makes one loop of each.
"""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbacklund.kernel.fused.compiler import COSTLY, Program, Work, run_stages

_MOST_OPERATIONS = 1750


def ends(program: Program) -> Iterator[int]:
    """Yield the places where the stages end, at which few values are live."""
    end = 0
    while end < len(program.steps):
        yield (end := _end_of_stage(program, end))


def _end_of_stage(program: Program, start: int) -> int:
    seen: set[int] = set()
    live: set[int] = set()
    choices: list[tuple[float, int]] = []
    cost = 0
    for place, number in enumerate(program.steps[start:], start):
        node = program.graph.nodes[number]
        # To read a value takes up to three operations.
        cost += 1 + (node.primitive in COSTLY) + 3 * len(set(node.operands) - seen)
        if cost > _MOST_OPERATIONS:
            return min(choices[len(choices) // 2 :])[1]
        seen.update((number, *node.operands))
        live = {number} | live.difference(i for i in node.operands if program.last_use[i] == place)
        choices.append((len(live) - place / 40, place + 1))
    return len(program.steps)


def run(program: Program, tables: Any, points: Sequence[Array]) -> Any:
    """Return the formula's results at all points. The tables' leading axes broadcast against the points."""
    first = jax.tree.leaves(tables)[0]
    one = _opaque_one(*points[:2], first.reshape(*first.shape[: points[0].ndim], -1)[..., 0])
    return run_stages(program, ends(program), tables, points, partial(_one_loop, one=one))


def stored(arrays: Sequence[Array]) -> list[Array]:
    """Return two or more arrays, broadcast and written to memory. On a CPU no optimisation barrier stops fusion."""
    return _one_loop(lambda same: same, list(jnp.broadcast_arrays(*arrays)), _opaque_one(*arrays))


def _opaque_one(*arrays: Array) -> Array:
    """Return a 1 that seems to depend on the arrays, so that XLA leaves a mask inside any loop in which they vary."""
    return jnp.asarray(sum((x > 0).astype(np.int32) for x in arrays)) & 1 | 1


def _one_loop(work: Work, inputs: list[Array], one: Array) -> list[Array]:
    """Return work(inputs) from a single loop over the points. `one` is from `_opaque_one`.

    The only loop to which XLA gives many results is a reduction. So the inputs get a last axis with two copies, the
    work is done on both, and that axis is reduced. XLA would drop the axis if it knew the copies to be the same, so
    they pass a mask, which is true because both 0 and 1 shifted right by `one` are 0. LLVM does see through that, and
    works out only one copy, in vectors.
    """
    shape = (*inputs[0].shape, 2)
    copy = lax.broadcasted_iota(np.int32, shape, len(shape) - 1)
    always = copy >> one[..., None] == 0
    results = work([jnp.where(always, x[..., None], jnp.zeros((), x.dtype)) for x in inputs])
    # Or-ing the bits is associative and commutative, has the identity 0, and leaves two equal copies as they are.
    starts = tuple(np.zeros((), x.dtype) for x in results)
    return list(lax.reduce(tuple(results), starts, lambda *both: tuple(map(_or_bits, *both)), (len(shape) - 1,)))


def _or_bits(x: Array, y: Array) -> Array:
    if not jnp.issubdtype(x.dtype, jnp.floating):
        return x | y
    bits = np.dtype(f"uint{8 * x.dtype.itemsize}")
    return lax.bitcast_convert_type(lax.bitcast_convert_type(x, bits) | lax.bitcast_convert_type(y, bits), x.dtype)
