import subprocess
import sys

import astropy.units as u
import jax
import numpy as np
import pytest

import jaxbacklund as jb
from tests import multiprecision
from tests.core.kernels import random_moments


@pytest.mark.parametrize("seed", range(5))
def test_the_three_descriptions_agree(seed):
    m = random_moments(np.random.default_rng(seed), 3, symmetric=seed % 2)
    st = jb.from_moments(m)
    Z, N = multiprecision.axis_from_moments(m)
    np.testing.assert_allclose([st.Z, st.N], np.array([Z, N], complex), atol=1e-11)
    K, alpha = np.array(multiprecision.parameters(Z, N), complex)
    nearest = np.abs(np.asarray(st.K)[:, None] - K).argmin(1)
    np.testing.assert_allclose([st.K, st.alpha], [K[nearest], alpha[nearest]], rtol=1e-9)
    for other in (jb.from_axis(3 * st.Z, 3 * st.N), jb.from_parameters(K, alpha)):
        np.testing.assert_allclose(other.moments(8), st.moments(8), atol=1e-10)
    np.testing.assert_array_equal(jb.from_parameters(K, alpha).K, K)


def test_static_stars_have_alpha():
    st = jb.from_moments([1.0, 0.0])
    np.testing.assert_allclose([st.K, st.alpha], [[-1, 1], [-1, 1]], atol=1e-15)


@pytest.mark.parametrize(
    ("build", "arguments", "words"),
    [
        (jb.from_moments, ([1, 0.5j, 3],), "even number"),
        (jb.from_moments, (np.ones(22),), "from 2 to 20"),
        (jb.from_moments, ([1, np.nan],), "NaN"),
        (jb.from_moments, (["a", "b"],), "list of numbers"),
        (jb.from_moments, (np.ones((2, 2)),), "jax.vmap"),
        (jb.from_moments, ([1, 0.5j, -0.25, 3j],), "Hankel matrix is singular"),
        (jb.from_axis, ([1, 2], [1, 2, 3]), "one degree"),
        (jb.from_axis, ([2, -1], [1, 1]), "leading coefficient"),
        (jb.from_parameters, ([1, -1], [2, 1]), "no real metric"),
        (jb.from_parameters, ([1, -1], [1, 1]), "do not determine"),
        (jb.from_parameters, ([1, -1], [1]), "one alpha for each K"),
    ],
)
def test_bad_input_names_its_cause(build, arguments, words):
    with pytest.raises(jb.InputError, match=words):
        build(*arguments)


@pytest.mark.slow
def test_a_failure_in_a_batch_marks_only_itself():
    moments = np.array([[1, 0.5j, -0.9, -0.8j], [1, 0.5j, -0.25, 3j], [1, np.inf, 0, 0], [1, 0, 0, 0]])
    batch = jax.vmap(jb.from_moments)(moments)
    Status = jb.SpacetimeStatus
    assert batch.status.tolist() == [Status.OK, Status.NO_POTENTIAL, Status.NOT_FINITE, Status.REDUCED]
    f = jax.vmap(lambda st: st.ernst(3.0, 1.0))(batch)
    assert np.isnan(f).tolist() == [False, True, True, False]
    np.testing.assert_allclose(f[0], jb.from_moments(moments[0]).ernst(3.0, 1.0), rtol=1e-13)
    with pytest.raises(jb.InputError, match="batch of spacetimes"):
        batch.ernst(3.0, 1.0)


def test_quantities_with_units_are_refused():
    st = jb.from_moments([1.0, 0.4j])
    for call in (
        lambda: jb.from_moments([1.0, 0.0] * u.km),
        lambda: jb.from_multipoles([1.4 * u.M_sun]),
        lambda: jb.from_axis([1, -1 * u.km], [1, 1]),
        lambda: jb.from_parameters([-1, 1] * u.km, [-1, 1]),
        lambda: st.metric(3 * u.km, 0),
        lambda: st.prepared().ernst(9, [1 * u.km]),
        lambda: jb.determinants(st).chi(1 * u.m, 3, 1),
    ):
        with pytest.raises(jb.InputError, match="plain numbers"):
            call()


def test_a_spacetime_prints_its_moments_and_never_fails_to_print():
    st = jb.from_moments([2.0, 1.6j, -4.5, -3.5j])
    for words in (
        "order 2, OK",
        "M = 2, J = 1.6, J/M² = 0.4",
        "M2 = -4.5",
        "S3 = -3.5",
        f"{np.abs(st.K.imag).max():.4g}",
    ):
        assert words in repr(st)
    shifted = jb.from_parameters(np.asarray(st.K) + 30, st.alpha)
    assert f"M2 = {shifted.moments(3)[2].real:.6g}" in repr(shifted)
    assert "M = 0, J = 0" in repr(jb.from_moments([0, 0]))
    batch = jax.vmap(jb.from_moments)(np.array([[1, 0.5j], [1, np.nan]]))
    assert repr(batch).endswith("shape (2,): 1 OK, 1 NOT_FINITE")
    assert "NaN or infinity" in repr(jax.tree.map(lambda x: np.asarray(x)[1], batch))
    printed = []
    jax.eval_shape(lambda st: printed.extend([repr(st), repr(st.prepared())]), st)
    assert printed == ["Spacetime of order 2, traced", "Prepared(n=2, repeated=False)"]
    for placeholder in (lambda x: None, lambda x: 0, lambda x: object(), jax.typeof, np.shape, np.isfinite):
        assert repr(jax.tree.map(placeholder, st)).startswith("Spacetime")


def test_importing_changes_nothing_and_float64_is_demanded(monkeypatch):
    monkeypatch.delenv("JAX_ENABLE_X64", raising=False)
    program = (
        "import jax, jaxbacklund as jb; before = dict(jax.config.values); [getattr(jb, name) for name in jb.__all__]\n"
        "assert all(jax.config.values[name] == value for name, value in before.items()); jb.from_moments([1, 0])"
    )
    run = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert run.stderr.strip().endswith('jax.config.update("jax_enable_x64", True)')
