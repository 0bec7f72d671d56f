import gzip
import io
import json
import shutil
import tracemalloc
from pathlib import Path

import numpy as np
import pytest

from tests.io import rns_text as kerr
from tests.io.test_saved import VERSION_1, edited
from tests.physics.models import textbook_kerr


@pytest.fixture
def evaluate(command):
    shutil.copy(VERSION_1, "fit.json")
    return lambda line: command(f"eval fit.json {line}")


def table(text):
    return np.genfromtxt(io.StringIO(text), delimiter=",", names=True, ndmin=1)


def test_a_grid_as_csv_is_kerr_outside_and_nan_inside(evaluate):
    status, out, err = evaluate("--rho 0:8:5 --zeta -6:6:3 --fields potentials,metric")
    rows = table(out)
    assert status == 0 and "2 of 15 points" in err
    np.testing.assert_array_equal(rows["rho"], np.repeat([0, 2, 4, 6, 8], 3))
    inside = (rows["zeta"] == 0) & (rows["rho"] < 3)
    np.testing.assert_array_equal([rows["inside"], np.isnan(rows["e2U"]), np.isnan(rows["g_phiphi"])], [inside] * 3)
    rows = rows[~inside]
    f, a, e2k = kerr.weyl(rows["rho"], rows["zeta"])
    np.testing.assert_allclose([rows["e2U"], rows["a"], rows["e2k"]], [f.real, a, e2k], atol=1e-13)
    np.testing.assert_allclose([rows["g_tt"], rows["g_tphi"]], [-f.real, -a * f.real], atol=1e-13)


def test_the_pole_and_the_equator_are_not_masked(evaluate):
    saved = json.loads(VERSION_1.read_text())
    Path("points").write_text(f"{saved['rho_e']} 0\n0 {saved['zeta_p']}\n0 -{saved['zeta_p']}\n")
    assert not table(evaluate("--points points")[1])["inside"].any()


def test_no_mask_gives_the_vacuum_solution(evaluate):
    rows = table(evaluate("--rho 2 --zeta 1 --no-mask")[1])
    assert rows["inside"] == 1 and rows["g_tt"] == pytest.approx(-kerr.weyl(2, 1)[0].real, rel=1e-12)


def test_npz_and_csv_agree_across_chunks(evaluate):
    for name in ("values.npz", "values.csv.gz"):
        assert evaluate(f"--rho 5:500:23:log --zeta -9:9:31 -o {name}") == (0, "", "")
    rows = table(gzip.decompress(Path("values.csv.gz").read_bytes()).decode())
    rho, zeta = np.meshgrid(np.geomspace(5, 500, 23), np.linspace(-9, 9, 31), indexing="ij")
    with np.load("values.npz") as arrays:
        np.testing.assert_allclose([arrays["rho"], arrays["zeta"]], [rho, zeta], rtol=1e-14, atol=1e-14)
        np.testing.assert_allclose(arrays["g_tt"], -kerr.weyl(rho, zeta)[0].real, rtol=1e-12)
        for name in rows.dtype.names:
            np.testing.assert_array_equal(arrays[name].ravel(), rows[name])


def test_cartesian_points_keep_their_shape(evaluate):
    x, y, z = np.random.default_rng(0).uniform(4, 9, (3, 2, 5))
    np.savez("points.npz", x=-x, y=y, z=z)
    assert evaluate("--points points.npz -o values.npz")[0] == 0
    with np.load("values.npz") as arrays:
        np.testing.assert_allclose(arrays["g_tt"], -kerr.weyl(np.hypot(x, y), z)[0].real, rtol=1e-12)


def test_boyer_lindquist_points_give_the_textbook_components(evaluate):
    rows = table(evaluate("--r 1:19:4 --theta 0.3:2.5:3 --fields metric,tensor,coordinates")[1])
    np.testing.assert_array_equal(rows["inside"], rows["r"] == 1)
    rows = rows[3:]
    g = textbook_kerr(rows["r"], rows["theta"], 0.4)
    found = [rows[name] for name in ("g_tt", "g_tphi", "g_rr", "g_thetatheta", "g_phiphi", "g_rtheta")]
    np.testing.assert_allclose(found, g[:, [0, 0, 1, 2, 3, 1], [0, 3, 1, 2, 3, 2]].T, rtol=1e-12)

    np.savetxt("weyl", np.c_[rows["rho"], rows["zeta"]])
    back = table(evaluate("--points weyl --fields coordinates")[1])
    np.testing.assert_allclose([back["r"], back["theta"]], [rows["r"], rows["theta"]], rtol=1e-13)
    np.savetxt(
        "polar", np.c_[rows["r"], np.degrees(rows["theta"])], header="r [km],theta [deg]", delimiter=",", comments=""
    )
    np.testing.assert_allclose(table(evaluate("--points polar")[1])["g_rr"], g[:, 1, 1], rtol=1e-12)
    Path("polar").write_text("r theta\n10 90\n")
    assert "Line 2: theta" in evaluate("--points polar")[2]


def test_memory_does_not_grow_with_the_grid(evaluate):
    evaluate("--rho 5:9:300 --zeta 0:9:300 -o small.npz")
    tracemalloc.start()
    evaluate("--rho 5:9:1500 --zeta 0:9:1000 -o large.npz")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20e6 < 70e6 < Path("large.npz").stat().st_size


def test_float32(evaluate):
    assert evaluate("--rho 5:50:40 --zeta 2 --float32 --fields metric,ernst -o values.npz")[0] == 0
    with np.load("values.npz") as arrays:
        assert arrays["g_tt"].dtype == arrays["b"].dtype == np.float32
        np.testing.assert_allclose(arrays["g_tt"], -kerr.weyl(arrays["rho"], 2)[0].real, rtol=1e-5)


@pytest.mark.slow
def test_tensors_and_their_columns(evaluate):
    line = "--x 0:6:2 --y 0:3:2 --z 0:5:2 --fields tensor,inverse,christoffel,adm,curvature,ergoregion"
    rows = table(evaluate(line)[1])[1:]
    evaluate(f"{line} -o values.npz")
    with np.load("values.npz") as arrays:
        assert arrays["christoffel"].shape == (2, 2, 2, 4, 4, 4) and np.isnan(arrays["lapse"][0, 0, 0])
        np.testing.assert_allclose((arrays["g"] @ arrays["g_inverse"])[1], np.tile(np.eye(4), (2, 2, 1, 1)), atol=1e-13)
        np.testing.assert_array_equal(rows["Gamma_x_ty"], arrays["christoffel"][..., 1, 0, 2].ravel()[1:])
    np.testing.assert_allclose(rows["lapse"] ** -2, -rows["ginv_tt"], rtol=1e-12)
    np.testing.assert_allclose(rows["gamma_xy"], rows["g_xy"], atol=1e-13)
    f = kerr.weyl(np.hypot(rows["x"], rows["y"]), rows["z"])[0]
    outside = rows["inside"] == 0
    np.testing.assert_allclose(rows["kretschmann"][outside], 48 * (((1 - f) / 2) ** 6).real[outside], rtol=1e-8)
    assert not rows["ergoregion"].any()


@pytest.mark.slow
def test_weyl_tensors_and_the_ergosurface(evaluate):
    rows = table(evaluate("--ergosurface 1 --no-mask --fields tensor")[1])
    np.testing.assert_allclose([rows["rho"][0], rows["g_tt"][0], rows["g_tphi"][0]], [0.4, 0, -0.4], atol=1e-9)
    status, out, err = evaluate("--ergosurface 1 --fields tensor")
    assert (status, out.count("\n")) == (0, 1) and "No ray" in err


def test_an_invalid_fit_is_evaluated_with_a_warning(evaluate, tmp_path):
    edited(tmp_path, lambda content: content.update(valid=False, status="outside_star"))
    status, out, err = evaluate("--rho 5 --zeta 0")
    assert (status, out.count("\n")) == (1, 2) and "INVALID" in err and "warning" not in err


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("", "Say where"),
        ("--rho 5", "Say where"),
        ("--rho 5 --zeta 0 --points fit.json", "Say where"),
        ("--rho -5:5:3 --zeta 0", "cannot be negative"),
        ("--r 9 --zeta 0", "Say where"),
        ("--r 9 --theta 0:180:5", "radians"),
        ("--rho 5:9 --zeta 0", "START:STOP:COUNT"),
        ("--rho 5:9:0.5 --zeta 0", "whole number"),
        ("--rho 0:9:5:log --zeta 0", "cross 0"),
        ("--rho nan --zeta 0", "finite"),
        ("--rho 5:9:1e7 --zeta 0:1:1e7 -o large.npz", "GB free"),
        ("--rho 5 --zeta 0 --fields ricci", "is not a list of"),
        ("--rho 5 --zeta 0 --fields adm --float32", "only the fields metric"),
        ("--rho 5 --zeta 0 --fields coordinates --float32", "only the fields metric"),
        ("--rho 5 --zeta 0 -o values.npz.gz", "not compressed"),
        ("--rho 5 --zeta 0 -o values.h5", "cannot write a .h5"),
        ("--rho 5 --zeta 0 -o ./fit.json --force", "is the input"),
        ("--points absent", "absent: No such file"),
    ],
)
def test_a_fault_is_named(evaluate, tmp_path, line, message):
    status, out, err = evaluate(line)
    assert (status, out) == (2, "") and message in err
    assert [path.name for path in tmp_path.iterdir()] == ["fit.json"]
