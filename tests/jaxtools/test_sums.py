import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

from jaxbacklund.jaxtools.derivatives import derivative_order
from jaxbacklund.jaxtools.sums import ragged_sum

X, COUNTS = np.array([0.3, 0.7, 1.1]), np.array([2, 0, 3])


def term(x, j, k):
    return jnp.sin((k + 1.0) * x[j]) * x[0]


def ragged(x, counts=COUNTS):
    total, is_late = ragged_sum(jnp.asarray(counts), lambda j, k: (term(x, j, jnp.asarray(k, float)), k > 1))
    return jnp.where(is_late, 2 * total, total)


def written_out(x, counts=COUNTS):
    return (1 + int(max(counts) > 2)) * sum((term(x, j, k) for j in range(3) for k in range(counts[j])), 0 * x[0])


def looped(function):
    return lambda x: lax.map(function, x[None])[0]


SECOND = {
    "forward": lambda f: jax.jacfwd(jax.jacfwd(f)),
    "reverse": lambda f: jax.jacrev(jax.jacrev(f)),
    "through jit": lambda f: jax.jacfwd(jax.jit(jax.grad(jax.jit(f)))),
    "through a loop": lambda f: jax.hessian(looped(f)),
    "through a checkpoint": lambda f: jax.hessian(jax.checkpoint(f)),
}


@pytest.mark.parametrize("transform", [lambda f: f, jax.grad, *SECOND.values()])
def test_a_ragged_sum_has_the_derivatives_of_its_terms(transform):
    assert_allclose(jax.jit(transform(ragged))(X), jax.jit(transform(written_out))(X), rtol=1e-13)


def test_each_member_of_a_batch_has_its_own_terms():
    counts = np.array([COUNTS, [0, 0, 0], [0, 1, 0]])
    found = jax.jit(jax.jacrev(lambda x: jax.vmap(ragged, (None, 0))(x, counts)))(X)
    assert_allclose(found, jax.jit(jax.jacrev(lambda x: jnp.stack([written_out(x, row) for row in counts])))(X))


@pytest.mark.parametrize("name", SECOND)
def test_a_function_can_tell_how_often_it_is_differentiated(name):
    def square(x):
        return (1.0 + derivative_order(x).astype(float)) * x[0] ** 2

    found = jax.jit(lambda x: (square(x), jax.grad(square)(x)[0], SECOND[name](square)(x)[0, 0]))(X)
    assert_allclose(found, [X[0] ** 2, 4 * X[0], 6])
