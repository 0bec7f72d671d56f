"""The fused kernel's plan for GPUs gives the general kernel's numbers. It runs on the CPU, one operation at a time."""

from contextlib import contextmanager
from dataclasses import replace

import jax
import numpy as np
import pytest

import jaxbacklund as jb
from jaxbacklund.jaxtools.rules import Target
from jaxbacklund.jaxtools.tracing import standard_promotion
from jaxbacklund.kernel import evaluation
from tests.core.kernels import assert_trees_close, points_around, random_moments


@pytest.fixture
def as_on_gpu(monkeypatch):
    @contextmanager
    def context(partitioned=False):
        calls = []

        @standard_promotion
        def lowered(task, *operands):
            calls.append(task)
            return evaluation._lower(Target(cpu=False, partitioned=partitioned), *operands, task=task)

        with monkeypatch.context() as patch, jax.disable_jit():
            patch.setattr(evaluation, "_jitted", lowered)
            yield
        assert calls

    return context


def example(n):
    """Return a spacetime for the general and for the fused kernel, and an even number of points."""
    rng = np.random.default_rng(n)
    st, (rho, zeta) = jb.from_moments(random_moments(rng, n)), points_around(rng, 6, 3, 1e4)
    return st.prepared(), st.prepared(repeated=True), rho**2, zeta


@pytest.mark.slow
@pytest.mark.parametrize("n", [1, 6])
def test_values(as_on_gpu, n):
    general, fused, *points = example(n)
    with as_on_gpu():
        double, single, ernst = fused.metric(*points), fused.metric(*points, dtype="float32"), fused.ernst(*points)
    assert_trees_close(double, general.metric(*points), 1e-11)
    assert_trees_close(jax.device_get(single), jax.device_get(double), 1e-4)
    np.testing.assert_allclose(ernst.real, -double.g_tt, rtol=1e-13)


@pytest.mark.slow
@pytest.mark.parametrize(("n", "partitioned"), [(1, False), (4, False), (4, True)])
def test_derivatives_of_a_batch(as_on_gpu, n, partitioned):
    general, fused, s, zeta = example(n)
    factors = np.array([1.0, 1.01])

    @standard_promotion
    def derivatives(st):
        def metric(factor, s, zeta):
            weights = replace(st.weights, matrix=factor * st.weights.matrix, B=factor * st.weights.B)
            return jax.numpy.stack(replace(st, weights=weights).metric(s, zeta))

        batch = jax.vmap(metric, (0, None, None))
        forward = jax.jvp(batch, (factors, s, zeta), (factors, s, -zeta))
        return forward, jax.grad(lambda factors: (batch(factors, s, zeta) / forward[0]).sum())(factors)

    with as_on_gpu(partitioned):
        found = derivatives(fused)
    assert_trees_close(found, jax.jit(derivatives)(general), 1e-9)
