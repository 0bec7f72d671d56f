"""The numbers of a table, from text or from NumPy's arrays, in a folder or an archive. None has a meaning yet.

Every line is a row, or text that is handed on with the rows. A word in a row keeps its place, as NaN.
"""

import io
import os
import re
import zipfile
import zlib
from collections import Counter
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxbacklund.inputs import InputError
from jaxbacklund.io.eos.header import Quantity, parse_label, plain_text
from jaxbacklund.io.text import (
    MAX_BYTES,
    check_line_lengths,
    check_size,
    excerpt,
    parse_number,
    parse_numbers,
    plain_numbers,
    read_bytes,
    split_numbers,
)
from jaxbacklund.stars.eos.curve import Note
from jaxbacklund.stars.eos.table import MIN_ROWS

_MAX_ROWS = 200_000
_MAX_NUMBERS = 4_000_000
_TOO_MANY = (
    f"Too large: the limit is {_MAX_ROWS} rows and {_MAX_NUMBERS} numbers. A hot table is not a barotrope; thin out a "
    "cold one."
)

_CELL_ERROR = re.compile(r"#(DIV/0!|N/A|NAME\?|NUM!|REF!|VALUE!)")
_SCIENTIFIC = re.compile(r"[+-]?[\d.,]+[ed][+-]?\d+", re.IGNORECASE)
_MISSING = re.compile(r"[-–—_*?./]+|n/?a|none|null", re.IGNORECASE)
_MISPRINT = re.compile(r"[+-]?\.?\d[\d.,ed+-]*", re.IGNORECASE)
_GROUPED = re.compile(r"[+-]?\d{1,3}([.,]\d{3})+[.,]\d+")
_START_OF_ROW = re.compile(r"[\s\"]*[+-]?\d+[.,]\d[\de+-]*[\s,;\"]+[+-]?\d+[.,]\d", re.IGNORECASE)
_SAMPLED_LINES = 500


class RaggedRows(NamedTuple):
    """The numbers of each row, its line, and the text above the table and that in or below it.

    `words` has the cells of those lines that hold a word, and `open_ended` the lines that end in an empty cell.
    `lookalikes` are the lines of text that begin like a row, or have its length and one of its numbers.
    """

    values: list[list[float]]
    lines: list[int]
    preamble: list[str]
    remarks: list[str]
    words: dict[int, list[str]]
    open_ended: set[int]
    lookalikes: list[int]


class Rectangle(NamedTuple):
    """A table's numbers by row and column, each row's line, and the text that may say what the columns are.

    `labels` counts the further columns, of words, that follow the numbers.
    """

    values: np.ndarray
    lines: np.ndarray
    preamble: Sequence[str]
    remarks: Sequence[str] = ()
    labels: int = 0


class Columns(NamedTuple):
    """Pressure in dyn/cm², energy density in g/cm³, baryons in fm⁻³ if known, each row's line, and log-enthalpy."""

    p: np.ndarray
    e: np.ndarray
    n: np.ndarray | None
    lines: np.ndarray
    h: np.ndarray | None = None

    def rows(self, chosen: np.ndarray | slice) -> "Columns":
        """Return some of the rows."""
        n, h = (None if column is None else column[chosen] for column in (self.n, self.h))
        return Columns(self.p[chosen], self.e[chosen], n, self.lines[chosen], h)


def _are_counts(numbers: list[float]) -> bool:
    return all(x.is_integer() and abs(x) < 1e6 for x in numbers)


def _is_word(cell: str) -> bool:
    """Tell whether a cell is neither a number, nor a damaged one, nor the mark for a missing one."""
    return parse_number(cell) is None and not (_MISSING.fullmatch(cell) or _MISPRINT.fullmatch(cell))


def _cells(content: str) -> tuple[list[float], list[str]]:
    """Return a line's cells as numbers, up to its last number; and as text, unless all are numbers.

    Words that follow one another before the last number, as in "outer crust", are one cell.
    """
    if (plain := plain_numbers(content.split())) is not None:
        return plain, []
    fields, comment = split_numbers(content)
    if fault := _CELL_ERROR.match(comment):
        raise InputError(f"{fault[0]} is a spreadsheet's error, not a number.")
    numbers = parse_numbers(fields)
    end = max((i + 1 for i, number in enumerate(numbers) if number is not None), default=0)
    words = [number is None and _is_word(field) for field, number in zip(fields, numbers, strict=True)]
    kept = [i for i in range(len(fields)) if not (0 < i < end and words[i] and words[i - 1])]
    values = [np.nan if (number := numbers[i]) is None else number for i in kept if i < end]
    return values, [fields[i] for i in kept] * (None in numbers)


def _numeric_places(values: list[float], cells: list[str]) -> frozenset[int]:
    return frozenset(i for i in range(len(cells or values)) if not (cells and _is_word(cells[i])))


def _is_row(values: list[float], cells: list[str], usual: frozenset[int]) -> bool:
    """Tell whether a line is a row, whole or damaged, of a table that has numbers in the `usual` places."""
    if not cells:
        return bool(values)
    places = _numeric_places(values, cells)
    if len(places) == len(cells):
        return bool(re.search(r"\d", "".join(cells)))
    if _are_counts([x for x in values if not np.isnan(x)]):
        return len(usual) > 1 and usual == places and len(values) > 1
    scientific = sum(bool(_SCIENTIFIC.fullmatch(cell)) for cell in cells)
    return (
        len(usual & places) >= max(2, len(usual) - 1)
        or 2 * scientific >= len(cells)
        or ({0, 1} <= places and not _are_counts(values[:2]))
    )


def _split_lines(lines: list[str]) -> list[tuple[list[float], list[str]]]:
    """Return the `_cells` of each line, within the limits of a table's size."""
    split, size, rows = [], 0, 0
    for line, content in enumerate(lines, 1):
        try:
            values, cells = _cells(content)
        except InputError as error:
            raise InputError(f"Line {line}: {error}") from None
        split.append((values, cells))
        # Text is slower to read than numbers.
        size, rows = size + (len(cells or values) if values else len(content)), rows + bool(values)
        if rows > _MAX_ROWS or size > _MAX_NUMBERS:
            raise InputError(_TOO_MANY)
    return split


def numeric_rows(text: str) -> RaggedRows:
    """Return the rows, and the text around them. Between rows, text must be a comment or repeat the header."""
    check_line_lengths(text)
    if text.count("\n") > 2 * _MAX_ROWS or text.count(",") + text.count(";") > 2 * _MAX_NUMBERS:
        raise InputError(_TOO_MANY)
    contents = text.split("\n")
    split = _split_lines(contents)
    filled = [each for each in split if each[0]]
    places = Counter(_numeric_places(*each) for each in filled[:: 1 + len(filled) // _SAMPLED_LINES])
    usual = max(places, key=places.__getitem__, default=frozenset())
    rows, started, titles, interruption = RaggedRows([], [], [], [], {}, set(), []), False, set(), ""
    for line, (content, (values, cells)) in enumerate(zip(contents, split, strict=True), 1):
        if _is_row(values, cells, usual):
            if interruption:
                raise InputError(interruption)
            started |= len(values) > 1 and (not _are_counts(values) or len(rows.values) > MIN_ROWS)
            rows.values.append(values or [np.nan])
            rows.lines.append(line)
            if cells:
                rows.words[line] = cells
            if content.rstrip().endswith((",", ";")):
                rows.open_ended.add(line)
            continue
        is_as_long = len(cells) == max(usual, default=0) + 1 and not _are_counts([x for x in values if not np.isnan(x)])
        if is_as_long or _START_OF_ROW.match(content):
            rows.lookalikes.append(line)
        if not started:
            rows.preamble.append(content)
            titles.add(content)
        elif content not in titles:
            rows.remarks.append(content)
            if not interruption and re.search(r"[^\W_]", "".join(cells)):
                interruption = _no_number(line, next(cell for cell in cells if parse_number(cell) is None))
    if not rows.values:
        raise InputError("There are no rows of numbers, so this is not a table of an equation of state.")
    return rows


def _no_number(line: int, cell: str) -> str:
    return f"Line {line}: {excerpt(cell)} is not a number."


def refuse_words(rows: RaggedRows, columns: Columns) -> None:
    """Raise if a word stands where the pressure or the energy density is needed."""
    for line in sorted(columns.lines[np.isnan(columns.p + columns.e)])[:1]:
        cells = rows.words.get(line, [])[: len(rows.values[rows.lines.index(line)])]
        words = [cell for cell in cells if parse_number(cell) is None]
        if words:
            raise InputError(_no_number(line, min(words, key=_is_word)))


def _check_shape(rows: int, width: int) -> None:
    if rows > _MAX_ROWS:
        raise InputError(_TOO_MANY)
    if rows < MIN_ROWS or width < 2:
        raise InputError(f"Too few rows or columns for an equation of state, which needs {MIN_ROWS} rows of two.")


def _refuse_misprints(line: int, cells: list[str]) -> None:
    """Raise if a cell has digits but is no number, since then its whole row is in doubt."""
    for cell in cells:
        if parse_number(cell) is None and re.search(r"\d", cell):
            raise InputError(_no_number(line, cell))


def _on_text(rows: RaggedRows) -> list[Note]:
    """Return the note on lines that were taken for text, but may be rows."""
    if rows.lookalikes:
        others = f", and so were {len(rows.lookalikes) - 1} more" * (len(rows.lookalikes) > 1)
        text = f"Line {rows.lookalikes[0]} has words where a row has numbers. It was passed over{others}."
        return [Note(f"{text} Correct it, or begin it with a #.", warns=True)]
    footer = (text.strip() for text in rows.remarks if re.search(r"[^\W_]", "".join(split_numbers(text)[0])))
    text = next(footer, "")
    return [Note(f"The table ends in line {rows.lines[-1]}. What follows is no row: {excerpt(text)}.")] * bool(text)


def text_rectangle(rows: RaggedRows, notes: list[Note]) -> Rectangle:
    """Return the table, after checking it against the row count that may precede it."""
    body = slice(len(rows.values) > MIN_ROWS, None)
    sizes = [len(rows.words.get(line) or row) for line, row in zip(rows.lines, rows.values, strict=True)]
    width, size = (Counter(each[body]).most_common(1)[0][0] for each in ([*map(len, rows.values)], sizes))
    start = next(i for i, row in enumerate(rows.values) if len(row) == width or (len(row) > 1 and not _are_counts(row)))
    values, lines = rows.values[start:], rows.lines[start:]
    _check_shape(len(values), width)
    for line, row, count in zip(lines, values, sizes[start:], strict=True):
        cells = rows.words.get(line, [])
        is_short = count < width and line not in rows.open_ended
        is_long = len(row) > width and count != size and not (cells and parse_number(cells[width]) is None)
        if is_short or is_long:
            _refuse_misprints(line, cells)
            raise InputError(
                f"Line {line}: {len(row)} numbers, where the other rows have {width}. It is damaged or cut."
            )
        row[:] = row[:width] + [np.nan] * (width - len(row))
    table = np.array(values)
    numeric = set(np.flatnonzero(np.isnan(table).mean(axis=0) < 0.5))
    for line in sorted(rows.words.keys() & set(lines)):
        _refuse_misprints(
            line, [cell for i, cell in enumerate(rows.words[line]) if i in numeric or _GROUPED.fullmatch(cell)]
        )
    counts = rows.values[start - 1] if start else []
    if len(counts) == 1 and counts[0].is_integer() and counts[0] != len(values):
        mismatch = f"Line {rows.lines[start - 1]} announces {counts[0]:g} rows, but {len(values)} follow."
        if counts[0] > len(values):
            raise InputError(f"{mismatch} The file is cut short or was edited: restore it, or correct the count.")
        notes.append(Note(f"{mismatch} All were read.", warns=True))
    notes += _on_text(rows)
    return Rectangle(table, np.array(lines), rows.preamble, rows.remarks, max(size - width, 0))


class Folder(NamedTuple):
    """The names of some files, and the way to their content."""

    names: list[str]
    read: Callable[[str], bytes]


def on_disk(path: str) -> Folder:
    """Return a folder of the file system."""
    try:
        names = sorted(entry.name for entry in os.scandir(path or ".") if entry.is_file())
    except OSError:
        names = []
    return Folder(names, lambda name: read_bytes(os.path.join(path, name)))


def in_archive(data: bytes) -> Folder:
    """Return the files of a zip archive."""
    damaged = "The archive is truncated, damaged or encrypted. Copy or download it again."
    try:
        archive = zipfile.ZipFile(io.BytesIO(data))
    except (zipfile.BadZipFile, ValueError, NotImplementedError):
        raise InputError(damaged) from None

    def read(name: str) -> bytes:
        check_size(archive.getinfo(name).file_size)
        try:
            with archive.open(name) as file:
                return file.read(MAX_BYTES + 1)
        except (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, ValueError):
            raise InputError(damaged) from None

    names = [name for name in archive.namelist() if not name.endswith("/") and not name.startswith("__MACOSX")]
    return Folder(names, read)


def _array(data: bytes) -> np.ndarray | None:
    """Return the content of a .npy file, or None if it holds objects, which would have to be unpickled."""
    try:
        return np.load(io.BytesIO(data), allow_pickle=False)
    except (ValueError, EOFError, MemoryError):
        return None


def array_rectangle(folder: Folder) -> Rectangle:
    """Return NumPy's arrays as columns, under their names if they have any. Those as long as the pressure are used."""
    columns: dict[str, np.ndarray] = {}
    for name in folder.names:
        array = _array(folder.read(name))
        if array is not None:
            fields = array.dtype.names
            columns |= {field: array[field] for field in fields} if fields else {name.removesuffix(".npy"): array}
        if sum(column.size for column in columns.values()) > _MAX_NUMBERS:
            raise InputError(_TOO_MANY)
    columns = {name: np.squeeze(column) for name, column in columns.items() if column.dtype.kind in "fiu"}
    vectors = {name: column for name, column in columns.items() if column.ndim == 1}
    matrices = [column for column in columns.values() if column.ndim == 2]
    pressures = [
        c.size for name, c in vectors.items() if parse_label(plain_text(name)).quantities == (Quantity.PRESSURE,)
    ]
    if len(matrices) == 1 and not pressures:
        table, names = matrices[0] if matrices[0].shape[0] > matrices[0].shape[1] else matrices[0].T, []
    elif vectors and (pressures or not matrices):
        size = pressures[0] if pressures else Counter(column.size for column in vectors.values()).most_common(1)[0][0]
        names = [name for name, column in vectors.items() if column.size == size]
        table = np.stack([vectors[name] for name in names], axis=1)
    else:
        raise InputError(
            "The file is damaged, or does not hold one equation of state: that is a real array for each column, or "
            "one array of rows and columns."
        )
    _check_shape(*table.shape)
    return Rectangle(table.astype(float), np.arange(len(table)), [";".join(names)])
