"""The choice of the method and of the order."""

import numpy as np
import pytest

import jaxbacklund as jb
from experiments.noise import noisy
from tests.fitting.stars import example, exterior_error, kerr, known, with_rows

pytestmark = pytest.mark.slow


def axis_only(name, rows=slice(None)):
    return with_rows(example(name), rows, None)


def test_clean_data_get_the_highest_usual_order_and_say_why():
    calls = []
    result = jb.fit(axis_only("homogeneous"), progress=lambda *call: calls.append(call))
    assert (result.method, result.order) == ("least-squares", 6)
    errors = [trial.held_out for trial in result.trials]
    assert len(errors) == 6 and errors == sorted(errors, reverse=True)
    assert "rows that the fit did not use" in result.reason
    assert "known only on the axis" in result.explain()
    assert [call[:2] for call in calls] == [(done, 6) for done in range(7)]


def test_noise_lowers_the_order():
    orders = [jb.fit(known(noisy(example("homogeneous"), sigma, 1), exterior=None)).order for sigma in (1e-6, 1e-3)]
    assert 6 > orders[0] > orders[1] > 1


@pytest.mark.parametrize(("name", "factor"), [("M", 1.001), ("J", 1.01)])
def test_axis_data_that_disagree_with_M_or_J_are_not_followed_to_high_orders(name, factor):
    star = example("polytrope")
    result = jb.fit(known(star, exterior=None, **{name: float(getattr(star, name)) * factor}))
    assert result.order == 2
    assert exterior_error(result.spacetime, star) < 0.4 * (factor - 1) + 4e-4


def test_kerr_needs_the_first_order_only():
    result = jb.fit(with_rows(kerr(0.3), exterior=None))
    assert result.order == len(result.trials) == 1
    assert "rounding" in result.reason


def test_a_tolerance_gets_the_smallest_order_that_meets_it():
    star = example("homogeneous")
    result = jb.fit(star, method="axis-fixed", tol=1e-3)
    assert result.status == jb.FitStatus.OK
    below = jb.fit(star, result.order - 1, "axis-fixed")
    assert exterior_error(result.spacetime, star) <= 1e-3 < exterior_error(below.spacetime, star)


def test_a_tolerance_below_the_noise_is_reported_as_missed():
    result = jb.fit(known(noisy(example("polytrope"), 1e-4, 2), exterior=None), tol=1e-6)
    assert result.valid and result.status == jb.FitStatus.TOLERANCE_NOT_MET
    assert "No valid order" in result.explain()


def test_invalid_orders_are_passed_over():
    result = jb.fit(noisy(example("polytrope"), 1e-4, 0), method="axis-fixed")
    assert result.valid
    assert not all(trial.valid for trial in result.trials)


@pytest.mark.parametrize(("rows", "order"), [(4, 2), (7, 3)])
def test_few_rows_limit_the_order_and_do_not_pass_for_noise(rows, order):
    result = jb.fit(axis_only("polytrope", np.linspace(0, 199, rows).astype(int)))
    assert result.valid and result.order == order
    assert result.errors.noise < 1e-4
    np.testing.assert_allclose(result.observables.Omega, example("polytrope").Omega, rtol=3e-3)


def test_what_the_star_lacks_is_fitted_or_assumed_and_named():
    star = example("polytrope")
    result = jb.fit(known(star, M=None, J=None, rho_e=None, zeta_p=None, exterior=None), 4)
    assert result.valid and result.observables is None
    np.testing.assert_allclose([result.spacetime.M, result.spacetime.J], [star.M, star.J], rtol=1e-4)
    assert all(words in result.explain() for words in ("M or J", "zeta_p is not given", "rho_e is not given"))
