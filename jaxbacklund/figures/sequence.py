"""The figure of a sequence of stars: mass and radius, the innermost stable orbit, and the quadrupole."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes

from jaxbacklund.figures import BLUE, ORANGE, Drawing, printable, remark
from jaxbacklund.inputs import InputError
from jaxbacklund.stars.sequence import StarSequence


class _Curves(NamedTuple):
    columns: dict[str, np.ndarray]
    titles: dict[str, str]
    along: str  # the column on the horizontal axis
    label: str | None


def _titles(physical: bool) -> dict[str, str]:
    names = {"mass": "mass", "radius": "circumferential radius", "frequency": r"spin frequency $\Omega/2\pi$"}
    units = {"mass": r" [$M_\odot$]", "radius": " [km]", "frequency": " [Hz]"}
    return {key: name + units[key] * physical for key, name in names.items()}


def _line(axes: Axes, curves: _Curves, x: str, y: str, **style: Any) -> None:
    """Draw one column against another, dotted where the stars are unstable."""
    across, up, unstable = (curves.columns[name] for name in (x, y, "unstable"))
    (line,) = axes.plot(across, np.where(unstable, np.nan, up), marker=".", markersize=3, **style)
    if unstable.any():
        touching = np.convolve(unstable, [1, 1, 1])[1:-1] > 0
        axes.plot(across, np.where(touching, up, np.nan), ":", color=line.get_color())


def _mass_and_radius(curves: _Curves, axes: Axes) -> None:
    _line(axes, curves, "radius", "mass", label=curves.label)
    axes.set(xlabel=curves.titles["radius"], ylabel=curves.titles["mass"])
    if curves.label:
        axes.legend()


def _isco(curves: _Curves, axes: Axes) -> None:
    whose = f"{curves.label}: " if curves.label else ""
    _line(axes, curves, curves.along, "radius", color=BLUE, label=f"{whose}equator")
    outside = np.isfinite(curves.columns["isco_radius"]).any()
    label = "prograde ISCO" if outside else "no ISCO outside the stars"
    _line(axes, curves, curves.along, "isco_radius", color=ORANGE if outside else "none", label=whose + label)
    axes.set(xlabel=curves.titles[curves.along], ylabel=curves.titles["radius"])
    axes.legend()


def _quadrupole(curves: _Curves, axes: Axes) -> None:
    _line(axes, curves, curves.along, "Q_bar", label=curves.label)
    axes.set(xlabel=curves.titles[curves.along], ylabel=r"quadrupole $-m_2 M/J^2$ (Kerr: 1)")
    if curves.label:
        axes.legend()


def _description(stars: StarSequence, columns: dict[str, np.ndarray]) -> str:
    """Name what the stars have in common."""
    solved, labels = np.isfinite(columns["mass"]), stars.labels()
    names = ("frequency", "angular_momentum", "axis_ratio", "baryon_mass", "mass", "central_pressure")
    if np.allclose(columns["frequency"][solved], columns["orbital_frequency"][solved], rtol=1e-5):
        return "at the mass-shedding limit"
    for name in names:
        values = columns[name][solved]
        if np.allclose(values, values[0], rtol=1e-7, atol=0):
            return f"at {name.replace('_', ' ')} {values[0]:.4g} {labels[name]}".rstrip()
    return ""


def sequence_drawing(stars: StarSequence, name: str = "", label: str | None = None) -> Drawing:
    """Describe the figure. `name` is the matter's, for the title; `label` names the curve among others on one axes."""
    if stars.status.ndim != 1:
        raise InputError("This is a batch of sequences. Draw them one at a time.")
    columns = stars.columns()
    curves = _Curves(columns, _titles(bool(stars.unit)), "mass" if stars.varied == "size" else "frequency", label)
    panels = {"mass-radius": _mass_and_radius, "isco": _isco, "quadrupole": _quadrupole}
    if not np.isfinite(columns["mass"]).any():
        return Drawing(dict.fromkeys(panels, lambda axes: remark(axes, "No star exists")), (12, 4))
    words = [
        "Stars",
        name and f"of {printable(name)}",
        _description(stars, columns),
        "" if stars.unit else "(G = c = 1)",
    ]
    title = " ".join(filter(None, words)) + "; dotted: unstable" * bool(columns["unstable"].any())
    return Drawing({key: partial(draw, curves) for key, draw in panels.items()}, (12, 4), title)
