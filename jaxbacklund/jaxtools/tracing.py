"""What code must know while JAX traces it: the pytrees, which values are known, and the rules of promotion."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

P = ParamSpec("P")
T = TypeVar("T")


def standard_promotion(function: Callable[P, T]) -> Callable[P, T]:
    """Run a function under NumPy's rules for ranks and types, also for users who have turned on JAX's strict modes.

    The formulas mix real with complex numbers and broadcast freely. So every entry point needs this. Derivative
    rules, which JAX calls later, get it from `jaxtools.rules`.
    """

    @functools.wraps(function)
    def call(*arguments: P.args, **options: P.kwargs) -> T:
        with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
            return function(*arguments, **options)

    return call


def is_concrete(*trees: Any) -> bool:
    """Tell whether the values are known now, so that a fault can be raised rather than carried as a status."""
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def array_module(*trees: Any) -> Any:
    """Return NumPy for known values, since JAX would compile each small operation, and jax.numpy for traced ones."""
    return np if is_concrete(*trees) else jnp


def is_outermost(*arguments: Any) -> bool:
    """Tell whether a call with these arguments is under no transformation. Without any, whether no jit is tracing."""
    # While an outer jit traces, even a constant is a tracer.
    return is_concrete(arguments, jax.device_put(0.0))


def without_derivative(tree: T) -> T:
    """Cut the derivatives off, and leave known values as they are. Under a plain `grad` all are then known."""
    return jax.tree.map(lambda x: x if is_concrete(x) else lax.stop_gradient(x), tree)


def static(**options: Any) -> Any:
    """Declare a field of a pytree that belongs to its structure, not to its arrays."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static, dataclasses.field))
def pytree(cls: type[T]) -> type[T]:
    """Make a class a frozen dataclass and a JAX pytree."""
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False)(cls))


@dataclass_transform(frozen_default=True, field_specifiers=(static, dataclasses.field))
def converting_pytree(cls: type[T]) -> type[T]:
    """Like `pytree`, but JAX rebuilds the object without its constructor, since it puts anything in the leaves."""
    cls = dataclasses.dataclass(frozen=True, eq=False, repr=False)(cls)
    fields = dataclasses.fields(cls)  # type: ignore[arg-type]
    leaves = [field.name for field in fields if not field.metadata.get("static")]
    fixed = [field.name for field in fields if field.metadata.get("static")]

    def flatten(tree: T) -> tuple[list[Any], tuple[Any, ...]]:
        children = [(jax.tree_util.GetAttrKey(name), getattr(tree, name)) for name in leaves]
        return children, tuple(getattr(tree, name) for name in fixed)

    def unflatten(structure: tuple[Any, ...], children: Any) -> T:
        tree = object.__new__(cls)
        vars(tree).update(zip(leaves + fixed, [*children, *structure], strict=True))
        return tree

    jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)
    return cls
