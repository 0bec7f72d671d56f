"""A pulse beside that of the oblate Schwarzschild approximation, their difference, and the star with its spots."""

from __future__ import annotations

import dataclasses
import warnings
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jax.typing import ArrayLike

from jaxbacklund.core.construct import from_moments
from jaxbacklund.figures import BLUE, GREEN, RED, Drawing, remark
from jaxbacklund.fitting.result import FitResult
from jaxbacklund.inputs import InputError, Numbers, real_array, real_number, truth_value, warn_caller
from jaxbacklund.light.pulse.emission import Spot
from jaxbacklund.light.pulse.profile import pulse_profile
from jaxbacklund.light.pulse.source import Sources
from jaxbacklund.models.oblate_schwarzschild import oblate_schwarzschild
from jaxbacklund.units import MODERN

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PIXELS = 400
_PHASES = np.linspace(0, 1, 129)


class PulseComparison(NamedTuple):
    """Known values only. The fluxes are in photons/cm²/s/keV, indexed [energy, phase].

    `error` is None unless it was asked for. `oblate` is None where the approximation has no pulse, and a warning has
    said why.
    """

    model: FitResult
    spots: Sources
    inclination: float
    energies: np.ndarray
    phases: np.ndarray
    flux: np.ndarray
    error: np.ndarray | None
    oblate: np.ndarray | None
    cover: bool = False

    def over_peak(self, values: np.ndarray) -> np.ndarray:
        """Return values over the peak of the flux at their energy, or NaN where no light arrives."""
        peak = self.flux.max(1, keepdims=True)
        return values / np.where(peak > 0, peak, np.nan)


def compare_pulses(
    model: FitResult,
    spots: Sources,
    inclination: ArrayLike,
    energies: Numbers = (0.3, 1.0, 3.0),
    phases: Numbers = _PHASES,
    distance: ArrayLike = 1.0,
    *,
    return_error: bool = False,
    **options: Any,
) -> PulseComparison:
    """Compute both pulses. The arguments are those of `pulse_profile`, without `surface` and `Omega`."""
    if unknown := set(options) - {"overlap", "emission", "resolution"}:
        raise InputError(f"The comparison is of a model with its own surface and spin, and takes no {min(unknown)}.")
    energies, phases = np.ravel(real_array(energies, "energies", "keV")), np.ravel(real_array(phases, "phases"))
    view = spots, inclination, energies, phases, distance
    if truth_value(return_error, "return_error"):
        flux, error = map(np.asarray, pulse_profile(model, *view, return_error=True, **options))
    else:
        flux, error = np.asarray(pulse_profile(model, *view, **options)), None
    oblate, angle = _oblate_pulse(model, view, options), float(real_number(inclination, "inclination", "rad"))
    return PulseComparison(
        model, spots, angle, energies, phases, flux, error, oblate, options.get("overlap") == "cover"
    )


def _oblate_pulse(model: FitResult, view: tuple, options: dict[str, Any]) -> np.ndarray | None:
    """Return the approximation's pulse, or None. Its warnings and faults must not pass for those of the model."""
    M, radius = float(model.spacetime.M), model.radius
    # At the model's own order, Schwarzschild's metric can share the compiled program.
    schwarzschild = from_moments(np.eye(2 * model.order)[0] * M)
    try:
        # The approximation takes the modern constants, whichever the model has.
        twin = oblate_schwarzschild(M / MODERN.solar_mass, radius, model.observables.Omega / MODERN.hertz)
    except InputError:
        warn_caller("This star lies beyond the range of the oblate Schwarzschild approximation, which is left out.")
        return None
    try:
        with warnings.catch_warnings(record=True) as caught:
            flux = np.asarray(pulse_profile(dataclasses.replace(twin, spacetime=schwarzschild), *view, **options))
    except InputError as error:
        warn_caller(f"The oblate Schwarzschild pulse is left out. {error}")
        return None
    for each in caught:
        warn_caller(f"In the oblate Schwarzschild pulse: {each.message}", each.category)
    return flux


def pulse_drawing(pulse: PulseComparison) -> Drawing:
    """Describe the figure. Of many energies it shows the first, the middle and the last."""
    model, panels = pulse.model, {"pulse": _profiles, "difference": _difference, "star": _star}
    title = (
        f"{float(model.mass):.4g} solar masses, {float(model.radius):.4g} km and {float(model.frequency):.4g} Hz, "
        f"seen {np.degrees(pulse.inclination):.4g}° from the north pole"
    )
    return Drawing({name: partial(draw, pulse) for name, draw in panels.items()}, (13, 4.2), title, widths=(5, 4, 4))


def _curves(pulse: PulseComparison, axes: Axes, values: np.ndarray, **style: Any) -> None:
    """Draw values against phase, at up to three energies."""
    shown, order = np.unique(np.linspace(0, pulse.energies.size - 1, 3).astype(int)), np.argsort(pulse.phases)
    for row, color in zip(shown, (RED, GREEN, BLUE), strict=False):
        plain: dict[str, Any] = {"color": color, "label": f"{pulse.energies[row]:.3g} keV"}
        axes.plot(pulse.phases[order], values[row, order], **plain | style)
    axes.set_xlabel("phase [cycles]")
    axes.margins(x=0)


def _profiles(pulse: PulseComparison, axes: Axes) -> None:
    if not pulse.flux.any():
        return remark(axes, "No light reaches the observer")
    _curves(pulse, axes, pulse.over_peak(pulse.flux))
    if pulse.error is not None:
        for bound in (pulse.flux - pulse.error, pulse.flux + pulse.error):
            _curves(pulse, axes, pulse.over_peak(bound), label=None, linestyle=":", linewidth=0.8)
    if pulse.oblate is not None:
        _curves(pulse, axes, pulse.over_peak(pulse.oblate), color="black", label=None, linestyle="--", linewidth=0.8)
        axes.lines[-1].set_label("oblate Schwarzschild")
    axes.set(ylabel="photon flux over its peak", ylim=(0, 1.12 * max(axes.get_ylim()[1], 1.05)))
    axes.legend(loc="upper center", ncols=4, fontsize="small", frameon=False, columnspacing=1, handlelength=1.5)


def _difference(pulse: PulseComparison, axes: Axes) -> None:
    if pulse.oblate is None or not pulse.flux.any():
        return remark(axes, "No oblate Schwarzschild pulse")
    axes.axhline(0, color="0.7", linewidth=0.8)
    _curves(pulse, axes, 100 * pulse.over_peak(pulse.oblate - pulse.flux))
    axes.set_ylabel("error of oblate Schwarzschild [% of the peak]")
    axes.legend()


class _Globe(NamedTuple):
    """A spheroid seen along straight lines, with longitude 0 towards the observer."""

    equator: float
    pole: float
    inclination: float

    @property
    def frame(self) -> np.ndarray:
        """The directions to the right, upwards and to the observer, as rows."""
        sine, cosine = np.sin(self.inclination), np.cos(self.inclination)
        return np.array([[0, 1, 0], [-cosine, 0, sine], [sine, 0, cosine]])

    @property
    def half_axes(self) -> np.ndarray:
        return np.array([self.equator, self.equator, self.pole])

    def directions_at(self, right: np.ndarray, up: np.ndarray) -> np.ndarray:
        """Return the unit vector to the point of the surface in each pixel, or NaN beside the star."""
        start, sight = (right[..., None] * self.frame[0] + up[..., None] * self.frame[1]), self.frame[2]
        p, s = start / self.half_axes, sight / self.half_axes
        discriminant = (p @ s) ** 2 - (s @ s) * ((p * p).sum(-1) - 1)
        depth = (np.sqrt(np.where(discriminant < 0, np.nan, discriminant)) - p @ s) / (s @ s)
        point = start + depth[..., None] * sight
        return point / np.linalg.norm(point, axis=-1, keepdims=True)

    def circle(self, centre: np.ndarray, radius: float, hidden: bool = False) -> np.ndarray:
        """Return the screen's coordinates of a circle on the surface, with NaN on its far side or else its near one."""
        first, second = np.linalg.svd(centre[None])[2][1:]
        angle = np.linspace(0, 2 * np.pi, 361)[:, None]
        direction = np.cos(radius) * centre + np.sin(radius) * (np.cos(angle) * first + np.sin(angle) * second)
        point = direction / np.linalg.norm(direction / self.half_axes, axis=1, keepdims=True)
        behind = point / self.half_axes**2 @ self.frame[2] < 0
        return np.where(behind == hidden, self.frame[:2] @ point.T, np.nan)


def _unit_vector(colatitude: float, longitude: float) -> np.ndarray:
    return np.array(
        [np.sin(colatitude) * np.cos(longitude), np.sin(colatitude) * np.sin(longitude), np.cos(colatitude)]
    )


def _circles(pulse: PulseComparison) -> list[tuple[np.ndarray, float, float]]:
    """Return the centre at phase 0, the radius and kT of each spot, in the order of painting."""
    spots = [] if callable(pulse.spots) else [pulse.spots] if isinstance(pulse.spots, Spot) else pulse.spots
    turn = 2 * np.pi if pulse.model.frequency < 0 else -2 * np.pi
    units = {"colatitude": "rad", "phase": None, "radius": "rad", "kT": "keV"}
    rows = [[float(real_number(getattr(spot, name), name, unit)) for name, unit in units.items()] for spot in spots]
    circles = [(_unit_vector(colatitude, turn * phase), radius, kT) for colatitude, phase, radius, kT in rows]
    return circles if pulse.cover else sorted(circles, key=lambda circle: circle[2])


def _star(pulse: PulseComparison, axes: Axes) -> None:
    model: Any = pulse.model
    globe = _Globe(float(model.radius), float(model.zeta_p + model.spacetime.M), pulse.inclination)
    reach = 1.25 * globe.equator
    directions = globe.directions_at(*np.meshgrid(*[np.linspace(-reach, reach, _PIXELS)] * 2))
    on_star, circles = np.isfinite(directions[..., 0]), _circles(pulse)

    kT = np.zeros(on_star.shape)
    if callable(pulse.spots):
        x, y, z = directions[on_star].T
        kT[on_star] = pulse.spots(np.arccos(z), np.arctan2(y, x))
    for centre, radius, temperature in circles:
        kT[directions @ centre > np.cos(radius)] = temperature
        axes.plot(*globe.circle(centre, radius, hidden=True), "--", color="white", linewidth=1)
    hottest = 1.1 * max([kT.max(), *(circle[2] for circle in circles)]) or 1
    extent = (-reach, reach, -reach, reach)
    image = axes.imshow(np.where(on_star, kT, np.nan), "inferno", vmin=0, vmax=hottest, origin="lower", extent=extent)
    axes.figure.colorbar(image, ax=axes, label="kT [keV]", shrink=0.8)

    parallels = [(_unit_vector(0, 0), np.pi * k / 6) for k in range(1, 6)]
    meridians = [(_unit_vector(np.pi / 2, np.pi * k / 6), np.pi / 2) for k in range(6)]
    for centre, radius in parallels + meridians:
        axes.plot(*globe.circle(centre, radius), color="0.55", linewidth=0.4)
    near_pole = globe.pole * globe.frame[1, 2] * (1 if pulse.inclination <= np.pi / 2 else -1)
    axes.plot([0, 0], [near_pole, 1.25 * near_pole], color="0.55", linewidth=2)
    axes.set(xlabel="km", xlim=(-reach, reach), ylim=(-reach, reach))
    axes.set_title("at phase 0, without bending; dashed: far side", fontsize="medium")
