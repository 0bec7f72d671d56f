import jax
import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure

import jaxbacklund as jb
from jaxbacklund.figures.plot import plot


@pytest.fixture(scope="module")
def fitted():
    star = jb.example_star("polytrope")
    return jb.fit(star, 2, "moments"), star


def titles(figure):
    return [axes.get_title() for axes in figure.axes]


def test_a_new_figure_is_pyplot_s_and_keeps_the_user_s_backend(fitted, strict_modes):
    pyplot.switch_backend("svg")
    figure = plot(*fitted, name="a $polytrope")
    assert pyplot.gcf() is figure and matplotlib.get_backend() == "svg"
    assert figure.get_suptitle() == "Fit of a $polytrope: order 2, moments, valid"
    assert titles(figure) == ["Surface and singular points", "Error along the axis", "Error along the equator"]
    assert len(plot(fitted[0]).axes) == 1
    pyplot.close("all")


def test_panels_go_on_given_axes_in_order_or_by_name(fitted):
    figure = Figure()
    axes = figure.subfigures(1, 1).subplots(2, 2)
    assert plot(*fitted, ax=axes[0]) is figure
    plot(*fitted, ax={"equator": axes[1, 0]})
    plot(fitted[0], ax=axes[1, 1])
    assert [title.split()[-1] for title in titles(figure)] == ["points", "axis", "equator", "points"]
    assert not pyplot.get_fignums() and not figure.get_suptitle()


def test_the_curves_are_the_surface_and_the_error(fitted):
    result, star = fitted
    surface, axis = plot(result, star, ax=Figure().subplots(1, 2)).axes
    assert surface.lines[0].get_xydata().max(axis=0) == pytest.approx(np.array([star.rho_e, star.zeta_p]), rel=1e-3)
    assert np.nanmax(axis.lines[0].get_ydata()) == pytest.approx(float(result.errors.axis), rel=1e-6)


@pytest.mark.slow
def test_a_fit_with_spots_gives_the_pulse():
    model, spots = jb.neutron_star(1.4, 12.0, 400.0), [jb.Spot(colatitude=0.9, radius=0.3, kT=0.35)]
    (axes,) = plot(model, spots, 1.0, ax=Figure().subplots()).axes
    phases, drawn = axes.lines[0].get_data()
    flux = jb.pulse_profile(model, spots, 1.0, (0.3, 1.0, 3.0), phases)[0]
    assert drawn == pytest.approx(np.asarray(flux / flux.max()))


@pytest.mark.slow
def test_sequences_share_given_axes():
    axes = Figure().subplots()
    for name in ("SLy", "H4"):
        plot(jb.sequence(jb.eos.named(name), mass=[1.2, 1.4], frequency=0), ax=axes, label=name)
    radii = {line.get_label(): line.get_xdata()[-1] for line in axes.lines if not line.get_label().startswith("_")}
    assert radii == pytest.approx({"SLy": 11.71, "H4": 13.95}, rel=2e-3)


@pytest.mark.slow
def test_an_image_gives_the_disc_and_its_line():
    image = jb.disc_image(jb.from_multipoles([1.0, 0.5]), 1.2, pixels=16)
    picture, line = Figure().subplots(1, 2)
    plot(image, ax=[picture, line])
    assert picture.images[-1].get_array().shape == (16, 16)
    g, flux = line.lines[0].get_data()
    assert np.trapezoid(flux, g) == pytest.approx(1, rel=0.01)


def test_faults_are_named(fitted):
    result, star = fitted
    axes = Figure().subplots(1, 2)
    for call, message in [
        (lambda: plot(star), "no figure of a Star"),
        (lambda: plot(result, axes[0]), "must be the Star"),
        (lambda: plot(result, label="A"), "not the arguments of this figure.*label"),
        (lambda: plot(result, jb.Spot(1, 0.3, 0.3)), "not the arguments of this figure.*inclination"),
        (lambda: plot(result, jb.Spot(1, 0.3, 0.3), 1.0, Omega=0.0), "takes no Omega"),
        (lambda: plot(result, ax=axes), "holds 2 axes"),
        (lambda: plot(result, ax=Figure()), "must be a matplotlib Axes"),
        (lambda: plot(result, ax={"axis": axes[0]}), "no panel 'axis'"),
        (lambda: plot(jax.tree.map(lambda x: np.stack([x, x]), result)), "batch"),
        (lambda: jax.eval_shape(plot, result), "outside jit"),
    ]:
        with pytest.raises(jb.InputError, match=message):
            call()
    assert not pyplot.get_fignums()


def test_a_name_without_a_title_is_announced(fitted):
    with pytest.warns(UserWarning, match="not shown on axes of your own"):
        plot(fitted[0], name="A", ax=Figure().subplots())
