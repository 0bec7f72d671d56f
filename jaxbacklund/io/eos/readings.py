"""What the columns of a table can be, given their labels.

`find_reading` tries every reading that the labels allow, and the first law and what neutron-star matter is like decide
among them. A table without a header is one whose labels allow everything. Densities are in g/cm³, with c = 1.
"""

import itertools
import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from jaxbacklund.inputs import InputError
from jaxbacklund.io.eos.header import COLUMNS_HELP, UNITS, Header, Label, Measure, Quantity, Unit
from jaxbacklund.stars.eos.crust import standard_crust
from jaxbacklund.units import ATOMIC_MASS, BARYON_DENSITY, MEV_PER_FM3, MODERN, NUCLEON_MASS, SATURATION

_P, _E, _RHO, _N, _EPS, _PER, _MU, _INTERNAL = Quantity

# Where units are not stated, a density has that of the pressure, or is the mass density of the same system.
_MIXED_UNITS = {("dyn/cm^2", "g/cm^3"), ("Pa", "kg/m^3")}

_GUESSED_UNITS = [unit for unit in UNITS.values() if unit.name != "bar"]  # No table is in bar without saying so.

_SAMPLED_ROWS = 400
_MAX_UNNAMED = 16
_MAX_GUESSED = 4

# Models of neutron stars and of quark stars reach p = e/10 between these energy densities.
_STIFFEST, _SOFTEST = 170 * MEV_PER_FM3, 1500 * MEV_PER_FM3

# Above this, a column that looks like the density of a quark star is the energy of a baryon in MeV.
_DENSEST_SURFACE = 750 * MEV_PER_FM3

_SAME_CRUST = 0.1  # the most `_crust_misfit` that published crusts have
_OUTER_CRUST = np.geomspace(1e8, 2e11, 12)
_FIRST_LAW_TOLERANCE = 0.02
_SURFACE_ENTHALPIES = (0.8, 1.15)  # per baryon, in atomic mass units: from quark matter to a table without a crust
_CLOSE_FIT = 0.2  # of that tolerance, for a column of which neither the name nor the unit is known
DENSE_START = 1e13  # g/cm³; above this the first law lacks its constant of integration

# e/ρ at the surface of a crust: if ρ counts atomic mass units, or has no internal energy there; if it counts nucleons.
_IRON, _IRON_IN_NUCLEONS = (0.998, 1.001), (0.9895, 0.9935)
_FREE_NUCLEONS = (0.985, 1.015)  # the same for any matter, counted in any way


class Column(NamedTuple):
    """One way to read one column."""

    number: int
    quantity: Quantity
    unit: Unit
    base: float | None
    label: Label

    @property
    def named(self) -> bool:
        """Whether the label has a name for this quantity."""
        return self.quantity in (self.label.quantities or ())

    @property
    def stated(self) -> bool:
        """Whether the label leaves no other unit."""
        units = [unit for unit in self.label.units if unit.measure is self.unit.measure]
        return len(units) == 1 and len(self.label.bases) == (self.base is not None)

    def values(self, table: np.ndarray) -> np.ndarray:
        """Return the column, with densities in g/cm³ and energies in atomic mass units."""
        column = table[:, self.number] if self.base is None else self.base ** table[:, self.number]
        scale = {Measure.NUMBER: BARYON_DENSITY, Measure.ENERGY: 1 / ATOMIC_MASS}.get(self.unit.measure, 1.0)
        return column * self.unit.size * scale

    def __str__(self) -> str:
        logarithm = "" if self.base is None else "log10 of the " if self.base == 10 else "ln of the "
        return f"column {self.number + 1} as the {logarithm}{self.quantity.value} in {self.unit.name}"


class Reading(NamedTuple):
    """The columns to use. Without `energy`, the first law gives the energy density.

    An energy other than the energy density counts from `zero`, in units of the rest mass, which may be `zero_in_doubt`.
    A `witness` is such an energy that only shows the density to be the energy density.
    """

    pressure: Column
    energy: Column | None
    baryons: Column | None
    witness: Column | None = None
    zero: float = 0.0
    zero_in_doubt: bool = False
    is_contested: bool = False  # the rest-mass density fits about as well as the energy density

    def values(self, table: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        """Return p, e and the rest-mass density in g/cm³, from rows of rising density."""
        p = self.pressure.values(table)
        if self.baryons is None:
            assert self.energy is not None
            return p, self.energy.values(table), None
        rho = self.baryons.values(table)
        if self.energy is None:
            return p, _energy_by_first_law(p, rho), rho
        given = self.energy.values(table)
        if self.energy.quantity is _E:
            return p, given, rho
        if self.energy.quantity is _INTERNAL:
            return p, given + self.zero * rho, rho
        return p, rho * (given + self.zero) - (p if self.energy.quantity is _MU else 0.0), rho

    @property
    def columns(self) -> list[Column]:
        """The columns that were used, in their order."""
        return sorted(filter(None, self[:4]), key=lambda column: column.number)

    @property
    def density(self) -> Column:
        """The column that sets the scale of the energy density."""
        column = self.energy if self.energy and self.energy.quantity is _E else self.baryons
        assert column is not None
        return column

    @property
    def stated(self) -> bool:
        """Whether the labels give the pressure and the density a name and a unit."""
        return all(column.named and column.stated for column in (self.pressure, self.density))

    @property
    def checked(self) -> bool:
        """Whether the first law was tested on three columns."""
        return len(self.columns) == 3

    def __str__(self) -> str:
        first_law = ", with the energy density from the first law" * (self.energy is None)
        check = f", which agree with column {self.witness.number + 1}" if self.witness else ""
        return ", ".join(str(column) for column in self.columns if column is not self.witness) + first_law + check


def rises(column: np.ndarray) -> bool:
    """Tell whether a column grows, but for a few rows, and is not the number of the row."""
    steps = np.diff(column)
    return bool(np.sum(steps > 0) >= max(2, 6 * int(np.sum(steps < 0)))) and not is_index(column)


def is_placeholder(column: np.ndarray) -> bool:
    """Tell whether a column has one value at most, or numbers the rows."""
    return np.unique(column[np.isfinite(column)]).size < 2 or is_index(column)


def is_index(column: np.ndarray) -> bool:
    """Tell whether a column numbers the rows."""
    return bool(
        np.mean(column == column.round()) > 0.9
        and np.abs(column).max() < 1e6
        and np.median(np.abs(np.diff(column))) <= 10
    )


def proportional(one: np.ndarray, other: np.ndarray) -> bool:
    """Tell whether two columns differ only by a factor and by rounding, in their highest three decades."""
    ratio = (one / other)[(one > one[one > 0].max(initial=0) / 1e3) & (other > 0)]
    return bool(ratio.size and np.ptp(ratio) < 3e-3 * ratio[-1])


def _is_matter(p: np.ndarray, e: np.ndarray) -> bool:
    """Tell whether the pressure is mostly below the energy density, and far below it at low density."""
    ratio = p[e > 0] / e[e > 0]
    return bool(ratio.size > 2 and np.median(ratio) < 3 and ratio.min() < 0.2 and ratio.max() > 1e-9)


def strangeness(p: np.ndarray, e: np.ndarray) -> float:
    """Return the factor by which the density at p = e/10 lies outside the range of neutron stars: 1 if within it.

    It is NaN if the table does not tell.
    """
    p, e = p[e > 0], e[e > 0]
    stiff = p > e / 10
    if not stiff.any():
        return float(e.max() / _SOFTEST) if e.max() > _SOFTEST else np.nan
    if stiff[0]:
        return float(_STIFFEST / e[0]) if e[0] < _STIFFEST else np.nan
    i = int(np.argmax(stiff))
    fraction = (e[i - 1] / 10 - p[i - 1]) / (p[i] - p[i - 1] - (e[i] - e[i - 1]) / 10)
    density = e[i - 1] + fraction * (e[i] - e[i - 1])
    return float(max(1.0, _STIFFEST / density, density / _SOFTEST))


def _is_neutron_star_matter(p: np.ndarray, e: np.ndarray) -> bool:
    """Tell whether the core or the outer crust is that of a neutron star, or of a quark star."""
    if np.mean(p > 10 * e) > 0.1 or np.nanmin(e) > _DENSEST_SURFACE:
        return False
    return strangeness(p, e) == 1 or _crust_misfit(p, e) < _SAME_CRUST


def _crust_misfit(p: np.ndarray, e: np.ndarray) -> float:
    """Return the rms of ln p less that of the standard outer crust, whose electrons all models agree on."""
    p, e = p[(p > 0) & (e > 0)], e[(p > 0) & (e > 0)]
    densities = _OUTER_CRUST[(e[0] <= _OUTER_CRUST) & (e[-1] >= _OUTER_CRUST)]
    if densities.size < _OUTER_CRUST.size / 2:
        return np.inf
    crust = standard_crust()
    standard = np.interp(densities, np.asarray(crust.e) / MODERN.density, np.asarray(crust.p) / MODERN.density)
    return float(np.sqrt(np.mean((np.interp(np.log(densities), np.log(e), np.log(p)) - np.log(standard)) ** 2)))


def _mean(values: np.ndarray) -> np.ndarray:
    """Return the mean over each step of a function that is exponential in it, or linear if it is not positive."""
    low, high = values[:-1], values[1:]
    exponential = (low > 0) & (high > 0) & (np.abs(high - low) > 1e-8 * high)
    return np.where(exponential, (high - low) / np.log(high / low), (low + high) / 2)


def _energy_by_first_law(p: np.ndarray, rho: np.ndarray) -> np.ndarray:
    """Return e from d(e/ρ) = (p/ρ) d ln ρ, for rising ρ. Below the first row the matter is taken for a polytrope."""
    e, rows = rho.copy(), np.flatnonzero((rho > 0) & np.isfinite(p + rho))
    if rows.size > 1:
        ratio, steps = p[rows] / rho[rows], np.diff(np.log(rho[rows]))
        power = np.fmax(np.log(ratio[1] / ratio[0]) / steps[0], 1 / 3)
        e[rows] *= 1 + ratio[0] / power + np.cumsum(np.pad(_mean(ratio) * steps, (1, 0)))
    return e


def _first_law_miss(p: np.ndarray, e: np.ndarray, rho: np.ndarray | None) -> float:
    """Return how far ρ is from going as (e + p) exp(-h), in units of the tolerance; infinity if its size is wrong."""
    if rho is None or np.count_nonzero(rows := (p > 0) & (e > 0) & (rho > 0)) < 3:
        return np.inf
    p, e, rho = p[rows], e[rows], rho[rows]
    h = np.cumsum(np.pad(_mean(p / (e + p)) * np.diff(np.log(p)), (1, 0)))
    scale = np.log((e + p) / rho) - h
    # Rows are weighted by the enthalpy that they span, since the crust has most of them and tests nothing.
    scale = np.interp(np.linspace(0, 1, 21)[1:-1] * min(h.max(), 0.8), np.maximum.accumulate(h), scale)
    tolerance = min(_FIRST_LAW_TOLERANCE, max(h.max() / 20, 2e-3))
    fits = _SURFACE_ENTHALPIES[0] < np.exp(np.median(scale)) < _SURFACE_ENTHALPIES[1] and np.isfinite(scale).all()
    return float(np.std(scale) / tolerance) if fits else np.inf


def obeys_first_law(p: np.ndarray, e: np.ndarray, rho: np.ndarray | None) -> bool:
    """Tell whether there is a rest-mass density, and it is that of this pressure and energy density."""
    return _first_law_miss(p, e, rho) < 1


def _with_zero(reading: Reading, sample: np.ndarray) -> Reading:
    """Return the reading with the zero of its energy per baryon, which the first law leaves open.

    Tables count from nothing, from one of several masses, or from a shift that keeps the energy positive. If a table
    reaches a low density, the energy of iron tells which.
    """
    energy, baryons = reading.energy, reading.baryons
    p, e, rho = reading.values(sample)
    assert energy and baryons and rho is not None
    if energy.quantity is _E:
        return reading
    i, nucleon = int(np.argmax((rho > 0) & np.isfinite(e))), NUCLEON_MASS / ATOMIC_MASS
    counted, in_mev = baryons.quantity is _N, energy.unit.measure is Measure.ENERGY
    usual = 0.0 if e[i] > rho[i] / 2 else nucleon if in_mev else 1.0
    if not rho[i] < DENSE_START or not np.isfinite(e[i] / rho[i]):
        return reading._replace(zero=usual, zero_in_doubt=bool(usual and (energy.base or (in_mev and not counted))))
    # The very first rows of real tables are often rough.
    outer = (rho > 0) & (rho <= max(rho[i], _OUTER_CRUST[0])) & np.isfinite(e)
    surface = 1 + float(np.median(((e - _energy_by_first_law(p, rho)) / rho)[outer].tolist() or [np.nan]))

    def gives(zero: float, bounds: tuple[float, float]) -> bool:
        # The internal energy of the first row is only estimated, to some multiple of p/ρ.
        return bool(bounds[0] < surface + zero < bounds[1] + 4 * p[i] / rho[i])

    if gives(usual, _IRON) or (usual == 0 and gives(usual, _FREE_NUCLEONS)):
        return reading._replace(zero=usual)
    is_iron = _crust_misfit(p, rho) < _SAME_CRUST
    if counted and gives(usual, _IRON_IN_NUCLEONS if is_iron else _FREE_NUCLEONS):
        return reading._replace(zero=usual, zero_in_doubt=True)
    if gives(1.0, _IRON) or (not counted and gives(1.0, _IRON_IN_NUCLEONS)):
        return reading._replace(zero=1.0)
    return reading._replace(zero=1 - surface, zero_in_doubt=True)


def _witness_miss(p: np.ndarray, e: np.ndarray, witness: Column, sample: np.ndarray) -> float:
    """Return `_first_law_miss` for the rest-mass density that follows from e and from a second energy."""
    given = witness.values(sample)
    if witness.quantity in (_E, _INTERNAL):
        return _first_law_miss(p, e, e - given if witness.quantity is _INTERNAL else None)
    lowest = np.fmin.reduce(given)
    per_baryon = given if _SURFACE_ENTHALPIES[0] < lowest < _SURFACE_ENTHALPIES[1] else given - lowest + 1
    return _first_law_miss(p, e, (e + p * (witness.quantity is _MU)) / per_baryon)


def _sample(table: np.ndarray) -> np.ndarray:
    """Return enough distinct rows to judge the table by."""
    finite = np.isfinite(table)
    table = table[finite[:, finite.mean(axis=0) > 0.9].all(axis=1) | ~finite.all(axis=1).any()]
    table = table[np.append(True, (table[1:] != table[:-1]).any(axis=1))]
    return table[np.unique(np.linspace(0, len(table) - 1, _SAMPLED_ROWS).astype(int))]


def ways(number: int, label: Label, quantities: Iterable[Quantity]) -> list[Column]:
    """Return the ways to read a column as one of these quantities."""
    options = itertools.product(quantities, label.units or _GUESSED_UNITS, label.bases or (None,))
    return [Column(number, quantity, unit, base, label) for quantity, unit, base in options if quantity.takes(unit)]


def _candidates(sample: np.ndarray, header: Header) -> dict[Quantity, list[Column]]:
    """Return the ways to read each quantity. Columns of unknown name serve only for what no known name offers."""
    unnamed = [i for i, label in enumerate(header) if label.quantities is None and rises(sample[:, i])]
    unnamed = [i for i in unnamed if header[i].bases or np.mean(sample[:, i] > 0) > 0.6][:_MAX_UNNAMED]
    order = sorted(range(len(header)), key=lambda i: not header[i].total)
    named = [way for i in order for way in ways(i, header[i], header[i].quantities or ())]
    found = {quantity: [way for way in named if way.quantity is quantity] for quantity in Quantity}
    found[_P] = [way for way in found[_P] if way.number == found[_P][0].number]
    wanted = [_P] * (not found[_P]) + [_E] * (not found[_E]) + [_RHO, _N] * (not found[_RHO] + found[_N])
    for quantity in wanted:
        found[quantity] = [way for i in unnamed for way in ways(i, header[i], [quantity])]

    # A "density" is the rest-mass density if the energy has another column, or if it goes as the baryon density.
    vague = {way.number for way in found[_E] if way.named and _RHO in (header[way.number].quantities or ())}
    energies = {way.number for way in found[_E] + found[_EPS] if way.named} - vague
    counts = [way.values(sample) for way in found[_N] if way.named and way.number not in vague]
    found[_E] = [
        way
        for way in found[_E]
        if way.number not in vague or not (energies or any(proportional(way.values(sample), n) for n in counts))
    ]
    return found


def _go_together(pressure: Column, density: Column) -> bool:
    if pressure.number == density.number or (pressure.base and density.base and pressure.base != density.base):
        return False
    if density.quantity is _N or (pressure.stated and density.stated):
        return True
    return pressure.unit == density.unit or (pressure.unit.name, density.unit.name) in _MIXED_UNITS


def _is_credible(reading: Reading, sample: np.ndarray) -> bool:
    """Tell whether this is matter at all and, where units have to be inferred, that of a neutron star."""
    p, e, rho = reading.values(sample)
    return _is_matter(p, e if rho is None else rho) and (reading.stated or _is_neutron_star_matter(p, e))


def _second_energies(sample: np.ndarray, header: Header) -> list[Column]:
    """Return every way to read a rising column as an energy, whatever it is called, unless it is to be skipped."""
    numbers = [i for i, label in enumerate(header) if (label.name or label.quantities is None) and rises(sample[:, i])]
    found = [way for i in numbers[:_MAX_UNNAMED] for way in ways(i, header[i], (_E, _INTERNAL, _EPS, _PER, _MU))]
    unstated = [way for way in found if not way.label.bases and np.nanmax(np.abs(sample[:, way.number])) < 50]
    return found + [way._replace(base=base) for way in unstated for base in (10.0, math.e)]


def _by_second_energy(pair: Reading, energies: list[Column], sample: np.ndarray) -> Reading | None:
    """Return the reading of a pressure, a density and one of these energies that best obeys the first law, if any does.

    A vague density is tried both as the rest-mass density and as the energy density.
    """
    pressure, density = pair.pressure, pair.density
    is_vague = density.quantity is _RHO and _E in (density.label.quantities or (_E,))
    p, values = pressure.values(sample), density.values(sample)
    misses = {}
    for energy in energies:
        is_density = energy.unit.measure is Measure.DENSITY
        if energy.number in (pressure.number, density.number) or (is_density and not _go_together(pressure, energy)):
            continue
        tolerance = 1.0 if energy.named or energy.stated or energy.quantity is _E else _CLOSE_FIT
        reading = _with_zero(pair._replace(energy=energy), sample)
        misses[reading] = _first_law_miss(*reading.values(sample)) / tolerance
        if is_vague:
            reading = Reading(pressure, density._replace(quantity=_E), None, energy)
            misses[reading] = _witness_miss(p, values, energy, sample) / tolerance
    # Beside an energy per baryon the two densities obey the first law almost alike, and the rest mass is the custom.
    lawful = [reading for reading, miss in misses.items() if miss < 1]
    best = min(lawful, key=lambda reading: misses[reading] * (2 if reading.witness else 1), default=None)
    if best is None or best.witness:
        return best
    return best._replace(is_contested=any(each.witness and misses[each] < 1.2 * misses[best] for each in lawful))


def _ranks(sample: np.ndarray, header: Header) -> Iterator[list[Reading]]:
    """Yield the credible readings in groups, from the best attested to the least."""
    found = _candidates(sample, header)
    baryons = found[_N] + found[_RHO]
    named_baryons = [column for column in baryons if column.named]

    def credible(densities: list[Column]) -> list[Reading]:
        both = ((p, d) for p in found[_P] for d in densities if _go_together(p, d))
        readings = (Reading(p, d, None) if d.quantity is _E else Reading(p, None, d) for p, d in both)
        return [reading for reading in readings if _is_credible(reading, sample)]

    def baryon_misfit(reading: Reading) -> float:
        # Units a few per cent apart all obey the first law. In the right one, the lightest matter has e = ρ.
        _, e, rho = reading.values(sample)
        return round(abs(float(np.fmin.reduce(e / rho)) - 1) / 0.03)

    def with_baryons(columns: list[Column]) -> list[Reading]:
        triples = (pair._replace(baryons=column) for pair in pairs for column in columns)
        distinct = (each for each in triples if len({column.number for column in each.columns}) == 3)
        return sorted((each for each in distinct if obeys_first_law(*each.values(sample))), key=baryon_misfit)

    pairs = credible(found[_E])
    yield with_baryons(baryons)

    named_energies = {pair.density.number for pair in pairs if pair.density.named}
    rising = {column.number for column in found[_P] + found[_E] + baryons}
    # Among many columns without names, some would obey the first law by chance.
    may_guess = not named_energies and len(rising) <= _MAX_GUESSED
    counted = credible(named_baryons or baryons * may_guess) if len(header) > 2 else []

    def with_energy(energies: list[Column]) -> list[Reading]:
        readings = filter(None, (_by_second_energy(pair, energies, sample) for pair in counted))
        return [each for each in readings if not (each.witness and named_energies - {each.density.number})]

    yield with_energy(found[_EPS] + found[_PER] + found[_INTERNAL])
    yield with_energy(found[_MU])
    # A vague density may have the other one beside it, under any name.
    unknown = [i for i, label in enumerate(header) if label.quantities is None and named_baryons][:_MAX_UNNAMED]
    yield with_baryons([way for i in unknown for way in ways(i, header[i], (_N, _RHO))])
    yield with_energy(_second_energies(sample, header))

    # With nothing to check it, an unnamed column is read only if the table has no other that it could be.
    yield [pair for pair in pairs if pair.density.named or (len(rising) == 2 and not named_baryons)]

    # The first law stands in for an energy density that is missing, not for one that makes no sense.
    vague = {column.number for column in baryons + found[_EPS] + found[_PER]}
    if all(column.number in vague for column in found[_E] if column.named):
        yield credible([column for column in named_baryons if column.stated or column.unit.size != SATURATION])


def _agree(one: Reading, other: Reading, sample: np.ndarray) -> bool:
    first, second = (np.concatenate(reading.values(sample)[:2]) for reading in (one, other))
    return bool(np.nanquantile(np.abs(first / second - 1), 0.9) < 2e-3)


def _single_out(readings: list[Reading], sample: np.ndarray) -> Reading:
    """Return the reading that the others agree with, or the only one whose outer crust is the standard one."""
    misfits = [_crust_misfit(*reading.values(sample)[:2]) for reading in readings]
    best = readings[0] if all(reading.stated for reading in readings) else readings[int(np.argmin(misfits))]
    for reading, misfit in zip(readings, misfits, strict=True):
        if not (_agree(best, reading, sample) or (min(misfits) < _SAME_CRUST and misfit > 1.7 * min(misfits))):
            raise InputError(f"The numbers allow two readings: {best}; or {reading}. {COLUMNS_HELP}")
    return next(reading for reading in readings if _agree(best, reading, sample))


def find_reading(table: np.ndarray, header: Header) -> Reading | None:
    """Return the reading of rising rows that the labels and the physics single out, or None if none is credible."""
    sample = _sample(table)
    readings = next(filter(None, _ranks(sample, header)), None)
    return _single_out(readings, sample) if readings else None
