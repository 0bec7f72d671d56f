"""Shapes, blocks, precision, and what the compiled code holds."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbacklund as jb
from jaxbacklund.kernel.evaluation import MANY_POINTS
from tests.core.kernels import assert_trees_close, points_around, random_moments

SHAPES = [((), ()), ((1301,), ()), ((37, 1), (41,)), ((900, 3), (3,)), ((2, 1, 700), (3, 1)), ((0,), ())]


def spacetime(n):
    return jb.from_moments(random_moments(np.random.default_rng(n), n))


def floats(*shape):
    return jax.ShapeDtypeStruct(shape, float)


@pytest.mark.parametrize("shapes", SHAPES, ids=str)
def test_coordinates_broadcast(shapes):
    rng, st = np.random.default_rng(0), jb.from_moments([1.0, 0.0])
    rho, zeta = (rng.uniform(1, 9, shape) for shape in shapes)
    distances = np.hypot(rho, zeta + 1) + np.hypot(rho, zeta - 1)
    for f in (st.ernst(rho, zeta), st.prepared(repeated=True).ernst(rho**2, zeta)):
        assert f.shape == distances.shape
        np.testing.assert_allclose(f, (distances - 2) / (distances + 2), rtol=1e-13)


def test_lists_and_whole_numbers_are_coordinates():
    st = spacetime(1)
    assert_trees_close(st.metric([3, 4], 1), st.metric(np.array([3.0, 4.0]), 1.0), 1e-15)
    assert jax.grad(lambda rho: st.metric(rho, 1).g_tt)(3.0) < 0


@pytest.mark.parametrize(
    ("arguments", "options", "words"),
    [
        ((1j, 0), {}, "rho must be a real number"),
        ((1, "pole"), {}, "zeta must be a real number"),
        (([1, 2], [1, 2, 3]), {}, "do not broadcast"),
        ((1, 1), {"dtype": np.float16}, "float64 or float32"),
    ],
)
def test_bad_points_name_their_cause(arguments, options, words):
    with pytest.raises(jb.InputError, match=words):
        spacetime(1).metric(*arguments, **options)


@pytest.mark.slow
def test_many_spacetimes_agree_with_one_at_a_time():
    rng = np.random.default_rng(0)
    moments = np.stack([random_moments(rng, 2) for _ in range(MANY_POINTS // 100 + 1)])
    rho, zeta = points_around(rng, 100, 3, 30)
    together = jax.jit(jax.vmap(lambda m: jb.from_moments(m).potentials(rho, zeta)))(moments)
    for i in (0, 33, -1):
        assert_trees_close([x[i] for x in together], jb.from_moments(moments[i]).potentials(rho, zeta), 1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("n", [1, 3])
def test_the_denominator_is_the_same_for_many_points_as_for_few(n):
    st, (rho, zeta) = spacetime(n), points_around(np.random.default_rng(n), MANY_POINTS, 3, 1e8)

    def with_slope(rho, zeta):
        return jax.jvp(st.denominator, (rho, zeta), (rho, zeta))

    assert_trees_close([x[:50] for x in with_slope(rho, zeta)], with_slope(rho[:50], zeta[:50]), 1e-11)


@pytest.mark.slow
@pytest.mark.parametrize("shapes", [((10**8,), (10**8,)), ((10**4, 1), (10**4,))], ids=["list", "grid"])
@pytest.mark.parametrize("field", ["ernst", "metric"])
def test_memory_does_not_grow_with_the_points(field, shapes):
    lowered = jax.jit(getattr(jb.Spacetime, field)).lower(spacetime(4), *(floats(*shape) for shape in shapes))
    assert lowered.compile().memory_analysis().temp_size_in_bytes < 10e6


@pytest.mark.slow
def test_evaluation_lowers_for_cuda_without_callbacks_lapack_or_blocks():
    def potentials(m, rho, zeta):
        return jb.from_moments(m).potentials(rho, zeta)

    def lowered(function, *arguments):
        text = jax.jit(function).trace(*arguments).lower(lowering_platforms=("cuda",)).as_text()
        assert "custom_call" not in text
        return text

    m, many = random_moments(np.random.default_rng(0), 2), floats(2**22)
    lowered(jax.vmap(potentials, (0, None, None)), np.tile(m, (10**4, 1)), floats(100), floats(100))
    gradient = jax.value_and_grad(lambda *x: potentials(*x).e2k.sum(), (0, 1, 2))
    lowered(gradient, m, floats(100), floats(100))
    loops = re.findall(r"stablehlo\.while.*", lowered(gradient, m, many, many))
    assert loops  # those that find the roots
    assert not any(str(2**22) in loop for loop in loops)


@pytest.mark.parametrize(
    ("n", "tolerance"), [(2, 1e-4), *(pytest.param(n, 1e-4, marks=pytest.mark.slow) for n in (3, 4))]
)
def test_float32_outside_the_example_stars(n, tolerance):
    for name in ("homogeneous", "polytrope", "strange"):
        star = jb.example_star(name)
        st, rho, zeta = jb.fit(star, n, "axis-fixed").spacetime, star.exterior.rho, star.exterior.zeta
        single, double = jax.device_get((st.metric(rho, zeta, dtype=jnp.float32), st.metric(rho, zeta)))
        for x, y, size in zip(single, double, float(star.M) ** np.array([0, 1, 2, 0]), strict=True):
            assert x.dtype == np.float32
            assert np.max(np.abs(x - y) / np.maximum(np.abs(y), size)) < tolerance


def test_float32_is_refused_at_high_orders():
    with pytest.raises(jb.InputError, match="float32 serves orders up to"):
        spacetime(7).metric(3.0, 1.0, dtype="float32")


def test_dtype_changes_only_the_precision():
    st, rho = jb.from_moments([1.0, 0.4j]), np.array([4.0, 9.0])
    for source, x in ((st, rho), (st.prepared(), rho**2)):
        single = source.ernst(x, 2.0, dtype="float32"), source.potentials(x, 2.0, dtype="float32")
        assert [leaf.dtype for leaf in jax.tree.leaves(single)] == [np.complex64, *[np.float32] * 3]
        np.testing.assert_allclose([single[0], *single[1]], [st.ernst(rho, 2.0), *st.potentials(rho, 2.0)], rtol=1e-5)
