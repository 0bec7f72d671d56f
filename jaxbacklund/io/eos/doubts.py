"""The notes on how a table was read, which keep one rule.

Every word of a header and every column is understood, or cannot matter, or is named in a warning or a refusal. And a
note credits the header only with what it says.
"""

from collections.abc import Iterator

import numpy as np

from jaxbacklund.io.eos.header import COLUMNS_HELP, Header, Label, Quantity, on_rest_mass, unread_scales
from jaxbacklund.io.eos.readings import (
    DENSE_START,
    Column,
    Reading,
    is_placeholder,
    obeys_first_law,
    proportional,
    rises,
    strangeness,
    ways,
)
from jaxbacklund.io.eos.rows import Rectangle
from jaxbacklund.stars.eos.curve import Note
from jaxbacklund.units import ATOMIC_MASS

_P, _E, _RHO, _N, *_ = Quantity

_STRANGE = 5.0  # a factor in density beyond every model of neutron stars
_LIMP = (6e14, 1e-3)  # all models have reached this p/e at this density in g/cm³
_REMEDY = "If that is wrong, give the names and units with columns= or --columns."

# These lie decades from all other units. In the rest, a table may as well be in units of some nuclear density.
_DISTINCT_UNITS = {"g/cm^3", "dyn/cm^2", "kg/m^3", "Pa", "MeV/fm^3", "MeV^4", "m^-2", "cm^-2"}


def _quoted(texts: list[str]) -> str:
    return " and ".join(repr(text[:80]) for text in list(dict.fromkeys(texts))[:4])


def _is_settled(column: Column) -> bool:
    """Tell whether the label allows this way to read the column, and no other."""
    label = column.label
    return bool(label.units and not label.turned and ways(column.number, label, label.quantities or ()) == [column])


def _is_vague(label: Label) -> bool:
    """Tell whether the label leaves open if a density is that of the energy or of the rest mass."""
    return label.quantities is None or {_E, _RHO} <= set(label.quantities)


def _is_gauged(reading: Reading) -> bool:
    """Tell whether a known baryon density confirms the energy density and its unit, so that no word can change them."""
    energy, baryons = reading.energy, reading.baryons
    counted = baryons and baryons.quantity is _N and (baryons.stated or baryons.label.quantities == (_N,))
    return bool(counted and energy and energy.quantity is _E)


def _essential(reading: Reading) -> list[Column]:
    """Return the columns from which the pressure and the energy density come."""
    return list(dict.fromkeys([reading.pressure, reading.density, reading.energy or reading.density]))


def _is_identified(column: Column, reading: Reading) -> bool:
    """Tell whether the first law shows what a column in a stated unit is, whatever it is called."""
    return reading.checked and column.stated and reading.pressure.named and reading.pressure.stated


def _has_rivals(reading: Reading) -> bool:
    """Tell whether a logarithm was guessed, or a unit for which others of a like size could stand."""
    density = reading.density
    unit = not density.label.units and density.quantity is not _N and density.unit.name not in _DISTINCT_UNITS
    return (unit and not _is_gauged(reading)) or any(
        column.base and not column.label.bases for column in _essential(reading)
    )


def _is_guess(reading: Reading, width: int) -> bool:
    """Tell whether the reading rests on more than labels, the first law and custom, so that it should be checked."""
    units = (reading.pressure.unit.name, reading.density.unit.name)
    named = reading.pressure.named and reading.density.named
    cgs = units == ("dyn/cm^2", "g/cm^3") and (named or width == 2)
    lalsuite = units == ("m^-2", "m^-2") and width == 2 and (named or reading.pressure.number == 0)
    checked = reading.checked and all(column.named or _is_identified(column, reading) for column in _essential(reading))
    return _has_rivals(reading) or not (checked or (not reading.checked and reading.stated) or cgs or lalsuite)


def as_given(reading: Reading) -> Note:
    """Say how the user's labels were read."""
    guessed = _has_rivals(reading)
    return Note(f"Read {reading}." + " The units were told by the values: check them." * guessed, guessed)


def by_header(reading: Reading, header: Header) -> Note:
    """Say how a table was read whose header fits it."""
    if all(map(_is_settled, reading.columns)):
        return Note(f"By the header, {reading}.")
    if header[0].turned:
        cause = "The header has the two columns in the other order, so the values decided"
    elif reading.stated and not reading.checked and _is_vague(reading.density.label):
        cause = f"The header does not say which density {reading.density.label.name!r} is, so custom decided"
    else:
        cause = "The header lacks units or names, so the values decided"
    return Note(f"{cause}: {reading}.", _is_guess(reading, len(header)))


def by_values(reading: Reading, header: Header, width: int) -> Note:
    """Say how a table was read that has no header, or this one that does not fit."""
    ignored = any(label.quantities for label in header)
    cause = f"The numbers do not fit the header{_unread(header)}" if ignored else "No header names the columns"
    return Note(f"{cause}, so they were told by their values: {reading}.", ignored or _is_guess(reading, width))


def _unread(header: Header, *sentences: str) -> str:
    unread = [*(label.unread for label in header if label.unread), *sentences]
    return f" (not understood: {_quoted(unread)})" if unread else ""


def refusal(header: Header, numbers: Rectangle) -> str:
    """Return the message for a table that has no credible reading."""
    fault = "do not fit their header, and are" if any(label.quantities for label in header) else "are"
    unread = _unread(header, *unread_scales(numbers.preamble, numbers.remarks))
    return (
        f"These {numbers.values.shape[1]} columns {fault} in no known format or units that the numbers single "
        f"out{unread}. {COLUMNS_HELP}"
    )


def of_sentences(numbers: Rectangle, is_energy: bool | None) -> Iterator[Note]:
    """Warn of sentences on a unit, and on the rest mass, that were not used.

    `is_energy` says whether the density is named as that of the energy. It is None if the rest mass is known.
    """
    if scales := unread_scales(numbers.preamble, numbers.remarks):
        yield Note(f"The words {_quoted(scales)} were not understood, and not applied. {_REMEDY}", warns=True)
    if is_energy is not None and (clauses := on_rest_mass(numbers.preamble, numbers.remarks, is_energy)):
        text = f"The text says {_quoted(clauses)}, but the density was taken for that of the total energy. {_REMEDY}"
        yield Note(text, warns=True)


def of_labels(reading: Reading) -> Iterator[Note]:
    """Warn of the words above the used columns that were not understood."""
    columns = [each for each in _essential(reading) if each.named or not _is_identified(each, reading)]
    if unread := [column.label.unread for column in columns if column.label.unread]:
        yield Note(f"The header's {_quoted(unread)} could not be understood. Taken: {reading}. {_REMEDY}", warns=True)


def of_words(reading: Reading, numbers: Rectangle) -> Iterator[Note]:
    """Warn of all words that were not understood, unless the numbers leave them nothing to change."""
    if not _is_gauged(reading):
        yield from of_labels(reading)
        is_open = reading.baryons is None and not reading.checked
        yield from of_sentences(numbers, not _is_vague(reading.density.label) if is_open else None)


def proportional_note(taken: str, other: str) -> Note:
    """Warn of a density that is a multiple of the baryon density."""
    text = (
        f"The density goes as the baryon density. It was taken for the {taken}. If it is the {other}, say so with "
        "columns= or --columns."
    )
    return Note(text, warns=True)


def copies_baryons(reading: Reading, header: Header, table: np.ndarray) -> bool:
    """Tell whether a "density" was passed over for going as the baryon density, which may have been made from it."""
    if reading.energy or reading.baryons is None:
        return False
    vague = (i for i, label in enumerate(header) if label.quantities and _is_vague(label))
    counted = any(label.quantities == (_N,) for label in header)
    return counted and any(proportional(table[:, i], reading.baryons.values(table)) for i in vague)


def _of_unused(reading: Reading, number: int, label: Label, table: np.ndarray) -> Note | None:
    """Return the end of a sentence on a column that was not used, which warns if the column could matter."""
    p, e, rho = reading.values(table)
    column = label.bases[0] ** table[:, number] if label.bases else table[:, number]
    is_vague = _is_vague(reading.density.label) and not reading.checked
    if label.quantities is None and is_vague and rises(column) and not proportional(column, p):
        density = reading.density.number + 1
        return Note(f"was not understood. If it is an energy, column {density} is the rest-mass density", warns=True)
    quantities = set(label.quantities or ())
    copies = {_P: p, _E: e, _RHO: rho, _N: rho}
    if not quantities or any(proportional(column, x) for q, x in copies.items() if q in quantities and x is not None):
        return None
    if is_placeholder(column):
        return Note("holds placeholders")
    if _P in quantities:
        return Note("is a second pressure, and differs from the first", warns=not reading.pressure.label.total)
    if rho is None and quantities & {_RHO, _N}:
        if not label.units and obeys_first_law(p, e, column * np.fmin.reduce(e / column)):
            return Note("is in no known unit")
        if proportional(column, e) and not is_vague:
            return Note("is only a multiple of the energy density")
    elif not (is_vague or reading.energy is None or (quantities == {_E} and reading.density.quantity is not _E)):
        return None  # The energy density is known.
    return Note("does not obey the first law with the others", warns=True)


def of_numbers(reading: Reading, header: Header, table: np.ndarray) -> Iterator[Note]:
    """Warn of the columns that were left out and could matter, of constants that were assumed, and of odd matter."""
    used = {column.number for column in reading.columns}
    for number, label in enumerate(header):
        if number not in used and (fault := _of_unused(reading, number, label, table)):
            which = f"Column {number + 1}" + f", {label.name!r}," * bool(label.name)
            yield Note(f"{which} {fault.text}. It was left out." + f" {_REMEDY}" * fault.warns, fault.warns)
    if copies_baryons(reading, header, table):
        yield proportional_note("rest-mass density", "energy density")

    if reading.is_contested:
        which = f"Column {reading.density.number + 1}"
        text = f"{which} was taken for the rest-mass density, but obeys the first law as the energy density too."
        yield Note(f"{text} {_REMEDY}", warns=True)

    p, e, _ = reading.values(table)
    if reading.energy and (reading.zero or reading.zero_in_doubt):
        text = f"The zero of the {reading.energy.quantity.value} is not stated"
        text += ", or it has an offset" * reading.zero_in_doubt
        text += f". {reading.zero * ATOMIC_MASS:.5g} MeV a baryon were added for the total energy."
        yield Note(text + " Check that, or give the energy density." * reading.zero_in_doubt, reading.zero_in_doubt)
    if reading.energy is None and np.nanmin(e[e > 0]) > DENSE_START:
        text = "The table begins at a high density, where the energy of a baryon had to be assumed: about 931.5 MeV."
        yield Note(text, warns=True)
    if strangeness(p, e) > _STRANGE or (np.nanmax(e) > _LIMP[0] and not (p > _LIMP[1] * e).any()):
        yield Note("So read, the matter is unlike that of any neutron star. Check the units.", warns=True)
