import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest

import jaxbacklund as jb
from jaxbacklund.core.construct import from_multipoles
from jaxbacklund.jaxtools.compiling import quick_jit
from jaxbacklund.kernel.evaluation import MANY_POINTS
from tests import multiprecision
from tests.core.kernels import assert_trees_close, points_around, random_moments

# Moments at n = 2, and what is special about them.
CASES = {
    "rotating": [1, 0.5j, -0.9, -0.8j],
    "static": [1, 0, -0.4, 0],
    "double roots": [2, 0, -2, 0],
    "no symmetry": [1, 0.2 + 0.5j, -0.9 + 0.1j, 0.3 - 0.8j],
}


def along(t, m, point, dm, dx):
    return jnp.stack(jb.from_moments(m + t * dm).potentials(*(point + t * dx)))


@jax.jit
def two_derivatives(*arguments):
    return jax.jvp(lambda t: jax.jvp(lambda t: along(t, *arguments), (t,), (1.0,))[1], (0.0,), (1.0,))


@mp.workdps(multiprecision.DIGITS)
def exact_derivatives(m, point, dm, dx):
    """Central differences about a point 1e-20 away, where no two roots coincide."""

    def at(t):
        moved = [
            mp.mpmathify(x) + t * mp.mpmathify(d) + mp.mpf(1e-20) * (j + 1) ** 2
            for j, (x, d) in enumerate(zip(m, dm, strict=True))
        ]
        twin = multiprecision.Twin(*multiprecision.parameters(*multiprecision.axis_from_moments(moved)))
        f, a, e2k = twin.exact(*(mp.mpf(x) + t * mp.mpf(d) for x, d in zip(point, dx, strict=True)))
        return np.array([mp.re(f), a, e2k])

    h = mp.mpf(1e-10)
    before, here, after = at(-h), at(0), at(h)
    return ((after - before) / (2 * h)).astype(float), ((after - 2 * here + before) / h**2).astype(float)


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("point", [(0.0, 3.0), (3.0, 0.0), (2.0, -2.5)], ids=["axis", "equator", "below"])
def test_first_and_second_derivatives(case, point):
    rng, m = np.random.default_rng(0), np.array(CASES[case], complex)
    dm, dx = rng.normal(size=4) + 1j * rng.normal(size=4), rng.normal(size=2)
    for direction in ((dm, 0 * dx), (0 * dm, dx), (dm, dx)):
        arguments = m, np.array(point), *direction
        np.testing.assert_allclose(two_derivatives(*arguments), exact_derivatives(*arguments), rtol=1e-9, atol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("n", [2, 5])
def test_field_equations(n):
    rng = np.random.default_rng(n)
    st = jb.from_moments(random_moments(rng, n, symmetric=False))

    def derivatives(x):
        ernst, potentials = (lambda x: st.ernst(*x)), (lambda x: st.potentials(*x))
        second = jnp.trace(jax.jacfwd(jax.jacfwd(ernst))(x))
        return ernst(x), jax.jacfwd(ernst)(x), second, potentials(x), jax.jacfwd(potentials)(x)

    rho, zeta = points_around(rng, 20, 3, 20)
    results = jax.jit(jax.vmap(derivatives, 1, -1))(np.stack([rho, zeta]))
    f, (f_r, f_z), second, g, slope = jax.device_get(results)
    k, weight = slope.e2k / (2 * g.e2k), rho / g.e2U**2
    residuals = [
        f.real * (second + f_r / rho) - f_r**2 - f_z**2,
        slope.a[0] - weight * f_z.imag,
        slope.a[1] + weight * f_r.imag,
        k[0] - weight * (abs(f_r) ** 2 - abs(f_z) ** 2) / 4,
        k[1] - weight * (f_r * f_z.conj()).real / 2,
    ]
    assert np.abs(residuals / abs(f_r)).max() < 1e-10


@pytest.mark.slow
@pytest.mark.parametrize(("field", "n"), [("ernst", 1), ("metric", 2), ("potentials", 4)])
def test_fused_derivatives_agree_with_the_general_ones(field, n):
    rng = np.random.default_rng(n)
    rho, zeta = points_around(rng, 1200, 3, 20)
    rho[0], zeta[1], dm = 0, 0, random_moments(rng, n, symmetric=False)

    def derivatives(m, fused):
        def f(m, s, zeta):
            return getattr(jb.from_moments(m).prepared(repeated=fused), field)(s, zeta)

        def loss(m):
            return sum(jnp.sum(abs(x + 1) ** 2) for x in jax.tree.leaves(f(m, rho**2, zeta)))

        return jax.jvp(f, (m, rho**2, zeta), (dm, zeta, rho)), jax.grad(loss)(m)

    derivatives = jax.jit(derivatives, static_argnums=1)
    for m in [random_moments(rng, n), *(np.array(m, complex) for m in CASES.values() if n == 2)]:
        assert_trees_close(derivatives(m, True), derivatives(m, False), 1e-10)


@pytest.mark.slow
def test_transformations_compose_on_the_fused_kernel():
    rng = np.random.default_rng(0)
    batch, (rho, zeta) = np.stack([random_moments(rng, 1) for _ in range(3)]), points_around(rng, 700, 3, 20)

    def results(fused):
        def field(m, scale):
            return jb.from_moments(m).prepared(repeated=fused).potentials(rho**2 * scale, zeta[:2, None]).a

        def loss(m, scale):
            return jnp.sum(jnp.sin(field(m, scale)))

        def real(x):
            return loss(batch[0] * x[:2].astype(complex), x[2])

        return [
            jax.vmap(jax.grad(loss, (0, 1)), (0, None))(batch, 1.1),
            jax.vmap(jax.grad(loss), (None, 0))(batch[0], jnp.array([1.0, 2.0])),
            jax.grad(lambda m: jax.vmap(loss, (0, None))(m, 1.1) @ jnp.arange(3.0))(batch),
            jax.jacfwd(lambda x: field(batch[0] * x.astype(complex), 1.0))(jnp.ones(2)),
            jax.jacrev(lambda x: field(batch[0] * x.astype(complex), 1.0)[:, :3])(jnp.ones(2)),
            jax.hessian(real)(jnp.ones(3)),
            jax.jacrev(jax.jacfwd(real))(jnp.ones(3)),
        ]

    assert_trees_close(*(jax.jit(results, static_argnums=0)(fused) for fused in (True, False)), 1e-10)


@pytest.mark.slow
def test_fused_second_derivatives_in_the_coordinates_agree_with_the_general_ones():
    rng = np.random.default_rng(0)
    st, (rho, zeta) = jb.from_moments(random_moments(rng, 2, False)), points_around(rng, 2 * MANY_POINTS, 3, 20)
    rho[0], zeta[1] = 0, 0

    @quick_jit
    def second(st, *point):
        return jax.jvp(lambda *x: jax.jvp(st.prepared().ernst, x, point), point, point[::-1])

    few = second(st, rho[:24] ** 2, zeta[:24])
    assert_trees_close(jax.tree.map(lambda x: x[:24], second(st, rho**2, zeta)), few, 1e-11)


@pytest.mark.slow
def test_second_derivatives_keep_their_rules_inside_a_loop():
    def total(M):
        st = from_multipoles([M, 0.4]).prepared()
        return (jax.lax.map(lambda rho2: st.metric(rho2, 1.0).g_tt, jnp.array([9.0, 25.0])) ** 2).sum()

    def exact(M):
        kappa = jnp.sqrt(M**2 - (0.4 / M) ** 2)
        x = sum(jnp.sqrt(jnp.array([9.0, 25.0]) + (1 + k) ** 2) for k in (kappa, -kappa)) / 2
        return ((1 - 2 * M * (x + M) / ((x + M) ** 2 + (0.4 / (M * x)) ** 2)) ** 2).sum()

    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        found = quick_jit(jax.hessian(total), level=0)(1.0)
        np.testing.assert_allclose(found, jax.hessian(exact)(1.0), rtol=1e-10)
