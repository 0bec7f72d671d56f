import ctypes
import dataclasses
import re
import shutil
import subprocess
from pathlib import Path
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxbacklund as jb
from jaxbacklund.io.c_export import c_header, export_c, harmless
from jaxbacklund.physics.tensors import from_boyer_lindquist
from tests.core.kernels import random_moments
from tests.io.test_saved import VERSION_1
from tests.physics.models import (
    beside_the_axis,
    boyer_lindquist_points,
    kerr,
    oblate,
    textbook_christoffel,
    textbook_kerr,
)

pytestmark = pytest.mark.skipif(not shutil.which("gcc"), reason="needs gcc")
POINTS = beside_the_axis([3.5, -4.0])
STRICT = ["-Wall", "-Wextra", "-Wpedantic", "-Wshadow", "-Werror"]
# The number of coordinates, and the shapes of the results.
FUNCTIONS = {
    "metric": (2, [(4,)]),
    "metric_derivatives": (2, [(4,)] * 3),
    "cartesian_metric": (3, [(4, 4)]),
    "cartesian_derivatives": (3, [(4, 4), (4, 4, 4)]),
    "christoffel": (3, [(4, 4, 4)]),
    "three_plus_one": (3, [(), (3,), (3, 3), (3, 3)]),
    "from_boyer_lindquist": (2, [(), ()]),
    "to_boyer_lindquist": (2, [(), ()]),
    "boyer_lindquist_metric": (2, [(4, 4)]),
    "boyer_lindquist_christoffel": (2, [(4, 4, 4)]),
}


def wrappers(qualifier=""):
    """Source that includes star.h and calls each of its functions from one that takes plain pointers."""
    lines = ['#include "star.h"', f"{qualifier} void inside(double *x, double *y) {{ *y = jb_inside(x[0], x[1]); }}"]
    for name, (count, shapes) in FUNCTIONS.items():
        starts = np.cumsum([0, *(np.prod(shape, dtype=int) for shape in shapes)])
        casts = ["(double (*){})".format("".join(f"[{n}]" for n in shape[1:])) for shape in shapes]
        arguments = [f"x[{i}]" for i in range(count)] + [f"{c}(y + {i})" for c, i in zip(casts, starts, strict=False)]
        lines.append(f"{qualifier} void {name}(double *x, double *y) {{ jb_{name}({', '.join(arguments)}); }}")
    return "\n".join(lines) + "\n"


def run(folder, *command):
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout


def compiled(model, folder, *options):
    """Return call(name, points), which gives a list of the results of a function of the header."""
    export_c(folder / "star.h", model)
    (folder / "star.c").write_text(wrappers())
    run(folder, "gcc", "-std=c99", *options, *STRICT, "-shared", "-fPIC", "star.c", "-lm", "-o", "star.so")
    library = ctypes.CDLL(folder / "star.so")

    def call(name, points):
        shapes = FUNCTIONS.get(name, (2, [()]))[1]
        ends = np.cumsum([np.prod(shape, dtype=int) for shape in shapes])
        points, results = np.array(points, float, order="C"), np.zeros((len(points), ends[-1]))
        for x, y in zip(points, results, strict=True):
            getattr(library, name)(ctypes.c_void_p(x.ctypes.data), ctypes.c_void_p(y.ctypes.data))
        return [x.reshape(-1, *shape) for x, shape in zip(np.split(results, ends[:-1], 1), shapes, strict=True)]

    return call


def assert_agrees(found, expected):
    """All spacetimes here have M near 1."""
    assert_allclose(found, expected, rtol=1e-11, atol=1e-11, equal_nan=False)


@pytest.mark.parametrize("a", [0.8, -1.3])
@pytest.mark.parametrize("option", ["-fmath-errno", "-fno-math-errno"])
def test_kerr_has_the_textbook_components(a, option, tmp_path):
    call, (r, theta, _) = compiled(kerr(a), tmp_path, option), boyer_lindquist_points().T
    r[0], theta[0] = 2.0, np.pi / 2  # on the ergosurface
    assert_agrees(call("boyer_lindquist_metric", np.c_[r, theta])[0], textbook_kerr(r, theta, a))
    assert_agrees(call("boyer_lindquist_christoffel", np.c_[r, theta])[0], textbook_christoffel(r, theta, a))
    weyl = call("from_boyer_lindquist", np.c_[r, theta])
    assert_agrees(weyl, from_boyer_lindquist(kerr(a), r, theta))
    assert_agrees(call("to_boyer_lindquist", np.transpose(weyl)), (r, theta))
    assert np.isnan(call("from_boyer_lindquist", [[0.1, 1]])).all()
    assert not call("inside", [[0, 0], [np.nan, 1]])[0].any()


@pytest.mark.slow
def test_tensors_and_the_interior_are_those_of_the_library(tmp_path):
    shape = jb.surface(oblate(), 3.9, 3.2)
    call = compiled(SimpleNamespace(spacetime=oblate(), diagnosis=SimpleNamespace(surface=shape)), tmp_path)
    assert_agrees(call("cartesian_metric", POINTS)[0], jb.metric_tensor(oblate(), POINTS))
    for found, expected in zip(call("three_plus_one", POINTS), jb.three_plus_one(oblate(), POINTS), strict=True):
        assert_agrees(found, expected)
    points = np.r_[np.random.default_rng(0).uniform(-4, 4, (2000, 2)), np.transpose(shape.outline), [[0, 0]]]
    np.testing.assert_array_equal(call("inside", points)[0], shape.contains(*points.T))


def random_and_colliding(n, folder):
    """Yield a random spacetime, and Zipoy-Voorhees with δ = n, whose roots are ±1/n, each n times."""
    random = jb.from_moments(random_moments(np.random.default_rng(n), n, symmetric=n % 2))
    for name, st in (("random", random), ("colliding", jb.from_axis(np.poly([1 / n] * n), np.poly([-1 / n] * n)))):
        (folder / name).mkdir()
        # This option selects the form without branches.
        yield st, compiled(st, folder / name, *["-fno-math-errno"] * ((name == "random") == (n % 2 == 0)))


@pytest.mark.slow
@pytest.mark.parametrize("n", range(1, 9))
def test_every_order_agrees_with_the_library(n, tmp_path):
    """The derivatives are checked against differences of the library's metric, and more closely below."""
    random = np.random.default_rng(n)
    angle, radius = np.r_[0, np.pi, random.uniform(0, np.pi, 38)], 3.5 * 10 ** random.uniform(0, 2, 40) ** 2
    points = np.c_[radius * np.sin(angle), radius * np.cos(angle)]
    for st, call in random_and_colliding(n, tmp_path):
        g, *slopes = call("metric_derivatives", points)
        assert_agrees([call("metric", points)[0], g], [np.transpose(st.metric(*points.T))] * 2)
        for slope, step in zip(slopes, 1e-3 * np.eye(2)[:, None] * radius[:, None], strict=True):
            a, b, c, d = (np.transpose(st.metric(*(points + k * step).T)) for k in (-2, -1, 1, 2))
            size = 1 + np.abs(g)
            assert_allclose(slope * radius[:, None] / size, (8 * (c - b) - (d - a)) / 12e-3 / size, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("n", [2, 8])
def test_derivatives_agree_with_the_library(n, tmp_path):
    points = beside_the_axis([3.5, -4.0, 40])
    for st, call in random_and_colliding(n, tmp_path):
        assert_agrees(call("christoffel", points)[0], jb.christoffel(st, points))
        _, g_rho, _ = call("metric_derivatives", points[:, ::2])
        _, slope = call("cartesian_derivatives", points * [1, 0, 1])
        assert_agrees([g_rho[:, 0], g_rho[:, 3]], [slope[:, 1, 0, 0], slope[:, 1, 1, 1]])


@pytest.mark.slow
@pytest.mark.parametrize("compiler", ["gcc", "g++", "nvcc"])
def test_it_compiles_without_a_warning(compiler, tmp_path):
    if not shutil.which(compiler):
        pytest.skip(f"needs {compiler}")
    export_c(tmp_path / "star.h", oblate())
    export_c(tmp_path / "other.h", jb.load(VERSION_1), "other")
    source = '#include "other.h"\n#include "other.h"\n' + wrappers("__global__" if compiler == "nvcc" else "")
    name, *options = {
        "gcc": ["star.c", "-std=c99", "-O3", *STRICT],
        "g++": ["star.cpp", "-std=c++17", "-O2", *STRICT],
        "nvcc": ["star.cu", "-Werror", "all-warnings", "-Xcompiler", "-Wall,-Wextra"],
    }[compiler]
    (tmp_path / name).write_text(source)
    assert run(tmp_path, compiler, *options, "-c", name) == ""


HOSTILE = [
    "*/ #error out /*",
    "*\\\n/ #error spliced",
    "*??/\n/ #error trigraph ???/",
    "**// /*/ ??= ends with a backslash \\",
    "\r#error\x0c\x00\x1b[2J\u2028*\u200b/ \u202e\u2066 \udcff $values ${jb}",
    "*" * 111 + "/" + "x" * 5000,
]


def test_text_stays_inside_the_comment(tmp_path):
    plain, text = jb.load(VERSION_1), "\n".join(HOSTILE)
    hostile = dataclasses.replace(plain, method=text, reason=text, notes=tuple(HOSTILE))
    header = c_header(hostile, "jb", text)
    comment, code = header.split("*/", 1)
    assert code == c_header(plain, "jb", "").split("*/", 1)[1] and comment.count("#error out") == 4
    assert re.fullmatch(r"[ -~\n]*", header) and not re.search(r"\\|\?\?|/\*", comment[2:])
    (tmp_path / "star.c").write_text(header + "double mass = jb_M;\n")
    run(tmp_path, "gcc", "-std=c99", "-trigraphs", *STRICT, "-fsyntax-only", "star.c")


def test_any_text_becomes_harmless():
    random = np.random.default_rng(0)
    for _ in range(2000):
        text = "".join(random.choice(list("*/?\\\n\r a\u202e"), 12))
        assert not re.search(r"\*/|/\*|\?\?|\\|[^ -~]", harmless(text))
    assert harmless("Ω at ζ") == "Omega at zeta"


def test_the_comment_gives_the_star_and_the_error():
    result = jb.load(VERSION_1)
    comment = c_header(result, "jb", "").split("*/")[0]
    assert "M = 1, J = 0.4" in comment and "in km" in comment and f"{float(result.errors.exterior):.2e}" in comment


def test_bad_arguments(tmp_path):
    for prefix in ("", "2star", "my star", "a__b", "_x", "é", "jb\n", "a*/", None):
        with pytest.raises(jb.InputError, match="prefix"):
            export_c(tmp_path / "star.h", oblate(), prefix)
    with pytest.raises(jb.InputError, match="file first"):
        export_c(oblate(), tmp_path / "star.h")
    with pytest.raises(jb.InputError, match="not finite"):
        export_c(tmp_path / "star.h", kerr(np.nan))
    with pytest.raises(jb.InputError, match="outside jit"):
        jax.eval_shape(lambda st: export_c(tmp_path / "star.h", st), oblate())
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_the_manuals_orbit_is_the_librarys_geodesic(tmp_path):
    page = (Path(__file__).parents[2] / "docs" / "export.md").read_text(encoding="utf-8")
    program = re.search(r"^```c\n(.*?)^```", page, re.S | re.M)[1]
    (tmp_path / "orbit.c").write_text(program)
    export_c(tmp_path / "star.h", oblate())
    run(tmp_path, "gcc", "-std=c99", "-O2", *STRICT, "orbit.c", "-lm", "-o", "orbit")
    rows = np.loadtxt(run(tmp_path, "./orbit").splitlines())
    path = jb.geodesic(oblate(), [12.0, 0, 0], [0, 0.27, 0.12], 2000.0, samples=81)
    assert program.count("\n") <= 30
    assert_allclose(rows[:, :4], path.position[1:], atol=1e-5)
    assert_allclose(rows[:, 4], path.energy, rtol=1e-9)


def test_the_title_and_the_prefix_change_nothing_else(tmp_path):
    export_c(tmp_path / "star.h", jb.load(VERSION_1), prefix="mine", title="My title")
    header = (tmp_path / "star.h").read_text()
    assert " * My title\n" in header and "jb_" not in header
    assert header.replace(" * My title\n", "").replace("mine_", "jb_") == c_header(jb.load(VERSION_1), "jb", "")
