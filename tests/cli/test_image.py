from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure
from matplotlib.image import imread
from numpy.testing import assert_allclose

import jaxbacklund as jb

STAR, DISC = jb.GeodesicStatus.SURFACE, jb.GeodesicStatus.DISC


def saved(m, rho_e=3.6, zeta_p=3.3, unit=1.0):
    """Save a fit of order 2, so that all tests share their compilations."""
    moments = np.array(m, complex) * unit ** np.arange(1, 5)
    jb.save("fit.json", jb.fit(jb.Star(moments=moments, rho_e=rho_e * unit, zeta_p=zeta_p * unit), n=2))


def oblate(sign=1):
    return [1, 0.4j * sign, -0.5, -0.35j * sign]


def picture(command, options="", status=0):
    code, out, err = command(f"image fit.json --pixels 40 --data data.npz --force {options}")
    assert code == status, err
    return dict(np.load("data.npz")), out, err


@pytest.mark.slow
def test_picture_data_and_summary(command):
    saved(oblate())
    data, out, _ = picture(command, "-o disc.png -i 60")
    assert imread("disc.png").std() > 0.1 and "Wrote disc.png and data.npz" in out and "a second" in out
    last = jb.isco(jb.load("fit.json"))
    assert f"from {last.R_circ:.4g} M (the ISCO) to 15 M" in out
    radii = data["R_circ"][data["status"] == DISC]
    assert last.R_circ * 0.9999 < radii.min() and 14.5 < radii.max() < 15.001
    assert set(np.unique(data["status"])) == {0, STAR, DISC}
    # The disc comes towards the observer on the left.
    assert np.nanmean(data["g"][:, :12]) > 1 > np.nanmean(data["g"][:, -12:])
    for line in ("line", "kerr_line"):
        assert_allclose(np.trapezoid(data[line], data["line_g"]), 1, rtol=1e-9)


@pytest.mark.slow
def test_spin_unit_and_hemisphere_only_mirror_the_picture(command):
    saved(oblate())
    first = picture(command, "-i 65")[0]
    saved(oblate(-1), unit=3e-4)
    second = picture(command, "-i 115")[0]
    assert (first["status"] == second["status"][::-1, ::-1]).all()
    assert_allclose(first["g"], second["g"][::-1, ::-1], atol=2e-4)
    assert_allclose(first["kerr_line"], second["kerr_line"], atol=0.01)


@pytest.mark.slow
def test_static_star_has_the_size_and_the_line_of_schwarzschild(command):
    saved([1, 0, 0, 0], np.sqrt(3.84), 2.2)
    data, out, _ = picture(command, "-i 0")
    b, shift = np.hypot(*np.meshgrid(data["alpha"], data["beta"])), data["g"]
    assert ((data["status"] == STAR) == (b < 3.2 / np.sqrt(0.375))).all() and "from 6 M (the ISCO)" in out
    assert_allclose(shift[data["status"] == STAR], np.sqrt(0.375), atol=1e-4)
    on_disc = data["status"] == DISC
    assert_allclose(shift[on_disc], np.sqrt(1 - 3 / data["R_circ"][on_disc]), atol=1e-4)
    assert_allclose(data["line"], data["kerr_line"], atol=1e-3 * data["line"].max())


@pytest.mark.slow
def test_retrograde_disc_between_given_radii(command):
    saved(oblate())
    data, out, _ = picture(command, "--retrograde --inner 9 --outer 12")
    radii = data["R_circ"][data["status"] == DISC]
    assert 8.999 < radii.min() < radii.max() < 12.001 and "9 M (as given)" in out
    assert np.nanmean(data["g"][:, :8]) < 1 < np.nanmean(data["g"][:, -8:])


@pytest.mark.slow
def test_large_fast_star_beside_a_naked_singularity(command):
    saved([1, 1.3j, -9, -25j], 14.0, 10.5)
    data, out, err = picture(command)
    assert "(the surface)" in out and "naked singularity" in err
    assert (data["status"] <= DISC).all() and np.isfinite(data["kerr_line"]).all()


@pytest.mark.slow
def test_edge_on_with_a_row_of_rays_in_the_plane(command):
    saved(oblate())
    data = picture(command, "-i 90 --pixels 41")[0]
    assert data["status"][20, 20] == STAR and DISC not in data["status"][20] and (data["status"] <= DISC).all()
    assert_allclose(data["g"][:20], data["g"][:20:-1], atol=1e-6)


@pytest.mark.slow
def test_star_without_a_rotation_rate_is_drawn_at_rest(command):
    saved([1, 1e-3j, -1e-4, -1e-6j], np.sqrt(15), 4.01)
    data, _, err = picture(command)
    assert "as if at rest" in err
    assert_allclose(data["g"][data["status"] == STAR], np.sqrt(0.6), atol=2e-3)


@pytest.mark.slow
def test_invalid_fit_is_drawn_and_marked(command):
    saved([1, 0.4j, -0.5, -2.2j])
    errors = picture(command, status=1)[2]
    assert errors.count("This fit is invalid") == errors.count("not valid") == 1 and Path("image.png").exists()


@pytest.mark.slow
def test_python_gets_the_picture_and_its_progress(command):
    saved(oblate())
    calls = []
    image = jb.disc_image(jb.load("fit.json"), 1.0, pixels=70, progress=lambda *call: calls.append(call))
    assert calls == [(4096, 4900), (4900, 4900)] and not image.notes
    # The two routes to the line agree as far as the pixels allow.
    assert_allclose(
        np.cumsum(jb.line_profile(image.rays, image.g)), np.cumsum(image.line), atol=0.02 * image.line.sum()
    )
    axes = Figure().subplots()
    jb.plot(image, ax={"line": axes})
    assert_allclose(axes.lines[0].get_ydata(), image.line)


@pytest.mark.slow
def test_kerr_without_a_star_casts_its_shadow(command):
    assert command("image --kerr 0 -i 0 --pixels 40 --data data.npz")[::2] == (0, "")
    data = np.load("data.npz")
    b = np.hypot(*np.meshgrid(data["alpha"], data["beta"]))
    assert ((data["status"] == jb.GeodesicStatus.HORIZON) == (b < np.sqrt(27))).all()
    assert_allclose(data["line"], data["kerr_line"], atol=1e-9)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("-i 200", "0 to 180"),
        ("--pixels 5000", "16 to 2048"),
        ("--inner -1", "not positive"),
        ("--outer 2", "--outer must lie between"),
        ("--inner 6000", "would start at 6000 M"),
        ("--emissivity 1e9", "from -100 to 100"),
        ("-o -", "not written to standard output"),
        ("--data -", "not written to standard output"),
        ("--data data.csv", "cannot write a .csv"),
        ("-o disc.gif", "cannot draw"),
        ("--data fit.json", "never overwritten"),
        ("-o old.png", "--force"),
    ],
)
def test_bad_options_are_named_and_nothing_is_written(command, options, cause):
    saved(oblate())
    Path("old.png").write_text("kept")
    status, _, err = command(f"image fit.json {options}")
    assert status == 2 and cause in err
    assert sorted(path.name for path in Path().iterdir()) == ["fit.json", "old.png"]
    assert Path("old.png").read_text() == "kept"


def test_spacetime_without_reflection_symmetry_has_no_disc(command):
    saved([1, 0.1 + 0.4j, -0.5, -0.35j])
    status, _, err = command("image fit.json --inner 8")
    assert status == 2 and "reflection symmetry" in err


@pytest.mark.slow
def test_each_option_of_a_picture_changes_its_own_part(command):
    saved(oblate())
    model = jb.load("fit.json")
    plain = jb.disc_image(model, 1.0, pixels=40, inner=9.0, outer=14.0)
    steep = jb.disc_image(model, 1.0, pixels=40, inner=9.0, outer=14.0, emissivity=6.0)
    assert np.array_equal(steep.rays.g, plain.rays.g, equal_nan=True)
    # The faster, inner orbits count for more, and broaden the line.
    assert np.cov(steep.g, aweights=steep.line.clip(0)) > np.cov(plain.g, aweights=plain.line.clip(0))
    reverse = jb.disc_image(model, 1.0, pixels=40, inner=9.0, outer=14.0, prograde=False)
    assert (reverse.inner, reverse.outer) == (plain.inner, plain.outer) and not plain.notes
    assert np.array_equal(np.abs(reverse.rays.g - plain.rays.g) > 0, plain.rays.status == DISC)
    with pytest.raises(jb.InputError, match="progress must be a function"):
        jb.disc_image(model, 1.0, progress=True)
    assert "The disc starts at the surface" in picture(command, "--inner 4.2")[2]
