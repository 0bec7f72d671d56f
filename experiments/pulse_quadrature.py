"""Draw the labels of a star's rays, and the rings and cells on which the pulse of a spot is summed.

    python experiments/pulse_quadrature.py

The rings and cells are the library's own, but only every third ring is shown. It writes output/pulse_quadrature.png.
"""

from itertools import pairwise
from pathlib import Path

import jax
import numpy as np
from matplotlib.figure import Figure

import jaxbacklund as jb
from jaxbacklund.light.pulse.cells import Rule, cells_of
from jaxbacklund.light.pulse.image import Light, see_star
from jaxbacklund.light.pulse.quadrature import kinks
from jaxbacklund.light.pulse.regions import half_width
from jaxbacklund.light.rays.landings import annulus_of

INCLINATION, CENTRE, RADIUS = np.radians([50, 65, 25])  # the last two of the spot
AZIMUTHS = np.radians([-15, 105])  # of the spot at two phases
ARROW = {"arrowstyle": "->", "color": "0.2"}


def limb_of(image):
    """Return the labels at which μ = 0."""
    chi = np.linspace(0, 2 * np.pi, 200)
    directions = np.array([np.cos(chi), np.sin(chi)])
    psi, mu = map(np.asarray, annulus_of(image.reach, 0).along_fans(Light(*image.light[0, 0]).mu, directions, 200))
    return directions * [np.interp(0, -fan, psi[:, 0]) for fan in mu.T]


def label_of(colatitude, azimuth):
    """Return ψ (cos χ, sin χ) of the first image of points on the star."""
    x, y, z = np.sin(colatitude) * np.cos(azimuth), np.sin(colatitude) * np.sin(azimuth), np.cos(colatitude)
    sine, cosine = np.sin(INCLINATION), np.cos(INCLINATION)
    psi = np.arccos(x * sine + z * cosine)
    return np.array([y, z * sine - x * cosine]) * psi / np.sin(psi)


def draw_labels(axes, image, rings):
    limb = limb_of(image)
    axes.fill(*limb, facecolor="0.94", edgecolor="k", label="limb, μ = 0")
    axes.plot(*np.reshape(annulus_of(image.reach, 0).nodes(14, 24), (2, -1)), ".", color="0.5", ms=3, label="rays")
    for ring in rings:
        label = label_of(ring, np.linspace(-np.pi, np.pi, 400))
        (line,) = axes.plot(*np.where(np.hypot(*label) < np.hypot(*limb).min(), label, np.nan), "C0", linewidth=0.8)
    line.set_label("rings")
    tip = 1.6 * np.array([np.cos(-0.9), np.sin(-0.9)])
    axes.annotate("", tip, (0, 0), arrowprops=ARROW)
    axes.plot(0.6 * np.cos(np.linspace(-0.9, 0)), 0.6 * np.sin(np.linspace(-0.9, 0)), color="0.2", linewidth=0.8)
    axes.plot([0, 1.1], [0, 0], "--", color="0.2", linewidth=0.8)
    axes.text(0.95, -1.0, "ψ", size=14)
    axes.text(0.3, -0.27, "χ", size=14)
    axes.set(title="Labels of the rays", xlabel="ψ cos χ", ylabel="ψ sin χ", aspect="equal")


def draw_rings(axes, image, cells):
    azimuth, colatitude = np.meshgrid(np.linspace(-np.pi, np.pi, 400), np.linspace(0.01, np.pi - 0.01, 200))
    (x, y), limb = label_of(colatitude, azimuth), limb_of(image)
    beyond = np.hypot(x, y) - np.interp(np.arctan2(y, x), np.arctan2(*limb[::-1]), np.hypot(*limb), period=2 * np.pi)
    axes.contourf(*np.degrees([azimuth, colatitude]), beyond, [-9, 0], colors="0.94")
    axes.contour(*np.degrees([azimuth, colatitude]), beyond, [0], colors="k", linewidths=1)
    for edge in (CENTRE - RADIUS, CENTRE + RADIUS, *kinks(image)):
        cut = axes.axhline(np.degrees(edge), color="0.3", linestyle=":", linewidth=1)
    cut.set_label("edges of bands")

    rings, seen = np.asarray(cells.colatitude), np.asarray(cells.area != 0).any(0)
    # The star is so slow that travel time and frame dragging hardly shift the cells against the limb.
    ends = np.degrees(cells.azimuth[::3])[:, seen]
    heights = np.broadcast_to(np.degrees(rings), seen.shape)[seen] * np.ones((2, 1))
    axes.plot(ends, heights, "C0|-", linewidth=0.8, markersize=4)[0].set_label("cells")
    rim = np.linspace(CENTRE - RADIUS, CENTRE + RADIUS, 200)
    for centre in AZIMUTHS:
        width = half_width(rim, CENTRE, RADIUS)
        spot = axes.fill_betweenx(*np.degrees([rim, centre - width, centre + width]), color="C1", alpha=0.45, lw=0)
    spot.set_label("the spot at two phases")
    axes.annotate("", (70, 20), (20, 20), arrowprops=ARROW)
    axes.set(title="The star's surface", xlabel="azimuth from the observer's meridian [°]", ylabel="colatitude θ [°]")
    axes.set(xlim=(-180, 180), ylim=(180, 0), xticks=range(-180, 181, 90), yticks=range(0, 181, 45))


def main():
    jax.config.update("jax_enable_x64", True)
    star = jb.neutron_star(1.4, 12.0, 1.0)
    image = see_star(star.spacetime, star.diagnosis.surface, star.observables.Omega, INCLINATION, 1.0).image
    # The spot covers two bands, since the limb's northern extreme lies within it.
    edges = CENTRE - RADIUS, kinks(image)[0], CENTRE + RADIUS
    of_band = jax.jit(lambda band: cells_of(image, band, 0, Rule(1.0)))
    bands = [of_band(np.array(band)) for band in pairwise(edges)]
    cells = jax.tree.map(lambda *parts: np.concatenate([part[..., 2:16:3] for part in parts], axis=-1), *bands)

    figure = Figure(figsize=(11, 4.6), layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=(2, 3))
    draw_labels(left, image, np.asarray(cells.colatitude))
    draw_rings(right, image, cells)
    figure.legend(loc="outside lower center", ncols=6, frameon=False)
    output = Path(__file__).parent / "output"
    output.mkdir(exist_ok=True)
    figure.savefig(output / "pulse_quadrature.png", dpi=100)


if __name__ == "__main__":
    main()
