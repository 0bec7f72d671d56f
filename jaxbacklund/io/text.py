"""The tokenizer of every reader: from a file to text, from text to lines and fields, and from a field to a number.

Errors name the line where there is one. `naming` adds the file.
"""

import bz2
import codecs
import csv
import gzip
import lzma
import os
import re
import warnings
import zlib
from collections.abc import Generator, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import numpy as np

from jaxbacklund.inputs import InputError

PathLike = str | os.PathLike[str]

MAX_BYTES = 64 * 2**20
ZIP_MARK, NUMPY_MARK = b"PK\x03\x04", b"\x93NUMPY"

_MAX_LINE = 100_000
_BLOCK = 2**20
_COMPRESSED: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ\x00": lzma.open}
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Marks that carry no meaning here, and the typographic forms of the minus sign and the space.
_PLAIN = {"\ufeff": "", "\u200b": "", "\x1a": "", "\u2212": "-", "\xa0": " ", "\u202f": " ", "\r\n": "\n", "\r": "\n"}

_FILLED = re.compile(r"^.*[^\s,;|\"'].*$", re.MULTILINE)
_REMARK = re.compile(r"[#!%]|<-|//|```")
# A spreadsheet's mark for a failed formula starts like a comment.
_HASH = re.compile(r"(?<![^\s,;\"'])#(?!N/A|(?:DIV/0|VALUE|REF|NUM|NULL|NAME|WERT|ZAHL)[!?]|#+[,;\t]\S)")

# Fortran writes D for the exponent, and leaves the letter out of one with three digits.
_NUMBER = re.compile(r"([+-]?(?:\d+[.,]?\d*|[.,]\d+))(?:[ed]([+-]?\d+)|([+-]\d{3}))?", re.IGNORECASE | re.ASCII)
_NOT_FINITE = re.compile(r"[+-]?(nan|inf|infinity)", re.IGNORECASE)


@contextmanager
def naming(path: PathLike) -> Iterator[None]:
    """Put the file's name in front of every InputError raised inside."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{os.fspath(path)}: {error}") from None


def excerpt(text: str) -> str:
    """Quote the start of a piece of a file in a message."""
    return repr(text if len(text) <= 40 else text[:37] + "...")


def check_size(size: int, limit: int = MAX_BYTES) -> None:
    """Raise if a file holds more bytes than the limit."""
    if size > limit:
        raise InputError(f"Too large: the size limit is {limit / 2**20:g} MiB, after decompression.")


def _too_long(line: int) -> InputError:
    return InputError(f"Line {line} is longer than the limit of {_MAX_LINE} characters, so this is no table.")


def _blocks(path: PathLike, limit: int) -> Generator[bytes, None, None]:
    """Yield the content of a file, decompressed. A block ends with a line, unless that is too long for a table."""
    try:
        with open(path, "rb") as file, ExitStack() as unpacking:
            for magic, unpack in _COMPRESSED.items():
                if file.peek(8).startswith(magic):
                    file = unpacking.enter_context(unpack(file))
            size = 0
            while block := file.read(_BLOCK) + file.readline(_MAX_LINE):
                check_size(size := size + len(block), limit)
                yield block
    except FileNotFoundError:
        raise InputError("No such file.") from None
    except EOFError:
        raise InputError("The compressed file is truncated. Copy or download it again.") from None
    except (OSError, zlib.error, lzma.LZMAError) as error:
        if reason := getattr(error, "strerror", None):
            raise InputError(f"Cannot be read: {reason}.") from None
        raise InputError(f"The compressed file is damaged ({error}). Copy or download it again.") from None


def read_bytes(path: PathLike) -> bytes:
    """Return the content of a file, decompressed."""
    return b"".join(_blocks(path, MAX_BYTES))


def decode(data: bytes) -> str:
    """Return the text in UTF-8, UTF-16, UTF-32 or a one-byte code page, with plain newlines."""
    if data.startswith((ZIP_MARK, b"\xd0\xcf\x11\xe0")):
        raise InputError("This is a workbook or an archive, not text. Export the table as CSV.")
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    even, odd = data[:400:2].count(0), data[1:400:2].count(0)
    if encoding is None and max(even, odd) > 0.4 * len(data[:400]) and min(even, odd) < 0.1 * max(even, odd):
        encoding = "utf-16-be" if even > odd else "utf-16-le"
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        if encoding:
            raise InputError(f"The {encoding.upper()} text is truncated or damaged.") from None
        # Numbers and names are ASCII in every code page; only comments can come out wrong.
        text = data.decode("latin-1")
    if "\0" in text:
        raise InputError("This is not a text file: it holds zero bytes. It is binary, or was damaged while written.")
    text = text.replace("\r\r\n", "\n")
    for mark, plain in _PLAIN.items():
        text = text.replace(mark, plain)
    if not text.strip():
        raise InputError("The file is empty.")
    return text


def read_text(path: PathLike) -> str:
    """Return the text of a file, plain or compressed."""
    return decode(read_bytes(path))


def read_lines(path: PathLike, limit: int) -> Iterator[tuple[int, list[str]]]:
    """Yield the lines of a file that is too large to hold, a block at a time, after the number of the first."""
    first, blocks = 1, _blocks(path, limit)
    for block in blocks:
        if first == 1 and b"\0" in block:  # UTF-16, which cannot be cut at a byte, or no text at all
            blocks.close()
            text = read_text(path)
        elif len(block) == _BLOCK + _MAX_LINE:
            raise _too_long(first + block.count(b"\n"))
        else:
            text = decode(block) if block.strip() else "\n" * block.count(b"\n")
        lines = text.removesuffix("\n").split("\n")
        yield first, lines
        first += len(lines)


def check_line_lengths(text: str) -> None:
    """Raise if a line is too long for a row of a table, before any time goes into splitting it."""
    start = 0
    while len(text) - start > _MAX_LINE:
        end = text.rfind("\n", start, start + _MAX_LINE + 1)
        if end < 0:
            raise _too_long(text.count("\n", 0, start) + 1)
        start = end + 1


def filled_lines(text: str) -> Iterator[tuple[int, str]]:
    """Yield the lines that hold more than delimiters, with their numbers."""
    number, position = 1, 0
    for match in _FILLED.finditer(text):
        number += text.count("\n", position, match.start())
        position = match.start()
        yield number, match[0]


def hash_comment(line: str) -> str | None:
    """Return what follows the # if the line is a comment, which a spreadsheet may have quoted or moved to the right."""
    start = line.lstrip(" \t,;\"'")
    return start.lstrip("#") if _HASH.match(start) else None


def split_cells(line: str, delimiter: str) -> list[str]:
    """Return the cells of a row that may hold text, without their quotes. The delimiter " " is any white space."""
    if delimiter == " " or delimiter not in line:
        cells = line.split()
    elif '"' in line:
        try:
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        except csv.Error:
            cells = [line]
    else:
        cells = line.split(delimiter)
    return [cell.strip(" \t\"'") for cell in cells]


def before_hash(line: str) -> str:
    """Return a row that may hold text without its comment, which there is a # after a space."""
    mark = _HASH.search(line) if "#" in line else None
    return line[: mark.start()] if mark and line[mark.start() - 1].isspace() else line


def split_numbers(line: str, width: int | None = None) -> tuple[list[str], str]:
    """Return the fields of a row of numbers whose delimiter is not known, and the comment after them, in any style.

    Spaces, semicolons, bars and LaTeX's & separate. So do commas, unless the row makes sense with decimal commas. An
    empty cell is "nan". In a row of known `width` it is passed over.
    """
    end = mark.start() if (mark := _REMARK.search(line)) else len(line)
    row = line[:end].replace('"', " ").replace("|", ";").replace("&", ";")
    if width is None:
        row = re.sub(r"([,;])\s*(?=\1)", r"\1nan", row.strip(" \t,;\\"))
    fields = row.replace(";", " ").split()
    if width is None:
        words = [field for field, number in zip(fields, parse_numbers(fields), strict=True) if number is None]
        decimal_commas = ";" in row or (len(fields) - len(words) > 1 and "," not in "".join(words))
    else:
        decimal_commas = len(fields) == width and not any(field.endswith(",") for field in fields)
    return fields if decimal_commas else " ".join(fields).replace(",", " ").split(), line[end:]


def parse_number(word: str) -> float | None:
    """Return the number written with a decimal point or comma and an E or D exponent, or None. NaN is passed on."""
    match = _NUMBER.fullmatch(word) if len(word) < 400 else None
    if match:
        return float(f"{match[1].replace(',', '.')}e{match[2] or match[3] or 0}")
    return float(word) if _NOT_FINITE.fullmatch(word) else None


def plain_numbers(words: Sequence[str]) -> list[float] | None:
    """Return the numbers quickly if all are written as programs write them, or else None."""
    text = "".join(words)
    try:
        # Python would also take 1_000, and the digits of other scripts.
        return list(map(float, words)) if text.isascii() and "_" not in text else None
    except ValueError:
        return None


def parse_numbers(words: Sequence[str]) -> Sequence[float | None]:
    """Return what `parse_number` makes of each word."""
    return plain_numbers(words) or [parse_number(word) for word in words]


def plain_rows(lines: list[str], width: int) -> np.ndarray | None:
    """Return many rows quickly if every line is `width` plain numbers between spaces or commas, or else None."""
    for delimiter in (None, ","):
        with suppress(ValueError), warnings.catch_warnings(action="ignore"):
            rows = np.loadtxt(lines, delimiter=delimiter, ndmin=2)
            if rows.shape == (len(lines), width):
                return rows
    return None


def parse_complex(word: str) -> complex | None:
    """Return a real number, an imaginary one such as -0.1j or -0.1i, or a sum such as (1-2j); or None."""
    word = word.replace(" ", "").removeprefix("(").removesuffix(")").lower()
    real = parse_number(word)
    if real is not None:
        return complex(real)
    try:
        return complex(re.sub(r"\*?i$", "j", word).replace("d", "e").replace(",", ".").replace("_", "?"))
    except ValueError:
        return None
