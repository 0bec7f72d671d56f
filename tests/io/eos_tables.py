"""Random tables as people write them, of matter whose radius is known.

Each maker takes a random generator and the matter, and returns a `Case`.
"""

import functools
from typing import NamedTuple

import numpy as np

import jaxbacklund as jb
from jaxbacklund.units import MODERN
from tests.stars.tov import radius

C2, MEV, AMU = 2.99792458e10**2, 1 / 1.78266192e12, 931.49410
NAMES = ("SLy", "APR4", "MS1", "H4", "MPA1", "WFF1", "ENG")


class Matter(NamedTuple):
    """p, e and the rest-mass density in g/cm³, the log-enthalpy, and the radius in km at 1.4 solar masses."""

    p: np.ndarray
    e: np.ndarray
    rho: np.ndarray
    h: np.ndarray
    R: float

    @property
    def n(self):
        return self.rho * MEV / AMU


class Case(NamedTuple):
    """A file, and what the reader may say of it.

    Without a `cause` it must be read rightly and without a warning. Otherwise a warning or refusal may name the cause,
    and must if the radius is wrong, which only a file that is not `readable` may have.
    """

    text: str
    cause: str | None = None
    readable: bool = True


@functools.cache
def _fit(name):
    matter = jb.eos.named(name)
    h, p, e = (np.asarray(x)[1:] for x in (matter.curve.h, matter.curve.p, matter.curve.e))
    p, e = p / MODERN.density, e / MODERN.density
    return np.log([p, e, (e + p) * np.exp(-h), h]), radius(matter)


def random_matter(random, rows=(150, 400)):
    logs, R = _fit(str(random.choice(NAMES)))
    lowest, highest = 10 ** random.uniform(3, 6), np.exp(np.interp(np.log(random.uniform(0.6, 1)), logs[3], logs[2]))
    rho = np.geomspace(lowest, highest, random.integers(*rows))
    p, e, rho, h = (np.exp(np.interp(np.log(rho), logs[2], column)) for column in logs)
    return Matter(p, e, rho, h, R)


def pick(random, *options):
    return options[random.integers(len(options))]


def written(random, columns, above="", shuffle=True):
    """Return the text of columns by name, in a random order, direction and spelling."""
    names = list(random.permutation(list(columns))) if shuffle else list(columns)
    gap, digits = pick(random, "  ", "\t", ",", ", ", ";"), pick(random, "{:.7e}", "{:.9g}", "{:.15E}")
    cells = [[x if isinstance(x, str) else digits.format(x) for x in columns[name]] for name in names]
    lines = [gap.join(row) for row in zip(*cells, strict=True)][:: pick(random, 1, 1, -1)]
    header = [pick(random, "# ", "") + gap.join(names)] * (not names[0].isdigit())
    return "\n".join([above, *header, *lines, ""]).lstrip("\n")


def summed(rule, f, x):
    """Return ∫ f dx at each row, by one of the sums that tables are made with."""
    mean = {"left": f[:-1], "right": f[1:], "trapezoid": (f[:-1] + f[1:]) / 2}.get(rule)
    if rule == "simpson":
        middle = np.exp(np.interp(np.log((x[:-1] + x[1:]) / 2), np.log(x), np.log(f)))
        mean = (f[:-1] + 4 * middle + f[1:]) / 6
    return np.cumsum(np.append(0, mean * np.diff(x)))


def crude_columns(random, m):
    """Return a log-enthalpy and a baryon density, one or both of which come from a crude sum."""
    rule = pick(random, "left", "right", "trapezoid", "trapezoid", "simpson")
    f, x = pick(random, (1 / (m.e + m.p), m.p), (m.p / (m.e + m.p), np.log(m.p / m.p[0]) + 1))
    h = summed(rule, f, x)
    by_energy = m.n[0] * np.exp(summed(rule, m.e / (m.e + m.p), np.log(m.e)))
    return h, pick(random, m.n, (m.e + m.p) * np.exp(-h) * MEV / AMU, by_energy)


def _layout(count, *columns):
    return f"{count}\n" + "".join(" ".join(f"{x:.12e}" for x in row) + "\n" for row in zip(*columns, strict=True))


def crude_sums(random, m):
    h, n = crude_columns(random, m)
    rns, lorene = (m.e, m.p * C2, np.maximum(h * C2, 1), n * 1e39), (np.arange(n.size), n, m.e, m.p * C2)
    return Case(_layout(n.size, *pick(random, rns, lorene)), "enthalpy column|baryon density")


def dummies(random, m):
    dummy, index = np.full(m.p.size, pick(random, 0.0, 1.0, -1.0, np.nan)), np.arange(m.p.size)
    h = pick(random, dummy, (m.h - m.h[0]) * C2)
    named = written(random, {"n[fm^-3]": dummy, "e[MeV/fm^3]": m.e * MEV, "p[MeV/fm^3]": m.p * MEV})
    lorene, rns = _layout(index.size, index, dummy, m.e, m.p * C2), _layout(index.size, m.e, m.p * C2, h, dummy)
    return Case(*pick(random, (named,), (lorene,), (rns, "told by their values" if h is dummy else None)))


def unit_in_a_sentence(random, m):
    size, unit = pick(
        random,
        (1e15, "1e15 g/cm^3"),
        (1e14, "10^14 g cm^-3"),
        (2.7e14, "2.7 x 10^14 g/cc"),
        (2.8e14, "the saturation density 2.8e14 g/cm^3"),
        (2.5e14, "rho_nuc = 2.5e14 g/cm3"),
        (2.3e14, "nuclear density (2.3e17 kg/m^3)"),
        (150 / MEV, "e0, 150 MeV/fm^3"),
        (1e35 / C2, "1e35 erg/cm^3"),
    )
    frame = pick(
        random,
        "all columns in units of {}",
        "Units: {}",
        "Everything is normalized to {}.",
        "densities and pressure divided by {}",
        "Made in 2019. The values are in multiples of {}",
    )
    columns = {"e": m.e / size, "p": m.p / size} | pick(random, {}, {"rho": m.rho / size})
    sentence = "# " + frame.format(unit)
    return Case(pick(random, written(random, columns, sentence), written(random, columns) + sentence))


def two_units_in_a_sentence(random, m):
    sentence = pick(
        random,
        "# energy density in units of 1e14 g/cm^3, pressure in units of 1e33 dyn/cm^2",
        "# The pressure is in 10^32 Pa and the energy density in 10^17 kg/m^3.",
        "# e: energy density [1e14 g/cm^3]\n# p: pressure [1e33 dyn/cm^2]",
    )
    return Case(written(random, {"e": m.e / 1e14, "p": m.p * C2 / 1e33}, sentence))


def unknown_units(random, m):
    size = 10 ** random.uniform(13.5, 15.5)
    word, sentence, e, p = pick(
        random,
        ("saturation", "# in units of the saturation density", "e", "p"),
        ("bag constant", "# normalised by the bag constant", "e", "p"),
        ("multiplied", "# MeV/fm^3\n# all multiplied by a constant", "e", "p"),
        ("e0", "", "e/e0", "p/e0"),
        ("code", "", "e[code]", "p[code]"),
        ("arb", "", "e (arb. units)", "p (arb. units)"),
    )
    scaled = Case(written(random, {e: m.e / size, p: m.p / size}, sentence), f"{word}|two readings", False)
    unit, pascal = pick(random, ("atm", 101325), ("psi", 6894.76), ("torr", 133.3), ("kbar", 1e8), ("gpa", 1e9))
    text = written(random, {"rho[g/cm^3]": m.e, f"P[{unit}]": m.p * C2 / 10 / pascal})
    return pick(random, scaled, Case(text, unit, False))


def rest_mass_in_words(random, m):
    sentence, name, cause = pick(
        random,
        ("", "rho (rest mass) [g/cm^3]", None),
        ("", "density [g/cm^3] (baryonic)", None),
        ("", "rho (rest-mass density) (g/cm^3)", None),
        ("", "rho [g/cm^3] (without internal energy)", "without internal energy"),
        ("", "Ruhemassendichte[g/cm^3]", "ruhemassendichte"),
        ("# rho is the rest-mass density", "rho[g/cm^3]", None),
        ("# rho: baryon mass density, P: pressure", "rho[g/cm^3]", None),
        ("# The density counts only the rest mass.", "rho[g/cm^3]", "rest mass"),
        ("# A table against the baryonic density, for 2 codes", "density[g/cm^3]", "baryonic density"),
    )
    return Case(written(random, {name: m.rho, "P[dyn/cm^2]": m.p * C2}, sentence), cause, cause is None)


def _second_energy(random, m, offset):
    eps = m.e / m.rho - 1 + offset
    return pick(
        random,
        ("eps", "erg/g", eps * C2),
        ("eps", "J/kg", eps * C2 / 1e4),
        ("eps", "c^2", eps),
        ("E/A", "MeV", eps * AMU),
        ("E/A", "MeV", (1 + eps - offset) * AMU),
        ("mu", "MeV", (eps + m.p / m.rho) * AMU),
        ("mu", "MeV", (m.e + m.p) / m.rho * AMU),
        ("e", "erg/cm^3", m.e * C2),
        ("internal energy density", "erg/cm^3", (m.e - m.rho) * C2),
    )


def second_energies(random, m):
    name, unit, column = _second_energy(random, m, 0.0)
    other = pick(random, name, "u", "w", "y", "energia", "Etilde")
    label = pick(random, f"{other}[{unit}]", other)
    is_plain = label != other and other == name
    # The energy density may stand under the same name, and beside the same energy.
    density = m.rho if name == "e" else pick(random, m.rho, m.rho, m.e)
    text = written(random, {"rho[g/cm^3]": density, "P[dyn/cm^2]": m.p * C2, label: column})
    return Case(text, None if is_plain else f"(?i){other}|values decided")


def offsets(random, m):
    offset = pick(random, 10 ** random.uniform(-2.5, -0.5), -(10 ** random.uniform(-1.9, -1.3)))
    name, unit, column = _second_energy(random, m, offset)
    columns = pick(random, {"rho[g/cm^3]": m.rho}, {"n[fm^-3]": m.n}) | {"P[dyn/cm^2]": m.p * C2}
    columns |= {f"{name}[{unit}]": column}
    if offset > 0 and random.random() < 0.4:
        eps = m.e / m.rho - 1 + offset
        columns = {"logrho": np.log10(m.rho), "logpress": np.log10(m.p * C2), "logenergy": np.log10(eps * C2)}
    return Case(written(random, columns), "offset")


def labels(random, m):
    words = pick(
        random,
        ("56Fe", "npe", "2SC"),
        ("outer crust", "inner crust", "core"),
        ("-", "1S0", "3P2"),
        ("Fe-56", "n/a", "CFL"),
        ("0", "--", "1"),
        ("62Ni", "118Kr", "-"),
    )
    edges = np.sort(random.integers(1, m.p.size, 2))
    columns = {"e[MeV/fm^3]": m.e * MEV, "p[MeV/fm^3]": m.p * MEV} | pick(random, {}, {"n[fm^-3]": m.n})
    columns |= {"phase": [words[i] for i in np.searchsorted(edges, np.arange(m.p.size), "right")]}
    if random.random() < 0.5:
        columns |= {"Ye": [pick(random, "-", "NA") if i < edges[0] else 0.1 for i in range(m.p.size)]}
    return Case(written(random, columns))


def titles_and_footers(random, m):
    sentences = (
        "",
        "Table 3 of Douchin & Haensel 2001, A&A 380, 151",
        "M_max = 2.05 solar masses at 2.86e15 g/cm^3",
        "(c) 2020 by the authors",
        "1) see the text",
        "-------\nEnd of table",
        "A cold star in beta equilibrium, T = 0",
        "The crust ends at 1.3e14 g/cm^3",
        "Energy density includes the rest mass",
        "Sound speed in units of c",
        "Masses in units of the solar mass",
        "doi:10.1051/0004-6361:20011402",
    )
    columns = {"e[MeV/fm^3]": m.e * MEV, "p[MeV/fm^3]": m.p * MEV}
    columns = pick(random, columns, {"density": m.e, "pressure": m.p * C2}, columns | {"n": m.n, "foo": m.h})
    return Case(written(random, columns, pick(random, *sentences)) + pick(random, *sentences))


def without_a_header(random, m):
    eps, log = m.e / m.rho - 1, pick(random, np.log10, np.log)
    columns = pick(
        random,
        (log(m.e), log(m.p * C2)),
        (log(m.rho), log(m.e), log(m.p * C2)),
        (np.log10(m.e * MEV), np.log10(m.p * MEV)),
        (m.rho * 1e3, eps, m.p * C2 / 10),
        (m.rho, eps * C2, m.p * C2),
        (m.n, (1 + eps) * AMU, m.p * MEV),
    )
    return Case(written(random, {str(i): column for i, column in enumerate(columns)}), "told by their values")


MAKERS = (
    crude_sums,
    dummies,
    unit_in_a_sentence,
    two_units_in_a_sentence,
    unknown_units,
    rest_mass_in_words,
    second_energies,
    offsets,
    labels,
    titles_and_footers,
    without_a_header,
)
