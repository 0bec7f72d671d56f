"""Fits under jit, vmap and grad, and with a loss of the user's own."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxbacklund as jb
from jaxbacklund.fitting import METHODS
from jaxbacklund.fitting.descent import not_begun, optimum
from jaxbacklund.jaxtools.compiling import quick_jit
from tests.fitting.stars import example, known, on_host, rescaled

slow = pytest.mark.slow


def changed(star, t):
    """Return the star with relative changes t in M, J, rho_e, zeta_p, the axis rows, the exterior rows and m_2."""
    rows, falling = star.exterior, (star.zeta_p / star.zeta) ** 3
    return known(
        star,
        **{name: getattr(star, name) * (1 + t[i]) for i, name in enumerate(("M", "J", "rho_e", "zeta_p"))},
        zeta=star.zeta * (1 + t[4] * falling / 3),
        e2U=star.e2U * (1 + t[4] * falling),
        b=star.b * (1 - t[4] * falling),
        exterior=jb.Exterior(rows.rho, rows.zeta * (1 + t[5]), rows.e2U * (1 + t[5]), rows.a * (1 - t[5]), rows.e2k),
        moments=None if star.moments is None else star.moments * (1 + t[6] * (np.arange(star.moments.size) == 2)),
    )


@slow
@pytest.mark.parametrize(
    ("method", "names", "n", "step"),
    [
        ("moments", ["polytrope"], 3, 1e-6),
        ("axis", ["homogeneous", "polytrope", "strange"], 4, 1e-7),
        ("axis-fixed", ["homogeneous", "polytrope", "strange"], 3, 1e-7),
        ("least-squares", ["homogeneous", "polytrope", "strange"], 3, 1e-7),
        ("exterior", ["homogeneous", "strange"], 4, 1e-8),
        ("nodes", ["homogeneous", "polytrope", "strange"], 2, 3e-8),
    ],
)
def test_gradients_agree_with_differences(method, names, n, step):
    def Omega(t, star):
        return jb.fit(changed(star, t), n, method).observables.Omega

    gradient = quick_jit(jax.grad(Omega), level=0)
    for name in names:
        star = on_host(example(name) if method == "moments" else known(example(name)))
        differences = np.array(
            [(float(Omega(t, star)) - float(Omega(-t, star))) / (2 * step) for t in step * np.eye(7)]
        )
        # "axis" reads neither M, J nor the exterior rows.
        assert np.count_nonzero(differences) >= (3 if method == "axis" else 5)
        np.testing.assert_allclose(gradient(np.zeros(7), star), differences, rtol=1e-5, atol=1e-14 / step)


@slow
def test_a_plain_grad_reuses_the_search_and_second_derivatives_are_right():
    star = on_host(known(example("strange"), exterior=None))

    def quadrupole(t):
        return jb.fit(known(star, J=star.J * (1 + t)), 3, "least-squares").spacetime.moments(3)[2].real

    below, middle, above = (float(quadrupole(t)) for t in (-1e-5, 0.0, 1e-5))
    np.testing.assert_allclose(jax.grad(quadrupole)(0.0), (above - below) / 2e-5, rtol=1e-5)
    second = quick_jit(jax.jacfwd(jax.jacfwd(quadrupole)), level=0)(0.0)
    np.testing.assert_allclose(second, (above - 2 * middle + below) / 1e-10, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["least-squares", "exterior", "nodes"])
def test_a_failed_star_in_a_batch_marks_only_itself(method):
    good = [on_host(known(example("homogeneous"))), on_host(rescaled(example("strange"), 10.0, -1))]
    bad = [known(good[0], e2U=np.where(np.arange(200) == 3, np.nan, good[0].e2U)), known(good[0], M=-1.0)]
    batch = jax.tree.map(lambda *leaves: np.stack(leaves), good[0], *bad, good[1])
    results = quick_jit(jax.vmap(lambda star: jb.fit(star, 3, method)), level=0)(batch)
    assert results.status.tolist() == [0, jb.FitStatus.BAD_DATA, jb.FitStatus.BAD_DATA, 0]
    assert results.valid.tolist() == [True, False, False, True]
    alone = [jb.fit(star, 3, method).observables.Omega for star in good]
    np.testing.assert_allclose(np.asarray(results.observables.Omega)[[0, 3]], alone, rtol=1e-8)
    with pytest.raises(jb.InputError, match="batch of fits"):
        results.explain()


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_a_fit_and_its_gradient_lower_for_cuda(method):
    def outcome(star):
        result = jb.fit(star, 2, method)
        return result.observables.Omega, result

    traced = jax.jit(jax.grad(outcome, has_aux=True)).trace(example("polytrope"))
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert "callback" not in text and "lapack" not in text


@pytest.mark.slow
def test_an_optax_optimiser_lowers_a_loss_of_the_users_own_at_fixed_M_and_J():
    star = on_host(example("homogeneous"))
    start, rows = jb.fit(star, 3, "axis-fixed"), star.exterior
    optimiser = optax.adam(0.1)

    def loss(x):
        return jnp.sqrt(jnp.mean((start.perturbed(x).ernst(rows.rho, rows.zeta).real - rows.e2U) ** 2))

    def step(x, state):
        value, gradient = jax.value_and_grad(loss)(x)
        updates, state = optimiser.update(gradient, state)
        return optax.apply_updates(x, updates), state, value, start.perturbed(x).moments(6)

    x, step, trail = np.zeros(4), quick_jit(step, level=0), []
    state = optimiser.init(x)
    for _ in range(60):
        x, state, *now = step(x, state)
        trail.append(on_host(now))
    np.testing.assert_allclose(trail[0][1], start.spacetime.moments(6), rtol=1e-12)
    np.testing.assert_allclose(trail[-1][1][:2], [star.M, 1j * star.J], rtol=1e-12)
    assert trail[-1][0] < 0.4 * trail[0][0]
    with pytest.raises(jb.InputError, match="x is 4 real numbers"):
        start.perturbed(np.zeros(6))


@pytest.mark.slow
def test_what_has_no_derivative_says_so():
    star = on_host(known(example("polytrope"), exterior=None))

    def parts(J):
        result = jb.fit(known(star, J=J), 1, "least-squares")
        return result.errors.axis, result.errors.held_out, result.errors.noise, result.history[0]

    traced = jax.jit(parts)
    assert jax.eval_shape(jax.grad(lambda J: traced(J)[0]), star.J).shape == ()
    for index in (1, 2, 3):
        with pytest.raises(NotImplementedError, match="history is not offered"):
            jax.eval_shape(jax.grad(lambda J, index=index: traced(J)[index]), star.J)


def nearest_to_square(data, converged):
    """Return x = data², as the optimum of a search that has or has not converged."""
    search = not_begun(np.array([4.0]))._replace(converged=converged)
    return optimum(distance_from_square, search, 0.0, data)[0]


def distance_from_square(x, data):
    return jnp.hypot(x[0] - data**2, 1.0)


@pytest.mark.slow
def test_an_optimum_has_derivatives_only_if_its_search_converged():
    assert jax.jacfwd(jax.grad(nearest_to_square))(2.0, True) == pytest.approx(2)
    with pytest.raises(NotImplementedError, match="did not converge is not offered"):
        jax.grad(nearest_to_square)(2.0, False)

    def total(data, mask):
        return jnp.where(mask, jax.vmap(nearest_to_square, (None, 0))(data, jnp.array([True, False])) ** 2, 0).sum()

    for derivative in (jax.jit(jax.grad(total)), jax.jit(jax.jacfwd(total))):
        assert derivative(2.0, np.array([True, False])) == pytest.approx(32)
        assert np.isnan(derivative(2.0, np.array([True, True])))


@slow
def test_third_derivatives_of_an_interpolation_are_right():
    star = on_host(known(example("strange"), exterior=None))

    def quadrupole(t):
        result = jb.fit(known(star, M=star.M * (1 + t)), method="axis-fixed", points=star.zeta[[20]])
        return result.spacetime.moments(3)[2].real

    a, b, c, d = (float(quadrupole(t)) for t in (-2e-3, -1e-3, 1e-3, 2e-3))
    third = quick_jit(jax.jacfwd(jax.jacfwd(jax.jacfwd(quadrupole))), level=0)(0.0)
    np.testing.assert_allclose(third, (d - 2 * c + 2 * b - a) / 2e-9, rtol=1e-2)
