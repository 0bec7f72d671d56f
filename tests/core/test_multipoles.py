import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest

import jaxbacklund as jb
from jaxbacklund.jaxtools.compiling import quick_jit
from tests import multiprecision
from tests.core import closed_forms
from tests.core.kernels import assert_close, fields

PHASES = np.array([1, 1j] * 3)


def counts(*quick, first=1):
    every = [count if count in quick else pytest.param(count, marks=pytest.mark.slow) for count in range(first, 7)]
    return pytest.mark.parametrize("count", every)


def kerr(spin, count, M=1.0):
    return (M * (1j * spin) ** np.arange(6) / PHASES).real[:count]


@counts(3)
def test_the_geroch_hansen_moments_come_back(count):
    rng = np.random.default_rng(count)
    for M in 10 ** rng.uniform(-5, 5, 100):
        departure = rng.choice([0, 1e-14, 1e-7, 1e-2, 1, 30]) * rng.normal(size=count) * (np.arange(count) > 1)
        given = kerr(rng.choice([0, 1, rng.normal()]), count) + departure
        lengths = M ** np.arange(1, count + 1)
        found = np.asarray(jb.from_multipoles(given * lengths).geroch_hansen(count)) / lengths
        np.testing.assert_allclose(found, given * PHASES[:count], rtol=1e-11, atol=1e-11)


@counts(3, first=2)
def test_kerr_holds_down_to_the_photon_orbit(count):
    for spin in (0.0, 0.4, -0.7, 0.95, 0.998):
        photon = 2 + 2 * np.cos(2 / 3 * np.arccos(-abs(spin)))
        rho = np.array([np.sqrt(photon**2 - 2 * photon + spin**2), 0.6, 0.85, 0.35, 0.0, 5.0, 1e6])
        zeta = np.array([0.0, 0.0, 0.0, -1.5, 2.0, 1.0, 1e6])
        wanted = closed_forms.evaluate(closed_forms.kerr(1, spin), rho, zeta)
        # The rounding of the last moment is a field of its own, which grows towards the origin.
        tolerance = max(1e-11, 1e-14 / rho[0] ** count)
        assert_close(fields(jb.from_multipoles(kerr(spin, count)), rho, zeta, False), wanted, tolerance)


def test_the_first_missing_moment():
    M, a, M2 = 1.0, 0.4, -0.8
    departure = M2 + M * a * a
    b = a * departure**2 / (departure**2 + 0.01)
    S3 = jb.from_multipoles([M, M * a, M2]).geroch_hansen(4)[3].imag
    np.testing.assert_allclose(S3, -M * a**3 + (a + 2 * b) * departure, rtol=1e-13)


@mp.workdps(multiprecision.DIGITS)
def exact_potentials(multipoles, rho, zeta):
    M, J, M2, S3, M4, S5 = [*multipoles, 0, 0, 0][:6]
    m = [M, 1j * J, M2, 1j * S3, M4 + M * (M2 * M + J * J) / 7]
    m.append(1j * (S5 - J * (M2 * M + J * J) / 21 + M * (S3 * M - M2 * J) / 3))
    departure, A = (M2 + J * J / M) / M**3, [1, -1j * J / M]
    for _ in multipoles[1:]:
        A = multiprecision.product(A, [1, -1j * J / M * departure**2 / (departure**2 + mp.mpf("0.01"))])
    B = [0, *multiprecision.product(A, m)[: len(multipoles)]]
    Z, N = ([a + sign * b for a, b in zip(A, B, strict=True)] for sign in (-1, 1))
    f, a, e2k = multiprecision.Twin(*multiprecision.parameters(Z, N)).exact(rho, zeta)
    return np.array([mp.re(f), a, e2k])


@quick_jit
def two_derivatives(multipoles, direction):
    def along(t):
        return jnp.stack(jb.from_multipoles(multipoles + t * direction).potentials(2.5 + t, 0.5))

    return jax.jvp(lambda t: jax.jvp(along, (t,), (1.0,))[1], (0.0,), (1.0,))


@pytest.mark.slow
@counts(3, first=3)
@pytest.mark.parametrize("spin", [0.0, 0.4], ids=["Schwarzschild", "Kerr"])
@mp.workdps(multiprecision.DIGITS)
def test_two_derivatives_at_a_black_hole(spin, count):
    start, direction, h = kerr(spin, count), np.random.default_rng(count).normal(size=count), mp.mpf(1e-8)

    def at(t):
        # The determinants are 0/0 at the black hole itself, so no difference is taken there.
        return exact_potentials([mp.mpf(x) + t * d for x, d in zip(start, direction, strict=True)], 2.5 + t, 0.5)

    a, b, c, d = (at(k * h) for k in (-2, -1, 1, 2))
    wanted = np.array([(c - b) / (2 * h), (a - b - c + d) / (3 * h * h)], float)
    np.testing.assert_allclose(two_derivatives(start, direction), wanted, rtol=1e-9, atol=1e-11)


@pytest.mark.parametrize(
    ("multipoles", "words"),
    [
        ([], "one to six"),
        ([1.0] * 7, "one to six"),
        ([0, 1], "M must not be 0"),
        ([1, 0.4j], "real"),
        ([np.nan], "NaN"),
    ],
)
def test_bad_multipoles_name_their_cause(multipoles, words):
    with pytest.raises(jb.InputError, match=words):
        jb.from_multipoles(multipoles)
