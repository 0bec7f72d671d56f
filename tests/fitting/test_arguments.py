"""Arguments that do not go together are refused, with the cause."""

import astropy.units as u
import jax
import numpy as np
import pytest

import jaxbacklund as jb
from tests.fitting.stars import example, known, on_host, with_rows


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"n": 0}, "from 1 to 10"),
        ({"n": 2.5}, "whole number"),
        ({"n": True}, "whole number"),
        ({"method": "greedy"}, "no method 'greedy'"),
        ({"n": 3, "tol": 1e-3}, "chooses the order"),
        ({"tol": -1}, "positive number"),
        ({"tol": float("nan")}, "positive number"),
        ({"n": 4, "method": "moments"}, "up to order 3"),
        ({"free": "Q"}, "free must be"),
        ({"method": "axis-fixed", "free": True}, "cannot be freed"),
        ({"method": "nodes", "free": "M"}, "both, or neither"),
        ({"method": "axis", "free": "J"}, "both, or neither"),
        ({"points": [1.0, 2.0], "free": "M"}, "both, or neither"),
        ({"points": [0.1, 1.0]}, "within the axis rows"),
        ({"points": [1.0, np.nan]}, "within the axis rows"),
        ({"points": [1.0, 1.0]}, "coincide"),
        ({"points": [1.0], "n": 4}, "n - 1 points"),
        ({"points": [1.0], "method": "exterior"}, "Points belong"),
        ({"points": ["pole"]}, "real numbers"),
        ({"weights": [1.0, 2.0]}, "each of the 200"),
        ({"weights": -np.ones(200)}, "not negative"),
        ({"weights": np.ones(200), "method": "exterior"}, "Weights belong"),
        ({"points": [1.0] * u.km}, "no physical unit"),
        ({"weights": np.ones(200) / u.km}, "no physical unit"),
        ({"tol": 1e-3 * u.km}, "no physical unit"),
        ({"norm": "l1"}, "'max' or 'rms'"),
        ({"progress": True}, "progress must be a function"),
    ],
)
def test_bad_options(options, words):
    with pytest.raises(jb.InputError, match=words):
        jb.fit(example("polytrope"), **options)


def test_stars_that_lack_what_a_method_needs():
    star = example("polytrope")
    for lacking, options, words in (
        ("polytrope.csv", {}, "takes a Star"),
        (known(star, exterior=None), {"method": "exterior"}, "rows off the axis"),
        (known(star, J=None), {"method": "axis-fixed"}, "does not give J"),
        (with_rows(star, slice(4), None), {"n": 6}, "4 axis rows"),
        (jb.Star(moments=[1, 0.3j]), {"method": "axis"}, "rows on the axis"),
        (jb.Star(moments=[1, 0.3j]), {"tol": 1e-3}, "only moments"),
        (known(star, J=-float(star.J)), {}, "contradicts J"),
        (jax.tree.map(lambda x: np.stack([x, x]), on_host(star)), {"n": 2}, "batch of stars"),
    ):
        with pytest.raises(jb.InputError, match=words):
            jb.fit(lacking, **options)


def test_the_order_must_be_known_under_jit():
    with pytest.raises(jb.InputError, match="Give n"):
        jax.jit(jb.fit)(example("polytrope"))
    with pytest.raises(jb.InputError, match="static argument"):
        jax.jit(jb.fit)(example("polytrope"), 3)
