"""Atmospheres in the five-column text format of NSX (Ho and Lai 2001), as X-PSI reads them."""

import numpy as np

from jaxbacklund.inputs import InputError, require_x64, warn_caller
from jaxbacklund.io.text import (
    PathLike,
    excerpt,
    naming,
    parse_numbers,
    plain_rows,
    read_lines,
    split_numbers,
)
from jaxbacklund.light.pulse.emission import FADED, PLANCK_PEAK, Atmosphere, tabulated_atmosphere

_MAX_BYTES = 2**30

# The file's columns, with the values that each can hold.
_COLUMNS = {
    "log10(E/kT)": (-8, 8),
    "mu": (0, 1.000001),
    "log10(I/T^3)": (-np.inf, -5),
    "log10 T": (3, 10),
    "log10 g": (9, 17),
}
_NAMES, _MU, _INTENSITY = tuple(_COLUMNS), 1, 2
_AXES = (3, 4, 1, 0)  # the columns in the order of an atmosphere's axes
_LAYOUT = f"An NSX table has the five columns {', '.join(_NAMES)}, in cgs units."
_MISSING = -60
_SAME = 1e-3  # Two values of a coordinate count as one within this share of its mean step.
_LONGEST_BRIDGE = 2
_LEAST_MU_STEP = 3e-4  # relative to μ + 0.1
_TWINS_DIFFER = 0.01  # in log10 I, far more than beaming changes over such a step


def read_atmosphere(path: PathLike) -> Atmosphere:
    """Read a table of an atmosphere's intensities in the NSX format, for `pulse_profile(..., emission=)`.

    Args:
        path: A text file, which may be compressed, of up to 1 GiB. Its columns are log10(E/kT), μ, log10(I_ν/T³),
            log10 T and log10 g, in cgs with I_ν in erg/s/cm²/Hz/sr. The rows run through a full grid, nested in any
            order. An intensity of -60 marks a missing entry.

    Returns:
        A smooth function of energy, emission angle, temperature and gravity.

    Raises:
        InputError: If the file is no such table. The message names the line.
    """
    require_x64()
    with naming(path):
        grid, table = _arranged(*_columns(path))
        table[table <= _MISSING] = np.nan
        grid, table = _without_empty_planes(grid, table)
        _check_coverage(grid, table)
        grid[2], table = _distinct_directions(grid[2], table, path)
        return tabulated_atmosphere(grid, table, _fill_gaps(grid, table))


def _columns(path: PathLike) -> tuple[list[np.ndarray], np.ndarray]:
    """Return the five columns, and the line of each row. The text is never held whole."""
    parts: list[list[np.ndarray]] = [[] for _ in _NAMES]
    row_lines: list[np.ndarray] = []
    for first, block in read_lines(path, _MAX_BYTES):
        rows, lines = _rows(block, first, at_top=not row_lines)
        if len(rows):
            row_lines.append(lines)
            _check_values(rows, lines)
            for index, part in enumerate(parts):
                # float32 saves memory, but would merge NSX's first directions, 1 and 0.999999995.
                part.append(rows[:, index].astype(float if index in (_MU, _INTENSITY) else np.float32))
    if not row_lines:
        raise InputError(f"The file has no rows of numbers. {_LAYOUT}")
    return [np.concatenate(parts.pop(0)) for _ in _NAMES], np.concatenate(row_lines)


def _rows(block: list[str], first: int, at_top: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows of a block and their lines, past comments, blank lines and a heading."""
    if (plain := plain_rows(block, len(_NAMES))) is not None:
        return plain, np.arange(first, first + len(block), dtype=np.int32)
    rows, lines = [], []
    for line, text in enumerate(block, first):
        numbers = parse_numbers(split_numbers(text, len(_NAMES))[0])
        if len(numbers) == len(_NAMES) and None not in numbers:
            rows.append(numbers)
            lines.append(line)
        elif numbers and not (at_top and not rows and 2 * numbers.count(None) >= len(numbers)):
            raise InputError(f"Line {line} is not five numbers: {excerpt(text.strip())}. {_LAYOUT}")
    return np.array(rows, float), np.array(lines, np.int32)


def _check_values(rows: np.ndarray, lines: np.ndarray) -> None:
    low, high = np.transpose(list(_COLUMNS.values()))
    wrong = ~((rows >= low) & (rows <= high))
    wrong[:, _INTENSITY] &= ~np.isnan(rows[:, _INTENSITY])
    if wrong.any():
        row, column = np.argwhere(wrong)[0]
        raise InputError(f"Line {lines[row]}: {_NAMES[column]} cannot be {rows[row, column]:g}. {_LAYOUT}")


def _arranged(columns: list[np.ndarray], lines: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
    """Return the rising nodes of each axis and the intensities on their grid, having checked the place of each row."""
    strides = {column: _stride(columns[column], _NAMES[column]) for column in _AXES}
    nesting = sorted(_AXES, key=strides.__getitem__, reverse=True)
    nodes, span = {}, lines.size
    for column in nesting:
        nodes[column], span = columns[column][: span : strides[column]], strides[column]
    shape = [nodes[column].size for column in nesting]

    faults = [_first_fault(columns[column], nodes[column], strides[column], _NAMES[column]) for column in nesting]
    row, fault = min(faults)
    if fault:
        raise InputError(
            f"Line {lines[row]} breaks the grid: {fault}. A row is missing, repeated or out of place, here or above. "
            f"Mark a missing intensity with {_MISSING}."
        )
    if lines.size != np.prod(shape):
        raise InputError(
            f"The table ends at line {lines[-1]}, after {lines.size} of the {np.prod(shape)} rows of its grid. If the "
            "file is cut short, copy or download it again."
        )
    table = columns[_INTENSITY].reshape(shape).transpose([nesting.index(column) for column in _AXES])
    # The shortest decimals that give these float32 are those of the file.
    grid = [nodes[column].astype(str).astype(float) for column in _AXES]
    table = np.flip(table, tuple(axis for axis, values in enumerate(grid) if values[0] > values[-1]))
    return [np.sort(values) for values in grid], table


def _stride(values: np.ndarray, name: str) -> int:
    """Return the number of rows after which a coordinate first changes."""
    changed = values != values[0] if name == "mu" else np.abs(values - values[0]) > 1e-5
    if not changed.any():
        raise InputError(f"{name} is {values[0]:g} in every row. Interpolation needs at least two values of it.")
    if name == "mu" and _may_repeat(values[0]):
        return int(np.diff(np.flatnonzero(values[1:] != values[:-1])[:5], prepend=-1).min())
    return int(changed.argmax())


def _may_repeat(mu: np.ndarray) -> np.ndarray:
    """Tell whether μ is so near 0 or 1 that a file with few digits may give several directions this value."""
    return np.minimum(mu, 1 - mu) < 1e-3


def _first_fault(values: np.ndarray, nodes: np.ndarray, stride: int, name: str) -> tuple[int, str]:
    """Return the first row in which a coordinate does not follow its nodes in order, and what is wrong there."""
    steps = np.diff(nodes)
    if not steps.any():
        return stride, f"{name} changes together with another column"
    expected = np.resize(np.repeat(nodes, stride), values.size)
    wrong = np.abs(values - expected) > _SAME * np.abs(steps).mean()
    merged = (steps == 0) & _may_repeat(nodes[1:]) & (name == "mu")
    turns = stride * (1 + np.flatnonzero((steps * steps[np.argmax(steps != 0)] <= 0) & ~merged))
    wrong[turns] = True
    row = int(wrong.argmax())
    if not wrong[row]:
        return values.size, ""
    return row, f"{name} is {values[row]:g}" + (", out of order" if row in turns else f", not {expected[row]:g}")


def _without_empty_planes(grid: list[np.ndarray], table: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
    """Drop the nodes at either end of an axis at which every entry is missing. The energies keep their range."""
    known = ~np.isnan(table)
    if not known.any():
        raise InputError(f"Every intensity is marked as missing, by {_MISSING}.")
    filled = [np.flatnonzero(np.moveaxis(known, axis, 0).any((1, 2, 3))) for axis in range(3)]
    spans = [*(slice(places[0], places[-1] + 1) for places in filled), slice(None)]
    return [nodes[span] for nodes, span in zip(grid, spans, strict=True)], table[*spans]


def _check_coverage(grid: list[np.ndarray], table: np.ndarray) -> None:
    for column, nodes in zip(_AXES, grid, strict=True):
        if nodes.size < 2:
            raise InputError(f"Only {_NAMES[column]} = {nodes[0]:g} has intensities. Interpolation needs two values.")
    mu, peak = grid[2], np.nanmax(table)
    if mu[0] > 0.1 or mu[-1] < 0.9:
        raise InputError(f"mu runs only from {mu[0]:g} to {mu[-1]:g}. A star is seen at all angles, from 0 to 1.")
    if abs(peak - PLANCK_PEAK) > 2.5:
        raise InputError(
            f"{_NAMES[_INTENSITY]} peaks at {peak:.3g}, and a blackbody's at {PLANCK_PEAK:.3g}. I must be in "
            f"erg/s/cm^2/Hz/sr. {_LAYOUT}"
        )


def _distinct_directions(mu: np.ndarray, table: np.ndarray, path: PathLike) -> tuple[np.ndarray, np.ndarray]:
    """Keep one of any directions so close that the rounding of their entries would make a spline swing.

    The others must say the same as the one that stands for them, or a warning names them.
    """
    kept = [mu.size - 1]
    for index in reversed(range(mu.size - 1)):
        if mu[kept[0]] - mu[index] >= _LEAST_MU_STEP * (mu[index] + 0.1):
            kept.insert(0, index)
    twins = np.array(kept)[np.searchsorted(kept, np.arange(mu.size))]
    differences = [np.nan_to_num(np.abs(table[:, :, i] - table[:, :, twin])).max() for i, twin in enumerate(twins)]
    if differences[worst := int(np.argmax(differences))] > _TWINS_DIFFER:
        warn_caller(
            f"{path}: The rows with mu = {mu[worst]:.10g} are not used, since those with {mu[twins[worst]]:.10g} are "
            f"too close to them. Yet their {_NAMES[_INTENSITY]} differs by up to {differences[worst]:.3g}. Check both."
        )
    return mu[kept], table[:, :, kept]


class _Gaps:
    """The NaN entries of a table, on the lines along one axis that have at least `points` known entries."""

    def __init__(self, table: np.ndarray, axis: int, points: int) -> None:
        self.table, self.points = np.moveaxis(table, axis, -1), points
        counts = (~np.isnan(self.table)).sum(-1)
        self.chosen = (counts >= points) & (counts < self.table.shape[-1])
        self.lines = self.table[self.chosen]
        missing = np.isnan(self.lines)
        self.line, self.place = np.nonzero(missing)
        self.known_places = np.argsort(missing, axis=1, kind="stable")
        self.known = counts[self.chosen][self.line]
        self.known_before = (~missing).cumsum(1, dtype=np.int32)[self.line, self.place]

    def neighbour(self, offset: int) -> np.ndarray:
        """Return the place of the known entry before (-1) or after (0) each gap, or the nearest if there is none."""
        return self.known_places[self.line, np.clip(self.known_before + offset, 0, self.known - 1)]

    def fill(self, x: np.ndarray, wanted: np.ndarray | slice = slice(None)) -> None:
        """Put the polynomial in x through the nearest known entries into the wanted gaps of the table."""
        line, place = self.line[wanted], self.place[wanted]
        first = np.clip(self.known_before - self.points // 2, 0, self.known - self.points)[wanted]
        nodes = [self.known_places[line, first + i] for i in range(self.points)]
        self.lines[line, place] = sum(
            self.lines[line, node] * np.prod([(x[place] - x[k]) / (x[node] - x[k]) for k in nodes if k is not node], 0)
            for node in nodes
        )
        self.table[self.chosen] = self.lines


def _fill_gaps(grid: list[np.ndarray], table: np.ndarray) -> np.ndarray:
    """Replace each NaN of log10(I_ν/T³), whose last axis is log10(E/kT). Return where the table can be trusted.

    A spectrum that ends after it has faded goes on as an exponential. A gap of one or two entries along any axis is
    bridged by a cubic, or by a quintic in energy, where Wien's tail bends fast. All other gaps get straight lines,
    which are not trusted.
    """
    if not np.isnan(table).any():
        return np.ones(table.shape, bool)
    coordinates = [*grid[:-1], 10 ** grid[-1]]  # for straight lines, which Wien's law follows in E

    tails = _Gaps(table, -1, 2)
    last, last_but_one = (tails.lines[tails.line, tails.neighbour(offset)] for offset in (-1, -2))
    tails.fill(coordinates[-1], (tails.known_before == tails.known) & (last < np.minimum(last_but_one, FADED)))

    for axis, points in (3, 6), (3, 4), (2, 4), (1, 4), (0, 4):
        gaps = _Gaps(table, axis, points)
        length = gaps.neighbour(0) - gaps.neighbour(-1) - 1
        gaps.fill(grid[axis], (length >= 1) & (length <= _LONGEST_BRIDGE))

    trusted = ~np.isnan(table)
    for axis in range(table.ndim):
        _Gaps(table, axis, 2).fill(coordinates[axis])
    np.nan_to_num(table, copy=False, nan=FADED)
    return trusted
