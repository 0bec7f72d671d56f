"""How a formula in scalars is run on a GPU, where each of XLA's loops is a kernel and each point has a thread.

XLA fuses a short formula into one kernel by itself. It breaks up a long one wherever it happens to reach 96 operands,
and those then pass through memory. So the formula is cut beforehand, where few values are live.

XLA also gives each thread two or four points if their number divides by that, and the registers cannot hold so many.
`_one_point_a_thread` prevents that in a stage that is one kernel, and an odd number of points does in all kernels.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbacklund.jaxtools.batches import batch_shape
from jaxbacklund.kernel.fused.compiler import Program, Work, run_stages

_FEWEST_OPERATIONS, _MOST_OPERATIONS = 120, 1300  # in a stage. Up to the latter, XLA makes one kernel of it
_REGISTERS, _NARROW = 960, 400  # bytes of live values: what a thread can hold, and what is worth passing through memory


def _live_bytes(program: Program) -> np.ndarray:
    """Return the size of the values that are made before each place and needed after it."""
    sizes = [program.graph.nodes[number].size for number in program.steps]
    freed = np.bincount([program.last_use[number] + 1 for number in program.steps], sizes)
    return np.cumsum([0, *sizes] - freed[:-1])


def _ends(live: np.ndarray, start: int, end: int) -> Iterator[int]:
    """Yield where the stages between two places end. One that is too large is cut, if it has a narrow place."""
    too_large = end - start > _MOST_OPERATIONS or live[start:end].max() > _REGISTERS
    inner = range(start + _FEWEST_OPERATIONS, end - _FEWEST_OPERATIONS)
    narrows = [place for place in inner if live[place] == live[place - 15 : place + 15].min() <= _NARROW]
    if too_large and narrows:
        cut = min(narrows, key=live.item)
        yield from _ends(live, start, cut)
        yield from _ends(live, cut, end)
    else:
        yield end


def run(program: Program, tables: Any, points: Sequence[Array], partitioned: bool) -> Any:
    """Return the formula's results at all points. The tables' leading axes broadcast against the points."""
    ends, rank = list(_ends(_live_bytes(program), 0, len(program.steps))), points[0].ndim
    if np.diff([0, *ends]).max() <= _MOST_OPERATIONS or partitioned:
        return run_stages(program, ends, tables, points, _one_point_a_thread)

    def odd(x: Array) -> Array:
        return jnp.pad(x, [(0, int(axis < rank and size % 2 == 0)) for axis, size in enumerate(x.shape)])

    shape, (tables, points) = batch_shape((tables, points), rank), jax.tree.map(odd, (tables, points))
    results = run_stages(program, ends, tables, points, lambda work, inputs: lax.optimization_barrier(work(inputs)))
    return jax.tree.map(lambda x: lax.slice(x, (0,) * rank, shape), results)


def _one_point_a_thread(work: Work, inputs: list[Array]) -> list[Array]:
    """Return work(inputs), with one result times a 1 out of a long concatenation, which XLA never unrolls."""
    # The barrier hides the index, and takes the inputs so that no two stages share it.
    index, inputs = lax.optimization_barrier((np.int32(1), inputs))
    *results, last = work(inputs)
    numbers = jnp.stack([jnp.full_like(last, i) for i in range(12)], axis=-1)
    one = lax.dynamic_index_in_dim(numbers, index, -1, keepdims=False)
    return lax.optimization_barrier([*results, last * one])
