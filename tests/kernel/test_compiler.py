import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbacklund as jb
from jaxbacklund.jaxtools.tracing import standard_promotion
from jaxbacklund.kernel.fused import cpu


def test_a_stage_stays_one_loop():
    """If XLA splits the stage, or keeps a copy of the work for each result, there are more square roots."""
    prepared, points = jb.from_moments([1.0, 0.4j]).prepared(), np.linspace(3, 9, 2048)
    text = jax.jit(jb.Prepared.potentials).lower(prepared, points, points).compile().as_text()
    over_points = [body for body in text.split("\n}\n") if "f64[2048,2]" in body]
    assert len(over_points) == 1
    assert sum("f64[2048,2]" in line and " sqrt(" in line for line in text.splitlines()) == 2


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_the_loop_changes_no_bit(dtype):
    values = np.array([0.0, -0.0, 1.5, -np.pi, np.inf, -np.inf, np.nan], dtype)
    found = jax.jit(standard_promotion(cpu.stored))([jnp.asarray(values), jnp.asarray(values > 0)])
    assert np.asarray(found[0]).tobytes() == values.tobytes()
    assert found[1].tolist() == (values > 0).tolist()
