"""Every public numerical function, in every argument: its derivatives agree with differences, or are refused.

The entries are in the modules entries_*.py beside this one, each with a list ENTRIES. They run in JAX's strict modes.
Gradients and second derivatives are taken through a `lax.map`, as they are in a user's own loop.
"""

import importlib
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.derivatives.harness import Check, called_exports

MODULES = sorted(path.stem for path in Path(__file__).parent.glob("entries_*.py"))
ENTRIES = [entry for name in MODULES for entry in importlib.import_module(f"{__package__}.{name}").ENTRIES]

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("strict_modes")]


def first_derivatives_agree(check):
    assert all(np.isfinite(y).all() for y in check.values), "Leave results that are NaN by design out of the entry."
    for name, direction in check.directions.items():
        expected = check.difference(lambda x: check.forward(x, x)[0], direction)
        found = check.forward(check.x, direction)[1]
        for index, (value, a, b) in enumerate(zip(check.values, found, expected, strict=True)):
            # A result that hardly depends on an argument is measured against a hundredth of its own size.
            size = max(np.abs(b).max(), 0.01 * np.abs(value).max())
            assert_allclose(a, b, rtol=0, atol=check.entry.tol * size, err_msg=f"forward, {name}, leaf {index}")


def gradient_agrees(check, gradient, where, finer=1):
    size = max(map(abs, check.slopes.values()))
    for name, direction in check.directions.items():
        tol = finer * check.entry.tol
        assert_allclose(gradient @ direction, check.slopes[name], tol, 0.01 * tol * size, err_msg=f"{where}, {name}")


def second_derivatives_agree(check):
    basis = np.stack(list(check.directions.values()))
    found = np.stack([basis @ check.reverse(check.x, v)[1] for v in basis])
    expected = np.stack([basis @ check.difference(lambda x: check.reverse(x, x)[0], v) for v in basis])
    for name, a, b in zip(check.directions, found, expected, strict=True):
        size = max(np.abs(b).max(), 0.01 * np.abs(expected).max())
        assert_allclose(a, b, rtol=0, atol=10 * check.entry.tol * size, err_msg=f"second, {name}")


def is_refused(derivative, x):
    with pytest.raises(NotImplementedError, match="not offered"):
        jax.eval_shape(derivative, x)


@pytest.fixture(scope="module", params=ENTRIES, ids=lambda entry: entry.name)
def check(request):
    return Check(request.param)


def test_derivatives_are_right_or_refused(check):
    entry = check.entry
    with called_exports() as called:
        jax.eval_shape(lambda arguments: entry.function(**arguments), check.arguments)
    assert set(entry.covers) <= called
    for name in entry.refused:
        for mode in (jax.jacfwd, jax.jacrev):
            is_refused(mode(lambda value, name=name: check.leaves(check.x, **{name: value})), check.arguments[name])
    first_derivatives_agree(check)
    gradient_agrees(check, check.reverse(check.x, check.x)[0], "reverse", entry.finer)
    if entry.second:
        second_derivatives_agree(check)
    else:
        is_refused(jax.hessian(check.loss), check.x)
        is_refused(jax.hessian(check.loss_in_loop), check.x)


def test_a_failure_in_a_batch_spoils_no_other_member(check):
    values, gradient = check.in_failing_batch()
    for found, alone in zip(values, check.values, strict=True):
        assert_allclose(found, alone, rtol=0, atol=0.01 * check.entry.tol * np.abs(alone).max())
    gradient_agrees(check, gradient, "beside a failure")
