"""The solver under grad, jit, vmap and scan."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxbacklund as jb
from tests.stars.matter import SLY, solve, with_quark_core


def central_differences(function, x, step):
    return np.stack([(function(x + d) - function(x - d)) / (2 * step) for d in step * np.eye(x.size)], axis=-1)


def polytrope(x, solver=jb.solve_star):
    return solver(jb.eos.polytrope(x[0], x[1]), central_pressure=x[2], Omega=x[3])


@pytest.mark.slow
def test_derivatives_match_differences_and_the_first_law():
    def values(x, solver=jb.solve_star):
        star = polytrope(x, solver)
        return jnp.stack([star.M, star.J, star.M_0, star.R_circ, star.moments[2].real, star.exterior.e2k[5]])

    x = np.array([2.2, 1.1, 0.05, 0.2])
    pull = jax.vjp(values, x)[1]
    jacobian = np.array([pull(row)[0] for row in np.eye(6)])
    assert_allclose(jacobian, central_differences(lambda x: values(x, solve), x, 2e-5), rtol=1e-5)

    # At a fixed equation of state, dM = Ω dJ + dM_0/(1 + Z_p).
    star, (dM, dJ, dM_0) = polytrope(x, solve), jacobian[:3, 2:]
    assert_allclose(dM, star.Omega * dJ + dM_0 / (1 + star.Z_p), rtol=1e-5)

    # Ω = 0 is a regular point, where dJ/dΩ is the moment of inertia.
    at_rest = jax.vjp(values, x * [1, 1, 1, 0])[1](np.eye(6)[1])[0]
    slow = polytrope(x * [1, 1, 1, 1e-4], solve)
    assert_allclose(at_rest, [0, 0, 0, slow.J / slow.Omega], rtol=1e-6)


@pytest.mark.slow
def test_the_solver_and_its_gradient_lower_for_cuda_without_callbacks():
    def radius(log_p1, mass):
        return jb.solve_star(jb.eos.four_parameter(log_p1, *SLY[1:]), mass=mass, frequency=300.0).R_circ

    traced = jax.jit(jax.value_and_grad(radius, (0, 1))).trace(SLY[0], 1.4)
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert "stablehlo.while" in text and "callback" not in text


@pytest.mark.slow
def test_under_jit_and_vmap_a_missing_star_is_a_status():
    def star(Gamma, mass, frequency):
        return jb.solve_star(jb.eos.polytrope(Gamma), mass=mass, frequency=frequency)

    cases = np.array([[2, 0.14, 0.02], [2, 0.1, 0.05], [2, 0.3, 0.01], [0.5, 0.1, 0], [2, -1, 0]])
    stars = jax.jit(jax.vmap(star))(*cases.T)
    names = [jb.StarStatus(status).name for status in stars.status.tolist()]
    assert names == ["OK", "MASS_SHEDDING", "ABOVE_MAXIMUM_MASS", "BAD_INPUT", "BAD_INPUT"]
    assert_allclose(stars.J[0], star(*cases[0]).J, rtol=1e-8)
    assert np.isnan(stars.M[1:]).all() and np.isnan(stars.e2U[1:]).all()


@pytest.mark.slow
def test_a_scan_starts_each_star_from_its_neighbour():
    matter, frequencies = jb.eos.four_parameter(*SLY), np.linspace(100, 900, 5)

    def step(before, frequency):
        star = jb.solve_star(matter, mass=1.4, frequency=frequency, start=before)
        return star, star.J

    spins = jax.lax.scan(step, jb.solve_star(matter, mass=1.4, frequency=0), frequencies)[1]
    assert_allclose(spins, [solve(matter, mass=1.4, frequency=f).J for f in frequencies], rtol=1e-8)


@pytest.mark.slow
def test_one_gradient_runs_from_the_equation_of_state_to_the_metric():
    def metric(parameters):
        star = jb.solve_star(jb.eos.four_parameter(*parameters), mass=1.4, frequency=716)
        g = jb.fit(star, 3).spacetime.metric(13.0, 3.0)
        return jnp.stack([g.g_tt, g.g_tphi])

    x = np.array(SLY)
    pull = jax.vjp(metric, x)[1]
    of_g_tt, of_g_tphi = (pull(row)[0] for row in np.eye(2))
    expected = central_differences(metric, x, 2e-4)
    assert_allclose(of_g_tt[1], expected[0, 1], rtol=2e-7)
    assert_allclose(of_g_tphi[:3], expected[1, :3], rtol=1e-5)


@pytest.mark.slow
def test_a_second_derivative_across_a_phase_transition_is_refused():
    def mass(pressure):
        return jb.solve_star(with_quark_core(1e35, 0.5), central_pressure=pressure, frequency=0).M

    with pytest.raises(NotImplementedError, match="not offered"):
        jax.jvp(lambda x: jax.jvp(mass, (x,), (1.0,))[1], (3e35,), (1.0,))


@pytest.mark.slow
def test_the_speed_of_sound_has_its_derivative_and_a_sphere_has_none_of_its_spin():
    def speed(pressure, ratio):
        star = jb.solve_star(jb.eos.polytrope(), central_pressure=pressure, axis_ratio=ratio)
        return star.sound_speed**2, star.J, star.M

    with pytest.warns(jb.StarWarning, match="Differentiate in the frequency"):
        pull = jax.vjp(speed, 0.04, 1.0)[1]
    of_speed, of_J, of_M = (pull(tuple(row)) for row in np.eye(3))
    assert of_J[0] == 0 and np.isnan(of_J[1]) and of_M[1] < 0
    # c² = 2ρ/(1 + 2ρ), with p = ρ².
    assert_allclose(of_speed[0], 1 / (0.2 * 1.4**2), rtol=3e-3)
