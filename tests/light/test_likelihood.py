"""The likelihood against closed forms, mpmath and X-PSI."""

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from astropy import units
from numpy.testing import assert_allclose
from scipy import special, stats

import jaxbacklund as jb

INF, T = np.inf, 8.0
STAR, DATA = np.array([[3.0, 0, 7, 1]]), np.array([[5.0, 2, 6, 0]])


def of_vector(x, d):
    """One channel's ln L, as a function of the star's counts, the exposure and the bounds."""
    return jb.log_likelihood(x[None, :-3], d[None], x[-3], background=(x[-2], x[-1]))


value = jax.jit(of_vector)
gradient = jax.jit(jax.grad(of_vector))
hessian = jax.jit(jax.hessian(of_vector))


@mp.workdps(30)
def by_quadrature(x, d):
    """Integrate with mpmath, in pieces that widen away from the maximum."""
    (*s, exposure, low, high), d = map(mp.mpf, x), [int(k) for k in d]
    time = exposure / len(d)

    def f(rate):
        return sum((k * mp.log(m + rate * time) if k else 0) - m - rate * time for m, k in zip(s, d, strict=True))

    constant = -sum(mp.loggamma(k + 1) for k in d)
    if low == high:
        return f(low) + constant
    peak, above = low, min(high, low + (sum(d) + 1) / exposure)
    for _ in range(60):
        middle = (peak + above) / 2
        rises = sum(k / (m + middle * time) for m, k in zip(s, d, strict=True)) > len(d)
        peak, above = (middle, above) if rises else (peak, middle)
    top, points = f(above), {above}
    for sign in (-1, 1):
        point, step = above, min(1e-7 / exposure, 1e-10 * high)
        while (fall := top - f(point)) < 45 and point != (low if sign < 0 else high):
            points |= {point} if fall > 0.1 else set()
            point, step = min(max(above + sign * step, low), high), 3 * step
        points.add(point)
    with mp.workdps(22):
        area = mp.quad(lambda rate: mp.exp(f(rate) - top), sorted(points), method="gauss-legendre", maxdegree=3)
    return top + mp.log(area) + constant


def by_expansion(x, d):
    """Expand the polynomial and integrate each power exactly, at mpmath's present precision."""
    (*s, exposure, low, high), n = x, len(d)
    terms = np.array([mp.mpf(1)])
    for m, k in zip(s, d, strict=True):
        for count in range(int(k)):
            terms = np.convolve(terms, np.array([m, mp.mpf(1) / n])) / (count + 1)

    def beyond(y):
        """Return ∫ y^k exp(-y) dy from y to infinity, for each k."""
        tails = [mp.exp(-y)]
        for k in range(1, len(terms)):
            tails.append(k * tails[-1] + (0 if y == INF else y**k * tails[0]))
        return np.array(tails)

    return mp.log(terms @ (beyond(low * exposure) - beyond(high * exposure)) / exposure) - sum(s)


def draw(random, n):
    """Return a channel with up to 1e8 counts in a bin, which the model may fit or miss, and bounds of any kind."""
    size = 10 ** random.uniform(-2, 8 if random.random() < 0.5 else 2)
    s = size * random.random(n) ** random.choice([0.1, 1, 8]) * (random.random(n) < random.choice([0.6, 1]))
    b = size * 10 ** random.uniform(-4, 1) * (random.random() < 0.8)
    d = random.poisson(s * random.choice([1, 1, 1, 0.5, 1.3]) + b + random.choice([0, 0, 1]))
    spread = np.sqrt((b + s.mean() + 1) / n)
    low = max(b + spread * random.normal() * random.choice([1, 5, 100]), 0) * (random.random() < 0.7)
    high = low + random.choice([INF, INF, b + spread * random.exponential(2), spread * 10 ** random.uniform(-9, 1.5)])
    return np.array([*s, T, low * n / T, high * n / T]), d.astype(float)


def assert_agrees(x, d):
    # Beyond 1e8 the result's own rounding approaches 1e-6.
    assert_allclose(value(x, d), float(by_quadrature(x, d)), rtol=1e-14, atol=1e-6, err_msg=f"{x!r}, {d!r}")


MILLIONS = np.array([4e6, 1e6, 0, 9e6])


@pytest.mark.parametrize(
    "bounds",
    [
        (0, INF),
        (0, 1e-3),
        (0, 1e-7),
        (0.5, 0.5),
        (0.5, 0.5 + 1e-13),
        (1, 2),
        (400, INF),
        (0, 1e6),
        (1e6, 1e6),
        (999e3, 1e6),
        (2e6, 3e6),
    ],
)
@pytest.mark.parametrize(
    ("s", "d"),
    [(STAR[0], DATA[0]), (STAR[0], [0] * 4), ([0] * 4, [0] * 4), ([0] * 4, [1, 0, 0, 0]), (MILLIONS, MILLIONS + 2e6)]
    + [(MILLIONS, MILLIONS + [900, -70, 1, 0])],
)
def test_hard_channels_agree_with_mpmath(s, d, bounds):
    assert_agrees(np.array([*s, T, *bounds]), np.array(d, float))


@pytest.mark.parametrize(
    ("n", "draws"), [(4, 40), *(pytest.param(*case, marks=pytest.mark.slow) for case in [(1, 150), (4, 250), (32, 50)])]
)
def test_random_channels_agree_with_mpmath(n, draws):
    random = np.random.default_rng(n + draws)
    for _ in range(draws):
        assert_agrees(*draw(random, n))


@pytest.mark.slow
@pytest.mark.parametrize("bounds", [(0, INF), (0, 0.1), (0.5, 0.501), (1, 20), (30, INF), (2, 12)])
@pytest.mark.parametrize(
    ("s", "d"), [(STAR[0], DATA[0]), ([0] * 4, [0] * 4), ([0] * 4, [2, 0, 0, 0]), ([0, 1, 30, 2], [11, 9, 40, 14])]
)
def test_two_derivatives_agree_with_the_closed_form(s, d, bounds):
    x, d = np.array([*s, T, *bounds]), np.array(d, float)
    found = gradient(x, d), hessian(x, d)
    assert all(np.isfinite(each).all() for each in found)
    for direction in [*np.eye(7), *np.random.default_rng(0).normal(size=(2, 7))]:
        with mp.workdps(90):
            h = mp.mpf("1e-15")
            a, b, c = (
                by_expansion([mp.mpf(y) + k * h * v for y, v in zip(x, direction, strict=True)], d) for k in (-1, 0, 1)
            )
            first, second = float((c - a) / (2 * h)), float((a - 2 * b + c) / h**2)
        assert_allclose(found[0] @ direction, first, rtol=1e-6, atol=1e-6)
        assert_allclose(direction @ found[1] @ direction, second, rtol=1e-5, atol=1e-5)


@pytest.mark.slow
def test_derivatives_with_millions_of_counts_and_with_a_known_background():
    # Without a star, L is a gamma function over T, and light in all bins alike is only more background.
    d, alike = np.full(4, 5e6), np.array([1.0, 1, 1, 1, 0, 0, 0])
    x = np.array([0, 0, 0, 0, T, 0, INF])
    assert_allclose(gradient(x, d), [0, 0, 0, 0, -1 / T, 0, 0], atol=1e-9)
    assert_allclose(hessian(x, d)[:4, :4], (0.25 - np.eye(4)) / 5e6, rtol=1e-5)
    x, along = np.array([*STAR[0], T, 1, 1]), np.array([0.0, 0, 0, 0, 0, 1, 1])
    for direction, rate in [(alike, 1), (along, T / 4)]:
        assert_allclose(gradient(x, DATA[0]) @ direction, rate * (DATA / (STAR + 2) - 1).sum())
        assert_allclose(direction @ hessian(x, DATA[0]) @ direction, -(rate**2) * (DATA / (STAR + 2) ** 2).sum())


def test_channels_add_each_with_its_own_bounds(strict_modes):
    s, d = np.vstack([STAR, STAR + 2, STAR]), np.vstack([DATA, DATA, 0 * DATA])
    low, high = np.array([0, 0.5, 1]), np.array([INF, 0.5, 3])
    expected = sum(by_quadrature([*s[i], T, low[i], high[i]], d[i]) for i in range(3))
    assert_allclose(jb.log_likelihood(s, d.astype(int), T, (low, high)), float(expected), atol=1e-6)
    with_units = jb.log_likelihood(s, d * units.ct, 1e3 * T * units.ms, (low * units.ct / units.s, high * units.Hz))
    assert_allclose(with_units, float(expected), atol=1e-6)


@pytest.mark.parametrize("x", [[np.nan, 0, 7, 1, T, 0, INF], [INF, 0, 7, 1, T, 1, 2], [3, 0, 7, 1, T, 0, 0]])
def test_a_star_that_cannot_give_the_counts_has_no_likelihood_and_no_gradient(x):
    assert value(np.array(x), DATA[0]) == -INF
    assert not gradient(np.array(x), DATA[0]).any()


def test_a_missing_star_leaves_the_gradient_of_a_batch_alone():
    def total(shared):
        return jax.vmap(lambda own: of_vector(shared + own, DATA[0]))(
            jnp.array([[0.0] * 7, [np.nan] * 4 + [0] * 3])
        ).sum()

    x = np.array([*STAR[0], T, 0.2, 3])
    assert_allclose(jax.jit(jax.grad(total))(x), gradient(x, DATA[0]), rtol=1e-10)


@pytest.mark.parametrize(
    ("index", "wrong", "message"),
    [
        (7, -1, "whole"),
        (7, 0.5, "whole"),
        (7, np.nan, "whole"),
        (7, INF, "whole"),
        (0, -1, "expected"),
        (4, 0, "exposure"),
    ]
    + [(5, -1, "lower bound"), (5, INF, "lower bound"), (6, 0.5, "upper bound"), (6, np.nan, "upper bound")],
)
def test_bad_values_are_refused_or_give_nan_under_jit(index, wrong, message):
    numbers = np.array([*STAR[0], T, 1, 2, *DATA[0]])
    numbers[index] = wrong
    with pytest.raises(jb.InputError, match=message):
        of_vector(numbers[:7], numbers[7:])
    assert np.isnan(value(numbers[:7], numbers[7:]))


@pytest.mark.parametrize(
    "arguments",
    [(STAR, DATA.T, T), (STAR[0], DATA[0], T), (STAR, DATA, [T]), (STAR, DATA, T, 1.0), (STAR, DATA, T, (0, [1] * 4))],
)
def test_bad_shapes_are_refused(arguments):
    with pytest.raises(jb.InputError, match="shape|pair"):
        jb.log_likelihood(*arguments)


def test_the_example_of_xpsi(shared):
    folder = shared / "counts" / "xpsi_example"
    counts, background = np.loadtxt(folder / "counts.txt"), np.loadtxt(folder / "background.txt")[:, 1]
    star = np.loadtxt(folder / "expected.txt.gz")[:, 2].reshape(counts.shape) - background[:, None] / 32
    found = jb.log_likelihood(star, counts, 1000, (0.9 * background / 1000, 1.1 * background / 1000))
    assert_allclose(found, -32552.617, rtol=0, atol=0.05)
    nodes, weights = np.polynomial.legendre.leggauss(100)
    means = star + (1 + 0.1 * nodes[:, None, None]) * background[:, None] / 32
    terms = stats.poisson.logpmf(counts, means).sum(2)
    assert_allclose(found, special.logsumexp(terms, 0, np.outer(weights, 1e-4 * background)).sum(), rtol=0, atol=1e-6)
