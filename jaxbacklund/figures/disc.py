"""A picture of a star and its disc, coloured by redshift, and the disc's line beside Kerr's. This runs on the host."""

from __future__ import annotations

import dataclasses
import os
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np
from jax.typing import ArrayLike

from jaxbacklund.core.construct import from_multipoles
from jaxbacklund.core.spacetime import Spacetime
from jaxbacklund.figures import RED, Drawing
from jaxbacklund.fitting.result import FitResult
from jaxbacklund.inputs import (
    InputError,
    polar_angle,
    positive_number,
    real_number,
    reporter,
    require,
    truth_value,
    whole_number,
)
from jaxbacklund.jaxtools.compiling import quick_jit
from jaxbacklund.jaxtools.tracing import is_outermost, standard_promotion
from jaxbacklund.light.disc.line import disc_line, line_profile
from jaxbacklund.light.rays.screen import Rays, look
from jaxbacklund.light.rays.tracer import Scene
from jaxbacklund.physics.geodesics import GeodesicStatus
from jaxbacklund.physics.model import Model, length_unit, rotation_rate, split_model
from jaxbacklund.physics.orbits import OrbitStatus, isco
from jaxbacklund.physics.surface import Surface

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_PORTION = 4096
_MOST_THREADS = 8
_FARTHEST = 1e4
_STEEPEST = 100
_SHIFTS = np.linspace(0, 3, 301)  # A first look at a line, to find its range


class Edge(NamedTuple):
    """An edge of a disc.

    Attributes:
        rho: Its Weyl radius.
        R_circ: Its circumferential radius.
        cause: What sets it, such as "the ISCO".
    """

    rho: float
    R_circ: float
    cause: str = "as given"


@dataclasses.dataclass(frozen=True, repr=False)
class DiscImage:
    """What `disc_image` returns, and `plot` draws. Lengths are in the model's unit.

    Attributes:
        M: The mass.
        J: The angular momentum.
        inclination: In radians.
        screen: Shape (pixels,). The pixels' centres along either side.
        rays: Indexed `[beta, alpha]`.
        g: The grid of the lines.
        line: The line of the disc in the picture.
        kerr_line: That of a disc around Kerr with the same M and J.
        inner: The disc's inner edge.
        kerr_inner: That of Kerr's disc.
        outer: The outer edge of both.
        rays_per_second: The speed of the tracing.
        notes: Sentences on what is missing from the picture, or was assumed.
    """

    M: float
    J: float
    inclination: float
    screen: np.ndarray
    rays: Rays
    g: np.ndarray
    line: np.ndarray
    kerr_line: np.ndarray
    inner: Edge
    kerr_inner: Edge
    outer: Edge
    rays_per_second: float
    notes: tuple[str, ...]

    def __repr__(self) -> str:
        inner, kerr = (f"{edge.R_circ / self.M:.4g} M ({edge.cause})" for edge in (self.inner, self.kerr_inner))
        return (
            f"The disc runs from {inner} to {self.outer.R_circ / self.M:.4g} M; Kerr's starts at {kerr}.\n"
            f"Traced {self.screen.size} x {self.screen.size} rays, {self.rays_per_second:.0f} a second."
        )


@standard_promotion
def disc_image(
    model: Model,
    inclination: ArrayLike,
    *,
    pixels: int = 256,
    inner: ArrayLike | None = None,
    outer: ArrayLike | None = None,
    prograde: bool = True,
    emissivity: ArrayLike = 3.0,
    surface: Surface | None = None,
    Omega: ArrayLike | None = None,
    progress: Callable[[int, int], object] | None = None,
) -> DiscImage:
    """Trace a picture of a star or a black hole with a thin disc, as `jaxbacklund image` does. `plot` draws it.

    It needs known values. Under jit, vmap or grad use `trace_rays` and `disc_line`.

    Args:
        model: A fit, or a spacetime with reflection symmetry, such as Kerr. Lengths are in its unit.
        inclination: The observer's angle from the north pole, in radians.
        pixels: Their number along a side.
        inner: The circumferential radius of the disc's inner edge. By default it is the ISCO, or the surface. One
            inside the star is moved to the surface, with a note.
        outer: That of its outer edge. By default it is 15 M, or twice the inner one if that is larger.
        prograde: Whether the disc turns in the sense of J.
        emissivity: The line's source falls as R_circ to minus this power, from -100 to 100.
        surface: The star's shape, in place of that of a fit.
        Omega: The star's angular velocity, as for `trace_rays`.
        progress: Is called now and then with the number of rays that are done, and the number of all.
    """
    if not is_outermost(model, inclination, inner, outer, prograde, emissivity, surface, Omega):
        raise InputError("disc_image needs known values. Under jit, vmap or grad use trace_rays and disc_line.")
    (st, surface), unit, pixels = split_model(model, surface), length_unit(model), whole_number(pixels, "pixels", 2)
    inner, outer = (
        None if x is None else float(positive_number(x, name, unit)) for x, name in ((inner, "inner"), (outer, "outer"))
    )
    inclination = float(polar_angle(inclination, "inclination"))
    progress = reporter(progress, "done, total")
    emissivity, prograde = float(real_number(emissivity, "emissivity")), bool(truth_value(prograde, "prograde"))
    require(emissivity, lambda x: abs(x) <= _STEEPEST, f"emissivity must lie from -{_STEEPEST} to {_STEEPEST}")
    M, J, Omega = float(st.M), float(st.J), float(rotation_rate(model, surface, Omega))
    if not M > 0:
        raise InputError("A disc needs a spacetime of positive mass.")

    # Without a star, a disc ends near the horizon, or outside the ring of a naked singularity.
    ring = np.sqrt(max((J / M) ** 2 - M * M, 0))
    bare = max(1.05 * ring, 0.01 * M), "the end of its coordinates"
    kerr, floor = from_multipoles([M, J]), bare if surface is None else (float(surface.rho_e), "the surface")
    first, kerr_first = _inner_edge(st, *floor, prograde, inner), _inner_edge(kerr, *bare, prograde, inner)
    if outer is None and 2 * first.R_circ > _FARTHEST * M:
        raise InputError(f"The disc would start at {first.R_circ / M:.4g} M, and is drawn only to {_FARTHEST:g} M.")
    outer = outer or max(15 * M, 2 * first.R_circ)
    if not first.R_circ < outer <= _FARTHEST * M:
        raise InputError(f"outer must lie between the inner edge, {first.R_circ / M:.4g} M, and {_FARTHEST:g} M.")
    last, kerr_last = _edge_at(st, first.rho, outer), _edge_at(kerr, kerr_first.rho, outer)

    screen = 1.05 * (outer + 1.5 * M) * (2 * np.arange(pixels) + 1 - pixels) / pixels
    trace = partial(_trace, screen, inclination, prograde, progress)
    discs = _View(st, surface, (first.rho, last.rho)), _View(kerr, None, (kerr_first.rho, kerr_last.rho))
    rays, speed = trace(discs[0], np.nan_to_num(Omega))
    g, lines, notes = _lines(discs, inclination, prograde, emissivity, lambda k: trace(discs[k], 0.0)[0] if k else rays)

    notes = _missing(rays) + notes
    notes += [
        f"The disc{whose} starts at {edge.cause}, {edge.R_circ / M:.4g} M, which lies beyond the given inner edge."
        for whose, edge in (("", first), (" of Kerr", kerr_first))
        if inner is not None and edge.R_circ > inner * (1 + 1e-9)
    ]
    if isinstance(model, FitResult) and not model.valid:
        notes.append(f"This fit is invalid, and so is its picture. {model.explain()}")
    if np.isnan(Omega):
        notes.append("This fit gives the star no rotation rate, so its surface is coloured as if at rest.")
    if ring > 0:
        notes.append("|J| exceeds M^2, so the Kerr spacetime of the comparison is a naked singularity.")
    line, kerr_line = lines
    return DiscImage(M, J, inclination, screen, rays, g, line, kerr_line, first, kerr_first, last, speed, tuple(notes))


class _View(NamedTuple):
    st: Spacetime
    surface: Surface | None
    edges: tuple[float, float]


def _trace(
    screen: np.ndarray, inclination: float, prograde: bool, progress: Callable, disc: _View, Omega: float
) -> tuple[Rays, float]:
    """Return the rays, and how many were traced in a second."""
    points = np.stack(np.meshgrid(screen, screen)).reshape(2, -1)
    count, scene = points.shape[1], Scene(disc.surface, jax.numpy.array(disc.edges))
    portions = np.array_split(np.pad(points, ((0, 0), (0, -count % _PORTION)), "edge"), -(-count // _PORTION), axis=1)

    def trace(portion: np.ndarray) -> Rays:
        return jax.device_get(look(disc.st, scene, Omega, portion, inclination, prograde, 1e-6, 400))

    trace(portions[0][:, :1].repeat(_PORTION, 1))  # compiles
    # XLA gives arrays this small to one core.
    pool = ThreadPoolExecutor(min(os.cpu_count() or 1, _MOST_THREADS))
    parts, start = [], time.perf_counter()
    try:
        for part in pool.map(trace, portions):
            parts.append(part)
            progress(min(len(parts) * _PORTION, count), count)
    finally:
        pool.shutdown(cancel_futures=True)
    rays = jax.tree.map(lambda *x: np.concatenate(x)[:count].reshape(screen.size, screen.size, *x[0].shape[1:]), *parts)
    return rays, count / (time.perf_counter() - start)


def _lines(
    discs: tuple[_View, _View], inclination: float, prograde: bool, emissivity: float, rays_of: Callable[[int], Rays]
) -> tuple[np.ndarray, list[np.ndarray], list[str]]:
    """Return a grid that covers the lines of the two discs, the lines on it, and notes."""
    sources: list[Callable] = []
    notes, seen, points = [], np.zeros(_SHIFTS.size, bool), _SHIFTS.size
    for index, (st, surface, edges) in enumerate(discs):
        sources.append(partial(disc_line, st, inclination, disc=edges, surface=surface, prograde=prograde))
        try:
            line = sources[-1](_SHIFTS, emissivity=emissivity)
        except InputError as error:
            sources[-1], points = partial(_pixel_line, rays_of(index)), 41
            line = sources[-1](_SHIFTS, emissivity=emissivity)
            notes.append(f"The line{' of Kerr' * index} is a coarse sum over pixels. {error}")
        seen |= np.asarray(line) > 1e-9 * np.max(line)
    low, high = (_SHIFTS[seen][[0, -1]] if seen.any() else (0.5, 1.5)) + np.array([-0.03, 0.03])
    g = np.linspace(low, high, points)
    return g, [np.asarray(source(g, emissivity=emissivity)) for source in sources], notes


def _pixel_line(rays: Rays, g: np.ndarray, emissivity: float) -> ArrayLike:
    lit = (np.asarray(rays.status) == GeodesicStatus.DISC) & (np.asarray(rays.g) > 0)
    return line_profile(rays, g, emissivity) if lit.any() else np.zeros_like(g)


def _inner_edge(st: Spacetime, floor: float, below: str, prograde: bool, given: float | None) -> Edge:
    """Return the given circumferential radius or the ISCO, but nothing within the Weyl radius `floor`."""
    orbit = isco(st, prograde, rho_e=floor)
    status = OrbitStatus(int(orbit.status))
    if status == OrbitStatus.NOT_SYMMETRIC:
        raise InputError("This spacetime lacks reflection symmetry, so no thin disc can lie in its equatorial plane.")
    if given is None and status in (OrbitStatus.OK, OrbitStatus.VERTICALLY_UNSTABLE):
        return Edge(float(orbit.rho), float(orbit.R_circ), "the ISCO")
    return _edge_at(st, floor, given or 0.0, below)


def _edge_at(st: Spacetime, floor: float, R_circ: float, below: str = "") -> Edge:
    """Return the edge at a circumferential radius, or at the Weyl radius `floor` if that is larger."""
    rho = np.geomspace(floor, 2 * max(floor, R_circ), 400)
    radii = np.sqrt(np.abs(np.asarray(_g_phiphi(st, rho))))
    return Edge(floor, radii[0], below) if radii[0] > R_circ else Edge(float(np.interp(R_circ, radii, rho)), R_circ)


@partial(quick_jit, level=0)
def _g_phiphi(st: Spacetime, rho: jax.Array) -> jax.Array:
    return st.metric(rho, 0.0).g_phiphi


def _missing(rays: Rays) -> list[str]:
    """Say what is missing from the picture."""
    status, dark = np.asarray(rays.status), ~(np.asarray(rays.g) > 0)
    counts = {
        "rays could not be followed to their end, and are grey.": status > GeodesicStatus.HORIZON,
        "pixels of the disc are grey, since no circular orbit exists there. Raise the inner edge.": (
            dark & (status == GeodesicStatus.DISC)
        ),
        "pixels of the star are grey, since its surface would move faster than light there.": (
            dark & (status == GeodesicStatus.SURFACE)
        ),
    }
    return [f"{pixels.sum()} {text}" for text, pixels in counts.items() if pixels.any()]


def disc_drawing(image: DiscImage) -> Drawing:
    """Describe the panels "picture" and "line"."""
    return Drawing({"picture": partial(_picture, image), "line": partial(_line, image)}, (10.4, 4.5), widths=(1.15, 1))


def _picture(image: DiscImage, axes: Axes) -> None:
    from matplotlib.colors import ListedColormap, TwoSlopeNorm

    status, g, centres = np.asarray(image.rays.status), np.asarray(image.rays.g), image.screen / image.M
    g = np.where(g > 0, g, np.nan)
    half = 1.5 * centres[-1] - 0.5 * centres[-2]
    show = partial(axes.imshow, extent=(-half, half, -half, half), origin="lower", interpolation="nearest")

    black = (status == GeodesicStatus.OK) | (status == GeodesicStatus.HORIZON)
    show(~black, cmap=ListedColormap(["black", "0.5"]), vmin=0, vmax=1)
    shown = show(g, cmap="RdBu", norm=TwoSlopeNorm(1, np.nanmin(g, initial=0.9), np.nanmax(g, initial=1.1)))
    on_star = status == GeodesicStatus.SURFACE
    if on_star.any():
        x, y, z = np.moveaxis(np.asarray(image.rays.position), -1, 0)
        latitude = np.ma.masked_where(~on_star, np.degrees(np.arctan2(z, np.hypot(x, y))))
        axes.contour(centres, centres, latitude, np.arange(-60, 61, 30), colors="k", linewidths=0.4, linestyles="-")
        axes.contour(centres, centres, on_star, [0.5], colors="k", linewidths=0.8)
    bar = axes.figure.colorbar(shown, ax=axes, label="g = 1 / (1 + z)", pad=0.02)
    bar.ax.set_yscale("linear")
    title = f"J/M² = {image.J / image.M**2:.3f}, seen at {np.degrees(image.inclination):.4g}°"
    axes.set(xlabel="α / M", ylabel="β / M", title=title)


def _line(image: DiscImage, axes: Axes) -> None:
    name = "star" if (np.asarray(image.rays.status) == GeodesicStatus.SURFACE).any() else "this spacetime"
    axes.plot(image.g, image.line, color=RED, linewidth=2, label=f"{name}, from {image.inner.R_circ / image.M:.3g} M")
    axes.plot(
        image.g, image.kerr_line, "--", color="0.25", label=f"Kerr, from {image.kerr_inner.R_circ / image.M:.3g} M"
    )
    title = f"Line from the disc out to {image.outer.R_circ / image.M:.3g} M"
    axes.set(xlabel="g = observed / emitted energy", ylabel="energy flux (unit area)", title=title, ylim=(0, None))
    axes.legend(loc="upper left", frameon=False)
