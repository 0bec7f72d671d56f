"""A response as a user builds it, and as JAX carries it."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from astropy import units
from numpy.testing import assert_allclose

import jaxbacklund as jb

EDGES, MATRIX = np.array([0.0, 1, 2, 4]), np.array([[5.0, 1, 0], [0, 2, 7]])


def rate(response):
    return (response.matrix @ jnp.diff(response.edges)).sum()


def test_it_passes_through_jit_vmap_and_grad(strict_modes):
    response = jb.Response(EDGES, MATRIX, channels=[3, 4], channel_energies=[[0, 1], [1, 3]])
    assert jax.jit(rate)(response) == 22
    gradient = jax.grad(lambda x: -rate(x))(response)
    assert_allclose(gradient.matrix, [[-1, -1, -2]] * 2)
    assert_allclose(gradient.edges, [5, -2, 4, -7])
    batch = jax.vmap(lambda scale: jb.Response(EDGES, scale * MATRIX))(jnp.array([1.0, 2]))
    assert_allclose(jax.vmap(rate)(batch), [22, 44])
    assert repr(response) == "Response(2 channels, 3 bins from 0 to 4 keV)"
    assert "(2, 2, 3)" in repr(batch)


def test_it_is_frozen_and_a_changed_copy_is_checked():
    response = jb.Response(1e3 * EDGES * units.eV, 1e-4 * MATRIX * units.m**2)
    assert_allclose(rate(dataclasses.replace(response, matrix=2 * response.matrix)), 44)
    with pytest.raises(dataclasses.FrozenInstanceError):
        response.matrix = MATRIX
    with pytest.raises(jb.InputError, match="negative"):
        dataclasses.replace(response, matrix=-MATRIX)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((EDGES, MATRIX.T), "Transpose"),
        ((EDGES[1:], MATRIX), "3 edges make 2 bins"),
        ((EDGES, MATRIX[0]), "channel, bin"),
        (([0, 1, 1, 2], MATRIX), "above the one before"),
        ((EDGES - 1, MATRIX), "not negative"),
        (([0, 1, 2, np.inf], MATRIX), "finite"),
        ((EDGES, MATRIX * np.nan), "finite"),
        ((EDGES, MATRIX, [1, 2, 3]), "channels must have the shape"),
    ],
)
def test_bad_values_are_refused(arguments, message):
    with pytest.raises(jb.InputError, match=message):
        jb.Response(*arguments)
