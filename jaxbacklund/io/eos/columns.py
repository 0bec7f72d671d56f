"""Which columns of a table are the pressure and the densities, and in which units.

`table_columns` chooses between the user's labels, the header, the published formats and the bare numbers.
"""

import math
from collections.abc import Sequence

import numpy as np

from jaxbacklund.inputs import InputError
from jaxbacklund.io.eos import doubts
from jaxbacklund.io.eos.header import (
    COLUMNS_HELP,
    UNITS,
    UNUSED,
    Header,
    Label,
    Quantity,
    given_header,
    possible_headers,
    unknown_header,
)
from jaxbacklund.io.eos.readings import (
    Reading,
    find_reading,
    is_index,
    is_placeholder,
    obeys_first_law,
    proportional,
    strangeness,
)
from jaxbacklund.io.eos.rows import Columns, Rectangle
from jaxbacklund.stars.eos.curve import Note
from jaxbacklund.units import BARYON_DENSITY, MODERN

_ABSURD = 100.0  # a factor in density from the models of neutron stars
_LOGARITHMIC_UNITS = ("g/cm^3", "dyn/cm^2", "kg/m^3", "Pa", "MeV/fm^3", "fm^-3", "cm^-3", "erg/g")


def _typical(table: np.ndarray) -> np.ndarray:
    return np.array([np.median(np.abs(column[np.isfinite(column)]).tolist() or [0]) for column in table.T])


def _published(table: np.ndarray, lines: np.ndarray) -> Columns | None:
    """Return the columns of RNS's format or of LORENE's and LALSuite's, whose sizes differ by many decades."""
    if table.shape[1] < 4:
        return None
    first, second, third, fourth = table.T[:4]
    size = _typical(table[:, :4])
    h = third / MODERN.c**2 if 1e10 < size[2] < 1e22 else None
    if h is not None and is_placeholder(fourth) and 1e3 < size[0] < 1e18 < size[1]:
        return Columns(second, first, np.zeros(fourth.size), lines, h)
    if size[3] > 1e20 and size[1] > 1e3:
        return Columns(second, first, fourth * 1e-39, lines, h)
    if np.mean(first == first.round()) > 0.9 and size[1] < 100 < size[2] < size[3]:
        return Columns(fourth, third, second, lines)
    return None


def _customary(table: np.ndarray) -> Header | None:
    """Return the header that the sizes of two columns suggest: LALSuite's, or cgs."""
    size = _typical(table)
    if size.size == 2 and size.max() < 1e-4:
        order, units = 1, ("m^-2", "m^-2")
    elif size.size == 2 and 1e3 < size.min() < 1e18 < size.max():
        order, units = (1 if size[0] > size[1] else -1), ("dyn/cm^2", "g/cm^3")
    else:
        return None
    return (Label((Quantity.PRESSURE,), (UNITS[units[0]],)), Label((Quantity.ENERGY,), (UNITS[units[1]],)))[::order]


def _columns(reading: Reading, table: np.ndarray, lines: np.ndarray) -> Columns:
    p, e, rho = reading.values(table)
    return Columns(p * MODERN.c**2, e, None if rho is None else rho / BARYON_DENSITY, lines)


def _is_absurd(reading: Reading, table: np.ndarray) -> bool:
    p, e, _ = reading.values(table)
    return bool(strangeness(p, e) > _ABSURD or np.mean(p > 10 * e) > 0.1)


def _with_guesses(table: np.ndarray, header: Header, guesses: Header) -> Reading | None:
    """Return the reading with the guesses filling in what the header leaves open. It keeps the header's own labels."""
    filled = (
        own._replace(
            quantities=own.quantities or guess.quantities or own.quantities,
            units=own.units or guess.units,
            bases=own.bases or guess.bases,
        )
        for own, guess in zip(header, guesses, strict=True)
    )
    reading = find_reading(table, tuple(filled))
    if reading is None or _is_absurd(reading, table):
        return None
    pressure, *others = (column and column._replace(label=header[column.number]) for column in reading[:4])
    assert pressure
    return reading._replace(pressure=pressure, energy=others[0], baryons=others[1], witness=others[2])


def _by_custom(table: np.ndarray, header: Header) -> Reading | None:
    """Return the reading of two columns in customary units, which holds for matter of any kind."""
    custom = _customary(table)
    return None if custom is None else _with_guesses(table, header, custom)


def _as_logarithms(table: np.ndarray, header: Header) -> Reading | None:
    """Return the reading of columns that are logarithms, though their labels do not say so."""
    guess = Label(units=tuple(UNITS[name] for name in _LOGARITHMIC_UNITS), bases=(10.0, math.e))
    is_small = np.abs(table[np.isfinite(table)]).max(initial=0) < 1e4
    return _with_guesses(table, header, (guess,) * len(header)) if is_small else None


def _by_headers(table: np.ndarray, headers: Sequence[Header]) -> tuple[Reading | None, Header]:
    """Return the first reading that one of the headers allows, and that header."""
    for find in (find_reading, _by_custom, _as_logarithms):
        for header in headers:
            if reading := find(table, header):
                # A header may have outlived a conversion of the numbers.
                outdated = _is_absurd(reading, table) and _by_custom(table, (Label(), Label()))
                return None if outdated else reading, header
    return None, headers[0] if headers else ()


def _is_lawful(columns: Columns) -> bool:
    p, e, n, *_ = columns
    return n is not None and obeys_first_law(p / MODERN.c**2, e, n * BARYON_DENSITY)


def _same_matter(reading: Reading, table: np.ndarray, columns: Columns) -> bool:
    p, e, _ = reading.values(table)
    return np.allclose([p * MODERN.c**2, e], columns[:2], rtol=1e-9, atol=0, equal_nan=True)


def _rival(table: np.ndarray, unknown: Header, published: Columns) -> Reading | None:
    """Return another reading of a table in a published layout. A coarse enthalpy must not pass for an energy."""
    reading = find_reading(table, unknown)
    has_baryons = published.n is not None and not is_placeholder(published.n)
    return None if reading and has_baryons and reading.density is not reading.energy else reading


def _checked(published: Columns, by_header: Reading | None, numbers: Rectangle, notes: list[Note]) -> Columns:
    """Return the columns of a published format. Its words matter only if its baryon density does not confirm it."""
    p, e, n, *_ = published
    if _is_lawful(published):
        return published
    notes += [*(doubts.of_labels(by_header) if by_header else ()), *doubts.of_sentences(numbers, is_energy=True)]
    if n is not None and (p / MODERN.c**2 > e / 10).any() and proportional(e, n):
        notes.append(doubts.proportional_note("energy density, as the format has it", "rest-mass density"))
        return published._replace(n=None)
    return published


def _rising(table: np.ndarray, lines: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Turn a table round if it runs from the centre to the surface: the columns that span the most then fall."""
    sizes = np.log(np.where(table > 0, table, np.nan))
    spans = [np.ptp(column[np.isfinite(column)].tolist() or [0]) for column in sizes.T]
    trends = [0 if is_index(column) else np.nanmean(np.sign(np.diff(column)).tolist() + [0]) for column in table.T]
    order = -1 if np.dot(np.maximum(spans, 0.1), np.power(trends, 3)) < 0 else 1
    return table[::order], lines[::order]


def _as_given(table: np.ndarray, header: Header) -> Reading:
    reading = find_reading(table, header)
    if reading is None:
        named = any(label.quantities == (Quantity.PRESSURE,) for label in header) and len(set(header) - {UNUSED}) > 1
        cause = "So named, the columns are no matter that a star could be made of. Check their order and units."
        raise InputError(f"{cause if named else 'The pressure and a density are needed.'} {COLUMNS_HELP}")
    return reading


def _headers(numbers: Rectangle) -> list[Header]:
    """Return the headers that a table may have. A first column of indices or of words needs no name."""
    first, width = numbers.values[:, 0], numbers.values.shape[1]
    indexed = is_index(first) or bool(np.isnan(first).all())
    return possible_headers(numbers.preamble, numbers.remarks, width, indexed, numbers.labels)


def table_columns(numbers: Rectangle, given: str | Sequence[str] | None, notes: list[Note]) -> Columns:
    """Return the columns of a table, by the user's labels if they are `given`, and note how it was read."""
    table, lines = _rising(numbers.values, numbers.lines)
    if given is not None:
        header = given_header(given, table.shape[1])
        reading = _as_given(table, header)
        notes += [doubts.as_given(reading), *doubts.of_numbers(reading, header, table)]
        return _columns(reading, table, lines)

    headers, published = _headers(numbers), _published(table, lines)
    unknown = unknown_header(numbers.preamble, table.shape[1])
    if 1 < (filled := np.flatnonzero(~np.isnan(table).all(axis=0))).size < table.shape[1]:
        table, published = table[:, filled], published or _published(table[:, filled], lines)
        unknown, *headers = (tuple(header[i] for i in filled) for header in (unknown, *headers))
    by_header, header = _by_headers(table, headers)
    if published:
        # Other layouts have such sizes too. If nothing else fits, the faults of this one are the ones to report.
        other = by_header or (None if _is_lawful(published) else _rival(table, unknown, published))
        if other is None or _same_matter(other, table, published) or doubts.copies_baryons(other, header, table):
            is_enthalpy = not (by_header and len(header) > 2 and header[2].quantities)
            return _checked(published if is_enthalpy else published._replace(h=None), by_header, numbers, notes)
    found = by_header or _by_headers(table, [unknown])[0]
    if found is None:
        raise InputError(doubts.refusal(header or unknown, numbers))
    notes.append(doubts.by_header(found, header) if by_header else doubts.by_values(found, header, len(unknown)))
    notes += doubts.of_words(found, numbers)
    notes += doubts.of_numbers(found, header if by_header else unknown, table)
    return _columns(found, table, lines)


def check_physics(columns: Columns, place: str) -> None:
    """Catch shifted or mislabelled columns, which may still rise together."""
    p, e, n, lines, _ = columns
    ratio = p / (e * MODERN.c**2)
    per_baryon = np.ones_like(e) if n is None else e / (n * BARYON_DENSITY)
    # A column that is wrong throughout is left out later, and so are its missing entries.
    stray = (e > 0) & np.isfinite(per_baryon) & ~((per_baryon > 0.1) & (per_baryon < 100))
    stray &= bool(stray.mean() < 0.5 and n is not None and not is_placeholder(n))
    # The surface of iron or of self-bound matter has hardly any pressure, but there the density hardly changes.
    limp = (p > 0) & (ratio < 1e-15)
    limp &= bool(limp.any() and e[limp].max() > 1e4 * e[limp].min())
    faults = {
        "the pressure exceeds 10 times the energy density": (e > 0) & (ratio > 10),
        "the pressure is far too low for matter of this density": limp,
        "the baryon density does not go with the energy density": stray,
    }
    sound = np.isfinite(p) & np.isfinite(e) & (p >= 0) & (e >= 0)
    found = [(int(np.argmax(bad & sound)), cause) for cause, bad in faults.items() if (bad & sound).any()]
    if found:
        i, cause = min(found, key=lambda fault: fault[0])
        raise InputError(
            f"{place} {lines[i]}: {cause} (e = {e[i]:.6g} g/cm^3, p = {p[i]:.6g} dyn/cm^2). "
            "The table is damaged here, or its columns are shifted or in other units."
        )


def from_surface(columns: Columns, notes: list[Note]) -> Columns:
    """Return the rows from where the pressure passes zero, if the table begins with matter under tension."""
    count = int(np.argmax(columns.p > 0))
    p, e = columns.p[: count + 1], columns.e[: count + 1]
    if count == 0 or not (p[:-1] < 0).any() or not (np.diff(e) > 0).all() or e[0] < 0:
        return columns
    rest = columns.rows(slice(count - 1, None))
    fraction = p[-2] / (p[-2] - p[-1])
    for column in (rest.e, rest.n, rest.h, rest.p):
        if column is not None:
            column[0] += fraction * (column[1] - column[0])
    rest.p[0] = 0.0
    text = f"The pressure is negative below e = {rest.e[0]:.4g} g/cm^3, which was taken for the surface."
    notes.append(Note(text, warns=True))
    return rest
