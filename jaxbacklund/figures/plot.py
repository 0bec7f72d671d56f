"""`plot`, the one way from a result to its figure."""

import inspect
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxbacklund.figures import Drawing
from jaxbacklund.figures.disc import DiscImage, disc_drawing
from jaxbacklund.figures.fit import fit_drawing
from jaxbacklund.figures.pulse import PulseComparison, compare_pulses, pulse_drawing
from jaxbacklund.figures.sequence import sequence_drawing
from jaxbacklund.fitting.result import FitResult
from jaxbacklund.inputs import InputError, require_x64, warn_caller
from jaxbacklund.jaxtools.tracing import is_outermost, standard_promotion
from jaxbacklund.light.pulse.emission import Spot
from jaxbacklund.stars.sequence import StarSequence


@standard_promotion
def plot(
    result: FitResult | DiscImage | StarSequence,
    *more: Any,
    ax: Axes | Iterable[Axes] | Mapping[str, Axes] | None = None,
    **options: Any,
) -> Figure:
    """Draw a result as the command does.

    | Call | Panels |
    |---|---|
    | `plot(fit)` | `"surface"`: the surface, the critical points and the singularities |
    | `plot(fit, star, name="")` | Also `"axis"` and `"equator"`: the errors against the star's samples |
    | `plot(fit, spots, inclination, ...)`, as for `pulse_profile` | `"pulse"`, `"difference"` and `"star"` |
    | `plot(image)`, from `disc_image` | `"picture"` and `"line"` |
    | `plot(sequence, name="", label=None)` | `"mass-radius"`, `"isco"` and `"quadrupole"`. `label` names the curve |

    `name` goes into the title of a new figure. A pulse takes no `surface` or `Omega`, and `return_error` adds dotted
    bounds to it.

    Args:
        result: What to draw: one result, not a batch, and outside `jit`.
        *more: Further arguments of that figure, as in the table.
        ax: Where to draw. One `Axes` gets the first panel, several get the panels in order, and a dictionary such as
            `{"equator": axes}` picks panels by name. By default pyplot makes a new figure, with whatever backend you
            have chosen.
        **options: Keywords of that figure, as in the table.

    Returns:
        The matplotlib figure, to `savefig` or to show with `pyplot.show()`.

    Raises:
        InputError: If there is no figure of such a result, or `ax` does not match its panels.
    """
    require_x64()
    describe = _figure_of(result, options.get("spots", more[0] if more else None))
    if not is_outermost(result):
        raise InputError("plot needs known values. Call it outside jit, vmap and grad.")
    try:
        inspect.signature(describe).bind(result, *more, **options)
    except TypeError as error:
        raise InputError(f"These are not the arguments of this figure: {error}. help(plot) lists them.") from None
    drawing = describe(result, *more, **options)
    drawing = pulse_drawing(drawing) if isinstance(drawing, PulseComparison) else drawing
    if ax is None:
        from matplotlib import pyplot

        return drawing.on_new_figure(pyplot.figure)
    chosen = _axes_by_panel(ax, list(drawing.panels))
    if options.get("name"):
        warn_caller("name goes into the title of a new figure, so it is not shown on axes of your own.")
    for name, axes in chosen.items():
        drawing.panels[name](axes)
    figure = axes.figure
    while not isinstance(figure, Figure):  # a subfigure
        figure = figure.figure
    return figure


def _figure_of(result: Any, second: Any) -> Callable[..., Drawing | PulseComparison]:
    """Return the function that takes the figure's arguments, which the first two arguments of `plot` decide."""
    if isinstance(result, FitResult):
        if isinstance(second, Spot | list | tuple) or callable(second):
            return compare_pulses
        return fit_drawing
    if isinstance(result, DiscImage):
        return disc_drawing
    if isinstance(result, StarSequence):
        return sequence_drawing
    raise InputError(
        f"There is no figure of a {type(result).__name__}. Give a result of fit, neutron_star, disc_image or sequence. "
        "A pulse is drawn from its arguments: plot(fit, spots, inclination)."
    )


def _axes_by_panel(ax: Any, names: list[str]) -> dict[str, Axes]:
    if not isinstance(ax, Mapping):
        listed = np.ravel(np.array(list(ax) if isinstance(ax, Iterable) else [ax], dtype=object))
        if len(listed) > len(names):
            raise InputError(f"ax holds {len(listed)} axes, but the panels of this figure are: {', '.join(names)}.")
        ax = dict(zip(names, listed, strict=False))
    if not ax or not all(isinstance(axes, Axes) for axes in ax.values()):
        raise InputError("ax must be a matplotlib Axes, a list of them, or a dictionary from panels' names to them.")
    for name in ax:
        if name not in names:
            raise InputError(f"This figure has no panel {name!r}. Its panels are: {', '.join(names)}.")
    return dict(ax)
