import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxbacklund as jb
from jaxbacklund import neutron_star
from jaxbacklund.models.neutron_star import RANGES
from jaxbacklund.physics.equipotential import corotating_potential
from jaxbacklund.units import MODERN


def frequency_at(spin, mass, radius):
    return np.sqrt(spin * mass * MODERN.solar_mass / radius**3) / MODERN.hertz


def random_models(count, seed):
    """Yield arguments and models from all over the range, half of each quantity's values at its ends."""
    random = np.random.default_rng(seed)
    for _ in range(count):
        names = "compactness", "spin", "J_shift", "quadrupole_shift"
        shares = np.clip(random.uniform(-0.5, 1.5, 4), 1e-9, 1 - 1e-9)
        compactness, spin, *shifts = (np.interp(x, (0, 1), RANGES[name]) for x, name in zip(shares, names, strict=True))
        mass = compactness * 14 / MODERN.solar_mass
        bulk = mass, 14.0, random.choice([-1, 1]) * frequency_at(spin, mass, 14)
        yield bulk, neutron_star(*bulk, J_shift=shifts[0], quadrupole_shift=shifts[1])


def multipoles(model):
    moments = np.asarray(model.spacetime.geroch_hansen(5))
    return moments.real + moments.imag


def test_mass_radius_and_frequency_are_met_on_an_equipotential():
    for (mass, radius, frequency), model in random_models(40, 0):
        assert model.valid and model.status == jb.FitStatus.OK and model.unit == "km"
        assert_allclose([model.mass, model.radius, model.frequency], [mass, radius, frequency], rtol=1e-14)
        g = jax.device_get(model.spacetime.metric(*model.diagnosis.surface.outline))
        assert_allclose(np.sqrt(g.g_phiphi[32]), radius, rtol=1e-12)
        potential = corotating_potential(g, frequency * MODERN.hertz)
        assert_allclose(potential, np.exp(2 * float(model.observables.V_0)), rtol=1e-12)


@pytest.mark.slow
def test_no_singularity_reaches_the_surface():
    for _, model in random_models(200, 1):
        assert jb.diagnose(model.spacetime, model.rho_e, model.zeta_p).extent < 0.76


@pytest.mark.slow
@pytest.mark.parametrize("frequency", [600, -600])
def test_the_general_route_finds_the_same_spin_and_surface(frequency):
    model = neutron_star(1.5, 12.5, frequency)
    star = model.spacetime, model.rho_e, model.zeta_p
    assert_allclose(jax.tree.leaves(model.observables), jax.tree.leaves(jb.observables(*star)), rtol=1e-10)
    assert_allclose(model.diagnosis.surface.stretch, jb.surface(*star).stretch, rtol=1e-9)


def test_a_star_at_rest_is_a_sphere_in_schwarzschilds_metric():
    model, M = neutron_star(1.4, 12, 0), 1.4 * MODERN.solar_mass
    assert_allclose([model.rho_e, model.zeta_p], [np.sqrt(12 * (12 - 2 * M)), 12 - M], rtol=1e-13)
    assert_allclose(model.diagnosis.surface.stretch, 1, rtol=1e-13)
    assert_allclose(multipoles(model), [M, 0, 0, 0, 0], atol=1e-13)


def test_moments_scale_with_a_slow_spin_and_follow_its_sign():
    slow, slower = (multipoles(neutron_star(1.4, 12, frequency)) for frequency in (10, -5))
    assert_allclose(slower, slow * (-0.5) ** np.arange(5), rtol=1e-3)
    for frequency in (1e-3, 1e-30, -1e-200):
        assert_allclose(neutron_star(1.4, 12, frequency).spacetime.J, slow[1] * frequency / 10, rtol=1e-4)


def test_each_shift_moves_its_own_moment():
    plain = multipoles(neutron_star(1.4, 12, 500))[:3]
    assert_allclose(multipoles(neutron_star(1.4, 12, 500, J_shift=0.1))[:3], plain * [1, 1.1, 1], rtol=1e-13)
    assert_allclose(multipoles(neutron_star(1.4, 12, 500, quadrupole_shift=-0.2))[:3], plain * [1, 1, 0.8], rtol=1e-13)


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((14, 12, 400), {}, "mass must lie from 0.7 to 3.2 solar masses; got 14"),
        ((1.4, 12e3, 400), {}, "radius must lie from 7 to 20 km"),
        ((2.4, 10, 400), {}, "is 2.82 M .* here 10.63 to"),
        ((1.4, 14, -1200), {}, "too high .* up to 1095 Hz"),
        ((1.4, 14, 1e300), {}, "too high .* up to 1095 Hz"),
        ((1.4, 12, 400), {"J_shift": 1}, "J_shift must lie from -0.2 to 0.2"),
        ((1.4, 12, np.nan), {}, "frequency must be one finite number"),
        (([1.4, 1.5], 12, 400), {}, "For a batch use jax.vmap"),
    ],
)
def test_what_is_out_of_range_is_refused(arguments, options, message):
    with pytest.raises(jb.InputError, match=message):
        neutron_star(*arguments, **options)


def test_units_are_converted():
    u = pytest.importorskip("astropy.units")
    model = neutron_star((1.4 * u.M_sun).to(u.kg), 12e3 * u.m, 0.716 * u.kHz, J_shift=2 * u.percent)
    assert_allclose(multipoles(model), multipoles(neutron_star(1.4, 12, 716, J_shift=0.02)), rtol=1e-12)
    with pytest.raises(jb.InputError, match="radius is in kg"):
        neutron_star(1.4, 12 * u.kg, 400)


def test_it_is_saved_and_loaded(tmp_path):
    model = neutron_star(1.4, 12, 400)
    jb.save(tmp_path / "star.json", model)
    loaded = jb.load(tmp_path / "star.json")
    jax.tree.map(np.testing.assert_array_equal, loaded, model)
    assert "relations" in loaded.explain() and "not searched" in loaded.diagnosis.explain()


@pytest.mark.slow
def test_a_batch_carries_a_status_and_lowers_for_cuda():
    batch = jax.jit(jax.vmap(lambda radius: neutron_star(1.4, radius, 400)))
    radii = jnp.array([12.0, 5.0, np.nan])
    models = batch(radii)
    assert models.status.tolist() == [jb.FitStatus.OK] + [jb.FitStatus.OUT_OF_RANGE] * 2
    assert models.valid.tolist() == [True, False, False] and np.isnan(models.spacetime.M[1:]).all()
    assert_allclose(models.zeta_p[0], neutron_star(1.4, 12, 400).zeta_p, rtol=1e-13)
    assert "custom_call" not in batch.trace(radii).lower(lowering_platforms=("cuda",)).as_text()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxbacklund.StarWarning")
def test_unseen_tables_lie_within_the_scatter_and_their_pulses_beat_oblate_schwarzschild(shared):
    view = jb.Spot(np.radians(50), 0.3, 0.35), np.radians(60), np.array([0.3, 1.0, 3.0]), np.arange(64) / 64
    errors = []
    for table in ("lorene/eos_akmalpr.d", "compose/SLy9", "more/bsk24"):
        for mass, frequency in ((1.2, 400), (1.5, 700), (1.8, 550)):
            star = jb.solve_star(jb.read_eos(shared / "eos" / table), mass=mass, frequency=frequency)
            model = neutron_star(mass, star.radius, frequency)
            assert_allclose(model.spacetime.J, star.J, rtol=2 * 0.026)
            assert_allclose(multipoles(model)[2], star.moments[2].real, rtol=2 * 0.074)
            models = jb.fit(star, 3, method="axis-fixed"), model, jb.oblate_schwarzschild(mass, star.radius, frequency)
            true, *others = (np.asarray(jb.pulse_profile(one, *view)) for one in models)
            errors.append((np.abs(others - true) / true.max(1, keepdims=True)).max((1, 2)))
    ours, oblate = np.median(errors, axis=0)
    assert ours < oblate / 5
