"""A sum whose number of terms is known only at run time, with derivatives of every order in both modes.

JAX cannot go back through a loop of unknown length. But the derivative of a sum is again a sum, and so is the
transpose of that. So a gradient stores nothing for a term, and terms that are left out cost nothing.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Jaxpr
from jax.interpreters import ad

from jaxbacklund.jaxtools.rules import jvp_of_moving, moves, new_primitive, run_program

T = TypeVar("T")

_FIRST = np.int64(0)


def ragged_sum(counts: Array, term: Callable[[Array, Array], T]) -> T:
    """Return the sum of term(j, k) over all j, and k < counts[j]. For flags the sum is a logical or."""
    ends = jnp.cumsum(counts)

    def masked(index: Array) -> T:
        # Under vmap another member may have more terms. This one then repeats its last, and drops it.
        last = jnp.maximum(jnp.minimum(index, ends[-1] - 1), 0)
        j = (ends[:-1] <= last).sum()
        result = term(j, last - (ends - counts)[j])
        return jax.tree.map(lambda x: jnp.where(index < ends[-1], x, jnp.zeros_like(x)), result)

    return _summed(ends[-1], masked)


def map_where(needed: Array, function: Callable[[Array], T]) -> T:
    """Return function(j), stacked over the j at which it is needed. The other results are 0, and cost nothing."""

    def placed(j: Array, _: Array) -> T:
        return jax.tree.map(lambda x: jnp.zeros((needed.size, *x.shape), x.dtype).at[j].set(x), function(j))

    return ragged_sum(needed.astype(int), placed)


def _summed(count: Array, term: Callable[[Array], T]) -> T:
    """Bind the sum of term(index), whose operands are all the arrays that it closes over."""
    program, shapes = jax.make_jaxpr(term, return_shape=True)(_FIRST)
    return jax.tree.unflatten(jax.tree.structure(shapes), _sum_p.bind(count, *program.consts, program=program.jaxpr))


def _loop(count: Array, *operands: Array, program: Jaxpr) -> list[Array]:
    def add(index: Array, totals: list[Array]) -> list[Array]:
        return jax.tree.map(jnp.add, totals, run_program(*operands, index, program=program))

    return lax.fori_loop(_FIRST, count.max(), add, [ad.instantiate_zeros(ad.Zero(x.aval)) for x in program.outvars])


def _batch(operands: Sequence[Array], axes: Sequence[int | None], *, program: Jaxpr) -> Any:
    term = jax.vmap(lambda _, *rest: run_program(*rest, program=program), (*axes, None))
    return _summed(operands[0], partial(term, *operands)), [0] * len(program.outvars)


def _jvp(primals: Sequence[Array], tangents: Sequence[Any], *, program: Jaxpr) -> Any:
    def change(index: Array) -> list[Array | None]:
        changes = jvp_of_moving(lambda *x: run_program(*x, index, program=program), primals[1:], tangents[1:])[1]
        return [None if x.dtype == jax.dtypes.float0 else x for x in changes]

    results = _sum_p.bind(*primals, program=program)
    zeros = [ad.Zero(jax.typeof(result).to_tangent_aval()) for result in results]
    return results, [zero if x is None else x for zero, x in zip(zeros, _summed(primals[0], change), strict=True)]


def _transpose(cotangents: Sequence[Any], count: Array, *operands: Any, program: Jaxpr) -> list[Array | None]:
    linear = {i: x.aval for i, x in enumerate(operands) if ad.is_undefined_primal(x)}
    used = [k for k, x in enumerate(cotangents) if moves(x)]

    def back(index: Array) -> dict[int, Array]:
        def forth(changes: dict[int, Array]) -> list[Array]:
            results = run_program(*(changes.get(i, x) for i, x in enumerate(operands)), index, program=program)
            return [results[k] for k in used]

        return jax.linear_transpose(forth, linear)([cotangents[k] for k in used])[0]

    sums = _summed(count, back) if used else {}
    return [None, *map(sums.get, range(len(operands)))]


_sum_p = new_primitive(
    "sum",
    _loop,
    result_type=lambda *_, program: [result.aval for result in program.outvars],
    batch=_batch,
    jvp=_jvp,
    transpose=_transpose,
    multiple_results=True,
)
