import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import jaxbacklund as jb
from jaxbacklund.figures.pulse import PulseComparison, pulse_drawing

PHASES = np.arange(64) / 64
FLUX = np.outer([1, 2], 2 + np.cos(2 * np.pi * PHASES))


def panel(name, spots, frequency=600, flux=FLUX, oblate=1.01 * FLUX, error=None, cover=False):
    model = jb.neutron_star(1.4, 12, frequency)
    axes = Figure().subplots()
    pulse = PulseComparison(model, spots, np.pi / 2, np.array([1, 2]), PHASES, flux, error, oblate, cover)
    pulse_drawing(pulse).panels[name](axes)
    return axes


def centre_of_light(axes):
    kT = np.asarray(axes.images[0].get_array().filled(0))
    x = np.linspace(*axes.images[0].get_extent()[:2], len(kT))
    return np.array([kT.sum(0) @ x, kT.sum(1) @ x]) / kT.sum()


@pytest.mark.parametrize("sense", [1, -1])
def test_a_late_spot_is_on_the_side_that_approaches(sense):
    axes = panel("star", jb.Spot(np.pi / 2, 0.1, 0.3, phase=1 / 12), 600 * sense)
    assert_allclose(centre_of_light(axes), [-6 * sense, 0], atol=0.1)


def test_a_dark_spot_is_drawn_over_the_one_that_it_covers():
    spots = [jb.Spot(np.pi / 2, 0.5, 0.3), jb.Spot(np.pi / 2 + 0.2, 0.5, 0.0)]
    assert centre_of_light(panel("star", spots, cover=True))[1] > 2


def test_a_map_is_drawn_in_its_own_coordinates():
    right, up = centre_of_light(panel("star", lambda colatitude, longitude: (colatitude < 1) * (longitude > 0) * 0.3))
    assert right > 2 and up > 6


def test_the_difference_is_in_percent_of_the_peak():
    assert_allclose(panel("difference", []).lines[-1].get_ydata(), FLUX[0] / 3)
    assert "No oblate" in panel("difference", [], oblate=None).texts[0].get_text()
    assert "No light" in panel("pulse", [], flux=0 * FLUX).texts[0].get_text()


def test_an_error_is_drawn_as_bounds():
    dotted = [line.get_ydata() for line in panel("pulse", [], error=0.1 * FLUX).lines if line.get_linestyle() == ":"]
    assert_allclose(dotted, np.outer([0.9, 0.9, 1.1, 1.1], FLUX[0] / 3))
