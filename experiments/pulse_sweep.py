"""Check on random stars and spots that a pulse is within 1% or warns, and that its error is estimated.

    python experiments/pulse_sweep.py [--draws N] [--seed N]
    python experiments/pulse_sweep.py --second --draws 150    # second derivatives, against resolution 2
    python experiments/pulse_sweep.py --references    # prints tests/light/data/caustic.csv

Radii go down to 3.1 M, spins up to 750 Hz, and spots down to 0.003 radians. Every fifth spot passes right behind a star
that is compact enough to show it there. The true pulse is that of a higher resolution. For those spots it is also a
plain sum over the rays, which shares neither the relabelling nor the quadrature.
"""

import argparse
import warnings
from functools import partial

import jax
import numpy as np
from tqdm import tqdm, trange

import jaxbacklund as jb
from jaxbacklund.light.pulse.image import ray_series, tabulated_star
from jaxbacklund.light.rays.landings import ANNULI, annulus_of, for_each_annulus, great_circle, reach_of
from jaxbacklund.numerics import series
from jaxbacklund.units import KILOPARSEC, MODERN

jax.config.update("jax_enable_x64", True)

ENERGIES, PHASES = np.array([0.3, 1.0]), np.arange(64) / 64
SUM_ERROR = 2.5e-3  # of the sum over the rays
FINE_CELLS, FINEST_CELLS = (2048, 300_000), (4096, 300_000)
# Mass, radius, frequency, inclination, and the spot's colatitude, radius and kT
REFERENCES = [
    (2.1, 11, 700, 1.2, np.pi - 1.2, 0.003, 0.1),
    (2.262, 11.121, 702, 1.17315, 1.96282, 0.01838, 0.1),
    (2.1, 10.3, 600, 0.4, np.pi - 0.42, 0.05, 0.1),
]


def draw(random, on_caustic):
    """Return a star, an inclination and a spot."""

    def log_uniform(low, high):
        return np.exp(random.uniform(np.log(low), np.log(high)))

    while True:
        mass, frequency = random.uniform(1, 2.4), random.uniform(0, 750)
        radius = mass * MODERN.solar_mass * log_uniform(3.1, 3.6 if on_caustic else 9)
        if 8 < radius < 16 and (frequency * MODERN.hertz) ** 2 * radius**3 < 0.7 * mass * MODERN.solar_mass:
            break
    (inclination, colatitude), size = (
        np.arccos(random.uniform(-1, 1, 2)),
        log_uniform(0.003, 0.3 if on_caustic else 1.5),
    )
    if on_caustic:
        colatitude = np.clip(np.pi - inclination + size * random.normal(), 0, np.pi)
    spot = jb.Spot(colatitude, size, log_uniform(0.05, 0.35), random.uniform())
    return jb.neutron_star(mass, radius, frequency), inclination, spot


@jax.jit
def rays_of(star, inclination):
    table = tabulated_star(star.spacetime, star.diagnosis.surface, 2.0)
    use = partial(ray_series, table, inclination, star.observables.Omega, star.radius)
    return for_each_annulus(use, table, inclination, 2.0)[0], reach_of(table)


def cells_near(star, inclination, spot, fans):
    """Return the corners [corner, function, cell] of the cells of labels that land near the spot's rings.

    The functions are the point on the turning star, the point on the screen, μ and g.
    """
    (known, reach), cells = jax.device_get(rays_of(star, inclination)), []
    x, chi = np.linspace(-1, 1, fans // 4), np.linspace(0, 2 * np.pi, fans)
    for index in np.flatnonzero(reach > ANNULI[:-1]):
        values = series.chebyshev_matrix(28, x) @ known[index] @ series.fourier_matrix(chi, 48).T
        label = annulus_of(reach, index).psi(x) * np.array([np.cos(chi), np.sin(chi)])[:, None]
        east, north, z = values[:3] + np.asarray(jax.jit(great_circle)(inclination, label)[0])
        turned = (east + 1j * north) * np.exp(1j * values[5])
        grid = np.array([turned.real, turned.imag, z, *values[[3, 4, 6, 7]]])
        i, j = np.nonzero(np.abs(np.arccos(np.clip(z[1:, 1:], -1, 1)) - spot.colatitude) < spot.radius + 0.02)
        cells.append([grid[:, i, j], grid[:, i + 1, j], grid[:, i, j + 1], grid[:, i + 1, j + 1]])
    return np.concatenate(cells, axis=-1)


def sum_over_rays(star, inclination, spot, fans=1024, most=60_000):
    """Return the pulse as a sum over small cells of the screen, each with the share of it that shows the spot."""
    cells, azimuth = cells_near(star, inclination, spot, fans), 2 * np.pi * (PHASES - spot.phase)
    sine, cosine = np.sin(spot.colatitude), np.cos(spot.colatitude)
    centres = np.array([sine * np.cos(azimuth), sine * np.sin(azimuth), cosine + 0 * azimuth])

    def at(a, b):
        values = (cells[0] * (1 - a) + cells[1] * a) * (1 - b) + (cells[2] * (1 - a) + cells[3] * a) * b
        values[:3] /= np.linalg.norm(values[:3], axis=0)
        return values

    while True:
        size = np.linalg.norm(cells[:, :3] - (middle := at(0.5, 0.5))[:3], axis=1).max(0)
        near = (middle[:3].T @ centres).max(1, initial=-1) > np.cos(spot.radius + 1.1 * size)
        cells = cells[..., near & (cells[:, 5].max(0) > 0)]
        if not 0 < cells.shape[-1] < most:
            break
        quarters = [(a, b) for a in (0, 0.5) for b in (0, 0.5)]
        cells = np.concatenate([[at(a + c, b + d) for d, c in quarters] for a, b in quarters], axis=-1)

    middle, along, across = at(0.5, 0.5), at(1, 0.5) - at(0, 0.5), at(0.5, 1) - at(0.5, 0)
    area, (mu, g) = along[3] * across[4] - along[4] * across[3], middle[5:]
    distance = np.arccos(np.minimum(middle[:3].T @ centres, 1))
    width = np.hypot(along[:3].T @ centres, across[:3].T @ centres) / (np.sin(distance) + 1e-12)
    light = np.asarray(jb.blackbody(ENERGIES[:, None] / g, mu, spot.kT)) * g**2 * area * (mu > 0)
    return light @ np.clip(0.5 + (spot.radius - distance) / (width + 1e-12), 0, 1) / KILOPARSEC**2


@partial(jax.jit, static_argnums=0)
def curvature(resolution, p, direction):
    """Return a pulse's second derivative along a direction of mass, radius, frequency, inclination and the spot."""

    def pulse(p):
        star, spot = jb.neutron_star(*p[:3]), jb.Spot(*p[4:])
        return jb.pulse_profile(star, spot, p[3], ENERGIES[0], PHASES[::8], resolution=resolution)

    return jax.jvp(lambda p: jax.jvp(pulse, (p,), (direction,))[1], (p,), (direction,))[1]


def second_derivatives(random, draws):
    """Differentiate each pulse twice, in turn in the radius, the inclination, and the spot's place and size."""
    errors = []
    for number in trange(draws, disable=None):
        star, inclination, spot = draw(random, number % 4 == 0)
        p = np.array([star.mass, star.radius, star.frequency, inclination, *jax.tree.leaves(spot)])
        direction = np.eye(8)[[1, 3, 4, 5, 7][number % 5]]
        if np.isfinite(found := curvature(1, p, direction)).all():
            true = curvature(2, p, direction)
            errors.append(np.abs(found - true).max() / (np.abs(true).max() + 1e-300))
            if not errors[-1] < 0.02:
                tqdm.write(f"Draw {number} is off by {errors[-1]:.1e}: {p.tolist()}")
    print(f"{len(errors)} second derivatives; {draws - len(errors)} were refused.")
    print("Errors at 50, 90 and 100%:", *(f"{x:.1e}" for x in np.quantile(errors, [0.5, 0.9, 1])))


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--draws", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--second", action="store_true")
    parser.add_argument("--references", action="store_true")
    args = parser.parse_args()
    if args.references:
        print("# Mass, radius, frequency, inclination, colatitude, radius, kT; the flux at 0.3 keV and 0.2 kpc")
        for row in REFERENCES:
            flux = sum_over_rays(jb.neutron_star(*row[:3]), row[3], jb.Spot(*row[4:]), *FINE_CELLS)[0] / 0.2**2
            print(",".join([*map(str, row), *(f"{x:.5g}" for x in flux)]))
        return
    if args.second:
        second_derivatives(np.random.default_rng(args.seed), args.draws)
        return

    pulse = partial(jb.pulse_profile, energies=ENERGIES, phases=PHASES)
    estimated, finest = (jax.jit(partial(pulse, **option)) for option in ({"return_error": True}, {"resolution": 2.5}))
    random, rows = np.random.default_rng(args.seed), []
    for number in trange(args.draws, disable=None):
        star, inclination, spot = draw(random, on_caustic := number % 5 == 0)
        with warnings.catch_warnings(record=True, action="always") as caught:
            try:
                flux = np.asarray(pulse(star, spot, inclination))
            except jb.InputError:
                continue
        estimate, true = np.asarray(estimated(star, spot, inclination)[1]), np.asarray(finest(star, spot, inclination))
        peak = true.max(1) + 1e-300
        error = np.abs(flux - true).max(1) / peak
        if on_caustic:
            # The usual cells are too coarse for the sharpest spikes.
            for cells in ((), FINE_CELLS, FINEST_CELLS):
                excess = np.abs(flux - sum_over_rays(star, inclination, spot, *cells)).max(1) / peak - SUM_ERROR
                if (excess < error).all():
                    break
            error = np.maximum(error, excess)
        share = np.where(error > 0, estimate.min(1) / peak / (error + 1e-300), np.inf)
        rows.append((error.max(), share.min(), bool(caught), flux.min()))
        if error.max() > 0.01 or share.min() < 1 / 3:
            tqdm.write(f"Draw {number} is off by {error.max():.1e}, and the estimate is {share.min():.2f} of that.")

    error, share, warned, lowest = np.transpose(rows)
    print(f"{len(rows)} pulses; {args.draws - len(rows)} stars were refused. The lowest flux is {lowest.min():g}.")
    print("Errors at 50, 90, 99 and 100%:", *(f"{x:.1e}" for x in np.quantile(error, [0.5, 0.9, 0.99, 1])))
    print(f"{(error > 0.01).sum()} are over 1% off, and {((error > 0.01) & (warned == 0)).sum()} of those do not warn.")
    print(f"{warned.sum():.0f} warn. The largest error without a warning is {error[warned == 0].max():.1e}.")
    print("The estimate over the error at 0, 1 and 50%:", *(f"{x:.2f}" for x in np.quantile(share, [0, 0.01, 0.5])))


if __name__ == "__main__":
    main()
