import bz2
import gzip
import lzma

import numpy as np
import pytest

from jaxbacklund.inputs import InputError
from jaxbacklund.io import text
from jaxbacklund.io.text import parse_numbers, read_lines, read_text, split_numbers

LINES = [f"{i} {i * i}" for i in range(100)]


@pytest.mark.parametrize("pack", [bytes, gzip.compress, bz2.compress, lzma.compress])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_file_is_the_same_whole_and_in_blocks(tmp_path, monkeypatch, pack, encoding):
    monkeypatch.setattr(text, "_BLOCK", 50)
    (tmp_path / "file").write_bytes(pack("\r\n".join(LINES).encode(encoding)))
    assert read_text(tmp_path / "file") == "\n".join(LINES)
    numbered = [pair for first, block in read_lines(tmp_path / "file", 10**4) for pair in enumerate(block, first)]
    assert numbered == list(enumerate(LINES, 1))


def test_a_long_line_is_named(tmp_path):
    (tmp_path / "file").write_text("1\n2\n" + "3" * 2**21)
    with pytest.raises(InputError, match="Line 3 is longer than the limit"):
        list(read_lines(tmp_path / "file", 2**22))


@pytest.mark.parametrize("width", [None, 3])
@pytest.mark.parametrize(
    "line",
    ["1.5 -2 3e2", "1.5,-2,3D2", "1.5, -2, 300,", "1,5 -2 300", "1,5;-2;3,0e2", '"1.5","-2","300"', "1.5 & -2 & 300"],
)
@pytest.mark.parametrize("comment", ["", "# a, b", "% 4", "// c"])
def test_a_row_of_numbers_in_any_spelling(line, width, comment):
    fields, rest = split_numbers(f"{line} {comment}", width)
    assert (parse_numbers(fields), rest) == ([1.5, -2, 300], comment)


@pytest.mark.parametrize("line", ["1,5\t2,5\t56Fe", "1.5,2.5,56Fe", "1,5;2,5;56Fe"])
def test_a_label_does_not_hide_decimal_commas(line):
    assert parse_numbers(split_numbers(line)[0]) == [1.5, 2.5, None]


def test_an_empty_cell_keeps_its_place():
    np.testing.assert_array_equal(parse_numbers(split_numbers("1,,3")[0]), [1, np.nan, 3])


@pytest.mark.parametrize(("word", "number"), [("1.5-101", 1.5e-101), ("1_000", None), ("١", None), ("", None)])
def test_numbers_are_fortran_s_and_not_python_s(word, number):
    assert parse_numbers(["2", word]) == [2, number]
