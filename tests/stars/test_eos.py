import jax
import jax.numpy as jnp
import numpy as np
import pytest
from astropy import constants
from astropy import units as u
from numpy.testing import assert_allclose

import jaxbacklund as jb
from jaxbacklund.units import MODERN
from tests.stars.matter import SLY, columns, with_quark_core

H = np.geomspace(1e-6, 0.8, 200)

MATTER = {
    "homogeneous": lambda: jb.eos.homogeneous(2.0),
    "strange": lambda: jb.eos.strange(0.5),
    "polytrope": lambda: jb.eos.polytrope(5 / 3, 3.0),
    "pieces": lambda: jb.eos.four_parameter(*SLY),
    "function": lambda: jb.eos.from_function(lambda p: jnp.sqrt(p) + 2 * p, 10.0),
    "table": lambda: jb.eos.tabulated(*columns()[:2]),
    "jump": lambda: with_quark_core(1e35, 0.8),
}


@pytest.mark.parametrize("name", MATTER)
def test_matter_is_monotonic_and_obeys_the_first_law(name):
    matter = MATTER[name]()
    p, slope = jax.jvp(matter.pressure, (H,), (np.ones_like(H),))
    e = np.asarray(matter.energy_density(H))
    assert_allclose(slope, e + p, rtol=1e-10)
    assert (np.diff(p) > 0).all() and (np.diff(e) > -1e-9 * e[1:]).all()
    assert_allclose(matter.enthalpy(p), H, rtol=1e-9)


@pytest.mark.parametrize(
    ("name", "formula"),
    [
        ("homogeneous", lambda p: 2 + 0 * p),
        ("strange", lambda p: 3 * p + 2),
        ("polytrope", lambda p: (p / 3) ** 0.6 + 1.5 * p),
        ("function", lambda p: np.sqrt(p) + 2 * p),
    ],
)
def test_formulas(name, formula):
    matter = MATTER[name]()
    assert_allclose(matter.energy_density(H), formula(np.asarray(matter.pressure(H))), rtol=1e-6)


def test_pieces_meet_at_the_given_pressure():
    matter = jb.eos.four_parameter(*SLY)
    pressures = 10 ** SLY[0] * np.array([1, 10 ** (0.3 * SLY[2]), 10 ** (0.3 * SLY[2]) * 2 ** SLY[3]])
    h = matter.enthalpy(pressures * MODERN.pressure)
    rest_mass = (matter.energy_density(h) + matter.pressure(h)) * np.exp(-h) / MODERN.density
    assert_allclose(rest_mass, [10**14.7, 1e15, 2e15], rtol=1e-7)


def test_equal_pieces_are_one_polytrope():
    pieces = jb.eos.piecewise_polytrope(2.0, [2.5, 2.5, 2.5], [0.01, 0.2])
    assert_allclose(pieces.pressure(H), jb.eos.polytrope(2.5, 2.0).pressure(H), rtol=1e-7)


def test_a_table_passes_through_its_rows_and_near_the_formula_between_them():
    p, e, n, h = columns(239)
    matter = jb.eos.tabulated(p[::2], e[::2], n[::2])
    found = matter.enthalpy(p * MODERN.pressure)
    error = np.abs(np.asarray(matter.energy_density(found)) / (e * MODERN.density) - 1)[1:-1]
    assert error[1::2].max() < 1e-8 and error[:-1].max() < 5e-4
    assert_allclose(found[1:-1], (h - h[0])[1:-1], rtol=2e-4)


def test_order_repeats_and_a_row_of_zeros_do_not_matter():
    p, e, *_ = columns()
    plain = jb.eos.tabulated(p, e).pressure(H)
    for change in (lambda x: x[::-1], lambda x: np.repeat(x, 3), lambda x: np.append(0, x)):
        assert_allclose(jb.eos.tabulated(change(p), change(e)).pressure(H), plain, rtol=1e-12)


@pytest.mark.parametrize("surface", [0.0, 1e-7])
def test_self_bound_matter_stays_linear_down_to_its_surface(surface):
    p = np.append(surface, np.linspace(0.02, 6, 300))
    matter = jb.eos.tabulated(p, 3 * p + 4, unit=None)
    h = np.linspace(1e-4, 4e-3, 20)
    assert_allclose(matter.energy_density(h), 3 * matter.pressure(h) + 4, rtol=1e-4)


def test_outside_its_range_matter_is_nan():
    assert np.isnan(jb.eos.tabulated(*columns()[:2]).pressure(np.array([-0.1, 50.0]))).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "x"),
    [
        (lambda x: jb.eos.polytrope(x), 2.2),
        (lambda x: jb.eos.four_parameter(x, *SLY[1:]), SLY[0]),
        (lambda x: jb.eos.from_function(lambda p: x * jnp.sqrt(p) + p, 10.0), 1.5),
        (lambda x: jb.eos.tabulated(columns()[0] ** x, columns()[1]), 1.001),
    ],
    ids=["polytrope", "pieces", "function", "table"],
)
def test_derivatives_in_the_parameters(make, x):
    slope = jax.jit(jax.grad(lambda x: make(x).pressure(0.2)))(x)
    assert_allclose(slope, (make(x + 1e-5).pressure(0.2) - make(x - 1e-5).pressure(0.2)) / 2e-5, rtol=1e-5)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jb.eos.polytrope(1.0), "Gamma must be finite and above 1"),
        (lambda: jb.eos.strange(np.nan), "B must be finite"),
        (lambda: jb.eos.homogeneous([1, 2]), "one number"),
        (lambda: jb.eos.homogeneous(unit="cgs"), "unit must be"),
        (lambda: jb.eos.piecewise_polytrope(1, [2, 3], [1, 2]), "need 3 Gammas"),
        (lambda: jb.eos.piecewise_polytrope(1, [2, 3, 2], [2, 1]), "must rise"),
        (lambda: jb.eos.four_parameter(13.4, 3, 3, 3), "does not meet the crust"),
        (lambda: jb.eos.four_parameter(2.4e34, 3, 3, 3), "does not meet the crust"),
        (lambda: jb.eos.from_function(3.0, 1), "needs a function"),
        (lambda: jb.eos.from_function(lambda p: 3 * p, 1), "no surface"),
        (lambda: jb.eos.from_function(lambda p: 2 - p, 1), "must not fall"),
        (lambda: jb.eos.from_function(lambda p: float(p) ** 0.5, 1), "jax.numpy"),
        (lambda: jb.eos.tabulated([1, 2, 3, 4], [1, 2, 3]), "one length"),
        (lambda: jb.eos.tabulated([1, 2, 3, 4, 5], [1, 2, 4, 3, 5], unit=None), "Row 3: the energy density falls"),
        (lambda: jb.eos.tabulated([1, -2, 3, 4], [1, 2, 3, 4], unit=None), "Row 1: .* must be positive"),
        (lambda: jb.eos.tabulated([1, 1, 2, 2], [1, 2, 3, 4], unit=None), "4 different pressures"),
        (lambda: jb.eos.tabulated([0.1, 1, 10, 100], [50, 100, 200, 600]), "dyn/cm"),
        (lambda: jb.eos.tabulated(*columns()[1::-1]), "dyn/cm"),
        (lambda: jb.eos.tabulated(*columns()[:2], unit=None, constants=jb.eos.RNS), "nothing to convert"),
        (lambda: jb.eos.tabulated(*columns()[:2], constants="RNS"), "constants must be"),
        (lambda: jb.eos.tabulated(*columns()[:2], crust=""), "crust must be"),
    ],
)
def test_bad_matter_is_refused(make, message):
    with pytest.raises(jb.InputError, match=message):
        make()


def test_the_enthalpy_has_its_derivatives_on_the_rows_too():
    p, e, *_ = columns()
    matter, p, e = jb.eos.tabulated(p, e), p[1:-1] * MODERN.pressure, e[1:-1] * MODERN.density
    assert_allclose(jax.jvp(matter.enthalpy, (p,), (p,))[1], p / (e + p), rtol=1e-7)


def test_second_derivatives_follow_the_formula():
    # For p = ρ², e = ρ + ρ² with ρ = (exp(h) - 1)/2.
    matter, h = jb.eos.polytrope(), np.linspace(0.01, 0.8, 50)
    first, second = jax.vmap(jax.value_and_grad(jax.grad(matter.energy_density)))(h)
    assert_allclose(first, np.exp(2 * h) / 2, rtol=1e-5)
    assert_allclose(second, np.exp(2 * h), rtol=1e-2)


@pytest.mark.parametrize(
    "make",
    [
        lambda x: jb.eos.piecewise_polytrope(1.0, [2.0, 3.0, 2.0], [0.3 * x, 0.2]),
        lambda x: jb.eos.piecewise_polytrope(1.0, [0.9 * x, 3.0], [0.2]),
        lambda x: jb.eos.from_function(lambda p: x * jnp.sqrt(p) * (1 + 0.9 * jnp.sin(9 * p)), 1.0),
        lambda x: jb.eos.from_function(lambda p: 3 * x * p, 1.0),
    ],
)
def test_bad_traced_matter_is_nan(make):
    assert np.isnan(jax.jit(make)(1.0).pressure(0.01))


def test_quantities_are_converted_or_refused():
    p, e, n, _ = columns()
    mev, dyn, gram = u.MeV / u.fm**3, u.dyn / u.cm**2, u.g / u.cm**3
    pairs = [
        (jb.eos.homogeneous(1e18 * u.kg / u.m**3, unit="km"), jb.eos.homogeneous(1e15, unit="km")),
        (jb.eos.strange(60 * mev, unit="km"), jb.eos.strange(60 * 1.602176634e33, unit="km")),
        (jb.eos.polytrope(2, 0.01 * u.Pa / (u.kg / u.m**3) ** 2, unit="km"), jb.eos.polytrope(2, 1e5, unit="km")),
        (
            jb.eos.piecewise_polytrope(1e5, [2, 3], [5e17 * u.kg / u.m**3], unit="km"),
            jb.eos.piecewise_polytrope(1e5, [2, 3], [5e14], unit="km"),
        ),
        tuple(jb.eos.from_function(lambda p: jnp.sqrt(p / 1e5), top, unit="km") for top in (1e35 * u.Pa, 1e36)),
        (
            jb.eos.tabulated((p * dyn).to(mev), (e * gram * constants.c**2).to(mev), n * 1e39 / u.cm**3),
            jb.eos.tabulated(p, e, n),
        ),
    ]
    for found, expected in pairs:
        assert_allclose(found.curve.p, expected.curve.p, rtol=1e-9)
        assert_allclose(found.curve.rest_mass, expected.curve.rest_mass, rtol=1e-9)
    assert_allclose(found.enthalpy(1e33 * u.Pa), found.enthalpy(1e34 * MODERN.pressure), rtol=1e-12)
    for call in (
        lambda: jb.eos.strange(60 * mev),
        lambda: jb.eos.homogeneous(1 * u.km, unit="km"),
        lambda: jb.eos.four_parameter(34.4 * dyn, 3, 3, 3),
        lambda: found.pressure(0.1 * u.km),
        lambda: jb.eos.polytrope().enthalpy(1 * dyn),
    ):
        with pytest.raises(jb.InputError, match="is in .* but takes"):
            call()


@pytest.mark.parametrize(
    "make",
    [
        lambda e, p, **unit: jb.eos.homogeneous(5e14 * e, **unit),
        lambda e, p, **unit: jb.eos.strange(1e35 * p, **unit),
        lambda e, p, **unit: jb.eos.polytrope(2.5, 1e-3 * p / e**2.5, **unit),
        lambda e, p, **unit: jb.eos.piecewise_polytrope(1e5 * p / e**2, [2, 3], [5e14 * e], **unit),
        lambda e, p, **unit: jb.eos.from_function(lambda x: e * jnp.sqrt(x / p / 1e5), 1e37 * p, **unit),
        lambda e, p, **unit: jb.eos.tabulated(
            columns()[0] * p,
            columns()[1] * e,
            columns()[2] * (1 if unit else 1.66053907e15 * e),
            **{"unit": None} | unit,
        ),
    ],
    ids=["homogeneous", "strange", "polytrope", "pieces", "function", "table"],
)
def test_the_unit_only_converts_the_arguments(make):
    physical, plain = make(1, 1, unit="km"), make(MODERN.density, MODERN.pressure)
    assert (physical.unit, plain.unit) == ("km", None)
    for found, expected in zip(jax.tree.leaves(physical), jax.tree.leaves(plain), strict=True):
        assert_allclose(found, expected, rtol=1e-9)


def test_the_constants_only_convert_and_the_baryons_only_count():
    p, e, n, _ = columns()
    plain, heavier = jb.eos.tabulated(p, e).curve, jb.eos.tabulated(p, e, 1.01 * n).curve
    assert_allclose([heavier.h, heavier.p, heavier.e], [plain.h, plain.p, plain.e], rtol=1e-12)
    assert_allclose([plain.rest_mass, heavier.rest_mass], [1, 1.01], rtol=1e-4)
    rns = jb.eos.RNS
    converted = jb.eos.tabulated(p * rns.pressure, e * rns.density, n * 1.66e15 * rns.density, unit=None).curve
    matter = jb.eos.tabulated(p, e, n, constants=rns)
    assert matter.constants == rns
    assert_allclose([*matter.curve.e, matter.curve.rest_mass], [*converted.e, converted.rest_mass], rtol=1e-12)


def test_matter_prints_one_line_and_stacks_whatever_its_name():
    sly = jb.eos.named("SLy")
    assert repr(sly).startswith("EquationOfState(SLy, e from 0 to 1.15e+19 g/cm^3, p from 0 to")
    both = jax.tree.map(lambda *x: np.stack(x), sly, jb.eos.named("H4"))
    assert repr(both) == "EquationOfState(shape (2,), unit='km')"
    seen = []
    jax.eval_shape(lambda matter: seen.append(repr(matter)), sly)
    assert seen == ["EquationOfState(unit='km')"]
