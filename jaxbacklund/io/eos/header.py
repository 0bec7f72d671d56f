"""What a table says of itself: units however they are spelled, the label of one column, and a label for each column.

A header may be read in more than one way. What is not understood is kept, for `doubts` to name.
"""

import functools
import math
import re
import unicodedata
from collections.abc import Iterator, Sequence
from enum import Enum, auto
from typing import NamedTuple

from jaxbacklund.inputs import InputError
from jaxbacklund.io.text import excerpt
from jaxbacklund.units import HBAR_C, MEV_PER_FM3, MODERN, SATURATION


class Measure(Enum):
    """What a unit measures, with c = 1."""

    DENSITY = auto()  # of mass or energy, or a pressure; the size is in g/cm³
    NUMBER = auto()  # in fm⁻³
    ENERGY = auto()  # in MeV
    RATIO = auto()  # of energy to rest energy


class Unit(NamedTuple):
    """A unit, as messages spell it."""

    name: str
    measure: Measure
    size: float


def _units(measure: Measure, table: dict[str, tuple[float, str]]) -> dict[Unit, str]:
    return {Unit(name, measure, size): spellings for name, (size, spellings) in table.items()}


# Each unit's size and its spellings without punctuation. Lengths only ever divide, so signs carry no information.
_SPELLINGS = {
    **_units(
        Measure.DENSITY,
        {
            "g/cm^3": (1.0, "g(r|m|rams?)?(cm3|cc)"),
            "dyn/cm^2": (MODERN.c**-2, "dyn?(es?)?cm2|ergs?(cm3|cc)|ba|baryes?|gcm1?s2"),
            "kg/m^3": (1e-3, "kgm3"),
            "Pa": (10 * MODERN.c**-2, "pa|pascals?|j(oules?)?m3|nm2|kgm1?s2"),
            "bar": (1e6 * MODERN.c**-2, "bars?"),
            "MeV/fm^3": (MEV_PER_FM3, "mevfm3"),
            "GeV/fm^3": (1e3 * MEV_PER_FM3, "gevfm3"),
            "fm^-4": (HBAR_C * MEV_PER_FM3, "fm4"),
            "MeV^4": (MEV_PER_FM3 / HBAR_C**3, "mev4"),
            "GeV^4": (1e12 * MEV_PER_FM3 / HBAR_C**3, "gev4"),
            "km^-2": (1 / MODERN.density, "km2"),
            "m^-2": (1e6 / MODERN.density, "m2"),
            "cm^-2": (1e10 / MODERN.density, "cm2"),
            "Msun^-2": (MODERN.solar_mass**-2 / MODERN.density, "msun2"),
            "Msun/km^3": (MODERN.M_sun / 1e15, "msunkm3"),
        },
    ),
    **_units(
        Measure.NUMBER,
        {
            "fm^-3": (1.0, "fm3"),
            "cm^-3": (1e-39, "cm3|cc"),
            "m^-3": (1e-45, "m3"),
            "MeV^3": (HBAR_C**-3, "mev3"),
            f"n_0 = {SATURATION} fm^-3": (SATURATION, "n(0|s|sat|nuc)"),
        },
    ),
    **_units(Measure.ENERGY, {"MeV": (1.0, "mev"), "GeV": (1e3, "gev"), "fm^-1": (HBAR_C, "fm1")}),
    **_units(
        Measure.RATIO,
        {"c^2": (1.0, "c2"), "erg/g": (MODERN.c**-2, "ergs?g1?|cm2s2"), "J/kg": (1e4 * MODERN.c**-2, "jkg1?|m2s2")},
    ),
}
UNITS = {unit.name: unit for unit in _SPELLINGS}

# Words that name a system of units, and what they leave open.
_SYSTEMS = {
    r"g\s*=\s*c\s*=\s*m_?sun|c\s*=\s*g\s*=\s*m_?sun|m_?sun\s*=\s*[gc]\s*=|cactus": "Msun^-2 c^2 fm^-3",
    r"\bcgs\b": "g/cm^3 dyn/cm^2 cm^-3 fm^-3 erg/g c^2 MeV",
    r"\b(si|mks)\b": "kg/m^3 Pa m^-3 fm^-3 J/kg c^2 MeV",
    r"\bnuc(lear)?\b(?=\W*(units?|$))": "MeV/fm^3 fm^-3 MeV c^2",
    r"\bgeom?(etri\w+)?\b|\b[gc]\s*=\s*[gc]\s*=\s*1": "km^-2 m^-2 cm^-2 Msun^-2 fm^-3 cm^-3 m^-3 c^2 MeV",
}

_FACTOR = re.compile(
    r"\s*[x×*]?\s*(?:(?:(\d+\.?\d*)\s*[x×*·]?\s*)?10\s*(?:\^|\*\*)\s*\(?([+-]?\d+)\)?"
    r"|(\d+\.?\d*e[+-]?\d+|\d+\.\d+(?= )|\d\d+(?= )))\s*[x×*]?(.*)"
)


def system_units(text: str) -> tuple[Unit, ...]:
    """Return the units of the system that this lower-case text names, if it names one."""
    names = next((names for words, names in _SYSTEMS.items() if re.search(words, text.replace("_", " "))), "")
    return tuple(UNITS[name] for name in names.split())


def parse_unit(text: str) -> Unit | None:
    """Return the unit that this lower-case text spells, perhaps with a factor before it; or None."""
    scaled = _FACTOR.fullmatch(text)
    if scaled and (unit := parse_unit(scaled[4])):
        factor = float(scaled[3] or f"{scaled[1] or 1}e{scaled[2]}")
        return Unit(f"{factor:g} {unit.name}", unit.measure, factor * unit.size)
    bare = re.sub(r"\b(in|units?( of)?)\b|per|inv(erse)?|minus|baryons?|particles?|nucleons?|[\W_]", "", text)
    bare = re.sub(r"m(odot|sol(ar)?|o(?=km|2))", "msun", bare)
    bare = re.sub(r"(?<=[fck]m)m(?=\d)|(?<=[vg])c2|(?<=\d)c2$|^1(?=[a-z])", "", bare)
    return next((unit for unit, spellings in _SPELLINGS.items() if re.fullmatch(spellings, bare)), None)


class Quantity(Enum):
    """What a column may hold."""

    PRESSURE = "pressure"
    ENERGY = "energy density"
    REST_MASS = "rest-mass density"
    NUMBER = "baryon density"
    SPECIFIC = "specific internal energy"
    PER_BARYON = "energy per baryon"
    POTENTIAL = "chemical potential"
    INTERNAL = "internal energy density"

    def takes(self, unit: Unit) -> bool:
        """Tell whether this quantity can be in this unit."""
        measures = {
            Quantity.NUMBER: (Measure.NUMBER,),
            Quantity.SPECIFIC: (Measure.RATIO,),
            Quantity.PER_BARYON: (Measure.ENERGY,),
            Quantity.POTENTIAL: (Measure.ENERGY, Measure.RATIO),
        }
        return unit.measure in measures.get(self, (Measure.DENSITY,))


class Label(NamedTuple):
    """What a column may hold, and in which units. Without `quantities` the name is unknown; () is of no use."""

    quantities: tuple[Quantity, ...] | None = None
    units: tuple[Unit, ...] = ()
    bases: tuple[float, ...] = ()  # of the logarithm, if it is one
    total: bool = False  # the name says so, which sets it apart from the parts
    name: str = ""  # as it is written, without what is in brackets
    unread: str = ""  # the words that were not understood
    turned: bool = False  # it stands above the other of two columns


UNUSED = Label(())

_P, _E, _RHO, _N, _EPS, _PER, _MU, _INTERNAL = Quantity
_DENSITY = "(dens?(ity|ities)?)"
_BARYON = "(b|bar|baryons?|baryonic|nucleon)"
_ENERGY = "(e|en|ene|ener|energy)"
_EPSILON = "(eps|(var)?epsilon)"

# Names without their punctuation. A vague one has several quantities, among which the numbers decide.
_NAMES = {
    "p|pr|pres|press|pressures?|prs|presion|pressao|pressione?|druck": (_P,),
    f"(mass)?{_ENERGY}(mass)?{_DENSITY}{_EPSILON}?|ed|ev|e?rhoe|rhoenergy|densityofenergy|energiedichte": (_E,),
    f"(rest|{_BARYON}|{_BARYON}rest)mass{_DENSITY}?(rho)?|rest{_DENSITY}|rho(0|rest|restmass)|rmd": (_RHO,),
    f"n{_BARYON}?|{_BARYON}?(number|num|n){_DENSITY}(n|nb)?|baryonnumber": (_N,),
    f"{_BARYON}{_DENSITY}(n|nb|rho)?|(rho|{_DENSITY}){_BARYON}": (_RHO, _N),
    f"(mass|matter){_DENSITY}(rho)?|rhom(ass)?": (_E, _RHO),
    f"(var)?rho|{_DENSITY}(rho)?|densidade?|dichte": (_E, _RHO, _N),
    f"specific(internal)?{_ENERGY}{_EPSILON}?|(internal|int){_ENERGY}|{_EPSILON}int(ernal)?|eint": (_EPS, _PER),
    f"{_ENERGY}(per|over)?(a|n|nb|baryon|nucleon|particle)": (_PER,),
    f"int(ernal)?{_ENERGY}{_DENSITY}": (_INTERNAL,),
    f"{_EPSILON}|{_ENERGY}": (_E, _EPS, _PER),
    f"mu({_BARYON}|n)?|({_BARYON}|neutron)?chem(ical)?pot(ential)?(mu|mub)?": (_MU,),
    "i|j|k|id|idx|index|row|no|(log|pseudo|specific)*(h|enthalpy)h?|c?s2?|v?s2?|cs(q|quared|c2?)|gamma1?|t|temp"
    "|temperature|entropy|(sound)?speed(ofsound)?(squared)?|adiabaticindex|[xy][a-z]{0,3}|mu[a-z]{1,2}|a|z|dpde"
    "|r|m|radi(us|i)|mass(es)?|lambda": (),
}

_GREEK = {"ρ": "rho", "ϱ": "rho", "ε": "eps", "ϵ": "eps", "μ": "mu", "γ": "gamma", "☉": "sun", "⊙": "sun", "−": "-"}
_MARKUP = re.compile(r"\\(math\w\w|text\w*|rm|left|right|cdot|times)\b|\\[,;! ]|[\\${}\"'`]")
_LOGARITHM = re.compile(r"(log_?10|lg|ln|log)(?![ -]?enthalpy)[\s_]*(?:of )?(.+)")
_BRACKETS = re.compile(r"[\[(<]([^\[\]()<>]*(?:\([^()]*\)[^\[\]()<>]*)*)[\])>]")
_TOTAL = re.compile(r"total|tot|(?<=.)eos$|(?<=.)(array|arr|grid|vals|values|table|tab)$")
_FILLER = re.compile(r"\W*(\d\d?|[a-z]|the|an|of|in|is|and|units?|none|dimensionless|tot(al)?|eos|matter|fluid)?\W*")

_REST_MASS = re.compile(r"rest[\s_-]?mass|baryon\w*[\s_-](mass[\s_-])?density|density of (the )?baryons")
_INCLUDED = re.compile(r"\b(incl|contain|with\b|plus\b)|\+")
_EXCLUDED = re.compile(r"\b(not?|without|minus|less|only)\b|\b(excl|subtract|remov)|w/o")


def plain_text(text: str) -> str:
    """Return the text in lower case, without LaTeX, Greek letters and superscripts."""
    text = unicodedata.normalize("NFKC", re.sub("(?=[⁻⁰¹²³⁴-⁹])(?<![⁻⁰¹²³⁴-⁹])", "^", text)).lower()
    return _MARKUP.sub("", text.translate(str.maketrans(_GREEK)))


def _named(name: str) -> Label | None:
    """Return the label of a name that has no unit in it. Dividing by c² changes nothing, since c = 1."""
    bare = re.sub(r"[\W_]", "", name)
    for candidate in (bare, re.sub("(over)?c2$", "", _TOTAL.sub("", bare))):
        for spellings, quantities in _NAMES.items():
            if re.fullmatch(spellings, candidate):
                return Label(quantities, total="tot" in bare)
    return None


def _stated_units(text: str) -> tuple[Unit, ...]:
    unit = parse_unit(text)
    return (unit,) if unit else system_units(text) if len(text) < 25 and not re.search(r"\d[\d.e]", text) else ()


def _with_unit_behind(text: str) -> Label | None:
    """Read a name that runs on into its unit, as in p_MeV_fm3, n/n0 and `e in g/cm3`."""
    for gap in re.finditer(r"[\s_/,:]+", text[:60]):
        name, unit = _named(text[: gap.start()]), _stated_units(text[gap.end() :])
        if name and name.quantities and unit and len(text[gap.end() :].split()) < 5:
            return name._replace(units=unit)
    return None


def _includes_rest_mass(text: str) -> bool:
    return bool(_REST_MASS.search(text) and _INCLUDED.search(text) and not _EXCLUDED.search(text))


def _narrowed(label: Label, other: Label | None) -> Label | None:
    """Return the label with only those quantities that the other has too, or None if there are none."""
    common = tuple(each for each in label.quantities or () if other and each in (other.quantities or ()))
    return label._replace(quantities=common) if common else None


def _with_unread(label: Label, *words: str) -> Label:
    unread = (text for text in (label.unread, *words) if not (_FILLER.fullmatch(text) or _includes_rest_mass(text)))
    return label._replace(unread=" ".join(unread))


def _qualified(label: Label, aside: str) -> Label:
    """Take in what stands in brackets beside a name: a unit, a symbol, or more of the name, as in rho (rest mass)."""
    if units := _stated_units(aside):
        agree = not label.units or set(units) & set(label.units)
        return label._replace(units=label.units or units) if agree else _with_unread(label, aside)
    if len(aside) <= 3 and (symbol := _named(aside)) and symbol.quantities:
        return label
    names = (_named(text) for text in (aside + label.name, aside + "density", aside))
    return next(filter(None, (_narrowed(label, name) for name in names)), None) or _with_unread(label, aside)


@functools.lru_cache(4096)
def parse_label(text: str) -> Label:
    """Return what a label in `plain_text` text says, and which of its words were not understood."""
    text = text.strip(" \t#%!:;,|*")[:200]
    bases: tuple[float, ...] = ()
    if logarithm := _LOGARITHM.fullmatch(text):
        bases = {"ln": (math.e,), "log": (10.0, math.e)}.get(logarithm[1], (10.0,))
        text = re.sub(r"^\((.*?)\)(?=\s*(\[|\(|$))", r"\1", logarithm[2])
    asides = [match[1] for match in _BRACKETS.finditer(text)]
    has_units = any(map(_stated_units, asides))
    name = _BRACKETS.sub(" ", text).strip()
    if not name and not has_units and asides:
        name = asides.pop(0)
    label = _named(name)
    if label is None and not has_units:
        label = Label(units=(unit,)) if (unit := parse_unit(name)) else _with_unit_behind(name)
    label = (label or _with_unread(Label(), name))._replace(name=name, bases=bases)
    return functools.reduce(_qualified, asides, label)


Header = tuple[Label, ...]

COLUMNS_HELP = (
    'Name the columns in their order with columns= or --columns, as in "n[fm^-3] _ e[MeV/fm^3] p[MeV/fm^3]": p is '
    "the pressure, e the energy density, rho the rest-mass density, n the baryon density and _ a column to skip."
)

_MAX_LENGTH = 6000  # characters above the table that are searched for its header

_LEAD = re.compile(r"^[\s#%!/*;]*((the )?(columns?|cols|fields|format|variables|names|units?)( are)?\s*[:=])?\s*")
_NUMBERED = re.compile(
    r"(?:^|(?<=[\s,;]))(?:col(?:umn)?\.?\s*#?(\d+)\s*[:=.)-]?|[\[(](\d+)[\])]\s*[:=]?|(\d+)\s*[:=)]|(\d+)[.-]? )"
)
_WORD = re.compile(r"(?:[^\s,;|\[(]|\[[^\]]*\]|\((?:[^()]|\([^()]*\))*\))+")
_OUTSIDE_BRACKETS = r"(?![^\[(]*[\])])"
_SEPARATORS = (
    r"\s*;\s*",
    rf"\s*,\s*{_OUTSIDE_BRACKETS}",
    r"\s*[|&]\s*",
    r"\s*\t\s*",
    r"\s{2,}",
    r"(?<=[\])])\s+(?![\[(])",
)
_TITLE = re.compile(r"\b(eos|table|equation|model|data|matter|star|fit|by|from|for)s?\b")
_CLAUSE_END = rf"[;\n]|\.\s|,{_OUTSIDE_BRACKETS}"
_BEFORE_UNIT = re.compile(
    r"\b(?:(?:in (?:the )?)?(?:units?|multiples)\s*(?:(?:of|are|is)\b|[:=])"
    r"|(?:normali[sz]ed|(?:re)?scaled|divided)(?: (?:to|by|with))?\b|(multiplied|times(?= \d)|factor of)|(in)\b)"
)


def _phrases(line: str) -> list[str]:
    """Split at spaces, but keep the words of a name or of a unit together, and a unit with its name."""
    words, phrases = _WORD.findall(line), []
    while words:
        known = (n for n in range(min(5, len(words)), 1, -1) if _is_phrase(words[:n]))
        count = next(known, 1)
        count += count < len(words) and words[count][0] in "[(" and words[count - 1][-1] not in "])"
        phrases.append(" ".join(words[:count]))
        words = words[count:]
    return phrases


def _is_phrase(words: list[str]) -> bool:
    text = " ".join(words)
    if parse_unit(text) and not parse_label(words[0]).quantities:
        return not parse_unit(words[-1]) or words[0].strip("[(") in ("mev", "gev")
    label = parse_label(text)
    # Symbols that merely follow one another, such as "e n" or "energy_density eps", name a column each.
    spelled_out = all(re.match(r"[a-z-]{3,}($|[\[(])|of|log", word) for word in words[:2]) and "rho" not in words[:2]
    with_unit = label.units and not parse_label(words[0]).units and parse_label(words[-1]).quantities is None
    return label.quantities is not None and bool(spelled_out or with_unit)


def _splittings(line: str) -> Iterator[list[str]]:
    for separator in _SEPARATORS:
        if len(cells := re.split(separator, line.strip(" \t,;|"))) > 1:
            yield cells
    yield _phrases(line)
    yield _WORD.findall(line)


def _aligned(line: str, width: int, indexed: bool, labels: int) -> Iterator[Header]:
    """Yield the ways in which the line has a label for each column.

    An index in the first column may lack one, and so may the further columns of `labels`.
    """
    for cells in _splittings(line):
        if width <= len(cells) <= width + labels or (indexed and len(cells) == width - 1):
            yield (UNUSED,) * (width - len(cells)) + tuple(map(parse_label, cells[:width]))


def _beginnings(lines: list[str], width: int) -> Iterator[Header]:
    """Yield the first names of a line that has too many, as when the last columns were left empty or cut off."""
    for cells in (cells for line in reversed(lines) for cells in _splittings(line) if len(cells) > width):
        header = tuple(map(parse_label, cells[:width]))
        if all(label.quantities is not None for label in header) and _worth(header)[0]:
            yield header


def _numbered(lines: list[str], width: int) -> Iterator[Header]:
    """Yield the header of a list such as "1: pressure", in one line or in many."""
    found: dict[int, Label] = {}
    for line in lines:
        marks = list(_NUMBERED.finditer(line))
        for mark, end in zip(marks, [*(mark.start() for mark in marks[1:]), len(line)], strict=False):
            found[int(mark[mark.lastindex or 0])] = _described(line[mark.end() : end])
    first = 0 if 0 in found and width not in found else 1
    if len(found) > 1:
        yield tuple(found.get(first + i, Label()) for i in range(width))


def _described(text: str) -> Label:
    """Return the label of a description of one column, which may have other words and a symbol beside its name."""
    whole = parse_label(text)
    if whole.quantities is not None:
        return whole
    labels = [parse_label(phrase) for phrase in _phrases(text)]
    units = next((label.units for label in labels if label.units), ())
    named = [label for label in labels if label.quantities]
    unread = [label.unread for label in labels] * (not _includes_rest_mass(text))
    # "Electron pressure" is no pressure, so the name must come first.
    if not named or labels[0] is not named[0]:
        return _with_unread(Label(None, units), text.strip())
    label = min(named, key=lambda label: len(label.quantities or ()))
    return _with_unread(label._replace(units=units, unread=""), *unread)


def _in_prose(lines: list[str], width: int) -> Iterator[Header]:
    """Yield the names that the sentences mention, if there is one for each column."""
    for text in (*reversed(lines), " ; ".join(lines)):
        phrases = _phrases(text)
        # In a long sentence, a lone letter is seldom a name.
        named = (phrase for phrase in phrases if len(phrase) > 2 or len(phrases) < 4 * width)
        labels = tuple(label for label in map(parse_label, named) if label.quantities)
        if len(labels) == width:
            yield labels


class Statement(NamedTuple):
    """A sentence on units: the names that it speaks of, if not all; its units, if they are understood; its words."""

    names: list[Label]
    units: list[Unit]
    text: str


def _leading_units(words: list[str]) -> list[Unit]:
    """Return the units with which these words begin."""
    for count in range(min(len(words), 7), 0, -1):
        if unit := parse_unit(" ".join(words[:count])):
            return [unit, *_leading_units(words[count:])]
    return []


def _statements(text: str) -> Iterator[Statement]:
    """Yield what the sentences say of units, as in "densities in units of the saturation density, 2.8e14 g/cm^3"."""
    for sentence in re.split(r"[;\n]|\.\s", text):
        marks = list(_BEFORE_UNIT.finditer(sentence))
        starts, ends = [0, *(mark.end() for mark in marks)], [*(mark.start() for mark in marks[1:]), len(sentence)]
        for mark, start, end in zip(marks, starts, ends, strict=False):
            words = re.findall(r"[^\s,=:()\[\]]+", sentence[mark.end() : end])[:20]
            # A unit that has a name is followed by its size.
            sizes = (_leading_units(words[i:]) for i, word in enumerate(words) if word[0].isdigit() and not mark[2])
            units = [] if mark[1] else next(filter(None, sizes), _leading_units(words))
            subject = [parse_label(phrase) for phrase in _phrases(sentence[start : mark.start()][-200:])]
            names = [label for label in subject if label.quantities]
            is_other = not names and any(label.quantities == () and len(label.name) > 1 for label in subject[-3:])
            is_known = mark[2] or words[:1] in (["c"], ["c^2"]) or system_units(sentence[mark.start() : end])
            if not is_other and (units or not is_known):
                yield Statement(names, units, sentence[mark.start() : end].strip(" ,#"))


def _general_units(text: str, statements: list[Statement]) -> tuple[Unit, ...]:
    """Return the units that the text gives for the table as a whole."""
    stated = dict.fromkeys(unit for statement in statements for unit in statement.units)
    densities = tuple(unit for unit in stated if unit.measure is Measure.DENSITY)
    others = tuple(unit for unit in UNITS.values() if unit.measure is not Measure.DENSITY)
    return densities + others if densities else system_units(text)


def _own_units(label: Label, header: Header, statements: list[Statement]) -> tuple[Unit, ...]:
    """Return the units of the sentences that speak of this column. A name that another column has is that one's."""
    taken = {other.quantities for other in header} - {label.quantities}
    units = (
        unit
        for names, units, _ in statements
        if any(_narrowed(label, name) and name.quantities not in taken for name in names)
        for unit in units
        if unit.measure in (Measure.DENSITY, Measure.NUMBER) and any(q.takes(unit) for q in label.quantities or ())
    )
    return tuple(dict.fromkeys(units))


def _defined(label: Label, text: str) -> Label:
    """Take in what a legend says of a column's name, as in "rho is the rest-mass density"."""
    definition = rf"(?<![\w/]){re.escape(label.name)}(?:\s*[:=]| +(?:-+|is|denotes|means) )\s*(?:the )?([a-z]{{4}}.*)"
    for match in re.finditer(definition, "\n".join(re.split(_CLAUSE_END, text))) if label.name else ():
        meant = _described(match[1])
        renamed = label._replace(quantities=meant.quantities, unread="")
        if known := _narrowed(label, meant) or (renamed if meant.quantities and not meant.unread else None):
            known = known._replace(units=label.units or meant.units, bases=label.bases or meant.bases)
            return _with_unread(known, meant.unread)
    return label


def _prose(*parts: Sequence[str]) -> str:
    return "\n".join(plain_text("\n".join(lines).rstrip()[-_MAX_LENGTH:]) for lines in parts)


def _worded_lines(preamble: Sequence[str]) -> list[str]:
    lines = (_LEAD.sub("", line).rstrip(" #") for line in _prose(preamble).split("\n"))
    return [line for line in lines if re.search("[a-z]", line)]


def unknown_header(preamble: Sequence[str], width: int) -> Header:
    """Return labels that allow everything. If the last line has a word for each column, they keep those as unread."""
    lines = [line for line in _worded_lines(preamble)[-1:] if not _TITLE.search(line)]
    header = next((row for line in lines for row in _aligned(line, width, False, 0)), (Label(),) * width)
    return tuple(Label(unread=label.unread) for label in header)


def unread_scales(preamble: Sequence[str], remarks: Sequence[str]) -> list[str]:
    """Return the words that speak of a unit or a factor, and were not understood."""
    return [statement.text for statement in _statements(_prose(preamble, remarks)) if not statement.units]


def on_rest_mass(preamble: Sequence[str], remarks: Sequence[str], is_energy: bool) -> list[str]:
    """Return the clauses by which a density may be the rest mass alone or, if it `is_energy` by name, may lack it."""
    clauses = (clause.strip(" #") for clause in re.split(_CLAUSE_END, _prose(preamble, remarks)))
    found = (clause for clause in clauses if _REST_MASS.search(clause) and not _includes_rest_mass(clause))
    return [clause for clause in found if not is_energy or _EXCLUDED.search(clause)]


def _worth(header: Header) -> tuple[int, int]:
    named = sum(label.quantities is not None for label in header)
    return any(label.quantities == (Quantity.PRESSURE,) for label in header), named + sum(
        bool(label.units) for label in header
    )


def _unit_row(lines: list[str], width: int, indexed: bool, labels: int) -> Header:
    """Return the row of units that goes with a row of names, or empty labels."""
    rows = (
        row
        for line in reversed(lines)
        if not (parse_unit(line) or any(statement.units for statement in _statements(line)))
        for row in _aligned(line, width, indexed, labels)
        if not (_worth(row)[0] or any(re.fullmatch(r"\d\.?\d*e?[+-]?\d+", label.name) for label in row))
        if (any(label.units for label in row) or not _BRACKETS.sub("", line).strip(" \t,;|"))
    )
    return max(rows, key=_worth, default=(Label(),) * width)


def possible_headers(
    preamble: Sequence[str], remarks: Sequence[str], width: int, indexed: bool, labels: int
) -> list[Header]:
    """Return the headers that the lines above a table may be, the likeliest first. The `remarks` below may add to them.

    The other arguments are those of `_aligned`.
    """
    lines = _worded_lines(preamble)
    rows = [header for line in reversed(lines) for header in _aligned(line, width, indexed, labels)]
    text, unit_row = _prose(preamble, remarks), _unit_row(lines, width, indexed, labels)
    statements = list(_statements(text)) + [Statement([], [unit], line) for line in lines if (unit := parse_unit(line))]

    def completed(header: Header, general: tuple[Unit, ...]) -> Iterator[Label]:
        for label, below in zip((_defined(label, text) for label in header), unit_row, strict=True):
            units = label.units or below.units or _own_units(label, header, statements) or general
            yield label._replace(units=units) if units else _with_unread(label, below.unread)

    found = sorted([*rows, *_numbered(lines, width)], key=_worth, reverse=True)
    named = [header for header in found if _worth(header)[0]][:2] or list(_in_prose(lines, width))[:1]
    named = named or list(_beginnings(lines, width))[:1]
    named = named or [header for header in found[:1] if any(label.quantities for label in header)]
    general = [_general_units(text, statements)]
    # A sentence on some of the columns need not hold for the others.
    general += [system_units(text)] * any(statement.names for statement in statements)
    options = [tuple(completed(header, units)) for units in general for header in named or [(Label(),) * width]]
    # Titles often name the two columns in the other order, as in "pressure against density".
    options += [tuple(label._replace(turned=True) for label in header[::-1]) for header in options if width == 2]
    return [header for header in dict.fromkeys(options) if any(label.quantities or label.units for label in header)]


def given_header(columns: str | Sequence[str], width: int) -> Header:
    """Return the header that the user gave. It may leave out the last columns."""
    if not (isinstance(columns, Sequence) and all(isinstance(word, str) for word in columns)):
        raise InputError(f"columns must be a string or a list of strings, not {columns!r}. {COLUMNS_HELP}")
    parts = plain_text(columns).split(",") if isinstance(columns, str) else map(plain_text, columns)
    labels = []
    for cell in (cell for part in parts for cell in _phrases(part) or ["_"]):
        label = UNUSED if cell in ("_", "-", "skip") else parse_label(cell)
        if label.quantities is None:
            raise InputError(f"{excerpt(cell)} is no known name of a column. {COLUMNS_HELP}")
        if label.quantities and label.unread:
            raise InputError(f"{excerpt(cell)} has no known unit. The units are {', '.join(UNITS)}.")
        labels.append((cell, label if label.quantities else UNUSED))
    if len(labels) > width:
        raise InputError(f"{len(labels)} columns are named, but the table has {width}.")
    counted = any(label.quantities == (Quantity.NUMBER,) for _, label in labels)
    baryons = (Quantity.REST_MASS, Quantity.NUMBER)
    header = [
        label._replace(quantities=baryons)
        if re.search(r"rho\b", cell) and _RHO in (label.quantities or ()) and not counted
        else label
        for cell, label in labels
    ]
    return (*header, *(UNUSED,) * (width - len(header)))
