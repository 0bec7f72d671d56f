import csv
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from astropy import units as u
from jax.tree_util import Partial
from numpy.testing import assert_allclose

import jaxbacklund as jb
from jaxbacklund.jaxtools.compiling import compiler_options, quick_jit
from jaxbacklund.light.pulse.image import see_star
from jaxbacklund.light.rays.shooting import Steps
from jaxbacklund.units import MODERN
from tests.light.references import from_afar

DATA = Path(__file__).parent / "data"
ENERGIES, PHASES, KPC = np.array([0.3, 1, 3]), np.arange(128) / 128, 3.0856775814913673e16
BEAMING = {"iso": [1.0, 0, 0], "cos2": [0, 1.0, 0], "sin2": [1.0, -1, 0], "gravity": [0, 0, 1e-14]}
BEAMING["absorbed"] = [-1.0, 0, 0]


def beamed(weights, line_width, E, mu, kT, gravity):
    planck = jnp.where(jnp.abs(E - 1.2) < line_width, jb.blackbody(E, mu, kT, gravity), 0)
    return planck * (weights[0] + weights[1] * mu**2 + weights[2] * gravity)


def emission_of(weights, line_width=np.inf):
    return Partial(beamed, np.array(weights), np.float64(line_width))


def pulse(model, spot, inclination, beaming="iso", line_width=np.inf, **options):
    """All calls have one form, so that they share their compiled code."""
    emission = emission_of(BEAMING[beaming], line_width)
    return jb.pulse_profile(model, spot, inclination, ENERGIES, PHASES, 0.2, emission=emission, **options)


def schwarzschild(M, R, Omega=0.0, oblate=False):
    """Return the model and the options of a star in Schwarzschild's metric."""
    st, pole = jb.from_multipoles([M]), R * (1 + oblate * (1.030 * M / R - 0.788) * Omega**2 * R**3 / M)
    return st, {"surface": jb.Surface.from_radius(st, [pole, R, pole]), "Omega": Omega}


def error(found, expected):
    return (np.abs(found - expected).max(1) / np.max(expected, 1)).max()


def reference_errors(resolution):
    for case in csv.DictReader((DATA / "cases.csv").read_text().splitlines()):
        M, R, frequency, inclination, colatitude, radius = map(float, list(case.values())[2:8])
        st, star = schwarzschild(M * MODERN.solar_mass, R, frequency * MODERN.hertz, case["shape"] == "oblate")
        spot = jb.Spot(np.radians(colatitude), radius, 0.35)
        found = pulse(st, spot, np.radians(inclination), case["beaming"], **star, resolution=resolution)
        yield case["name"], error(found, np.loadtxt(DATA / f"{case['name']}.csv", delimiter=",", skiprows=1).T[1:4])


def test_reference_profiles_in_schwarzschilds_metric():
    errors = dict(reference_errors(1))
    assert len(errors) == 19 and all(x < (1.5e-4 if "C" in name else 7e-5) for name, x in errors.items()), errors


@pytest.mark.slow
def test_reference_profiles_at_a_higher_resolution():
    errors = dict(reference_errors(2))
    assert max(errors.values()) < 2e-5, errors


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "frequency", "inclination", "colatitude", "radius"),
    [("sly200", 200, 60, 50, 0.3), ("sly600_polar", 600, 80, 20, 1.0), ("sly716", 716, 60, 50, 0.3)],
)
def test_reference_profiles_in_the_rotating_metric(name, frequency, inclination, colatitude, radius):
    star = jb.solve_star(jb.eos.four_parameter(34.384, 3.005, 2.988, 2.851), mass=1.4, frequency=frequency)
    expected = np.loadtxt(DATA / f"{name}.csv", delimiter=",", skiprows=1).T[1:]
    model, spot = jb.fit(star, 4), jb.Spot(np.radians(colatitude), radius, 0.35)
    for resolution, bound in ((1, 3e-5), (2, 1e-5)):
        assert error(pulse(model, spot, np.radians(inclination), resolution=resolution)[:, ::2], expected) < bound


@pytest.mark.parametrize("R", [3.1, 3.5, 4, 6, 100])
def test_uniform_static_star_is_a_redshifted_disc(R):
    """Every image counts, and the whole apparent disc of radius R/g shines alike."""
    (st, star), g = schwarzschild(2.0, 2.0 * R), np.sqrt(1 - 2 / R)
    expected = np.pi * (2 * R / (0.2 * KPC)) ** 2 * jb.blackbody(ENERGIES / g, 1, 0.35)[:, None] * np.ones(PHASES.size)
    for inclination, colatitude in ((0, 0.4), (1.1, 0), (np.pi / 2, 2), (np.pi, np.pi)):
        assert_allclose(pulse(st, jb.Spot(colatitude, np.pi, 0.35), inclination, **star), expected, rtol=1e-4)
    gravity = MODERN.c**2 / 1e5 * 2 / ((2 * R) ** 2 * g)
    assert_allclose(pulse(st, jb.Spot(1.0, np.pi, 0.35), 1.0, "gravity", **star), expected * gravity / 1e14, rtol=1e-4)


def test_planck_law_keeps_its_digits_at_low_energies():
    x = np.geomspace(1e-16, 1, 17)
    n = jb.blackbody(x, 1, 1.0)
    assert_allclose(n / n[-1], x**2 * np.expm1(1) / np.expm1(x), 1e-10)


def test_planck_law_has_stefans_constant():
    E = np.linspace(1e-3, 40, 4000)
    power = np.pi * np.trapezoid(E * jb.blackbody(E, 1, 1.0), E) * 1.602176634e-9
    assert_allclose(power, 5.670374419e-5 * 1.160451812e7**4, rtol=1e-7)


def test_properties_of_random_spots():
    random = np.random.default_rng(1)
    for _ in range(6):
        st, star = schwarzschild(2.0, random.uniform(7.5, 14), random.uniform(0, 0.012), oblate=True)
        inclination, colatitude, radius = random.uniform(0.05, np.pi - 0.05, 3)
        flux, whole = (pulse(st, jb.Spot(colatitude, r, 0.35), inclination, **star) for r in (radius, np.pi))
        rest = pulse(st, jb.Spot(np.pi - colatitude, np.pi - radius, 0.35, 0.5), inclination, **star)
        assert error(flux + rest, whole) < 1e-4
        south = pulse(st, jb.Spot(np.pi - colatitude, radius, 0.35), np.pi - inclination, **star)
        backwards = pulse(st, jb.Spot(colatitude, radius, 0.35), inclination, **star | {"Omega": -star["Omega"]})
        later = pulse(st, jb.Spot(colatitude, radius, 0.35, 1.25), inclination, **star)
        for other in (south, backwards, np.roll(later, -32, axis=1)):
            assert_allclose(other, flux, atol=1e-6 * whole.max())


def test_small_spots_on_the_caustic_agree_with_a_sum_over_the_rays():
    """experiments/pulse_sweep.py wrote these sums, which are good to 1e-3."""
    for row in np.loadtxt(DATA / "caustic.csv", delimiter=","):
        with warnings.catch_warnings(action="ignore"):
            flux = pulse(jb.neutron_star(*row[:3]), jb.Spot(*row[4:7]), row[3])
        assert error(flux[:1, ::2], row[None, 7:]) < 4e-3


def test_a_pulse_seen_along_the_axis_has_no_slope_in_the_inclination():
    model, spot = jb.neutron_star(2.1, 10.5, 400), jb.Spot(np.pi, 0.1, 0.1)
    along, *beside = (pulse(model, spot, inclination)[0, 0] for inclination in (0.0, 1e-5, 1e-4))
    assert_allclose((np.array(beside) / along - 1) / np.array([1e-5, 1e-4]), 0, atol=0.02)


def test_the_flux_has_no_jump_as_the_rays_take_more_steps():
    spot = jb.Spot(2.0, 0.5, 0.35)
    stars = [jb.neutron_star(2.08, radius, 346) for radius in (10.070971632, 10.070971634)]
    assert error(*(pulse(star, spot, 1.0) for star in stars)) < 1e-8
    for angle in np.linspace(1, 8.6, 200):
        below, above = (Steps.for_angle(jnp.array(x), 8.6, 1).shares for x in (angle, angle + 0.04))
        assert np.abs(above - below).max() < 0.11 and abs(below.sum() - 1) < 1e-14 and angle * below.max() < 1.5


@pytest.mark.parametrize("width", [5e-3, 1e-5])
def test_a_narrow_line_is_announced_and_gives_no_negative_flux(width):
    st, star = schwarzschild(2.0, 12.0, 0.0084)
    with pytest.warns(UserWarning, match="not resolved.* at 1 keV") as caught:
        assert (pulse(st, jb.Spot(1.0, 1.0, 0.35), 1.0, line_width=width, **star) >= 0).all()
    assert caught[0].filename == __file__


def test_an_emission_below_zero_is_used_as_it_is():
    st, star = schwarzschild(2.0, 12.0, 0.0084)
    lit, absorbed = (pulse(st, jb.Spot(1.0, 0.3, 0.35), 1.0, name, **star) for name in ("iso", "absorbed"))
    assert_allclose(absorbed, -lit, atol=1e-6 * lit.max())


def test_a_flat_star_is_announced():
    """Its pulse is 5% off, by a comparison with resolution 2."""
    with pytest.warns(UserWarning, match="not resolved.*Raise the resolution"):
        pulse(jb.neutron_star(1.4, 10.67, 1350), jb.Spot(1.04, 0.15, 0.2), 2.81)


def test_oblate_schwarzschild_has_its_own_gravity_and_spin(tmp_path):
    model, M = jb.oblate_schwarzschild(1.4, 12, 600), 1.4 * MODERN.solar_mass
    jb.save(tmp_path / "model.json", model)
    u, x = M / 12, (600 * MODERN.hertz) ** 2 * 12**3 / M
    equator = 0.776 * u - 0.791 + (2.431 * u - 1.315) * x * u - 1.172 * u * x**2
    pole, cusp = 1.138 - 1.431 * u + (0.653 - 2.864 * u) * x * u + 0.975 * u * x**2, (13.47 - 27.13 * u) * x * u
    for colatitude in (0.0, 1.0, 2.0):
        y, spot = abs(np.cos(colatitude)), jb.Spot(colatitude, 1e-3, 0.35)
        gravity = M / (144 * np.sqrt(1 - 2 * u)) * (1 + x * (equator * (1 - y * y) + (pole - cusp) * y * y + cusp * y))
        expected = pulse(model, spot, 1.0) * gravity * MODERN.c**2 / 1e5 / 1e14
        copy = {"surface": jax.tree.map(jnp.copy, model.diagnosis.surface)}
        for star, options in ((model, {}), (jb.load(tmp_path / "model.json"), {}), (model, copy)):
            assert error(pulse(star, spot, 1.0, "gravity", **options), expected) < 2e-6


def test_the_distance_and_the_spin_change_nothing_else():
    model, spot, emission = jb.oblate_schwarzschild(1.4, 12, 600), jb.Spot(1.0, 0.3, 0.35), emission_of(BEAMING["iso"])
    far = jb.pulse_profile(model, spot, 1.0, ENERGIES, PHASES, distance=2.0, emission=emission)
    assert_allclose(100 * far, pulse(model, spot, 1.0), rtol=1e-13)
    st, star = schwarzschild(1.4 * MODERN.solar_mass, 12, 600 * MODERN.hertz, oblate=True)
    assert error(pulse(model, spot, 1.0, Omega=0.002), pulse(st, spot, 1.0, **star | {"Omega": 0.002})) < 1e-9


@pytest.mark.slow
def test_second_derivatives_agree_with_wide_differences_or_are_refused():
    def flux(model, x, inclination=1.0, **options):
        return jb.pulse_profile(model, jb.Spot(x[0], x[1], 0.1, x[2]), inclination, 0.3, 0.0, **options)

    def curvature(model, x, v, inclination=1.0):
        return jax.jvp(lambda x: jax.jvp(lambda x: flux(model, x, inclination), (x,), (v,))[1], (x,), (v,))[1]

    model = jb.neutron_star(1.4, 12, 0)
    # The spots' edges lie on the pole, around a cell's end, on the ring opposite the observer, and across the limb.
    for x, v in [
        ([0.3, 0.3, 0], [1, 0, 0]),
        ([1, 1e-3, 0], [0, 0, 0.2]),
        ([np.pi - 1.3, 0.3, 0], [1, 0, 0]),
        ([1.5, 0.6, 0.34], [0, 0, 0.1]),
    ]:
        x, v = np.array(x, float), np.array(v, float)
        expected = (flux(model, x + 0.05 * v) - 2 * flux(model, x) + flux(model, x - 0.05 * v)) / 0.05**2
        assert_allclose(curvature(model, x, v), expected, rtol=0.02)
    # A small spot on its way behind a compact star, and one that sets for an observer near the axis
    for star, inclination, x in [
        (jb.neutron_star(1.9805079, 10.3866505, 43.076), 1.3352796, [1.7856497, 0.0148792, 0.4107285]),
        (jb.neutron_star(1.4705502, 11.6814767, 485.0183), 0.1125311, [2.0814321, 0.0923846, -0.433919]),
    ]:
        x, v = np.array(x), np.array([0, 0, 0.02])
        before, at, after = (flux(star, x + k * v, inclination, resolution=2) for k in (-1, 0, 1))
        assert_allclose(curvature(star, x, v, inclination), before - 2 * at + after, rtol=0.05)
    for star, x in ((model, [1, 1e-5, 0]), (jb.neutron_star(2.1, 10.5, 0), [np.pi - 1.3, 0.3, 0.5])):
        with pytest.raises(NotImplementedError, match="second derivative of this pulse"):
            curvature(star, np.array(x), v)
    # This small spot passes the caustic a sixteenth of a turn before.
    with pytest.raises(NotImplementedError, match="second derivative of this pulse"):
        curvature(jb.neutron_star(2.1, 10.5, 0), np.array([np.pi - 1, 0.004, 0.44]), v)


@pytest.mark.slow
def test_the_image_of_a_very_flat_star_is_too_coarse_to_be_differentiated_twice():
    def refusals(model):
        image = see_star(model.spacetime, model.diagnosis.surface, model.observables.Omega, np.float64(1.5), 1.0).image

        def once(light):
            return jax.jvp(lambda x: (x, image._replace(light=x).is_too_coarse()), (light,), (light,), has_aux=True)[1:]

        return once(image.light)[1], jax.jvp(once, (image.light,), (image.light,), has_aux=True)[2]

    assert refusals(jb.neutron_star(1.32, 15.8, 740)) == (False, True)
    assert refusals(jb.neutron_star(1.4, 12.6, 716)) == (False, False)


def test_quantities_are_converted():
    st, star = schwarzschild(2.0, 12.0, 0.01)
    emission = emission_of(BEAMING["iso"])
    spot = jb.Spot(45 * u.deg, 0.3 * u.rad, 350 * u.eV)
    flux = jb.pulse_profile(st, spot, 60 * u.deg, 1e3 * ENERGIES * u.eV, PHASES, 200 * u.pc, emission=emission, **star)
    assert_allclose(flux, pulse(st, jb.Spot(np.pi / 4, 0.3, 0.35), np.pi / 3, **star), rtol=1e-9, atol=1e-15)
    with pytest.raises(jb.InputError, match="Omega is in Hz"):
        pulse(st, spot, 1.0, **star | {"Omega": 400 * u.Hz})


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"spot": jb.Spot(50, 0.3, 0.35)}, "spot 1's colatitude must be 0 to pi"),
        ({"spot": [jb.Spot(1, 0.3, 0.35), jb.Spot(1, -0.1, 0.35)]}, "spot 2's radius"),
        ({"spot": jb.Spot(1, 0.3, 0)}, 'unless overlap="cover"'),
        ({"spot": jb.Spot(1, 0.3, -0.1), "overlap": "cover"}, "kT must be 0 or above"),
        ({"spot": lambda colatitude, longitude: 0.1, "overlap": "cover"}, "is for spots"),
        ({"overlap": "hide"}, "overlap must be"),
        ({"spot": jb.Spot(1, 0.3, 2e6)}, "kT must be .* in keV"),
        ({"spot": []}, "spots must be"),
        ({"inclination": 60}, "radians"),
        ({"surface": None}, "needs the star's surface"),
        ({"Omega": 400.0}, "faster than light"),
        ({"surface": jb.Surface.ellipse(1.0, 1.0)}, "not smooth outside this surface"),
        ({"resolution": 0}, "resolution"),
        ({"return_error": "no"}, "return_error must be True or False"),
    ],
)
def test_what_is_impossible_is_named(change, cause):
    st, star = schwarzschild(2.0, 12.0)
    with pytest.raises(jb.InputError, match=cause):
        pulse(st, **{"spot": jb.Spot(1, 0.3, 0.35), "inclination": 1.0} | star | change)


def test_emission_that_is_not_finite_is_named():
    st, star = schwarzschild(2.0, 12.0)
    emission = emission_of([np.nan, 0, 0])
    with pytest.raises(jb.InputError, match="emission is not finite for 3 of the energies"):
        jb.pulse_profile(st, jb.Spot(1, 0.3, 0.35), 1.0, ENERGIES, PHASES, emission=emission, **star)


def bright_side(colatitude, longitude):
    return 0.35 * jnp.exp(0.4 * (jnp.sin(colatitude) * jnp.cos(longitude - 1) + 0.5 * jnp.cos(colatitude)))


def circle(radius, kT, colatitude, longitude):
    nearness = jnp.cos(colatitude) * np.cos(1.2) + jnp.sin(colatitude) * np.sin(1.2) * jnp.cos(longitude)
    return jnp.where(nearness > jnp.cos(radius), kT, 0)


@pytest.mark.slow
def test_a_map_with_an_edge_is_announced():
    st, star = schwarzschild(2.0, 12.0, 0.0084)
    for radius in (0.01, 0.3, 1.5):
        with pytest.warns(UserWarning, match="not resolved.*sharp edge"):
            pulse(st, Partial(circle, radius, 0.35), 1.0, **star)
    with pytest.raises(jb.InputError, match="map of kT must be finite and not negative"):
        pulse(st, Partial(circle, 0.3, -0.35), 1.0, **star)


@pytest.mark.slow
@pytest.mark.parametrize(("mass", "radius", "frequency"), [(1.4, 12.5, 700), (2.1, 10.5, 600)])
def test_a_sum_over_pixels_gives_the_same_pulse(mass, radius, frequency):
    """The pixels' rays are geodesics through the metric itself. The second star shows a second image."""
    model, inclination, distance = jb.neutron_star(mass, radius, frequency), 1.2, 1e7
    st, surface, Omega = model.spacetime, model.diagnosis.surface, model.observables.Omega
    chi, (x, weights) = 2 * np.pi * np.arange(24) / 24, np.polynomial.legendre.leggauss(20)
    inside, outside = np.full(24, 0.5 * radius), np.full(24, 2.0 * radius)
    for _ in range(30):
        b = (inside + outside) / 2
        hit = jb.trace_rays(model, b * np.cos(chi), b * np.sin(chi), inclination).status == jb.GeodesicStatus.SURFACE
        inside, outside = np.where(hit, b, inside), np.where(hit, outside, b)
    angle = np.pi / 4 * (x[:, None] + 1)
    b, area = inside * np.sin(angle), inside**2 * np.sin(2 * angle) * weights[:, None] * np.pi**2 / (4 * 24)
    alpha, beta = (b * np.cos(chi)).ravel(), (b * np.sin(chi)).ravel()
    event, velocity = quick_jit(jax.vmap(lambda a, b: from_afar(st, surface, a, b, inclination, distance)))(alpha, beta)

    t, rho, zeta = event[:, 0], np.hypot(event[:, 1], event[:, 2]), event[:, 3]
    g, M, R = st.metric(rho, zeta), st.M, model.observables.R_circ
    shift = np.sqrt(-g.g_tt - 2 * Omega * g.g_tphi - Omega**2 * g.g_phiphi) / (1 + Omega * alpha * np.sin(inclination))
    t += distance + M - R + 2 * M * np.log((distance - M) / (R - 2 * M))
    colatitude = jb.to_boyer_lindquist(st, rho, zeta)[1]
    longitude = (np.arctan2(event[:, 2], event[:, 1]) - Omega * t)[:, None] - 2 * np.pi * PHASES[::16]
    n = jb.blackbody(ENERGIES[:, None, None] / shift[:, None], 1, bright_side(colatitude[:, None], longitude))
    expected = (area.ravel() * shift**2) @ n / KPC**2
    assert np.isfinite(velocity).all()
    assert error(jb.pulse_profile(model, bright_side, inclination, ENERGIES, PHASES[::16]), expected) < 1e-4


@pytest.mark.slow
def test_overlapping_spots_add_and_the_error_is_estimated():
    model, spots = jb.neutron_star(1.4, 12.0, 600), [jb.Spot(0.9, 0.8, 0.35), jb.Spot(1.1, 0.3, 0.2, 0.05)]
    exact = sum(pulse(model, spot, 1.0, resolution=2) for spot in spots)
    flux, estimate = jb.pulse_profile(model, spots, 1.0, ENERGIES, PHASES, 0.2, return_error=True)
    assert error(flux, exact) < 1e-4
    assert_allclose(estimate.max(1), np.abs(flux - exact).max(1), rtol=0.5)


@pytest.mark.slow
def test_gradient_from_mass_radius_and_spin_agrees_with_differences_and_lowers_for_cuda():
    counts = np.random.default_rng(2).uniform(0.5, 1, (3, 8))

    def likelihood(p, phases):
        flux = jb.pulse_profile(jb.neutron_star(*p[:3]), jb.Spot(*p[4:]), p[3], ENERGIES, phases, 0.2)
        return (counts * flux / np.array([[1], [0.6], [4e-3]])).sum()

    points = {
        "setting": ([1.4, 12, 600, 1.4, 1.5, 0.2, 0.35, 0.01], np.linspace(0.3, 0.38, 8)),
        "small": ([1.4, 12, 300, 1.0, 1.2, 0.01, 0.35, 0.01], np.linspace(0, 0.45, 8)),
        "over the pole": ([1.8, 12, 400, 1.0, 0.2, 0.7, 0.35, 0.2], PHASES[::16]),
        "over the caustic": ([2.0, 10, 500, 1.3, 1.8, 0.4, 0.35, 0.3], PHASES[::16]),
    }
    traced = jax.jit(jax.value_and_grad(likelihood)).trace(np.ones(8), np.ones(8))
    assert "callback" not in traced.lower(lowering_platforms=("cuda",)).as_text()
    both = traced.lower().compile(compiler_options(0))
    for name, (p, phases) in points.items():
        p = np.array(p, float)
        slopes = [(both(p + h, phases)[0] - both(p - h, phases)[0]) / 2e-5 for h in 1e-5 * np.diag(p)]
        assert_allclose(both(p, phases)[1] * p, slopes, rtol=1e-4, atol=1e-6 * np.abs(slopes).max(), err_msg=name)


@pytest.mark.slow
def test_gradient_runs_from_the_equation_of_state_to_the_pulse():
    def total(log_p1):
        star = jb.solve_star(jb.eos.four_parameter(log_p1, 3.005, 2.988, 2.851), mass=1.4, frequency=600)
        return jb.pulse_profile(jb.fit(star, 2, method="moments"), jb.Spot(0.9, 0.3, 0.35), 1.0, 1.0, 0.1, 0.2)

    both = quick_jit(jax.value_and_grad(total), level=0)
    assert_allclose(both(34.384)[1], (both(34.385)[0] - both(34.383)[0]) / 2e-3, rtol=1e-4)
