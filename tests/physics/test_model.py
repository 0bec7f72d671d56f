"""What every function that takes a model owes it: to keep its rotation, and to say if it is not valid."""

import dataclasses
import inspect
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxbacklund as jb
from jaxbacklund.physics.model import InvalidFitWarning, rotation_rate
from tests.light.test_rays import sphere
from tests.physics.models import kerr, oblate

ALPHA, START = np.linspace(-5, 5, 8), ([10.0, 0, 0], [0, 0.3, 0.1], 50.0)
MOMENTS = [1, 0.4j, -0.5, -0.35j]


@pytest.fixture(scope="module")
def fits():
    """A valid fit and one with a singularity outside its star, of order 2 like the spacetimes of other tests."""
    stars = (jb.Star(moments=[*MOMENTS[:3], m_3], rho_e=3.6, zeta_p=3.3, unit="km") for m_3 in (-0.35j, -2.2j))
    valid, invalid = (jb.fit(star, 2) for star in stars)
    assert valid.valid and not invalid.valid
    return valid, invalid


@pytest.mark.parametrize("make", [jb.neutron_star, jb.oblate_schwarzschild])
def test_a_model_keeps_its_rate_on_any_surface(make):
    model = make(1.4, 12, 600)
    for surface in (jax.tree.map(jnp.copy, model.diagnosis.surface), jb.Surface.ellipse(10.0, 9.0)):
        assert_allclose(rotation_rate(model, surface, None), 2 * np.pi * 600 / 299792.458, rtol=1e-14)
        assert rotation_rate(model, surface, 0.001) == 0.001


def test_rays_show_the_rate_of_the_model_on_another_surface(fits):
    turning = dataclasses.replace(fits[0].observables, Omega=jnp.array(-0.03, float))
    model = dataclasses.replace(fits[0], spacetime=kerr(0.0), observables=turning)
    rays = jb.trace_rays(model, ALPHA, 1.0, 1.2, disc=(7, 30), surface=sphere(5))
    assert_allclose(rays.g, np.sqrt(0.6 - (0.03 * rays.R_circ) ** 2) / (1 - 0.03 * ALPHA * np.sin(1.2)), atol=1e-8)


def test_the_rays_of_an_invalid_fit_give_no_line():
    status = jnp.full(3, jb.GeodesicStatus.INVALID_FIT.value)
    rays, g = jb.Rays(jnp.ones(3), jnp.zeros((3, 3)), jnp.full(3, 8.0), status), np.linspace(0.5, 1.5, 5)
    with pytest.raises(jb.InputError, match="not valid"):
        jb.line_profile(rays, g)
    assert np.isnan(jax.jit(jb.line_profile)(rays, g)).all()


def test_an_assumed_shape_gives_no_rate(fits):
    half_known = jb.fit(jb.Star(moments=MOMENTS, rho_e=3.6), 2)
    assert np.isnan(rotation_rate(half_known, half_known.diagnosis.surface, None))
    assert_allclose(
        rotation_rate(half_known, jb.Surface.ellipse(3.6, 3.3), None), fits[0].observables.Omega, rtol=1e-12
    )
    assert rotation_rate(dataclasses.replace(half_known, spacetime=kerr(0.0)), half_known.diagnosis.surface, None) == 0


@pytest.mark.slow
def test_a_copy_of_the_surface_changes_no_pulse():
    model, view = jb.oblate_schwarzschild(1.4, 12, 600), (jb.Spot(0.9, 0.3, 0.35), 1.0, [0.3, 1, 3], np.arange(64) / 64)
    copy = jax.tree.map(jnp.copy, model.diagnosis.surface)
    assert_array_equal(jb.pulse_profile(model, *view, surface=copy), jb.pulse_profile(model, *view))


@pytest.mark.slow
def test_a_picture_keeps_the_rate_unless_one_is_given(fits):
    model, shape = fits[0], jb.Surface.ellipse(3.7, 3.6)
    kept, own, still = (
        jb.disc_image(model, 1.0, pixels=40, surface=shape, Omega=Omega).rays
        for Omega in (None, model.observables.Omega, 0.0)
    )
    assert_array_equal(kept.g, own.g)
    assert_array_equal(np.abs(kept.g - still.g) > 0, kept.status == jb.GeodesicStatus.SURFACE)


TAKING_A_MODEL = [
    name
    for name in jb.__all__
    if inspect.isfunction(getattr(jb, name)) and "model" in inspect.signature(getattr(jb, name)).parameters
]


@pytest.mark.parametrize("name", TAKING_A_MODEL)
def test_every_function_of_a_model_warns_of_an_invalid_fit(fits, name):
    """The warning comes before any work, so the other arguments do not matter."""
    parameters = inspect.signature(getattr(jb, name)).parameters.values()
    required = {p.name: 5.0 for p in parameters if p.default is p.empty} | {"model": fits[1]}
    special = {"export_c": {"path": "unwritten.h"}, "circular_orbit": {"rho": 9.0}}
    required |= (special | {"expected_counts": {"response": jb.Response([1, 2], [[1]])}}).get(name, {})
    with warnings.catch_warnings(action="error"), pytest.raises(InvalidFitWarning, match="not valid"):
        getattr(jb, name)(**required)


WITH_A_STATUS = {
    "isco": (lambda model: jb.isco(model), jb.OrbitStatus),
    "photon_orbit": (lambda model: jb.photon_orbit(model), jb.OrbitStatus),
    "circular_orbit": (lambda model: jb.circular_orbit(model, np.array([2.0, 6, 9, 20])), jb.OrbitStatus),
    "geodesic": (lambda model: jb.geodesic(model, *START, samples=33), jb.GeodesicStatus),
    "trace_rays": (lambda model: jb.trace_rays(model, ALPHA, 1.0, 1.2, disc=(7, 30)), jb.GeodesicStatus),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", WITH_A_STATUS)
def test_an_invalid_fit_gives_its_values_with_a_status_and_one_warning_at_the_call(fits, name):
    # These parts share the programs that other tests compile.
    diagnosis = dataclasses.replace(fits[1].diagnosis, surface=sphere(5))
    invalid = dataclasses.replace(fits[1], spacetime=oblate(), diagnosis=diagnosis, unit=None)
    function, kind = WITH_A_STATUS[name]
    with pytest.warns(InvalidFitWarning) as caught:
        result = function(invalid)
    assert [(each.filename, each.lineno) for each in caught] == [(__file__, function.__code__.co_firstlineno)]
    trusted = function(dataclasses.replace(invalid, valid=jnp.array(True)))
    assert (result.status == kind.INVALID_FIT).all() and result.status.dtype == trusted.status.dtype
    assert (trusted.status != kind.INVALID_FIT).all()
    jax.tree.map(assert_array_equal, dataclasses.replace(result, status=trusted.status), trusted)

    # Only the validity is mapped, so that nothing else is compiled anew.
    batch = jax.vmap(lambda valid: function(dataclasses.replace(invalid, valid=valid)).status)(jnp.array([True, False]))
    assert_array_equal(batch, [trusted.status, result.status])


def test_a_header_warns_once_and_a_report_not_at_all(fits, tmp_path):
    with pytest.warns(InvalidFitWarning) as caught:
        jb.export_c(tmp_path / "star.h", fits[1])
    assert len(caught) == 1 and "INVALID" in (tmp_path / "star.h").read_text()
    reported = jb.report(fits[1])
    assert reported.values["isco_retrograde"]["status"] == "invalid_fit" and "vertical" not in reported.text


def test_the_warning_comes_under_grad_too(fits):
    def radius(rho):
        model = dataclasses.replace(fits[1], valid=jax.jit(lambda rho: (rho, rho < 0))(rho)[1])
        return jb.to_boyer_lindquist(model, rho, 0.0)[0]

    with pytest.warns(InvalidFitWarning) as caught:
        assert_allclose(jax.grad(radius)(9.0), 9 / np.sqrt(81 + 1 - 0.4**2))
    assert [each.filename for each in caught] == [__file__]
