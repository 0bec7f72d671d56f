import gzip
import lzma

import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxbacklund.inputs import InputError
from jaxbacklund.io import text as tokenizer
from jaxbacklund.io.nsx import read_atmosphere
from tests.light import atmospheres
from tests.light.test_atmosphere import ACCURACY, points

SMALL = atmospheres.rows([6.0, 6.5], [14.0, 14.5], np.linspace(-1, 1, 5), [1.0, 0.5, 0.01])


@pytest.fixture
def read(tmp_path):
    """Read the small table after a change to its text."""
    text = atmospheres.write(tmp_path / "nsx.out", SMALL).read_text()

    def changed(change=lambda text: text):
        content = change(text)
        (tmp_path / "nsx.out").write_bytes(content.encode() if isinstance(content, str) else content)
        return read_atmosphere(tmp_path / "nsx.out")

    return changed


def lines(change):
    return lambda text: "\n".join(change(text.splitlines()))


FORMS = {
    "heading": lambda text: "NSX hydrogen\n# comment\nlog E/kT  mu  log I  log T  log g\n\n" + text + "\n\n",
    "Fortran": lambda text: text.replace("e", "D"),
    "CSV": lambda text: text.replace(" ", ",").replace("\n", "\r\n"),
    "decimal comma": lambda text: text.replace(" ", ";").replace(".", ","),
    "UTF-16": lambda text: text.encode("utf-16"),
    "gzip": lambda text: gzip.compress(text.encode()),
    "reversed": lines(reversed),
    "nested otherwise": lines(lambda rows: np.reshape(rows, SMALL.shape[:4]).transpose(3, 1, 0, 2).ravel()),
}


@pytest.mark.parametrize("form", FORMS)
def test_other_forms_give_the_same_table(read, form, monkeypatch):
    expected = read().coefficients
    monkeypatch.setattr(tokenizer, "_BLOCK", 500)
    assert_allclose(read(FORMS[form]).coefficients, expected, rtol=1e-14)


def columns(change):
    return lambda _: "\n".join(" ".join(map(str, row)) for row in change(SMALL.reshape(-1, 5).copy()))


FAULTS = {
    "Line 41 breaks the grid": lines(lambda rows: rows[:40] + rows[41:]),
    "Line 42 breaks the grid": lines(lambda rows: rows[:41] + rows[40:]),
    "Line 61 breaks the grid: log10 T is 6, out of order": lambda text: text + text,
    "ends at line 50, after 50 of the 60 rows": lines(lambda rows: rows[:50]),
    "Line 60 is not five numbers": lambda text: text[:-20],
    "Line 33 is not five numbers: 'oops'": lines(lambda rows: ["# top", *rows[:31], "oops", *rows[31:]]),
    "Line 1 is not five numbers": columns(lambda rows: rows[:, :4]),
    "Line 1: log10 T cannot be 14": columns(lambda rows: rows[:, [0, 1, 2, 4, 3]]),
    "log10 T is 6 in every row": lines(lambda rows: rows[:30]),
    "mu runs only from 0.005 to 0.5": columns(lambda rows: rows * [1, 0.5, 1, 1, 1]),
    "peaks at -18.*erg/s": columns(lambda rows: rows - [0, 0, 3, 0, 0]),
    "Every intensity is marked as missing": columns(lambda rows: np.where(np.arange(5) == 2, -60, rows)),
    "no rows of numbers": lambda _: "",
    "compressed file is truncated": lambda text: gzip.compress(text.encode())[:-30],
    "not a text file": lambda _: bytes(range(256)),
    "longer than the limit": lambda text: text.replace("\n", " ") * 100,
}


@pytest.mark.parametrize("message", FAULTS)
def test_faults_are_named(read, message, monkeypatch):
    monkeypatch.setattr(tokenizer, "_BLOCK", 500)
    with pytest.raises(InputError, match=f"nsx.out: .*{message}"):
        read(FAULTS[message])


def beaming(table, mu):
    """The spline along μ in the first spectrum's first entry, where all other B-splines are 0 or 1."""
    return 10 ** (table.mu.matrix(mu) @ np.asarray(table.coefficients[0, 0, :, 0]))


def crowded(mu=atmospheres.NSX_MU, **options):
    return atmospheres.rows([6.0, 6.5], [14.0, 14.5], [0.0, 0.5], mu, **options)


@pytest.mark.parametrize("digits", ["%.9f", "%.6e", "%.5f"])
@pytest.mark.parametrize("nesting", [(0, 1, 2, 3, 4), (3, 0, 1, 2, 4)])
@pytest.mark.parametrize("order", [1, -1])
def test_directions_may_crowd_until_the_files_digits_merge_them(tmp_path, digits, nesting, order):
    rows = crowded(atmospheres.NSX_MU[::order]).transpose(nesting)
    table, mu = read_atmosphere(atmospheres.write(tmp_path / "nsx", rows, fmt=digits)), np.linspace(0, 1, 2001)
    assert_allclose(beaming(table, mu), 10 ** crowded(mu)[0, 0, 0, :, 2], rtol=5e-5)


@pytest.mark.parametrize("left_out", [0, 2, 3])
@pytest.mark.parametrize("depth", [1e-6, 1e-3, 3e-3])
def test_a_hot_skin_at_the_limb_does_not_ring(tmp_path, depth, left_out):
    """A layer of small optical depth doubles the intensity at the limb. A spline in μ is 1% off at 0.06, or more."""

    def intensity(E, mu, kT, gravity):
        return atmospheres.intensity(E, mu, kT, gravity) * (1 - np.expm1(-depth / mu))

    rows = crowded(np.delete(atmospheres.NSX_MU, -2 - np.arange(left_out)), intensity=intensity)
    table, mu = read_atmosphere(atmospheres.write(tmp_path / "nsx", rows, fmt="%.9f")), np.linspace(0.055, 1, 2001)
    assert_allclose(beaming(table, mu), 10 ** crowded(mu, intensity=intensity)[0, 0, 0, :, 2], rtol=5e-4)
    assert_allclose(beaming(table, rows[0, 0, 0, :, 1]), 10 ** rows[0, 0, 0, :, 2], rtol=1e-6)


def test_a_direction_that_is_left_out_must_agree_with_its_neighbour(tmp_path):
    rows = crowded()
    rows[1, 0, 1, 2, 2] += 0.1
    with pytest.warns(UserWarning, match="mu = 0.9999995 are not used.* differs by up to 0.1") as caught:
        read_atmosphere(atmospheres.write(tmp_path / "nsx", rows, fmt="%.9f"))
    assert caught[0].filename == __file__


@pytest.mark.slow
def test_hydrogen_is_met_and_does_not_ring(shared):
    table = read_atmosphere(path := shared / "counts/hydrogen.txt.xz")
    with lzma.open(path, "rt") as file:
        rows = np.loadtxt(file).reshape(15, -1, 67, 5)

    def log_intensity(log_E, mu, _, log_T, log_g):
        kT = atmospheres.K * 10**log_T / atmospheres.KEV
        return np.log10(table(kT * 10**log_E, mu, kT, 10**log_g) * kT * atmospheres.H) + log_E - 3 * log_T

    for part in rows[::7]:
        assert_allclose(log_intensity(*part.T), part.T[2], atol=2e-5, rtol=0)
        near = part[:, -8:-4]
        cubic = np.polyfit(near[0, :, 1] - 0.06, near[..., 2].T, 3)[-1]
        assert_allclose(log_intensity(*np.where(np.arange(5) == 1, 0.06, part).T)[0], cubic, atol=2.5e-3, rtol=0)


def test_a_file_that_cannot_be_opened(tmp_path):
    with pytest.raises(InputError, match="none: No such file"):
        read_atmosphere(tmp_path / "none")
    with pytest.raises(InputError, match="Cannot be read: Is a directory"):
        read_atmosphere(tmp_path)


def test_scattered_gaps_and_faded_tails_are_filled(tmp_path):
    table = atmospheres.rows()
    intensities = table[..., 2]
    intensities[np.random.default_rng(0).uniform(size=intensities.shape) < 0.01] = -60
    intensities[intensities < -28] = -60
    point = np.geomspace(0.05, 2, 40), *points((30, 1))
    found = read_atmosphere(atmospheres.write(tmp_path / "nsx", table))
    assert_allclose(found(*point), atmospheres.intensity(*point), rtol=3 * ACCURACY)
    assert 0.1 < found(9, 0.5, 0.2, 2e14) / atmospheres.intensity(9, 0.5, 0.2, 2e14) < 10


@pytest.mark.slow
def test_a_wide_gap_gives_no_value_and_spoils_no_other(tmp_path):
    table = atmospheres.rows(log_T=np.linspace(5.5, 6.8, 14))
    table[-3:, :2, :, :, 2] = table[0, :, :, :, 2] = -60
    found = read_atmosphere(atmospheres.write(tmp_path / "nsx", table))
    with pytest.raises(InputError, match="lacks entries near E = 1 keV"):
        found(1, 0.5, 0.5, 6e13)
    with pytest.raises(InputError, match="kT from 0.0343"):
        found(1, 0.5, 0.03, 6e13)
    assert_allclose(found(1, 0.5, 0.15, 6e13), atmospheres.intensity(1, 0.5, 0.15, 6e13), rtol=ACCURACY)
