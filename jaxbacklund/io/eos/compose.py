"""Cold equations of state in the files of CompOSE: eos.nb with eos.thermo, or the eos.table that its program writes."""

import os
import re

import numpy as np

from jaxbacklund.inputs import InputError
from jaxbacklund.io.eos.rows import Columns, Folder, RaggedRows, Rectangle, numeric_rows, on_disk
from jaxbacklund.io.text import decode, naming
from jaxbacklund.stars.eos.curve import Note
from jaxbacklund.units import MEV_PER_FM3, MODERN, NEUTRON_MASS

_WARM_ENTROPY = 0.5  # per baryon
_WARM_TEMPERATURE = 0.5  # MeV

_PRESSURE, _ENERGY_DENSITY = 1, 24
# The other quantities of an eos.table that give the energy, in CompOSE's numbering: whether each is scaled as
# x/m_n - 1, not in MeV a baryon, and whether it includes p/n. The last four are free energies, the same when cold.
_PER_BARYON = {21: (0, 0), 7: (1, 0), 22: (0, 1), 8: (1, 1), 20: (0, 0), 6: (1, 0), 23: (0, 1), 9: (1, 1)}

_PART = re.compile(r"(.*?)(\.[^./]*)??(\.ns)?(\.gz|\.bz2|\.xz)?")
_HOT = (
    "This table depends on {}, so it is not a barotrope: a star needs one pressure for each density. "
    "Give the cold table in beta equilibrium, which CompOSE lists under cold neutron star matter."
)


def _parts(name: str) -> tuple[str, str, str]:
    """Return the stem, the suffix and the ".ns" that marks the cold slice of a hot table."""
    match = _PART.fullmatch(name)
    return (match[1], match[2] or "", match[3] or "") if match else (name, "", "")


def beside(folder: Folder, name: str, suffix: str) -> str | None:
    """Return the file with this suffix that belongs with `name`, compressed or not."""
    stem, _, cold = _parts(name)
    found = {_parts(other): other for other in reversed(folder.names)}
    stems = (stem, stem[: stem.rfind("/") + 1] + "eos")
    return next((found[key] for mark in (cold, "") for each in stems if (key := (each, suffix, mark)) in found), None)


def main_file(folder: Folder, name: str | None = None) -> str | None:
    """Return the eos.thermo or eos.table that `name` is a part of or, without a name, the one in the folder."""
    if name is not None:
        order = (".table", ".thermo") if _parts(name)[1] in (".quantities", ".parameters") else (".thermo", ".table")
        return beside(folder, name, order[0]) or beside(folder, name, order[1])
    for wanted in ((".thermo", ".ns"), (".thermo", ""), (".table", "")):
        found = [other for other in folder.names if _parts(other)[1:] == wanted]
        found = [other for other in found if _parts(other)[0] == "eos"] or found
        if len({_parts(other) for other in found}) > 1:
            raise InputError(f"There are several tables here: {', '.join(found[:5])}. Give one of them.")
        if found:
            return found[0]
    return None


def sibling(path: str, suffix: str) -> str | None:
    """Return the path of the file with this suffix that belongs with a file, or with the table in a folder."""
    place, name = (path, None) if os.path.isdir(path) else os.path.split(path)
    folder = on_disk(place)
    found = beside(folder, name or main_file(folder) or "eos", suffix)
    return found and os.path.join(place, found)


def is_thermo(rows: RaggedRows) -> bool:
    """Tell whether the first line holds the masses of the neutron and the proton, and the others three indices."""
    first, second = rows.values[0], rows.values[min(1, len(rows.values) - 1)]
    return len(first) in (2, 3) and all(900 < mass < 1000 for mass in first[:2]) and len(second) >= 10


def is_part(name: str, rows: RaggedRows) -> bool:
    """Tell whether this is an eos.nb, eos.t or eos.yq, with two indices and then a value in each line, or a listing."""
    grid = len(rows.values) > 2 and all(len(row) == 1 for row in rows.values) and rows.values[1][0].is_integer()
    return grid or _parts(name)[1] in (".parameters", ".quantities", ".compo", ".micro", ".mr")


def _numbers(folder: Folder, name: str) -> list[list[float]]:
    with naming(name):
        return numeric_rows(decode(folder.read(name))).values


def _densities(folder: Folder, name: str, index: np.ndarray, lines: list[int], notes: list[Note]) -> np.ndarray:
    """Return the baryon density of each index."""
    grid = beside(folder, name, ".nb")
    if grid is None:
        raise InputError("This is the eos.thermo of a CompOSE table. Its densities are in eos.nb: put that beside it.")
    values = np.concatenate(_numbers(folder, grid))
    densities = values[2:]
    if not densities.size or not values[0].is_integer() or densities.size < values[1] - values[0] + 1:
        raise InputError(
            f"{grid}: The first and the last index must be followed by one density for each. It is incomplete."
        )
    unknown = ~np.isin(index - values[0], np.arange(densities.size))
    if unknown.any():
        i = int(np.argmax(unknown))
        raise InputError(f"Line {lines[i]}: {grid} has no density of index {index[i]:g}.")
    announced = values[1] - values[0] + 1
    if np.unique(index).size < announced:
        raise InputError(f"{index.size} rows for the {densities.size} densities of {grid}: the file is incomplete.")
    if densities.size > announced:
        notes.append(Note(f"{grid} announces {announced:g} densities, but has {densities.size}."))
    return densities[(index - values[0]).astype(int)]


def _columns(p: np.ndarray, e: np.ndarray, n: np.ndarray, lines: np.ndarray) -> Columns:
    """Return the columns of p and e in MeV/fm³, by rising density: CompOSE allows its rows in any order."""
    return Columns(p * MEV_PER_FM3 * MODERN.c**2, e * MEV_PER_FM3, n, lines).rows(np.argsort(n, kind="stable"))


def thermo_columns(folder: Folder, name: str, rows: RaggedRows, notes: list[Note]) -> Columns:
    """Return the columns of an eos.thermo, p = n Q1 and e = n m_n (1 + Q7), with the densities of its eos.nb."""
    for line, row in zip(rows.lines[1:], rows.values[1:], strict=True):
        if len(row) < 10:
            raise InputError(f"Line {line}: {len(row)} numbers, but a row has three indices and Q1 to Q7.")
    table = np.array([row[:10] for row in rows.values[1:]])
    # In a table along one line, the other indices may count the rows too.
    axes = (("the temperature", table[:, 0]), ("the charge fraction", table[:, 2]))
    varied = [axis for axis, index in axes if np.ptp(index) > 0 and np.ptp(index - table[:, 1]) > 0]
    if varied:
        raise InputError(_HOT.format(" and ".join(varied)))
    n = _densities(folder, name, table[:, 1], rows.lines[1:], notes)
    if rows.values[0][2:] not in ([], [1.0]):
        notes.append(Note("The first line says that this table has no leptons, unlike a neutron star.", warns=True))
    if (entropy := table[np.argmax(n), 4]) > _WARM_ENTROPY:
        notes.append(Note(f"This matter is hot: its entropy is {entropy:.2g} a baryon.", warns=True))
    return _columns(n * table[:, 3], n * rows.values[0][0] * (1 + table[:, 9]), n, np.array(rows.lines[1:]))


def refuse_hot(table: np.ndarray) -> None:
    """Raise if the first three columns are a grid in temperature, density and charge fraction."""
    counts = [np.unique(column).size for column in table[:, :3].T]
    if table.shape[1] > 3 and np.prod(counts) == len(table) and counts[1] > 1 and max(counts) < len(table):
        names = ("the temperature", "", "the charge fraction")
        raise InputError(_HOT.format(" and ".join(names[i] for i in (0, 2) if counts[i] > 1)))


def listed_columns(folder: Folder, name: str, numbers: Rectangle, notes: list[Note]) -> Columns | None:
    """Return the columns of a cold eos.table, whose eos.quantities lists what it holds; or None if this is none."""
    table, lines = numbers.values, numbers.lines
    if table.shape[1] < 4 or np.ptp(table[:, 0]) > 0 or (listing := beside(folder, name, ".quantities")) is None:
        return None
    values = _numbers(folder, listing)
    held = values[1][: int(values[0][0])] if len(values) > 1 and values[0][0].is_integer() else []
    found = dict(zip(held, table.T[3:], strict=False))
    energy = next((quantity for quantity in (_ENERGY_DENSITY, *_PER_BARYON) if quantity in found), None)
    if _PRESSURE not in found or energy is None or len(held) + 3 > table.shape[1]:
        raise InputError(
            f"By {listing}, the table lacks the pressure or the energy (quantities 1 and 24, 21 or 7). Give eos.thermo."
        )
    n, p, e = table[:, 1], found[_PRESSURE], found[energy]
    if energy != _ENERGY_DENSITY:
        scaled, with_pressure = _PER_BARYON[energy]
        e = n * (_neutron_mass(folder, name) * (1 + e) if scaled else e) - with_pressure * p
    if table[0, 0] > _WARM_TEMPERATURE:
        notes.append(Note(f"This matter is hot: its temperature is {table[0, 0]:.3g} MeV.", warns=True))
    return _columns(p, e, n, lines)


def _neutron_mass(folder: Folder, name: str) -> float:
    thermo = beside(folder, name, ".thermo")
    try:
        mass = float(folder.read(thermo)[:200].split()[0]) if thermo else 0.0
    except (InputError, ValueError, IndexError):
        mass = 0.0
    return mass if 900 < mass < 1000 else NEUTRON_MASS
