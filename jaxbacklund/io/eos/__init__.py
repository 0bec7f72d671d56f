"""Read an equation of state from a file, whose format is recognised by its content.

`rows` finds the numbers and `header` what the text says of them. `readings` finds what the columns can be, `columns`
chooses, and `doubts` notes whatever that choice leaves unexplained. `compose` reads CompOSE, which defines its own
columns.
"""

import os
from collections.abc import Sequence

import numpy as np

from jaxbacklund.inputs import InputError, require_x64
from jaxbacklund.io.eos import compose
from jaxbacklund.io.eos.columns import check_physics, from_surface, table_columns
from jaxbacklund.io.eos.rows import (
    Columns,
    Folder,
    array_rectangle,
    in_archive,
    numeric_rows,
    on_disk,
    refuse_words,
    text_rectangle,
)
from jaxbacklund.io.text import NUMPY_MARK, ZIP_MARK, PathLike, decode, naming, read_bytes
from jaxbacklund.jaxtools.tracing import standard_promotion
from jaxbacklund.stars.eos.analytic import known_names, named, standard_name
from jaxbacklund.stars.eos.crust import wants_crust
from jaxbacklund.stars.eos.curve import EquationOfState, Note, check_constants, with_notes
from jaxbacklund.stars.eos.table import from_rows
from jaxbacklund.units import MODERN, Constants


class _Reader:
    """Finds the columns of one table, and keeps the notes on the way."""

    def __init__(self, given: str | Sequence[str] | None) -> None:
        self.given = given
        self.notes: list[Note] = []
        self.place = "Line"

    def path(self, path: str) -> Columns:
        if os.path.isdir(path):
            return self.folder(on_disk(path), "a folder")
        data, (place, name) = read_bytes(path), os.path.split(path)
        if data.startswith(NUMPY_MARK):
            return self.arrays(Folder([name], lambda _: data))
        if not data.startswith(ZIP_MARK):
            return self.text(on_disk(place), name, data)
        archive = in_archive(data)
        if all(name.endswith(".npy") for name in archive.names):
            return self.arrays(archive)
        if len(archive.names) == 1:
            return self.member(archive, archive.names[0])
        if {"[Content_Types].xml", "mimetype"} & set(archive.names):
            raise InputError("This is a workbook, not text. Export the table as CSV.")
        return self.folder(archive, "an archive")

    def folder(self, folder: Folder, kind: str) -> Columns:
        name = compose.main_file(folder)
        if name is None:
            raise InputError(f"This is {kind} without the eos.thermo of a CompOSE table. Give the name of a file.")
        return self.member(folder, name)

    def member(self, folder: Folder, name: str) -> Columns:
        with naming(name):
            return self.text(folder, name, folder.read(name), is_main=True)

    def arrays(self, folder: Folder) -> Columns:
        table, self.place = array_rectangle(folder), "Row"
        names = table.preamble[0].split(";")
        with naming(f"its columns {', '.join(names[:20])}" if any(names) else "its array"):
            return table_columns(table, self.given, self.notes)

    def text(self, folder: Folder, name: str, data: bytes, is_main: bool = False) -> Columns:
        rows = numeric_rows(decode(data))
        if compose.is_thermo(rows):
            if self.given is not None:
                raise InputError("CompOSE defines the columns of an eos.thermo. Leave out columns= or --columns.")
            return compose.thermo_columns(folder, name, rows, self.notes)
        if not is_main and compose.is_part(name, rows):
            main = compose.main_file(folder, name)
            if main is None:
                raise InputError("This looks like one part of a CompOSE table. Put its eos.thermo beside it.")
            return self.member(folder, main)
        table = text_rectangle(rows, self.notes)
        compose.refuse_hot(table.values)
        listed = None if self.given is not None else compose.listed_columns(folder, name, table, self.notes)
        columns = listed or table_columns(table, self.given, self.notes)
        refuse_words(rows, columns)
        return columns


def input_files(path: str) -> list[str]:
    """Return the files that reading this table may open."""
    parts = (".thermo", ".nb", ".table", ".quantities")
    return [path, *(found for part in parts if (found := compose.sibling(path, part)))]


def meant_name(path: PathLike) -> str | None:
    """Return the standard equation of state that this word names, unless a table has that name."""
    word = os.fspath(path)
    name = standard_name(word)
    return (
        None if name is None or (len(input_files(word)) > 1 if os.path.isdir(word) else os.path.exists(word)) else name
    )


@standard_promotion
def read_eos(
    path: PathLike,
    constants: Constants = MODERN,
    *,
    columns: str | Sequence[str] | None = None,
    crust: bool | PathLike | EquationOfState | None = None,
) -> EquationOfState:
    """Read a cold equation of state from a table.

    The formats of RNS, LORENE, LALSuite and CompOSE are known by their content. Any other table, as text or as NumPy's
    arrays, is read by its header, or else by the one reading that gives neutron-star matter. The limit is 200,000 rows.
    A word, a column or a row that is not understood, and could matter, is named in a warning or in the error.

    Args:
        path: The file, or the folder or zip archive of a CompOSE table. Where there is no such file, a standard name
            such as "SLy" gives `eos.named`, which has the SLy crust and takes no other option.
        constants: What converts cgs units, and the solar masses and hertz of `solve_star`: `eos.MODERN` or `eos.RNS`.
            A table in other units is first brought to cgs with the modern ones.
        columns: The columns in their order, in place of the header, as in "n[fm^-3] _ e[MeV/fm^3] p[MeV/fm^3]". p is
            the pressure, e the energy density, rho the rest-mass density, n the baryon density and _ a column to skip.
        crust: True joins the SLy crust below the first row. Another table, as a path or as an equation of state, joins
            its own outer layers.

    Returns:
        The equation of state, in physical units. Its `notes` say how the table was read and what was mended; those
        that need checking are also raised as a `StarWarning`.

    Raises:
        InputError: If the file is damaged, with its first bad line, or if it can be read in more than one way.
    """
    require_x64()
    if not isinstance(path, str | bytes | os.PathLike):
        raise InputError(
            f"read_eos takes the path of a table, not a {type(path).__name__}. For arrays use eos.tabulated."
        )
    path = os.fsdecode(path)
    check_constants(constants)
    reader = _Reader(columns)
    if isinstance(crust, str | os.PathLike):
        crust = True if meant_name(crust) == "SLy" else read_eos(crust, constants)
        if isinstance(crust, EquationOfState):
            reader.notes += [Note(f"In the crust's table {crust.name}: {note}") for note in crust.notes]
    if name := meant_name(path):
        if columns is not None or constants != MODERN or isinstance(crust, EquationOfState):
            raise InputError(f"{name} is a formula, not a table: it takes no columns, constants or other crust.")
        return with_notes(named(name), [Note("The formula already has the SLy crust.")] * wants_crust(crust), name)
    with naming(path):
        if path.isalnum() and not os.path.exists(path):
            raise InputError(f"No such file, and no such name. {known_names(path)}")
        # Readings that make no sense are tried too, and give NaN or overflow.
        with np.errstate(all="ignore"):
            p, e, n, lines, h = found = from_surface(reader.path(path), reader.notes)
            check_physics(found, reader.place)
        matter = from_rows((p, e, n, h), "km", constants, crust, lambda i: f"{reader.place} {lines[i]}", reader.notes)
    return with_notes(matter, reader.notes, os.path.basename(os.path.normpath(path)))
