"""What an entry of the table of derivatives holds, and how it is checked against differences."""

import contextlib
import dataclasses
import enum
import functools
import inspect
import sys
import zlib
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree

import jaxbacklund as jb
from jaxbacklund.jaxtools.compiling import quick_jit


@dataclasses.dataclass(frozen=True)
class Entry:
    """A call of public functions, with every real argument that they take.

    `function(**arguments)` returns a pytree, whose real and complex leaves are all checked. `covers` names the exports
    that it calls, as "isco", "eos.polytrope" or "Spacetime.metric". `failing` holds other values of some arguments, for
    which the call fails under jit. `refused` names the arguments in which a derivative raises, and `second` is False
    where second derivatives raise. `step` is relative to each argument, and `tol` to the largest change of each leaf.
    If a second derivative takes a finer quadrature, the gradient that comes with it may differ by `finer` times `tol`.
    """

    covers: tuple[str, ...]
    function: Callable
    arguments: dict
    failing: dict
    refused: tuple[str, ...] = ()
    second: bool = True
    step: float = 1e-3
    tol: float = 1e-6
    label: str = ""
    finer: float = 1

    @property
    def name(self):
        return self.label or self.covers[0]


def symmetric_moments(sizes):
    """Return m_j with reflection symmetry: real for even j and imaginary for odd j."""
    even = np.arange(len(sizes)) % 2 == 0
    return lax.complex(jnp.where(even, sizes, 0.0), jnp.where(even, 0.0, sizes))


def real_leaves(tree):
    leaves = [jnp.asarray(x) for x in jax.tree.leaves(tree)]
    parts = [jnp.stack([x.real, x.imag]) if jnp.iscomplexobj(x) else x for x in leaves]
    return [x.ravel() for x in parts if x.dtype == np.float64 and x.size]


def public_code():
    """Return the code of every export, and of every method of an exported class, by the name that `covers` uses."""
    exports = {name: getattr(jb, name) for name in jb.__all__}
    exports |= {f"eos.{name}": getattr(jb.eos, name) for name in jb.eos.__all__}
    functions = {name: value for name, value in exports.items() if callable(value) and not inspect.isclass(value)}
    classes = [x for x in exports.values() if inspect.isclass(x) and not issubclass(x, enum.Enum | Exception)]
    for kind in {kind for value in classes for kind in value.__mro__ if kind.__module__.startswith("jaxbacklund")}:
        for member, value in vars(kind).items():
            function = getattr(value, "fget", None) or getattr(value, "__func__", value)
            if inspect.isfunction(function) and (member == "__call__" or not member.startswith("_")):
                functions[f"{kind.__name__}.{member}"] = function
    return {name: inspect.unwrap(function).__code__ for name, function in functions.items()}


@contextlib.contextmanager
def called_exports():
    """Collect the names of the public functions that are called."""
    names, seen, before = {code: name for name, code in public_code().items()}, set(), sys.gettrace()

    def on_call(frame, *_):
        if frame.f_code in names:
            seen.add(names[frame.f_code])

    sys.settrace(on_call)
    try:
        yield seen
    finally:
        sys.settrace(before)


class Check:
    """An entry as a function of one vector, with a seeded direction in each argument. It compiles three programs."""

    def __init__(self, entry):
        self.entry, self.random = entry, np.random.default_rng(zlib.crc32(entry.name.encode()))
        self.arguments = {name: np.asarray(value, float) for name, value in entry.arguments.items()}
        self.varied = {name: value for name, value in self.arguments.items() if name not in entry.refused}
        self.x, self.unravel = ravel_pytree(self.varied)
        self.directions = {name: self._direction(name) for name in self.varied}

    def _direction(self, name):
        value = self.varied[name]
        size = np.where(value == 0, np.abs(value).max() or 1.0, np.abs(value))
        change = size * self.random.uniform(0.5, 1, value.shape) * self.random.choice([-1, 1], value.shape)
        return ravel_pytree(jax.tree.map(np.zeros_like, self.varied) | {name: change})[0]

    def leaves(self, x, **others):
        return real_leaves(self.entry.function(**self.arguments | self.unravel(x) | others))

    def loss(self, x):
        """A sum of squares with seeded weights."""
        return sum((weight * leaf**2).sum() for weight, leaf in zip(self.weights, self.leaves(x), strict=True))

    def loss_in_loop(self, x):
        """The same inside a loop of the user's own, where JAX 0.10 drops derivative rules that are not sealed."""
        return lax.map(self.loss, x[None])[0]

    def difference(self, function, direction):
        h = self.entry.step
        a, b, c, d = (function(self.x + k * h * direction) for k in (-2, -1, 1, 2))
        return jax.tree.map(lambda a, b, c, d: (8 * (c - b) - (d - a)) / (12 * h), a, b, c, d)

    @functools.cached_property
    def forward(self):
        return quick_jit(lambda x, v: jax.jvp(self.leaves, (x,), (v,)), level=0)

    @functools.cached_property
    def values(self):
        return jax.device_get(self.forward(self.x, self.x)[0])

    @functools.cached_property
    def weights(self):
        return [self.random.uniform(0.5, 1, y.shape) / (y.size * (np.abs(y).max() or 1) ** 2) for y in self.values]

    @functools.cached_property
    def slopes(self):
        """The derivative of `loss` along each direction, from forward mode."""
        changes = {name: self.forward(self.x, v)[1] for name, v in self.directions.items()}
        return {
            name: sum(2 * (w * y * dy).sum() for w, y, dy in zip(self.weights, self.values, change, strict=True))
            for name, change in changes.items()
        }

    @functools.cached_property
    def reverse(self):
        """Return the gradient of `loss_in_loop` and, where it is offered, its change along a direction."""
        _ = self.weights  # These must be known before anything is traced.
        gradient = jax.grad(self.loss_in_loop)
        both = (lambda x, v: jax.jvp(gradient, (x,), (v,))) if self.entry.second else (lambda x, v: (gradient(x), None))
        return quick_jit(both, level=0)

    def in_failing_batch(self):
        """Return the sound member's values and the gradient of its loss, beside a masked member that fails."""
        _ = self.weights
        failing = {name: np.asarray(value, float) for name, value in self.entry.failing.items()}
        offsets = jnp.stack([jnp.zeros_like(self.x), ravel_pytree(self.varied | failing)[0] - self.x])

        def total(x):
            leaves = jax.vmap(self.leaves)(x[None] + offsets)
            terms = zip(self.weights, leaves, strict=True)
            return sum(jnp.where(np.array([[True], [False]]), w[None] * y**2, 0).sum() for w, y in terms), leaves

        gradient, leaves = quick_jit(jax.grad(total, has_aux=True), level=0)(self.x)
        return [y[0] for y in leaves], gradient
