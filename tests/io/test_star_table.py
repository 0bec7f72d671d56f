import gzip
import lzma
import re

import jax
import numpy as np
import pytest

from jaxbacklund.examples import NAMES
from jaxbacklund.inputs import InputError
from jaxbacklund.io.stars import example_star, parse_moments, read_star, write_star
from jaxbacklund.io.text import MAX_BYTES
from jaxbacklund.stars.star import Exterior, Star
from tests.io.rns_text import weyl

ZETA = np.array([4.0, 5.5, 8.0, 13.0, 21.0, 55.0])
RHO, HEIGHT = np.array([5.0, 4.0, 2.0, 9.0]), np.array([0.0, 3.5, 7.0, 1.0])
F, (G, A, E2K) = weyl(0, ZETA)[0], weyl(RHO, HEIGHT)
HEAD = "# Kerr, a = 0.4\n# M = 1.0e+00\n# J = 4.0e-01\n# Omega = 0.05\n# m2 = -1.6e-01\n# m3 = -6.4e-02j\n"
NAMED = "rho,zeta,e2U,b,a,e2k\n"
AXIS = [f"0,{z},{f.real:.16e},{f.imag:.16e},0,1\n" for z, f in zip(ZETA, F, strict=True)]
OFF = [f"{r},{z},{f.real:.16e},,{a:.16e},{k:.16e}\n" for r, z, f, a, k in zip(RHO, HEIGHT, G, A, E2K, strict=True)]
ROWS = "".join(AXIS + OFF)
TEXT = HEAD + NAMED + ROWS


def read(folder, data):
    (folder / "star").write_bytes(data.encode() if isinstance(data, str) else data)
    return read_star(folder / "star")


def assert_same(star, other):
    jax.tree.map(np.testing.assert_array_equal, star, other)


def kerr():
    outside = Exterior(RHO, HEIGHT, G.real, A, E2K)
    return Star(ZETA, F.real, F.imag, M=1, J=0.4, Omega=0.05, exterior=outside, moments=[1, 0.4j, -0.16, -0.064j])


def each_row(change, text=NAMED + ROWS):
    return "".join(change(line.split(",")) + "\n" for line in text.splitlines())


SPELLINGS = {
    "plain": TEXT,
    "gzip": gzip.compress(TEXT.encode()),
    "xz": lzma.compress(TEXT.encode()),
    "bom": TEXT.encode("utf-8-sig"),
    "utf-16": TEXT.encode("utf-16"),
    "utf-16 without a mark": TEXT.encode("utf-16-be"),
    "utf-32": TEXT.encode("utf-32"),
    "code page": ("# Étoile à neutrons\n" + TEXT).encode("cp1252"),
    "crlf": TEXT.replace("\n", "\r\n"),
    "cr": TEXT.replace("\n", "\r"),
    "no last newline": TEXT.rstrip(),
    "decimal commas": TEXT.replace(",", ";").replace(".", ","),
    "quoted decimal commas": HEAD + each_row(lambda row: ",".join(f'"{x.replace(".", ",")}"' for x in row)),
    "tabs": TEXT.replace(",", "\t"),
    "tabs for alignment": TEXT.replace(",", "\t\t"),
    "spaces": TEXT.replace(",", "   "),
    "spaces and decimal commas": TEXT.replace(",", " ").replace(".", ","),
    "padded": TEXT.replace(",", " , "),
    "fortran": TEXT.replace("e-", "D-").replace("e+", "d+"),
    "upper case": TEXT.upper(),
    "lower case": TEXT.lower(),
    "reversed": HEAD + NAMED + "".join((AXIS + OFF)[::-1]),
    "columns reordered": HEAD + each_row(lambda row: ",".join(row[::-1])),
    "b last and left out": HEAD + each_row(lambda row: ",".join(row[:3] + row[4:] + row[3:4]).rstrip(",")),
    "empty rows": TEXT.replace("\n", "\n\n,,,,,\n"),
    "title": "Star 7, run 3, zeta and b as in the paper\n\n" + TEXT,
    "spreadsheet": "sep=,\n" + re.sub(r"(#.*)", r'"\1",,,,,', TEXT),
    "index column": HEAD + each_row(lambda row: ",".join(["" if row[0] == "rho" else "7", *row])),
    "numpy.savetxt": HEAD + "# " + (NAMED + ROWS).replace(",,", ",nan,").replace(",", " "),
    "repeated header and row": TEXT + NAMED + AXIS[2] + OFF[0],
    "data at the end": NAMED + ROWS + HEAD,
    "row of units": HEAD + NAMED + "M,[M],-,,M,\n" + ROWS,
    "code fence": f"```csv\n{TEXT}```\n",
    "remark after a row": TEXT.replace(",0,1\n", ",0,1  # axis\n"),
    "typeset": TEXT.replace("rho,zeta,e2U", "ρ,ζ,e^{2U}").replace(",-", ",\u2212").replace("j\n", " i\n"),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_every_spelling_gives_the_same_bits(tmp_path, name):
    assert_same(read(tmp_path, SPELLINGS[name]), kerr())


def test_the_axis_alone_is_enough(tmp_path):
    star = read(tmp_path, each_row(lambda row: " ".join(row[1:4]), NAMED + "".join(AXIS)))
    assert_same(star, Star(ZETA, F.real, F.imag))


@pytest.mark.parametrize("text", ["# unit = km\n" + TEXT, TEXT.replace("rho,zeta", "rho [km],zeta (km)")])
def test_lengths_in_km(tmp_path, text):
    assert read(tmp_path, text).unit == "km"


FAULTS = [
    ("", "empty"),
    (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "not a text file"),
    (b"PK\x03\x04", "Export the table as CSV"),
    ('{"format": "jaxbacklund-fit"}', "JSON, not a star"),
    (ROWS, "no header row"),
    (TEXT.replace("e2U,", "g_tt,"), "Line 7: the header lacks the column e2U"),
    (TEXT.replace(",a,", ",b,"), "column b twice"),
    (HEAD + NAMED, "Too few rows"),
    (HEAD + NAMED + "".join(AXIS[:2] + OFF), "Too few rows on the axis"),
    (TEXT[:-30], "Line 17.*truncated"),
    (TEXT[:-30].replace(",", " "), "Line 17.*truncated"),
    (TEXT[:-2], "Line 17.*truncated"),
    (gzip.compress(TEXT.encode())[:-20], "truncated"),
    (gzip.compress(TEXT.encode())[:-8] + bytes(8), "damaged"),
    (TEXT.encode("utf-16")[:-1], "truncated"),
    (TEXT.replace(f"{F[1].real:.16e}", "NaN"), "Line 9: e2U is NaN"),
    (TEXT.replace(f"{F[1].imag:.16e}", ""), "Line 9: b is NaN or empty"),
    (TEXT.replace(f"{A[0]:.16e}", "inf"), "Line 14: a is 'inf'"),
    (TEXT.replace("0,5.5", "#DIV/0!,5.5"), "Line 9: rho is '#DIV/0!'"),
    (TEXT.replace("5.5", "5_5"), "Line 9: zeta is '5_5'"),
    (TEXT.replace(",", ";").replace("55.0", "1,055"), "Line 13: '1,055' is ambiguous"),
    (HEAD + NAMED + ROWS.replace(".", ","), "semicolons"),
    (TEXT + AXIS[0].replace("4.0,", "5.5,"), "Lines 9 and 18"),
    (TEXT.replace("e2k", "k"), "column e2k is needed"),
    (TEXT.replace("J = ", "J = -"), "sign of b contradicts J"),
    (TEXT.replace("1.0e+00", "nan", 1), "Line 2: M is 'nan'"),
    (TEXT.replace("1.0e+00", "1.4 Msun", 1), "Line 2: M is '1.4 Msun'"),
    (TEXT.replace("02j", "02"), "Line 6: m3 .* must be imaginary"),
    (TEXT + "# m = 1.01\n", "Line 18: M is given a second time"),
]


@pytest.mark.parametrize(("data", "message"), FAULTS, ids=[message for _, message in FAULTS])
def test_a_fault_is_named_with_the_file(tmp_path, data, message):
    with pytest.raises(InputError, match=f"star: .*{message}"):
        read(tmp_path, data)


def test_a_cut_anywhere_never_changes_a_number(tmp_path):
    whole = set(np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(kerr())]))
    # The first rows off the axis have nothing to be compared with, so a cut in their last digits cannot be seen.
    blind = range(TEXT.index(OFF[0]), TEXT.index(OFF[3]))
    for end in (end for end in range(len(TEXT)) if end not in blind or "\n" not in TEXT[end : end + 3]):
        try:
            star = read(tmp_path, TEXT[:end])
        except InputError:
            continue
        assert set(np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(star)])) <= whole, TEXT[end - 30 : end]


def test_damaged_bytes_raise_nothing_but_an_input_error(tmp_path):
    random, refused = np.random.default_rng(0), 0
    for _ in range(300):
        data = np.frombuffer(TEXT.encode(), np.uint8).copy()
        data[random.integers(data.size, size=3)] = random.choice(list(b'\n\t,;"#=-.ej9 \xff'), 3)
        try:
            read(tmp_path, data.tobytes())
        except InputError:
            refused += 1
    assert refused > 200


def test_what_is_no_file(tmp_path):
    with pytest.raises(InputError, match="No such file"):
        read_star(tmp_path / "absent")
    with pytest.raises(InputError, match="Cannot be read"):
        read_star(tmp_path)


def test_the_size_limits(tmp_path):
    with pytest.raises(InputError, match="limit is 64 MiB"):
        read(tmp_path, gzip.compress(b"0" * 2**20) * 4096)
    with open(tmp_path / "large", "wb") as file:
        file.truncate(MAX_BYTES + 1)
    with pytest.raises(InputError, match="limit is 64 MiB"):
        read_star(tmp_path / "large")
    with pytest.raises(InputError, match="limit is 100000 rows"):
        read(tmp_path, NAMED + AXIS[0] * 100_001)


@pytest.mark.parametrize("name", ["star.csv", "star.csv.gz", "star.bz2", "STAR.XZ"])
def test_a_written_star_reads_back(tmp_path, name):
    star = example_star("polytrope")
    write_star(tmp_path / name, star, comment="A copy\nM = 1.4 solar masses")
    assert_same(read_star(tmp_path / name), star)


@pytest.mark.parametrize("name", NAMES)
def test_the_examples_are_the_reference_stars(shared, name):
    example, reference = example_star(name), read_star(shared / "stars" / f"{name}.csv")
    assert (example.zeta.shape, example.exterior.rho.shape) == ((200,), (288,))
    assert_same((example.M, example.b, example.exterior), (reference.M, reference.b, reference.exterior))


def test_moments_as_words():
    for words in (["1", "0.4j", "-1.6d-1", "-0.064i"], ["1,0.4j,-0.16,-0.064j"], ["[1, (0+0.4j), -0.16, -0.064j]"]):
        np.testing.assert_array_equal(parse_moments(words).moments, kerr().moments)
    for words, message in ((["1", "0.4"], "m_1 .* imaginary"), (["1"], "2n moments"), (["1,5", "0"], "decimal points")):
        with pytest.raises(InputError, match=message):
            parse_moments(words)


def test_no_comment_changes_the_star(tmp_path):
    pieces = [
        *"#\n\r ,;\"'=\0\ufeff\u200b\x1a\xa0",
        "M = 3",
        "unit = km",
        "zeta [km],e2U,b",
        "0,5,1,0",
        "MDIVxSDIV=9x17",
    ]
    random, star = np.random.default_rng(0), kerr()
    for comment in ["x" * 200_000, *("".join(random.choice(pieces, 4)) for _ in range(150))]:
        try:
            write_star(tmp_path / "star.csv", star, comment=comment)
        except InputError as error:
            assert "comment" in str(error)
        else:
            assert_same(read_star(tmp_path / "star.csv"), star)
    with pytest.raises(InputError, match="comment must be text"):
        write_star(tmp_path / "star.csv", star, comment=3)
