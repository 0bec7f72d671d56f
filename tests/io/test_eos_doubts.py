"""Every word, column and row of a table is understood, or cannot matter, or is named in a warning or a refusal."""

import contextlib
import re
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxbacklund as jb
from jaxbacklund.units import MODERN
from tests.io.eos_tables import MAKERS, random_matter
from tests.io.test_eos import LAL, LORENE, RNS_TABLE, edited, rows
from tests.io.test_eos_columns import DYN, FM4, MEV, RHO, E, N, P, check
from tests.stars.tov import radius, static_stars


@pytest.fixture
def read(tmp_path):
    def run(text, **options):
        (tmp_path / "table").write_text(text, encoding="utf-8")
        return jb.read_eos(tmp_path / "table", **options)

    return run


@pytest.mark.parametrize("make", MAKERS)
def test_a_random_table_gives_its_radius_or_names_the_cause(read, make):
    random = np.random.default_rng(0)
    for _ in range(12):
        matter = random_matter(random)
        case = make(random, matter)
        with warnings.catch_warnings(record=True, action="always") as caught:
            try:
                found, said = radius(read(case.text)), " ".join(str(each.message) for each in caught)
            except jb.InputError as error:
                found, said = np.nan, str(error)
        is_right = abs(found / matter.R - 1) < 1.5e-3
        assert is_right or (said and not case.readable), (said, case.text[:300])
        assert not said or (case.cause and re.search(case.cause, said)), (said, case.text[:300])


# The static radius in km at 1.4 solar masses, from an independent integration, and what the reader must warn of.
HARD = {
    "SFHo_25-Sept-2017.rns": (11.895, "enthalpy column disagrees"),
    "2B.rns": (9.684, "enthalpy column disagrees"),
    "rns_trapezoid.rns": (11.703, "enthalpy column disagrees"),
    "units_1e15.txt": (11.706, ""),
    "units_saturation.txt": (11.706, ""),
    "p_in_bar.txt": (11.706, ""),
    "rho_rest_mass_in_brackets.txt": (11.706, ""),
    "rho_p_u.txt": (11.706, ""),
    "rho_p_unknown_energy.txt": (11.706, ""),
    "logenergy_shifted.txt": (11.706, "has an offset"),
    "rho_p_EperA.txt": (11.706, ""),
    "label_2SC.csv": (11.706, ""),
    "label_56Fe.csv": (11.706, ""),
    "log10_headerless.txt": (11.706, "log10 of the energy density"),
    "pizza_layout.txt": (11.706, "specific internal energy"),
}


@pytest.mark.parametrize("name", HARD)
def test_tables_that_invite_a_misreading(shared, name):
    expected, warning = HARD[name]
    with pytest.warns(jb.StarWarning, match=warning) if warning else contextlib.nullcontext():
        matter = jb.read_eos(shared / "eos/misread" / name)
    assert_allclose(radius(matter), expected, rtol=1e-3)
    if expected == 11.706:
        assert_allclose([static_stars(matter, 150)[0][-1], matter.curve.rest_mass], [2.048, 1], rtol=1e-3)
    if name.startswith("SFHo"):
        assert (np.diff(matter.curve.p) < np.diff(matter.curve.e))[matter.curve.h[1:] > 1e-6].all()


@pytest.mark.parametrize(
    ("header", "columns", "start"),
    [
        ("e[g/cm3] p[dyn/cm2]", (E, DYN * P), "By the header"),
        ("rho[g/cm3] p[dyn/cm2]", (E, DYN * P), "The header does not say which density 'rho' is"),
        ("e[g/cm3] p", (E, DYN * P), "The header lacks units"),
        ("e[g/cm3] p[dyn/cm2] n", (E, DYN * P, N), "The header lacks units"),
        ("p[MeV/fm3] e[MeV/fm3]", (MEV * E, MEV * P), "The header has the two columns in the other order"),
    ],
)
def test_the_header_is_credited_only_with_what_it_says(read, header, columns, start):
    check(matter := read(f"{header}\n{rows(*columns)}"))
    assert matter.notes[0].startswith(start)


@pytest.mark.parametrize(
    ("header", "columns", "message"),
    [
        ("rho P foo", (E, DYN * P, E**0.5), "Column 3, 'foo', was not understood. If it is an energy"),
        ("rho0 P eps", (RHO, DYN * P, np.sqrt(P / RHO)), "Column 3, 'eps', does not obey the first law"),
        ("e P n[fm^-3]", (E, DYN * P, (E / 1.66e15) ** 0.8), "Column 3, 'n', does not obey the first law"),
        ("e P P", (E, DYN * P, DYN * P**0.9), "is a second pressure"),
        ("e P (of electrons)", (E, DYN * P), "'of electrons' could not be understood"),
        ("i n rho(code) P", (np.arange(E.size), 0, E, DYN * P), "'code' could not be understood"),
        ("Dichtheid Druk", (E, DYN * P), "'druk'.* could not be understood"),
        ("# 1: pressure per 1000\n# 2: energy density", (DYN * P, E), "1000' could not be understood"),
        ("# The energy density is without the rest mass.\n# e P", (E, DYN * P), "without the rest mass"),
        ("rho e p", (FM4 * RHO, FM4 * E, FM4 * P), r"the values decided: .* fm\^-4"),
    ],
)
def test_what_was_left_out_is_named(read, header, columns, message):
    with pytest.warns(jb.StarWarning, match=message):
        check(read(f"{header}\n{rows(*columns)}"))


def test_a_footer_is_noted_but_words_between_rows_are_refused(read):
    assert "What follows is no row: 'Table 3 of 2001'" in read(LAL + "Table 3 of 2001\n").notes[0]
    with pytest.raises(jb.InputError, match="Line 40: 'Table' is not a number"):
        read(edited(LAL, 40, lambda _: "Table 3 of 2001"))


def test_rows_that_pass_for_a_title_or_a_footer_are_named(read):
    table = "e[MeV/fm3] p[MeV/fm3]\n" + rows(MEV * E, MEV * P)
    with pytest.warns(jb.StarWarning, match=f"Line {E.size + 2} has words .* 1 more"):
        check(read(table + "90000.5 overflow\n95000.5 overflow\n"))
    with pytest.warns(jb.StarWarning, match="Line 2 has words"):
        check(read(table.replace("\n", "\n1.5e-12,1.5e-20,this; that\n", 1)))
    check(read("2001-03-27\nmu = (e + p)/n\ne = rho (1 + eps)\n" + table))


def test_a_column_with_grouped_digits_is_no_column_of_labels(read):
    with pytest.raises(jb.InputError, match="Line 2: '1.234,5' is not a number"):
        read("e;p;n\n" + rows(1234.5, MEV * P, N).replace(" ", ";").replace("1234.5;", "1.234,5;"))


@pytest.mark.parametrize("line", [2, 60, 121])
@pytest.mark.parametrize("word", ["-", "1.5e", "x"])
def test_a_word_in_a_needed_cell_is_refused(read, line, word):
    with pytest.raises(jb.InputError, match=f"Line {line}: '{word}' is not a number"):
        read(edited(RNS_TABLE, line, lambda words: " ".join([words[0], word, *words[2:]])))


def test_each_option_changes_only_what_it_says(read, tmp_path):
    core = "# e[MeV/fm3] p[MeV/fm3] n[fm-3]\n" + rows(*(x[E > 1e13] for x in (MEV * E, MEV * P, N)))
    plain = read(core).curve
    assert_array_equal(read(core, columns="e p n", crust=False).curve.p, plain.p)

    rns = read(core, constants=jb.eos.RNS)
    assert rns.constants == jb.eos.RNS
    ends = np.array([0, -1])
    assert_allclose(rns.curve.e[ends] / jb.eos.RNS.density, plain.e[ends] / MODERN.density, rtol=1e-12)
    assert_allclose(rns.curve.p[ends] / jb.eos.RNS.pressure, plain.p[ends] / MODERN.pressure, rtol=1e-12)

    (tmp_path / "outer").write_text(rows(E, DYN * P))
    for crust in (True, "SLy", tmp_path / "outer", jb.eos.named("H4")):
        matter = read(core, crust=crust)
        assert matter.curve.e[0] < 1e-3 * plain.e[0]
        # The first step is no longer an end of the cubic.
        inner = np.asarray(plain.e > 1.5 * plain.e[0])
        assert_allclose(np.interp(plain.p, matter.curve.p, matter.curve.e)[inner], plain.e[inner], rtol=5e-4)
    assert "In the crust's table outer: No header" in read(core, crust=tmp_path / "outer").notes[0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"constants": "RNS"}, "constants must be"),
        ({"crust": 0.5}, "crust must be"),
        ({"crust": []}, "crust must be"),
        ({"columns": "_ n e p[atm]"}, "no known unit"),
        ({"columns": "_ n e p[Pa](x10)"}, "no known unit"),
    ],
)
def test_an_option_that_cannot_be_used_is_refused(read, options, message):
    with pytest.raises(jb.InputError, match=message):
        read(LORENE, **options)


def test_a_standard_name_takes_no_options():
    for options in ({"columns": "e p"}, {"constants": jb.eos.RNS}, {"crust": "H4"}, {"crust": jb.eos.named("H4")}):
        with pytest.raises(jb.InputError, match="is a formula"):
            jb.read_eos("SLy", **options)
    assert jb.read_eos("H4", crust=True).notes == ("The formula already has the SLy crust.",)
