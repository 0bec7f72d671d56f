"""An instrument's response from FITS files in the format of the OGIP's memo CAL/GEN/92-002."""

import io
import os
import re
import warnings
from typing import Any, NamedTuple

import numpy as np

from jaxbacklund.inputs import InputError, require, warn_caller, whole_number
from jaxbacklund.io.text import PathLike, excerpt, naming, read_bytes
from jaxbacklund.light.pulse.response import Response

_ROUNDING = 1e-6  # of an energy in single precision
_AREA = 1.5  # A sum over the channels above this is an area, and no probability.
_MAX_ENTRIES = 2**27  # of the dense matrix, which then takes 1 GiB
_CUT = "The file is cut short or damaged. Copy or download it again."
_UNKNOWN = ("", "NONE", "UNKNOWN", "UNDEFINED")


class _Extension(NamedTuple):
    """A table of a FITS file."""

    name: str
    header: dict[str, Any]
    columns: dict[str, Any]  # in the file's order

    def word(self, keyword: str) -> str:
        """Return a keyword's value in capitals, or "" if it says nothing."""
        value = str(self.header.get(keyword) or "").strip().upper()
        return "" if value in _UNKNOWN else value

    def about(self, column: str, keyword: str) -> Any:
        """Return a column's own keyword, such as TUNIT, or None."""
        return self.header.get(f"{keyword}{list(self.columns).index(column) + 1}")

    def column(self, name: str) -> Any:
        if name not in self.columns:
            raise InputError(f"The extension {self.name} has no column {name}.")
        return self.columns[name]

    def numbers(self, name: str, unit: str | None = None) -> np.ndarray:
        """Return a column with one number in each row, or all of them in its only row."""
        rows = self.column(name)
        values = np.concatenate(list(rows)) if rows.dtype == object else rows.ravel()
        if values.dtype.kind not in "fiu" or len(rows) not in (1, values.size):
            advice = " If it holds several ARFs (type II), extract one." * ("SPECRESP" in self.columns)
            raise InputError(f"The column {name} of {self.name} must hold one number in each row.{advice}")
        require(values, np.isfinite, f"The column {name} of {self.name} must be finite")
        return values.astype(float) * ((self.scale(name, unit) or 1) if unit else 1)

    def scale(self, column: str, unit: str) -> float | None:
        """Return the column's unit as a multiple of `unit`, or None if it has none. Counts and photons are no units."""
        from astropy import units

        text = str(self.about(column, "TUNIT") or "").strip()
        if text.upper() in _UNKNOWN:
            return None
        plain = re.sub(r"(?i)\b(counts?|ct|photons?|ph)\b", "rad", text)
        for spelling in (plain, plain.lower().replace("kev", "keV")):
            try:
                with warnings.catch_warnings(action="ignore"):
                    found = units.Unit(spelling)
                if found.is_equivalent("", units.dimensionless_angles()):
                    return None
                return found.to(unit, equivalencies=units.dimensionless_angles())
            except ValueError:
                continue
        raise InputError(f"The column {column} of {self.name} is in {excerpt(text)}, which does not convert to {unit}.")


class _Part(NamedTuple):
    """What one MATRIX extension holds."""

    edges: np.ndarray
    matrix: np.ndarray  # [chosen channel, bin]
    total: np.ndarray  # for each bin, the sum over all of the file's channels


def read_response(rmf: PathLike, arf: PathLike | None = None, *, channels: tuple[int, int] | None = None) -> Response:
    """Read an instrument's response from OGIP FITS files, which may be compressed. This needs astropy.

    Args:
        rmf: The redistribution matrix, or a combined response that holds the effective area too.
        arf: The effective area, on the same bins of energy. Leave it out for a combined response.
        channels: The first channel to keep and the one after the last, in the file's own numbers. So (25, 300) keeps
            25 to 299. By default all are kept.

    Raises:
        InputError: If a file is damaged or is something else, if the two do not belong together, or if the area would
            be missing or counted twice.
    """
    for path in (rmf,) if arf is None else (rmf, arf):
        if not isinstance(path, str | os.PathLike):
            raise InputError(f"rmf and arf must be paths, not {type(path).__name__}. Give channels by its name.")
    with naming(rmf):
        extensions = _read_extensions(rmf)
        tables = _holding(extensions, "MATRIX", "an RMF")
        numbers, energies = _channels(_holding(extensions, "E_MIN", "an RMF with its EBOUNDS")[0])
        chosen = _chosen(numbers, channels)
        edges, matrix, total = _summed([_unpacked(table, numbers, chosen, rmf) for table in tables], tables)
    area = None
    if arf is not None:
        with naming(arf):
            area = _area(arf, rmf, tables[0], edges)
    with naming(rmf):
        _check_area_counts_once(tables[0], total.max(), area, rmf)
        return Response(edges, matrix if area is None else matrix * area, numbers[chosen], energies[chosen])


def _read_extensions(path: PathLike) -> list[_Extension]:
    """Return all tables of a FITS file."""
    try:
        from astropy.io import fits
    except ImportError:
        raise ImportError("read_response needs astropy to read FITS files. Run: pip install astropy") from None
    data = read_bytes(path)
    if not data.startswith(b"SIMPLE  ="):
        raise InputError(
            "This is not a FITS file. Load a response in another format yourself, and call Response(edges, matrix)."
            if data
            else "The file is empty."
        )
    try:
        # astropy warns of harmless flaws in a header. Of a cut file it also only warns, so that is checked here.
        with warnings.catch_warnings(action="ignore"), fits.open(io.BytesIO(data), lazy_load_hdus=False) as file:
            last = file.fileinfo(len(file) - 1)
            after = data[last["datLoc"] + last["datSpan"] :]
            if last["datLoc"] + file[-1].size <= len(data) and not after.strip(b"\0 \r\n"):
                tables = [hdu for hdu in file if isinstance(hdu, fits.BinTableHDU | fits.TableHDU)]
                return [_Extension(hdu.name, _keywords(hdu.header), _columns(hdu)) for hdu in tables]
    except (OSError, ValueError, TypeError, LookupError, AttributeError, AssertionError, fits.VerifyError) as error:
        raise InputError(f"{_CUT} astropy says: {str(error).partition('. ')[0]}") from None
    raise InputError(_CUT)


def _keywords(header: Any) -> dict[str, Any]:
    for card in header.cards:
        card.verify("silentfix+ignore")
    return dict(header)


def _columns(hdu: Any) -> dict[str, Any]:
    return {name.upper(): np.asarray(hdu.data[name]) for name in hdu.columns.names}


def _holding(extensions: list[_Extension], column: str, kind: str) -> list[_Extension]:
    """Return the tables that have a column, which tells more surely than their names what they are."""
    if found := [table for table in extensions if column in table.columns]:
        if not all(len(table.columns[column]) for table in found):
            raise InputError(f"The table with the column {column} has no rows.")
        return found
    other = {"MATRIX": "SPECRESP", "SPECRESP": "MATRIX"}.get(column)
    if any(other in table.columns for table in extensions):
        raise InputError(
            f"This is {'an RMF' if other == 'MATRIX' else 'an ARF'}, not {kind}. The order is read_response(rmf, arf)."
        )
    names = ", ".join(table.name or "one without a name" for table in extensions) or "none"
    raise InputError(f"This is not {kind}, or it is cut short: no table has a column {column}. Its tables: {names}.")


def _channels(ebounds: _Extension) -> tuple[np.ndarray, np.ndarray]:
    """Return the channels' numbers and their nominal energies."""
    numbers = ebounds.numbers("CHANNEL").astype(int)
    if (np.diff(numbers) != 1).any():
        raise InputError(f"The channels of {ebounds.name} do not rise in steps of 1.")
    return numbers, np.sort(np.stack([ebounds.numbers(name, "keV") for name in ("E_MIN", "E_MAX")], axis=1))


def _chosen(numbers: np.ndarray, channels: Any) -> slice:
    """Return the rows of a range of channels."""
    if channels is None:
        return slice(0, numbers.size)
    if not isinstance(channels, tuple | list | np.ndarray) or np.shape(channels) != (2,):
        raise InputError("channels must be a pair: the first channel, and the one after the last, such as (25, 300).")
    first, stop = (whole_number(number, "Each end of channels", 0) for number in channels)
    if not numbers[0] <= first < stop <= numbers[-1] + 1:
        raise InputError(
            f"channels=({first}, {stop}) is no range of this file's channels, {numbers[0]} to {numbers[-1]}. "
            f"All of them are ({numbers[0]}, {numbers[-1] + 1})."
        )
    return slice(first - numbers[0], stop - numbers[0])


def _bins(table: _Extension) -> tuple[np.ndarray, np.ndarray]:
    """Return the rising edges of a table's bins of energy, and the row of each bin. Bins of no width are left out."""
    low, high = table.numbers("ENERG_LO", "keV"), table.numbers("ENERG_HI", "keV")
    rows = np.flatnonzero(low != high)
    if not rows.size or (low < 0).any() or (high < low).any():
        raise InputError(f"The bins of {table.name} must have 0 <= ENERG_LO < ENERG_HI.")
    rows = rows[np.argsort(low[rows])]
    edges = np.append(low[rows], high[rows[-1]])
    if (apart := ~_agree(edges, np.append(edges[0], high[rows]))).any():
        row = rows[apart.argmax() - 1]
        raise InputError(
            f"The bins of {table.name} leave a gap or overlap: row {row + 1} ends at {high[row]:.7g} keV, "
            f"and the next begins at {edges[apart][0]:.7g} keV."
        )
    return edges, rows


def _agree(edges: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Tell which edges equal the others, within rounding or a hundredth of the narrower bin beside it."""
    widths = np.diff(edges, prepend=-np.inf, append=np.inf)
    return abs(edges - others) <= np.maximum(_ROUNDING * edges, 0.01 * np.minimum(widths[:-1], widths[1:]))


def _check_entries(channels: int, bins: int) -> None:
    if channels * bins > _MAX_ENTRIES:
        raise InputError(f"{channels} channels and {bins} bins make a matrix of over 1 GiB. Choose fewer channels.")


def _unpacked(table: _Extension, numbers: np.ndarray, chosen: slice, path: PathLike) -> _Part:
    """Expand a MATRIX extension, each of whose rows holds groups of neighbouring channels."""
    edges, rows = _bins(table)
    groups = table.numbers("N_GRP").astype(int)
    starts, lengths, values = map(table.column, ("F_CHAN", "N_CHAN", "MATRIX"))
    first = _first_channel(table, numbers, path)
    _check_entries(chosen.stop - chosen.start, rows.size)
    matrix, total = np.zeros((rows.size, chosen.stop - chosen.start)), np.zeros(rows.size)
    for index, row in enumerate(rows):
        place = f"Row {row + 1} of {table.name}"
        start, length = (np.ravel(column[row])[: groups[row]].astype(int) for column in (starts, lengths))
        entries = np.ravel(values[row])[: length.sum()].astype(float)
        if not start.size == length.size == groups[row] or (length < 0).any() or entries.size != length.sum():
            raise InputError(f"{place} does not hold the groups and entries that its N_GRP and N_CHAN announce.")
        targets = np.repeat(start - first - (length.cumsum() - length), length) + np.arange(entries.size)
        if (outside := (targets < 0) | (targets >= numbers.size)).any():
            raise InputError(
                f"{place} has channel {targets[outside][0] + first}, outside {first} to {first + numbers.size - 1}. "
                "The keyword TLMIN of F_CHAN must give the number of the first channel."
            )
        line = np.bincount(targets, entries, numbers.size)
        if np.bincount(targets).max(initial=0) > 1:
            raise InputError(f"{place} has groups of channels that overlap.")
        if not (np.isfinite(line).all() and (line[chosen] >= 0).all()):
            raise InputError(f"{place} has an entry that is negative or not finite.")
        matrix[index], total[index] = line[chosen], line.sum()
    scale = table.scale("MATRIX", "cm2") or 1
    return _Part(edges, matrix.T * scale, total * scale)


def _first_channel(table: _Extension, numbers: np.ndarray, path: PathLike) -> int:
    """Return the number that F_CHAN gives to the first channel."""
    if (count := table.word("DETCHANS")) not in ("", str(numbers.size), f"{numbers.size}.0"):
        raise InputError(f"{table.name} has DETCHANS = {count}, but EBOUNDS lists {numbers.size} channels.")
    stated = table.about("F_CHAN", "TLMIN")
    if stated is not None and not re.fullmatch(r"\d+(\.0)?", str(stated).strip()):
        raise InputError(f"TLMIN of F_CHAN must be the number of the first channel; got {stated!r}.")
    first = int(numbers[0] if stated is None else float(stated))
    if first != numbers[0]:
        warn_caller(
            f"{os.fspath(path)}: F_CHAN counts the channels from {first}, but EBOUNDS from {numbers[0]}. Both are "
            "taken to begin with the same channel, and the numbers of EBOUNDS are used. Check those of your events."
        )
    return first


def _summed(parts: list[_Part], tables: list[_Extension]) -> _Part:
    """Add the parts of a matrix on the bins that all their edges make. A wide bin's value holds throughout it."""
    if len(parts) == 1:
        return parts[0]
    edges = max((part.edges for part in parts), key=len)
    for part in parts:
        above = np.searchsorted(edges, part.edges).clip(1, edges.size - 1)
        edges = np.union1d(
            edges, part.edges[~(_agree(part.edges, edges[above]) | _agree(part.edges, edges[above - 1]))]
        )
    _check_entries(len(parts[0].matrix), edges.size - 1)
    matrix, total = np.zeros((len(parts[0].matrix), edges.size - 1)), np.zeros(edges.size - 1)
    for part in parts:
        index = np.searchsorted(part.edges, (edges[:-1] + edges[1:]) / 2)
        matrix += np.pad(part.matrix, ((0, 0), (1, 1)))[:, index]
        total += np.pad(part.total, 1)[index]

    advice = f"so its {len(parts)} matrices are alternatives, and not parts of a sum. Extract the one that you need."
    for keyword in ("INSTRUME", "DETNAM", "FILTER", "TSTART"):
        if len({table.word(keyword) for table in tables} - {""}) > 1:
            raise InputError(f"The keyword {keyword} varies, {advice}")
    if max(part.total.max() for part in parts) <= _AREA < total.max():
        raise InputError(f"The probabilities add up to {total.max():.3g}, {advice}")
    return _Part(edges, matrix, total)


def _area(arf: PathLike, rmf: PathLike, matrix: _Extension, edges: np.ndarray) -> np.ndarray:
    """Return the effective area in each bin, having checked that it belongs to the matrix."""
    table, *others = _holding(_read_extensions(arf), "SPECRESP", "an ARF")
    if others:
        raise InputError(f"It holds {len(others) + 1} ARFs. Extract the one that you need.")
    stranger = f"It does not belong to {os.fspath(rmf)}"
    for keyword in ("TELESCOP", "INSTRUME", "FILTER"):
        own, other = table.word(keyword), matrix.word(keyword)
        # Names vary in detail, as XMM and XMM-Newton do, and Chandra was once AXAF.
        short, long = sorted((re.sub(r"[\W_]", "", name).replace("AXAF", "CHANDRA") for name in (own, other)), key=len)
        if short not in long and keyword == "FILTER":
            warn_caller(f"{os.fspath(arf)} is for the filter {own}, but {os.fspath(rmf)} for {other}.")
        elif short not in long:
            raise InputError(f"{stranger}: its {keyword} is {own}, and the RMF's is {other}.")
    own_edges, rows = _bins(table)
    if own_edges.size != edges.size:
        spans = (f"{x.size - 1} bins from {x[0]:.5g} to {x[-1]:.5g} keV" for x in (own_edges, edges))
        raise InputError(f"{stranger}: it has {', and the RMF has '.join(spans)}.")
    if (apart := ~_agree(edges, own_edges)).any():
        raise InputError(f"{stranger}: it has an edge at {own_edges[apart][0]:.7g} keV for {edges[apart][0]:.7g} keV.")
    area = table.numbers("SPECRESP", "cm2")[rows]
    require(area, lambda x: x >= 0, "The area in SPECRESP must not be negative")
    return area


def _check_area_counts_once(table: _Extension, largest: float, area: np.ndarray | None, path: PathLike) -> None:
    """Raise or warn unless just one file holds the area. Headers are often wrong about that, so the values decide."""
    kind, name = table.word("HDUCLAS3"), os.fspath(path)
    has_area = largest > _AREA or table.scale("MATRIX", "cm2") is not None
    claims_area = kind == "FULL" or (kind not in ("REDIST", "DETECTOR") and table.name == "SPECRESP MATRIX")
    size = f"its sum over the channels reaches {largest:.4g}"
    if area is None and not has_area:
        if not claims_area:
            raise InputError(f"This matrix holds no effective area: {size}. Give its ARF too.")
        warn_caller(
            f"{name} is marked as holding the effective area, but {size} cm² only. If it has an ARF, give that."
        )
    elif area is not None and has_area:
        if area.max() > _AREA:
            raise InputError(f"This matrix holds the effective area already: {size} cm². Leave the ARF out.")
        warn_caller(f"{name} holds the effective area already, so the ARF, whose values are small, acts as a factor.")
    elif area is not None and kind == "FULL":
        warn_caller(f"{name} is marked as holding the effective area, but {size} only. So the ARF is applied to it.")
    if table.word("EFFAREA") not in ("", "1", "1.0"):
        warn_caller(f"{name} has the keyword EFFAREA = {table.word('EFFAREA')}, by which the matrix is not multiplied.")
