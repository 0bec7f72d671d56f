"""The three methods that search, on the paper's stars, on RNS output and on stars of other kinds."""

import numpy as np
import pytest
from scipy.optimize import least_squares

import jaxbacklund as jb
from experiments.least_squares_speed import AxisProblem
from experiments.noise import noisy
from jaxbacklund.fitting.residuals import MOST_ROWS
from jaxbacklund.fitting.verdict import row_errors
from tests.fitting.stars import NAMES, example, exterior_error, kerr, known, on_host, rescaled, with_rows

# E at n = 2 to 6 from an independent reweighted Levenberg-Marquardt search, which did not keep the fits valid.
OPTIMISED = {
    "homogeneous": (3.4e-3, 4.5e-4, 5.0e-5, 9.9e-6, 1.0e-6),
    "polytrope": (1.6e-4, 1.3e-5, 9.8e-7, 2.3e-7, 2.3e-8),
    "strange": (3.1e-2, 6.9e-3, 2.6e-3, 8.7e-4, 3.0e-4),
}
RNS = ("eosAU_fast", "eosC_static", "eosFPS_slow", "eosL_near_kepler", "poly_N1_paper")
METHODS = pytest.mark.parametrize(
    "method", ["axis", "axis-fixed", pytest.param("nodes", marks=pytest.mark.slow), "least-squares", "exterior"]
)


@pytest.mark.parametrize("name", NAMES)
def test_exterior_reaches_the_optimum(name):
    star = example(name)
    for n, optimum in enumerate(OPTIMISED[name], 2):
        result = jb.fit(star, n, "exterior")
        E, history = exterior_error(result.spacetime, star), np.asarray(result.history)
        assert result.status == jb.FitStatus.OK
        assert 1.05 * optimum >= E
        np.testing.assert_allclose([result.errors.exterior, history[int(result.steps) - 1]], E, rtol=1e-4)
        assert history[0] > E
        assert 0.5 * E < result.errors.held_out < 3 * E
        np.testing.assert_allclose([result.spacetime.M, result.spacetime.J], [star.M, star.J], rtol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_nodes_beat_the_greedy_points(name):
    star = example(name)
    for n in range(2, 7):
        moved, greedy = (jb.fit(star, n, method) for method in ("nodes", "axis-fixed"))
        gain = exterior_error(moved.spacetime, star) / exterior_error(greedy.spacetime, star)
        assert moved.valid and (moved.converged or n == 6)
        assert gain <= (0.5 if n == 4 and name != "strange" else 1)
        points, zeta = np.asarray(moved.points), np.asarray(star.zeta)
        assert points.size == n - 1 and zeta[0] <= points[0] and points[-1] <= zeta[-1]
        assert (points[1:] > 1.05 * points[:-1]).all()


@pytest.mark.parametrize("name", NAMES)
def test_least_squares_with_weights_agrees_with_scipy(name):
    star = example(name)
    problem, weights = AxisProblem(star), np.linspace(1, 5, star.zeta.size) ** 2

    def residuals(v):
        return problem.residuals(*problem.from_coefficients(v)) * np.repeat(weights, 2)

    best = least_squares(residuals, problem.linear_fit(weights), "3-point", x_scale="jac", gtol=None, ftol=1e-14)
    result = jb.fit(star, 4, weights=weights)
    assert (result.method, result.status) == ("least-squares", jb.FitStatus.OK)
    ours = np.polyval(result.spacetime.Z, np.asarray(star.zeta)) / np.polyval(result.spacetime.N, np.asarray(star.zeta))
    assert np.mean(np.abs(weights * (ours - problem.f)) ** 2) == pytest.approx(2 * best.cost, rel=1e-5, abs=0)


def test_a_row_without_weight_has_no_effect():
    star = on_host(example("polytrope"))
    weights = np.arange(star.zeta.size) != 7
    clean, spoilt = (jb.fit(s, 3, weights=weights) for s in (star, known(star, e2U=star.e2U + 0.1 * ~weights)))
    np.testing.assert_allclose(spoilt.spacetime.moments(6), clean.spacetime.moments(6), rtol=1e-9)


@pytest.mark.parametrize("name", RNS)
def test_default_fit_of_rns_output(shared, name):
    star = jb.read_star(shared / "rns" / f"{name}.txt.gz")
    result = jb.fit(star)
    assert result.status == jb.FitStatus.OK
    np.testing.assert_allclose(result.observables.R_circ, star.R_circ, rtol=1e-3)
    np.testing.assert_allclose(result.observables.Omega, star.Omega, rtol=1e-2 if "slow" in name else 5e-3, atol=0)


@pytest.mark.slow
@METHODS
def test_the_unit_and_the_sense_of_rotation_do_not_matter(method):
    star = example("strange")
    plain = jb.fit(star, 3, method).observables
    for length, sense in ((1e-9, -1), (3e7, 1)):
        other = jb.fit(rescaled(star, length, sense), 3, method).observables
        found = [other.Omega * length * sense, other.R_circ / length, other.Z_f, other.Z_b]
        np.testing.assert_allclose(found, [plain.Omega, plain.R_circ, plain.Z_f, plain.Z_b], rtol=1e-7)


@METHODS
@pytest.mark.parametrize("spin", [0.0, -0.6])
def test_kerr_is_recovered_at_a_surplus_order(spin, method):
    star = kerr(spin)
    result = jb.fit(star, 4, method)
    assert result.valid
    assert exterior_error(result.spacetime, star) < 1e-9
    assert np.sign(result.observables.Omega) == np.sign(spin)


@pytest.mark.parametrize("method", ["least-squares", "exterior"])
@pytest.mark.parametrize("name", ["M", "J"])
def test_freeing_a_wrong_mass_or_spin_corrects_it(name, method):
    star = on_host(example("polytrope"))
    wrong = known(star, **{name: getattr(star, name) * 1.01})
    held, freed = (jb.fit(wrong, 4, method, free=free).spacetime for free in ((), name))
    np.testing.assert_allclose(getattr(held, name), getattr(wrong, name), rtol=1e-12)
    np.testing.assert_allclose([freed.M, freed.J], [star.M, star.J], rtol=1e-4)


@pytest.mark.parametrize("method", ["least-squares", "exterior"])
def test_a_search_keeps_the_critical_points_inside_a_star_that_is_too_small_for_the_best_fit(method):
    star = on_host(example("strange"))
    free = jb.fit(star, 4, method)
    rho_e = 0.95 * np.asarray(free.diagnosis.critical)[:, 0].max()
    held = jb.fit(known(star, rho_e=rho_e, zeta_p=None), 4, method)
    assert np.asarray(held.diagnosis.critical)[:, 0].max() < rho_e
    assert free.errors.exterior < held.errors.exterior < jb.fit(star, 1, method).errors.exterior


@pytest.mark.parametrize("sigma", [1e-6, 1e-4, 1e-3])
@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("seed", [100, 101])
@pytest.mark.slow
def test_the_default_fit_bears_noise(name, sigma, seed):
    clean = example(name)
    star = noisy(clean, sigma, seed)
    result, greedy = jb.fit(star), jb.fit(star, 4, "axis-fixed")
    assert result.valid
    assert exterior_error(result.spacetime, clean) < exterior_error(greedy.spacetime, clean)
    assert jb.fit(known(star, exterior=None)).valid


def test_noise_is_measured_and_averaged_out():
    clean = example("polytrope")
    result = jb.fit(noisy(clean, 1e-3, 0))
    assert result.valid and result.order <= 3
    assert 0.7e-3 < result.errors.noise < 1.3e-3
    assert exterior_error(result.spacetime, clean) < 1e-3
    assert "Noise limits the fit" in result.reason


@pytest.mark.slow
def test_nodes_lower_the_error_on_the_axis_of_a_star_known_only_there():
    star = with_rows(example("homogeneous"), exterior=None)
    # At n = 2 a scan of the one point reaches 0.691, and the 64-norm that the search lowers costs 2% of that.
    for n, share in ((2, 0.71), (4, 0.7)):
        moved, greedy = (jb.fit(star, n, method) for method in ("nodes", "axis-fixed"))
        assert moved.status == jb.FitStatus.OK
        assert moved.errors.axis < share * greedy.errors.axis


@pytest.mark.slow
def test_a_long_table_is_thinned_for_the_search_but_not_for_its_errors():
    star = example("homogeneous")
    long = with_rows(star, exterior=np.random.default_rng(0).permutation(np.repeat(np.arange(288), 10)))
    assert long.exterior.rho.size > MOST_ROWS
    result = jb.fit(long, 3)
    np.testing.assert_allclose(result.errors.exterior, exterior_error(result.spacetime, star), rtol=1e-6)
    assert result.errors.exterior < 1.05 * OPTIMISED["homogeneous"][1]


@pytest.mark.slow
def test_a_tolerance_reaches_past_the_usual_orders():
    result = jb.fit(example("strange"), tol=1e-4)
    assert result.status == jb.FitStatus.OK
    assert result.order > 6 and exterior_error(result.spacetime, example("strange")) < 1e-4


@pytest.mark.slow
def test_each_norm_lowers_its_own_measure_at_the_same_mass_and_spin():
    star = example("homogeneous")
    fits = [jb.fit(star, 3, norm=norm) for norm in ("max", "rms")]
    largest, squares = (row_errors(result.spacetime, star)[1] for result in fits)
    noise = np.hypot(1, np.outer(star.exterior.a / star.M, [0, 1, 0]))
    assert np.abs(largest).max() < np.abs(squares).max()
    assert np.linalg.norm(squares / noise) < np.linalg.norm(largest / noise)
    for result in fits:
        np.testing.assert_allclose([result.spacetime.M, result.spacetime.J], [star.M, star.J], rtol=1e-12)
