"""The options of the star at the mass-shedding limit change only what they name."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxbacklund as jb

MATTER = jb.eos.polytrope(2.0)


def bulk(star):
    return np.array([star.M, star.M_0, star.R_circ, star.J, star.Omega])


@pytest.mark.slow
def test_sizes_sense_start_and_progress():
    star, calls = jb.kepler_star(MATTER, central_energy_density=0.13895), []
    for same in (
        jb.kepler_star(MATTER, central_pressure=star.central_pressure, progress=lambda *call: calls.append(call)),
        jb.kepler_star(MATTER, mass=star.M, start=star),
        jb.kepler_star(MATTER, baryon_mass=star.M_0, start=star),
    ):
        assert_allclose(bulk(same), bulk(star), rtol=1e-7)
    assert calls and all(0 <= done <= total and label for done, total, label in calls)
    reverse = jb.kepler_star(MATTER, central_energy_density=0.13895, retrograde=True)
    assert_allclose(bulk(reverse), bulk(star) * [1, 1, 1, -1, -1], rtol=1e-12)


def test_progress_is_shown_on_the_way_to_the_maximum_mass():
    calls = []
    star = jb.maximum_mass_star(MATTER, progress=lambda *call: calls.append(call))
    assert calls and pytest.approx(0.16373, rel=3e-5) == star.M
