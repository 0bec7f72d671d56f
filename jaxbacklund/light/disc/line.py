"""The profile of a line that a thin disc emits: from the disc itself, or from the pixels of a picture."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxbacklund.core.spacetime import Spacetime
from jaxbacklund.inputs import (
    InputError,
    Numbers,
    polar_angle,
    raise_if_known,
    real_array,
    real_number,
    static_number,
    truth_value,
    warn_caller,
    whole_number,
)
from jaxbacklund.jaxtools.compiling import quick_jit
from jaxbacklund.jaxtools.status import Status, first_status, frozen_if, isolated, nan_if
from jaxbacklund.jaxtools.tracing import is_concrete, is_outermost, standard_promotion, without_derivative
from jaxbacklund.jaxtools.undefined import refuse_derivative, up_to_order
from jaxbacklund.light.disc.flux import sum_flux
from jaxbacklund.light.disc.images import Disc, trace_images
from jaxbacklund.light.rays.equations import weyl_point
from jaxbacklund.light.rays.screen import Rays, check_disc
from jaxbacklund.light.rays.shooting import RESOLUTIONS, scaled
from jaxbacklund.light.rays.table import MetricTable, surface_series, tabulate
from jaxbacklund.physics.circular_motion import orbital_sense
from jaxbacklund.physics.coordinates import Spheroidal
from jaxbacklund.physics.geodesics import GeodesicStatus
from jaxbacklund.physics.model import Model, length_unit, split_model
from jaxbacklund.physics.surface import Surface

_LEAST_ELEVATION = 3e-4  # An observer in the disc's plane is moved this far out of it, in radians.
_EDGE_ON = 1.31, 1.345  # Between these inclinations the finer rays and mesh take over, so that the line does not jump.
_ROUGHEST_CHECK = 0.01  # of the peak. The check differs from the line by about twice the line's error.


class _LineFault(Status):
    """Why a disc has no line."""

    NONE = 0, "The disc has a line."
    NOT_FINITE = 1, "The spacetime or the surface is not finite."
    NO_DISC = 2, "The whole disc lies within the star."
    NOT_SMOOTH = (
        3,
        "A singularity lies near the disc or outside the star. Give a surface that hides it, or move the disc out.",
    )
    NOT_SYMMETRIC = (
        4,
        "The spacetime or the surface lacks reflection symmetry, so no thin disc lies in its equatorial plane.",
    )
    NO_ORBIT = 5, "Part of the disc lies within the photon orbit, where no circular orbit exists. Raise its inner edge."
    MISSED = (
        6,
        "The edges of the disc or of the star could not be found on the screen. Give a larger surface, or ask for "
        "fewer images.",
    )
    UNEVEN = 7, "g must be two or more rising, evenly spaced ratios of frequency."


@standard_promotion
def disc_line(
    model: Model,
    inclination: ArrayLike,
    g: Numbers,
    disc: tuple[ArrayLike, ArrayLike] | Numbers,
    emissivity: ArrayLike = 3.0,
    *,
    surface: Surface | None = None,
    prograde: ArrayLike = True,
    images: int = 3,
    resolution: float = 1,
) -> Array:
    """Return the energy flux per unit g of a line from a thin, opaque disc, scaled to unit area.

    This is the limit of `line_profile` for a fine screen: the integral of g⁴ R_circ^-emissivity, with each g shared
    between its two nearest points of the grid. The nodes of the integral move with the disc, so its first derivatives
    are right, those in the edges too. Second ones are not offered.

    Args:
        model: A spacetime with reflection symmetry, or a fit. Lengths are in its unit.
        inclination: The observer's angle from the north pole, in radians. It is kept 3e-4 from the disc's plane.
        g: Rising, evenly spaced ratios of the observed to the emitted energy.
        disc: The Weyl radii ρ of the inner and the outer edge, such as `(isco(model).rho, 50.0)`. An inner edge
            within the star is moved to its surface.
        emissivity: The source falls as R_circ to minus this power.
        surface: The star, which hides part of the disc, in place of that of a fit. Without either, an opaque sphere
            encloses any naked singularity.
        prograde: Whether the disc turns in the sense of J.
        images: How many of the disc's images count, up to 3. With 1 it is the direct image alone.
        resolution: Multiplies the number of nodes in every direction, from 0.5 to 8. It is fixed under jit.

    Returns:
        An array of the shape of g. Outside jit and vmap a warning says if the inner edge or the observer was moved, if
        the line may be off by 1% of its peak, or if g misses part of it, so that the area is less than 1.

    Raises:
        InputError: If no such disc exists. Under jit or vmap the line is NaN instead.
    """
    st, surface = split_model(model, surface)
    if whole_number(images, "images", 1) > 3:
        raise InputError(f"images must be 1, 2 or 3; got {images}. Later ones carry under 1e-4 of the light.")
    resolution, g = static_number(resolution, "resolution", *RESOLUTIONS), _checked_shifts(g)
    edges, emissivity = check_disc(disc, length_unit(model)), real_number(emissivity, "emissivity")
    prograde, inclination = truth_value(prograde, "prograde"), polar_angle(inclination, "inclination")
    arguments = st, surface, edges, prograde, emissivity, inclination, g
    known = is_outermost(without_derivative(arguments))

    def compute(st: Spacetime, surface: Surface | None, edges: Array, prograde: Array, *rest: Array) -> tuple:
        *setting, least = _setting(st, surface, edges, prograde, resolution)
        return *_line(*setting, *rest, np.array(known), int(images), resolution), least

    line, fault, error, least = isolated(compute, lambda result: result[1] != 0, *arguments)
    raise_if_known(fault, _LineFault)
    if known:
        for note in _notes(surface is None, *map(float, without_derivative((edges[0], least, inclination, error)))):
            warn_caller(note)
    _warn_if_cut(line, g)
    # An edge that hides part of a cell counts as straight there, so a second derivative would miss its curvature.
    return up_to_order(1, line, "disc_line")


@standard_promotion
def line_profile(rays: Rays, g: Numbers, emissivity: ArrayLike = 3.0) -> Array:
    """Return the energy flux per unit g of the disc's line, summed over pixels and scaled to unit area.

    Each ray from the disc counts with g⁴ R_circ^-emissivity, shared between its two nearest points of the grid. The
    disc is dark where it has no circular orbit.

    Args:
        rays: From `trace_rays`, for a screen that they cover evenly.
        g: Rising, evenly spaced ratios of the observed to the emitted energy.
        emissivity: The source falls as R_circ to minus this power.

    Returns:
        An array of the shape of g. If g misses part of the line, a warning says so, and the area is less than 1.

    Raises:
        NotImplementedError: If it is differentiated in anything that moves the rays or the disc. Use `disc_line`.
    """
    if not isinstance(rays, Rays):
        raise InputError(f"line_profile takes the result of trace_rays, not a {type(rays).__name__}.")
    remedy = "A sum over pixels misses the edges as they move. Use disc_line."
    rays = refuse_derivative(rays, "The derivative of line_profile in the rays or the disc", remedy)
    g = _checked_shifts(g)
    if is_concrete(rays) and (np.asarray(rays.status) == GeodesicStatus.INVALID_FIT).any():
        raise InputError("These are the rays of a fit that is not valid. To use it anyway, trace its .spacetime.")
    line = _sum_over_pixels(rays, g, real_number(emissivity, "emissivity"))
    _warn_if_cut(line, g)
    return line


def _notes(bare: bool, inner: float, least: float, inclination: float, error: float) -> Iterator[str]:
    """Say where the line is not that of the disc and the observer that were given, or is not resolved."""
    if inner < least * (1 - 1e-6):
        where = "the sphere that encloses the horizon or the singularities" if bare else "the star"
        yield (
            f"The disc's inner edge, rho = {inner:.7g}, lies within {where}, so the disc starts at its surface, rho = "
            f"{least:.7g}. Give an inner edge that is no smaller{', or a surface that hides less' * bare}."
        )
    if abs(inclination - np.pi / 2) < 0.999 * _LEAST_ELEVATION:
        yield (
            f"A thin disc cannot be seen from within its plane, so this is the line from {_LEAST_ELEVATION:g} radians "
            "outside it. Give an inclination that is at least as far from pi/2."
        )
    if error > _ROUGHEST_CHECK:
        yield (
            f"The line may be off by over 1% of its peak: with half the resolution it changes by {error:.1%}. Raise "
            "resolution, or give a coarser grid of g."
        )


def _checked_shifts(g: Any) -> Array:
    """Return the grid of a line."""
    g = real_array(g, "g")
    if g.ndim != 1 or g.size < 2 or (is_concrete(known := without_derivative(g)) and not _is_even(np.asarray(known))):
        raise InputError(_LineFault.UNEVEN.message)
    return g


def _is_even(g: Any) -> Any:
    steps = g[1:] - g[:-1]
    return (steps[0] > 0) & (abs(steps - steps[0]) <= 1e-8 + 1e-5 * steps[0]).all()


def _warn_if_cut(line: Array, g: Array) -> None:
    line, g = without_derivative((line, g))
    if is_concrete(line, g) and (area := np.sum(np.asarray(line)) * np.diff(np.asarray(g))[0]) < 0.999:
        warn_caller(
            f"The grid holds {area:.1%} of the line, which runs past g = {g[0]:g} or {g[-1]:g}, or was not seen at "
            "all. g is the observed over the emitted energy, near 1, and not an energy in keV."
        )


@quick_jit
def _sum_over_pixels(rays: Rays, g: Array, emissivity: Array) -> Array:
    # A member of a batch that is not finite must not spoil the gradient of the others.
    g, emissivity = frozen_if(~(jnp.isfinite(emissivity) & _is_even(g)), (g, emissivity))
    lit = ((rays.status == GeodesicStatus.DISC) & (rays.g > 0)).ravel()
    shift, radius = (jnp.where(lit, x.ravel(), 1) for x in (rays.g, rays.R_circ))
    flux = jax.nn.softmax(4 * jnp.log(shift) - emissivity * jnp.log(radius), where=lit)
    place = (shift - g[0]) / (g[1] - g[0])
    below = jnp.floor(place)
    index, share = jnp.stack([below, below + 1]).astype(int), jnp.stack([below + 1 - place, place - below])
    line = jnp.zeros_like(g).at[index].add(share * flux[None], mode="drop", wrap_negative_indices=False)
    return nan_if(~_is_even(g) | (rays.status == GeodesicStatus.INVALID_FIT).any(), line / (g[1] - g[0]))


@partial(quick_jit, level=0, static_argnums=4)
def _setting(
    st: Spacetime, surface: Surface | None, edges: Array, prograde: Array, resolution: float
) -> tuple[MetricTable, Array, Array, Array, Array]:
    """Return the table, whether its surface is opaque, u at the disc's edges, the sign of its Ω, and the least ρ."""
    chart = Spheroidal.of(st)
    u, sizes = 1 / chart.from_weyl(edges, jnp.zeros(2))[0], (min(scaled(10, resolution), 20), 1 + scaled(8, resolution))
    terms = 1 + scaled(14, resolution)
    if surface is None:
        radius, opaque = lax.stop_gradient(_enclosing_sphere(*lax.stop_gradient((st, 1 / u[0])), sizes))
        shape, least = np.eye(terms)[0] / radius, jnp.sqrt(weyl_point(chart, 1 / radius, jnp.zeros(()))[0])
    else:
        shape, opaque, least = surface_series(chart, surface, terms), jnp.array(True), surface.rho_e
    # The rays of hidden images go deep into the star, where a short continuation of the table keeps them regular.
    table = tabulate(st, shape, *sizes, depth=0.1)
    u = nan_if(edges.min() < 0, u.at[0].min(table.surface_u(jnp.zeros(()))))
    return table, opaque, u, orbital_sense(st, prograde), lax.stop_gradient(least)


def _enclosing_sphere(st: Spacetime, inner: Array, sizes: tuple[int, int]) -> tuple[Array, Array]:
    """Return the radius of a small sphere outside which a spacetime without a star is smooth, and if it is opaque.

    Around a black hole it lies within the photon orbits, so that it hides nothing. Else it hides the singularities.
    """
    chart = Spheroidal.of(st)
    M, spin = chart.M, jnp.minimum(jnp.abs(st.J) / chart.M**2, 1)
    horizon, photon_orbit = chart.horizon, 2 * M * (1 + jnp.cos(jnp.arccos(-spin) / 1.5))
    least = horizon + 0.8 * jnp.maximum(jnp.minimum(photon_orbit, inner) - horizon, 0.02 * M)
    radii = least * (jnp.maximum(inner, least) / least) ** np.linspace(0, 1, 8)
    errors = jax.vmap(lambda radius: tabulate(st, np.eye(5)[0] / radius, *sizes).truncation())(radii)
    best = jnp.argmax((errors < 2e-5).at[-1].set(True))
    return radii[best], (best > 0) | (chart.kappa2 <= 0)


@partial(jax.jit, static_argnames=("images", "resolution"))
@standard_promotion
def _line(
    table: MetricTable,
    opaque: Array,
    edges: Array,
    sense: Array,
    emissivity: Array,
    inclination: Array,
    g: Array,
    checked: Array,
    images: int,
    resolution: float,
) -> tuple[Array, Array, Array]:
    """Return the line, its fault and, if `checked`, how far a coarser line is from it, relative to the peak."""
    angle = jnp.where(inclination > np.pi / 2, np.pi - inclination, inclination)
    angle += lax.stop_gradient(jnp.minimum(angle, np.pi / 2 - _LEAST_ELEVATION) - angle)
    ramp = jnp.clip((angle - _EDGE_ON[0]) / (_EDGE_ON[1] - _EDGE_ON[0]), 0, 1)
    edge_on = ramp * ramp * (3 - 2 * ramp)
    seen = trace_images(table, opaque, Disc(edges, sense, emissivity), angle, edge_on, images, resolution)
    flux, total = sum_flux(seen, emissivity, angle, edge_on, g, checked, resolution)
    line, rough = flux[0] / total[0], lax.stop_gradient(flux[1] / total[1])
    faults = {
        _LineFault.NOT_FINITE: ~jnp.isfinite(table.coefficients.sum() + emissivity + angle + g.sum()) | (angle < 0),
        _LineFault.UNEVEN: ~_is_even(g),
        _LineFault.NO_DISC: ~(edges[0] > edges[1]),
        _LineFault.NOT_SMOOTH: table.truncation() > 1e-3,
        _LineFault.NOT_SYMMETRIC: table.asymmetry() > 1e-6,
        _LineFault.NO_ORBIT: seen.no_orbit & ~seen.missed,
        _LineFault.MISSED: seen.missed | ~(total[0] > 0),
    }
    fault = first_status(faults)
    return jnp.where(fault == 0, line, jnp.nan), fault, lax.stop_gradient(jnp.abs(line - rough).max() / line.max())
