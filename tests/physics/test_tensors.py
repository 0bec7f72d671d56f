from types import SimpleNamespace

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxbacklund.core.construct import from_moments
from jaxbacklund.inputs import InputError
from jaxbacklund.physics.ergosurface import ergosurface
from jaxbacklund.physics.surface import Surface
from jaxbacklund.physics.tensors import (
    christoffel,
    curvature,
    from_boyer_lindquist,
    inverse_metric,
    metric_tensor,
    three_plus_one,
    to_boyer_lindquist,
)
from tests.physics.models import (
    beside_the_axis,
    boyer_lindquist,
    boyer_lindquist_points,
    kerr,
    oblate,
    textbook_christoffel,
    textbook_kerr,
    weyl,
)

POINTS = beside_the_axis([3.5, -4.0])


def test_cartesian_metric_is_the_weyl_metric():
    st = oblate()
    g = np.asarray(metric_tensor(st, POINTS))
    rho = np.hypot(POINTS[:, 0], POINTS[:, 1])
    polar = np.c_[rho, POINTS[:, 2], np.full_like(rho, np.arctan2(-0.8, 0.6))]
    jacobian = np.array([[[1, 0, 0, 0], [0, 0.6, 0, -y], [0, -0.8, 0, x], [0, 0, 1, 0]] for x, y, _ in POINTS])
    assert_allclose(jacobian.swapaxes(1, 2) @ g @ jacobian, metric_tensor(st, polar, "weyl"), atol=1e-12)
    assert_allclose(inverse_metric(st, POINTS) @ g, np.broadcast_to(np.eye(4), g.shape), atol=1e-14)
    lapse, shift, spatial, _ = three_plus_one(st, POINTS)
    assert_allclose(spatial, g[:, 1:, 1:], atol=1e-14)
    assert_allclose(np.einsum("pij,pj->pi", spatial, shift), g[:, 0, 1:], atol=1e-14)
    assert_allclose(lapse**-2, -np.linalg.inv(g)[:, 0, 0], rtol=1e-13)


def test_frame_dragging_next_to_the_axis():
    r, cosine = boyer_lindquist(np.hypot(POINTS[:, 0], POINTS[:, 1]), POINTS[:, 2], 0.7)
    omega = 2 * r * 0.7 / ((r * r + 0.49) ** 2 - (r * r - 2 * r + 0.49) * 0.49 * (1 - cosine**2))
    assert_allclose(three_plus_one(kerr(0.7), POINTS).shift[:, 1], -omega * POINTS[:, 0], rtol=1e-10)


def test_interior_of_a_fit_is_masked():
    fitted = SimpleNamespace(spacetime=oblate(), diagnosis=SimpleNamespace(surface=Surface.ellipse(4.0, 3.0)))
    g = metric_tensor(fitted, [[0, 0, 0], [0, 3.9, 0], [0, 4, 0], [0, 0, -3]])
    assert np.isnan(g[:2]).all() and np.isfinite(g[2:]).all()


def test_bad_arguments():
    with pytest.raises(InputError, match="last axis"):
        metric_tensor(oblate(), [5.0, 0.0])
    with pytest.raises(InputError, match="weyl"):
        christoffel(oblate(), [5.0, 0, 0], "polar")


def test_ergosurface():
    theta = np.array([0.1, 0.8, np.pi / 2, 2.5])
    rho, zeta = weyl(1 + np.sqrt(1 - 0.64 * np.cos(theta) ** 2), theta, 0.8)
    assert_allclose(ergosurface(kerr(0.8), np.arctan2(rho, zeta)), (rho, zeta), atol=1e-12)
    assert np.isnan(ergosurface(kerr(0.0), theta)).all()


@pytest.mark.slow
def test_curvature_of_kerr():
    """The last points lie on the ergosurface and within it."""
    points = np.concatenate([POINTS, [[0.8, 0, 0], [0.3, 0.1, 0.2]]])
    r, cosine = boyer_lindquist(np.hypot(points[:, 0], points[:, 1]), points[:, 2], 0.8)
    found = curvature(kerr(0.8), points)
    assert_allclose(found.kretschmann + 1j * found.pontryagin, 48 / (r + 0.8j * cosine) ** 6, rtol=1e-9)
    assert_allclose(found.speciality, 1, rtol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("on_axis", [0, 22, 300])
def test_large_grids_give_the_values_of_single_points(on_axis):
    """Points near the axis are picked out of a large grid, in several rounds if they are many."""
    points = np.random.default_rng(0).uniform(3, 9, (3, 200, 3))
    rows = np.random.default_rng(1).permutation(600)[: on_axis + 22]
    points.reshape(-1, 3)[rows[:on_axis]] = np.resize(POINTS, (on_axis, 3))
    grid = np.asarray(metric_tensor(oblate(), points)).reshape(-1, 4, 4)
    for start in range(0, on_axis + 1, 22):
        some = rows[start : start + 22]
        assert_allclose(grid[some], metric_tensor(oblate(), points.reshape(-1, 3)[some]), atol=1e-14)


@pytest.mark.parametrize("a", [0.0, -0.7, 1.3])
def test_boyer_lindquist_coordinates_give_the_textbook_metric(a):
    points = boyer_lindquist_points() + [0.2, 0, 0]
    r, theta, _ = points.T
    assert_allclose(metric_tensor(kerr(a), points, "boyer-lindquist"), textbook_kerr(r, theta, a), 1e-12, 1e-13)
    assert_allclose(from_boyer_lindquist(kerr(a), r, theta), weyl(r, theta, a), rtol=1e-14)
    assert_allclose(to_boyer_lindquist(kerr(a), *weyl(r, theta, a)), (r, theta), rtol=1e-13)


def test_edges_of_boyer_lindquist_coordinates():
    assert np.isnan(from_boyer_lindquist(kerr(0.6), [1.79, 0.1, np.inf], 1.0)).all()
    assert np.isnan(metric_tensor(kerr(0.6), np.tile([0.1, 1, 0], (22, 1)), "boyer-lindquist")).all()
    # The two halves of the axis, the horizon, and just outside it.
    r, theta = to_boyer_lindquist(kerr(0.6), [0, 0, 0, 1e-9], [3, -3, 0.4, 0.4])
    assert_allclose([r, theta], [[4, 4, 1.8, 1.8], [0, np.pi, np.pi / 3, np.pi / 3]], rtol=1e-14)
    # The disc r = M of a spin beyond Kerr's limit, and just above and below it.
    r, theta = to_boyer_lindquist(kerr(1.25), [0.375, 0.375, 0.375, 1.25], [0, 1e-12, -1e-12, 0])
    assert_allclose([r, theta], [[1, 1, 1, 2], np.pi * np.array([1, 1, 5, 3]) / 6], rtol=1e-11)


@pytest.mark.slow
def test_boyer_lindquist_connection_and_curvature_of_kerr():
    points = boyer_lindquist_points(150)
    r, theta, _ = points.T
    inverse, expected = np.linalg.inv(textbook_kerr(r, theta, 0.8)), textbook_christoffel(r, theta, 0.8)
    assert_allclose(inverse_metric(kerr(0.8), points, "boyer-lindquist"), inverse, 1e-11, 1e-12)
    assert_allclose(christoffel(kerr(0.8), points, "boyer-lindquist"), expected, 1e-10, 1e-11)
    found = curvature(kerr(0.8), points, "boyer-lindquist")
    assert_allclose(found.kretschmann + 1j * found.pontryagin, 48 / (r + 0.8j * np.cos(theta)) ** 6, rtol=1e-9)


def test_no_points():
    assert metric_tensor(oblate(), np.zeros((0, 3))).shape == (0, 4, 4)


@pytest.mark.slow
def test_reverse_gradients_on_the_axis_and_in_the_plane():
    def total(a, points):
        split = three_plus_one(from_moments([1.0, 1j * a, -0.5, -0.3j]), points)
        return (split.lapse + split.spatial_metric[:, 0, 0] + split.extrinsic_curvature[:, 0, 1]).sum()

    both = jax.jit(jax.value_and_grad(total, (0, 1)))
    points = np.array([[0, 0, 4], [5, 1, 0], [5, 1, 1e-17], [1e-9, 0, -6.0]])
    by_spin, by_points = both(0.0, points)[1]
    assert_allclose(by_spin, (both(1e-5, points)[0] - both(-1e-5, points)[0]) / 2e-5, rtol=1e-6)
    steps = 1e-4 * np.eye(12).reshape(12, 4, 3)
    differences = [(both(0.0, points + h)[0] - both(0.0, points - h)[0]) / 2e-4 for h in steps]
    assert_allclose(by_points.ravel(), differences, atol=1e-7)
