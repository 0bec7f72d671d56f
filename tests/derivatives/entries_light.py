"""Geodesics, rays, lines and pulses."""

import jax.numpy as jnp
import numpy as np

import jaxbacklund as jb
from tests.derivatives.harness import Entry
from tests.light import atmospheres

G = np.linspace(0.3, 1.4, 12)


def kerr(m):
    return jb.from_multipoles(m)


def landing(m, position, velocity, duration, axes):
    star = jb.Surface.ellipse(axes[0], axes[1])
    path = jb.geodesic(kerr(m), position, velocity, duration, surface=star, samples=4, tol=1e-12)
    return path.affine, path.position, path.velocity, path.energy, path.angular_momentum


def rays(m, alpha, beta, inclination, disc, axes, Omega):
    star = jb.Surface.ellipse(axes[0], axes[1], rays=3)
    return jb.trace_rays(kerr(m), alpha, beta, inclination, disc=disc, surface=star, Omega=Omega, tol=1e-11)


def pixel_line(emissivity, first, shifts):
    seen = jb.Rays(shifts, jnp.zeros((3, 3)), jnp.array([6.0, 8, 9]), jnp.full(3, jb.GeodesicStatus.DISC.value))
    return jb.line_profile(seen, first + G, emissivity)


def line(m, inclination, first, disc, emissivity, axes):
    star = jb.Surface.ellipse(axes[0], axes[1])
    return jb.disc_line(kerr(m), inclination, first + G, disc, emissivity, surface=star, images=2, resolution=0.5)


def pulse(m, axes, Omega, inclination, spot, energies, phases, distance, beaming):
    def emission(E, mu, kT, gravity):
        return jb.blackbody(E, mu, kT, gravity) * (1 + beaming * mu * gravity / 1e14)

    options = {"surface": jb.Surface.ellipse(axes[0], axes[1]), "Omega": Omega, "emission": emission, "resolution": 0.5}
    return jb.pulse_profile(kerr(m), jb.Spot(*spot), inclination, energies, phases, distance, **options)


ENTRIES = [
    Entry(
        ("geodesic",),
        landing,
        {"m": [1.0, 0.5], "position": [8.0, 0.5, 1], "velocity": [-0.05, 0.1, 0.1], "duration": 45.0, "axes": [4, 3.5]},
        failing={"position": [1.0, 0, 0]},
    ),
    Entry(
        ("trace_rays",),
        rays,
        {
            "m": [1.0, 0.5],
            "alpha": [-9.0, 2],
            "beta": [2.0, 1.5],
            "inclination": 1.0,
            "disc": [6.0, 30],
            "axes": [4.2, 3.5],
            "Omega": 0.03,
        },
        failing={"alpha": [np.nan, 70.0], "Omega": 3.0},
    ),
    Entry(
        ("line_profile",),
        pixel_line,
        {"emissivity": 3.0, "first": 0.02, "shifts": [0.66, 0.87, 1.15]},
        failing={"emissivity": np.nan},
        refused=("shifts",),
    ),
    Entry(
        ("disc_line",),
        line,
        {"m": [1.0, 0.4], "inclination": 1.3, "first": 0.02, "disc": [4.5, 14], "emissivity": 3.0, "axes": [3.6, 3.4]},
        failing={"disc": [14, 4.5]},
        second=False,
        step=1e-5,
        tol=1e-3,
    ),
    Entry(
        ("pulse_profile", "blackbody"),
        pulse,
        {
            "m": [2.0, 1.0],
            "axes": [9.8, 9.4],
            "Omega": 0.01,
            "inclination": 1.3,
            "spot": [1.2, 0.3, 0.35, 0.1],
            "energies": [0.5, 2.0],
            "phases": [0.05, 0.3, 0.43, 0.77],  # At the last two the spot sets and rises.
            "distance": 0.2,
            "beaming": 0.3,
        },
        failing={"Omega": 0.2},
        step=1e-5,
        tol=1e-4,
        finer=100,
    ),
]


def counts(hot, dark, edges, matrix, exposure, distance, column):
    """The star and the inclination enter through the same rays as for a pulse."""
    options = {
        "transmission": lambda E: jnp.exp(-column / E**2),
        "emission": atmospheres.tabulated(),
        "resolution": 0.5,
    }
    spots, star = [jb.Spot(*hot), jb.Spot(dark[0], dark[1], 0.0, dark[2])], jb.oblate_schwarzschild(1.4, 12.0, 300.0)
    return jb.expected_counts(
        star, spots, 1.1, jb.Response(edges, matrix), exposure, 5, distance, overlap="cover", **options
    )


ENTRIES.append(
    Entry(
        ("expected_counts",),
        counts,
        {
            "hot": [1.2, 0.5, 0.15, 0.1],
            "dark": [1.0, 0.4, 0.13],
            "edges": [0.4, 0.7, 1.1],
            "matrix": [[3.0, 0.5], [0.4, 2]],
            "exposure": 1e4,
            "distance": 0.2,
            "column": 0.05,
        },
        failing={"hot": [1.2, 0.5, 5.0, 0.1], "exposure": -1.0, "edges": [0.4, 0.3, 1.1]},
        step=1e-5,
        tol=1e-4,
        finer=100,
    )
)


def likelihood(edges, matrix, flux, exposure, low, high, known):
    response = jb.Response(edges, matrix)
    expected = exposure * response.matrix @ (jnp.diff(response.edges)[:, None] * flux)
    counts = np.array([[30, 12, 0], [9, 14, 2]])
    bounds = [(low, high), (low, np.inf), (known, known)]
    return [jb.log_likelihood(expected, counts, exposure, background) for background in bounds]


ENTRIES.append(
    Entry(
        ("log_likelihood",),
        likelihood,
        {
            "edges": [0.5, 1, 2],
            "matrix": [[3.0, 0.5], [0.4, 2]],
            "flux": [[1.5, 0.6, 0.1], [0.3, 0.5, 0.05]],
            "exposure": 10.0,
            "low": [0.1, 0.3],
            "high": [0.9, 40.0],
            "known": 0.4,
        },
        failing={"low": [np.nan, 0.3], "known": -1.0},
    )
)
