"""The one place where derivative rules are declared to JAX: `custom_derivative`, and `new_primitive` beneath it.

A rule needs three things that `jax.custom_jvp` does not give it.

- JAX calls it after the entry point has returned, so it must bring its own `standard_promotion`.
- It must be sealed. When JAX before 0.12 takes the gradient of a `scan` or `map`, it replaces each such function in the
  loop by its body. The gradient is right, but its own derivative, as in `jax.hessian`, then differentiates the body
  and ignores the rule. A primitive is not taken apart in that way.
- Under vmap, JAX takes the batch axes of the rule's results to be those of the function's. They differ if only the
  derivative depends on a batched argument, so all results are batched as soon as any argument is.
"""

import functools
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Generic, NamedTuple, TypeVar

import jax
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import ClosedJaxpr, Jaxpr, Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir

from jaxbacklund.jaxtools.tracing import is_outermost, standard_promotion

T = TypeVar("T")

_LOOPS_DROP_RULES = jax.__version_info__ < (0, 12)


class CustomDerivative(Generic[T]):
    """A function whose derivatives of every order follow from its `rule`. It takes positional arguments only."""

    def __init__(self, function: Callable[..., T], static: int, symbolic_zeros: bool) -> None:
        def body(*arguments: Any) -> T:
            return _batched_with(arguments[static:], function(*arguments))

        functools.update_wrapper(self, function)
        body.__name__ = function.__name__
        self._function = jax.custom_jvp(standard_promotion(body), nondiff_argnums=tuple(range(static)))
        self._static, self._symbolic_zeros = static, symbolic_zeros

    def rule(self, jvp: Callable[..., Any]) -> Callable[..., Any]:
        """Declare jvp(*static arguments, primals, tangents), which returns the result and its tangent."""

        def body(*arguments: Any) -> tuple[T, T]:
            result, tangent = jvp(*arguments)
            return _batched_with(arguments[-2], result), tangent

        self._function.defjvp(standard_promotion(body), symbolic_zeros=self._symbolic_zeros)
        return jvp

    def __call__(self, *arguments: Any) -> T:
        if not _LOOPS_DROP_RULES or is_outermost():  # If no program is being traced, no loop is.
            return self._function(*arguments)
        return _sealed(partial(self._function, *arguments[: self._static]), *arguments[self._static :])


def custom_derivative(
    static: int = 0, symbolic_zeros: bool = False
) -> Callable[[Callable[..., T]], CustomDerivative[T]]:
    """Let a function have a derivative rule, which is then declared with `@function.rule`.

    The first `static` arguments are no arrays, and must not hold traced ones. With `symbolic_zeros` the rule is told
    which tangents vanish: see `moves`.
    """
    return lambda function: CustomDerivative(function, static, symbolic_zeros)


def moves(tangent: Any) -> bool:
    """Tell whether a tangent is anything but a symbolic zero."""
    return not isinstance(tangent, SymbolicZero | ad.Zero)


def jvp_of_moving(function: Callable[..., T], primals: Sequence[Any], tangents: Sequence[Any]) -> tuple[T, T]:
    """Like `jax.jvp`, but the tangents may hold symbolic zeros, in which nothing is differentiated."""
    leaves, structure = jax.tree.flatten(tuple(primals))
    flat = jax.tree.leaves(tuple(tangents), is_leaf=lambda x: not moves(x))
    changes = {i: x for i, x in enumerate(flat) if moves(x)}

    def of_moving(moved: dict[int, Array]) -> T:
        return function(*jax.tree.unflatten(structure, [moved.get(i, leaf) for i, leaf in enumerate(leaves)]))

    return jax.jvp(of_moving, ({i: leaves[i] for i in changes},), (changes,))


class Target(NamedTuple):
    """What a program is being compiled for."""

    cpu: bool
    partitioned: bool  # XLA will split the arrays over several devices


def new_primitive(
    name: str,
    function: Callable[..., Any],
    *,
    result_type: Callable[..., Any],
    batch: Callable[..., Any],
    jvp: Callable[..., Any] | None = None,
    transpose: Callable[..., Any] | None = None,
    lower: Callable[..., Any] | None = None,
    multiple_results: bool = False,
) -> Primitive:
    """Return an operation that stays whole under all transformations, for what `custom_derivative` cannot express.

    Each function also gets the options of `bind`, as keywords.

    Args:
        name: Its name in a program.
        function: function(*operands) computes it, in plain JAX.
        result_type: result_type(*types) gives the type of the result.
        batch: batch(operands, axes) gives the result under vmap, and its axis.
        jvp: jvp(operands, tangents) gives the result and its tangent. Tangents may be symbolic zeros.
        transpose: transpose(cotangent, *operands) gives a list with the cotangent of each operand, or None.
        lower: lower(target, *operands) is compiled in place of `function`, once the `Target` is known.
        multiple_results: Whether the result is a list.
    """
    primitive = Primitive(f"jaxbacklund_{name}")

    def batched(_: Any, operands: Sequence[Array], axes: Sequence[int | None], **options: Any) -> Any:
        if any(axis is not None for axis in axes):
            return batch(operands, axes, **options)
        results = primitive.bind(*operands, **options)
        return results, [None] * len(results) if multiple_results else None

    def lowered(cpu: bool, context: mlir.LoweringRuleContext, *operands: Any, **options: Any) -> Any:
        work = function if lower is None else partial(lower, Target(cpu, _is_partitioned(context)))
        return mlir.lower_fun(partial(work, **options), multiple_results)(context, *operands)

    primitive.multiple_results = multiple_results
    primitive.def_impl(standard_promotion(function))
    primitive.def_abstract_eval(result_type)
    batching.fancy_primitive_batchers[primitive] = standard_promotion(batched)
    mlir.register_lowering(primitive, standard_promotion(partial(lowered, False)))
    if lower is not None:
        mlir.register_lowering(primitive, standard_promotion(partial(lowered, True)), platform="cpu")
    if jvp is not None:
        ad.primitive_jvps[primitive] = standard_promotion(jvp)
    if transpose is not None:
        ad.primitive_transposes[primitive] = standard_promotion(transpose)
    return primitive


def _is_partitioned(context: mlir.LoweringRuleContext) -> bool:
    axes: Any = context.module_context.axis_context
    if hasattr(axes, "manual_axes"):  # inside shard_map
        return any(size > 1 for name, size in axes.mesh.shape.items() if name not in axes.manual_axes)
    return getattr(axes, "num_devices", 1) > 1


def _sealed(function: Callable[..., Any], *arguments: Any) -> Any:
    """Return function(*arguments), as one operation that holds the function's program."""
    program, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    results = _sealed_p.bind(*program.consts, *jax.tree.leaves(arguments), program=program.jaxpr)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def run_program(*operands: Array, program: Jaxpr) -> list[Array]:
    """Return the results of a traced program, given its constants and then its arguments."""
    count = len(program.constvars)
    return jaxpr_as_fun(ClosedJaxpr(program, operands[:count]))(*operands[count:])


def _sealed_batch(operands: Sequence[Array], axes: Sequence[int | None], *, program: Jaxpr) -> Any:
    results = _sealed(jax.vmap(partial(run_program, program=program), tuple(axes)), *operands)
    return results, [0] * len(results)


_sealed_p = new_primitive(
    "sealed",
    run_program,
    result_type=lambda *_, program: [result.aval for result in program.outvars],
    batch=_sealed_batch,
    jvp=lambda operands, tangents, program: jvp_of_moving(partial(run_program, program=program), operands, tangents),
    multiple_results=True,
)


def _batched_with(arguments: Any, results: T) -> T:
    """Return the results unchanged. Under vmap they all get the leading batch axis if any argument has one."""
    if is_outermost():
        return results
    leaves, structure = jax.tree.flatten(results)
    return jax.tree.unflatten(structure, _first_p.bind(*leaves, *jax.tree.leaves(arguments), count=len(leaves)))


def _first(*operands: Any, count: int) -> list[Any]:
    return list(operands[:count])


def _first_batch(operands: Sequence[Array], axes: Sequence[int | None], *, count: int) -> Any:
    leading = jax.vmap(partial(_first, count=count), tuple(axes))(*operands)
    return _first_p.bind(*leading, *operands[count:], count=count), [0] * count


_first_p: Primitive = new_primitive(
    "first",
    _first,
    result_type=_first,
    batch=_first_batch,
    jvp=lambda operands, tangents, count: (_first_p.bind(*operands, count=count), list(tangents[:count])),
    multiple_results=True,
)
