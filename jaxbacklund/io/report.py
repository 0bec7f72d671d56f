"""The report on a fit, as text for people and as plain values for programs, and how all reports show numbers."""

import dataclasses
import math
import textwrap
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxbacklund.fitting import METHODS
from jaxbacklund.fitting.result import FitResult, FitStatus, quadrupole_note
from jaxbacklund.inputs import InputError, require_x64
from jaxbacklund.jaxtools.tracing import is_concrete, standard_promotion
from jaxbacklund.physics.equipotential import SurfaceStatus
from jaxbacklund.physics.orbits import OrbitStatus, isco
from jaxbacklund.stars.star import Star, own_values
from jaxbacklund.units import MODERN, RNS, Constants

_OBSERVABLES = ("Omega", "R_circ", "Z_p", "Z_f", "Z_b")
_ERRORS = {
    "axis": "on the axis, max |f - f_star|",
    "exterior": "around the star, max of |dg_tt|, |dg_tphi|/M, |de2k|",
    "held_out": "on data that the fit did not use",
    "noise": "scatter of the star's axis samples",
}


@dataclasses.dataclass(frozen=True, repr=False)
class Report:
    """What `jaxbacklund fit` prints. Printing a report shows its text.

    Attributes:
        text: The report for people, in solar masses, km and Hz if the fit is in km.
        values: What `fit --json` prints: a dictionary of plain Python values in G = c = 1, ready for `json.dumps`.
            What is unknown or not finite is None.
    """

    text: str
    values: dict[str, Any]

    def __repr__(self) -> str:
        return self.text


@standard_promotion
def report(
    result: FitResult, star: Star | None = None, *, name: str = "", constants: Constants | None = None
) -> Report:
    """Report on a fit: its rotation rate, radius, redshifts, innermost stable orbits and errors, and the verdict.

    Args:
        result: One fit, not a batch, and outside `jit`.
        star: The star that was fitted, to set its own values beside the fit's.
        name: What to call the star in the first line.
        constants: The constants of nature that convert to solar masses and Hz. By default they are the fit's own.

    Returns:
        The text and the plain values.

    Raises:
        InputError: If `result` is not one fit, or `star` is not a star in the same unit.
    """
    check_fit(result, star)
    if not isinstance(constants, Constants | None):
        raise InputError(f"constants must be jb.eos.MODERN or jb.eos.RNS, not {constants!r}.")
    values = _values(result, Star() if star is None else star)
    return Report(_text(values, subject(result, name), constants or result.constants), values)


def check_fit(result: FitResult, star: Star | None) -> None:
    """Raise unless these are one fit and one star, or None, whose values are known."""
    require_x64()
    if not isinstance(result, FitResult):
        raise InputError(f"Give a result of fit, neutron_star or load, not a {type(result).__name__}.")
    if not isinstance(star, Star | None):
        raise InputError(f"star must be the Star that was fitted, not a {type(star).__name__}.")
    if not is_concrete(result, star):
        raise InputError("A fit is shown by its values, which are unknown under jit, vmap and grad. Show it outside.")
    if np.ndim(result.status) or (star is not None and star.zeta.ndim > 1):
        raise InputError("This is a batch. Take one member with jax.tree.map(lambda x: x[i], batch).")
    if star is not None and star.unit != result.unit:
        raise InputError(
            f"The fit's unit is {result.unit} and the star's is {star.unit}. Give the star that was fitted."
        )


def _is_fitted(result: FitResult) -> bool:
    """Tell a fit from a model that saw no data, as that of `neutron_star`. Its singularities are not searched for."""
    return result.method in METHODS


def subject(result: FitResult, name: str) -> str:
    """Return the start of a title, such as "Fit of star.csv"."""
    kind = "Fit" if _is_fitted(result) else "Model"
    return f"{kind} of {name}" if name else kind


def _verdict(result: FitResult) -> str:
    status = FitStatus(int(result.status))
    if status == FitStatus.OK and not _is_fitted(result):
        return "The model is valid: throughout its range, the singularities lie inside the star."
    explained = result.diagnosis is not None and status <= FitStatus.OUTSIDE_STAR
    return f"{status.message} {result.diagnosis.explain()}" if result.diagnosis and explained else status.message


def _notes(result: FitResult) -> list[str]:
    notes = [note for note in (*result.notes, quadrupole_note(result)) if note]
    if result.observables is not None and int(result.observables.status) != SurfaceStatus.OK:
        notes.append(SurfaceStatus(int(result.observables.status)).message)
    elif result.diagnosis and result.diagnosis.surface and not result.diagnosis.surface.connected:
        notes.append("The surface V = V_0 of this fit is disconnected: it does not run from the pole to the equator.")
    return notes


def _points(points: Any, outside: Any) -> list[dict[str, Any]]:
    rows = dict(zip(map(tuple, np.asarray(points).tolist()), np.asarray(outside).tolist(), strict=True))
    return [{"rho": rho, "zeta": zeta, "outside": out} for (rho, zeta), out in rows.items() if math.isfinite(rho)]


def _isco(result: FitResult, prograde: bool) -> dict[str, Any] | None:
    # The report gives its own verdict on the fit, so it takes the orbit without a warning.
    orbit = isco(dataclasses.replace(result, valid=jnp.asarray(True)), prograde)
    status = OrbitStatus(int(orbit.status))
    if status not in (OrbitStatus.OK, OrbitStatus.VERTICALLY_UNSTABLE) or not math.isfinite(orbit.R_circ):
        return None
    status = status if result.valid else OrbitStatus.INVALID_FIT
    return {"R_circ": orbit.R_circ, "Omega": orbit.Omega, "rho": orbit.rho, "status": status.name.lower()}


def _values(result: FitResult, star: Star) -> dict[str, Any]:
    """Return what is known about a fit, in G = c = 1. What is unknown or not finite is None."""
    st, diagnosis = result.spacetime, result.diagnosis
    searched = _is_fitted(result)
    moments = np.asarray(st.moments(2 * st.n))
    values = {
        "order": result.order,
        "method": result.method,
        "valid": bool(result.valid),
        "status": FitStatus(int(result.status)).name.lower(),
        "converged": bool(result.converged),
        "unit": result.unit,
        "M": moments[0].real,
        "J": moments[1].imag,
        **{name: getattr(result.observables, name, None) for name in (*_OBSERVABLES, "V_0")},
        "rho_e": result.rho_e,
        "zeta_p": result.zeta_p,
        "isco_prograde": _isco(result, True),
        "isco_retrograde": _isco(result, False),
        "errors": {name: getattr(result.errors, name) for name in _ERRORS} | {"solver": getattr(star, "error", None)},
        "star": own_values(star),
        "moments": moments,
        "points": result.points,
        "critical_points": _points(diagnosis.critical, diagnosis.critical_outside) if diagnosis else None,
        "singularities": _points(diagnosis.singular, diagnosis.singular_outside) if diagnosis and searched else None,
        "trials": [{"order": t.order, "valid": t.valid, "held_out": t.held_out} for t in result.trials],
        "verdict": _verdict(result),
        "reason": result.reason,
        "notes": _notes(result),
    }
    return plain(values)


def _paragraph(text: str) -> list[str]:
    return textwrap.wrap(text, 100, break_on_hyphens=False)


def _moments(values: dict[str, Any]) -> list[str]:
    M, J = values["M"], values["J"]
    if not M or J is None:
        return []
    # Python's powers raise where they overflow, but its products and quotients do not.
    spin = J / M / M
    quadrupole = -values["moments"][2][0] / M / M / M if values["order"] > 1 else spin * spin
    return [f"Spin J/M^2 = {spin:z.5f}, quadrupole -m_2/M^3 = {quadrupole:z.5f} (Kerr's is {spin * spin:.5f})"]


def _orbits(values: dict[str, Any], constants: Constants) -> list[str]:
    (length, _), (rate, size) = (_display_unit(name, values["unit"], constants) for name in ("R_circ", "Omega"))
    lines = ["Innermost stable circular orbits"]
    for sense in ("prograde", "retrograde"):
        orbit, text = values[f"isco_{sense}"], "none outside the star" if values["rho_e"] else "none"
        if orbit:
            radius = f"R_circ = {number(orbit['R_circ'])} {length}"
            text = f"{radius:<24}{'Omega/2pi' if rate else 'Omega'} = {number(orbit['Omega'] / size)} {rate}".rstrip()
            text += " (set by vertical instability)" * (orbit["status"] == "vertically_unstable")
        lines.append(f"  {sense:<13}{text}")
    return lines if values["M"] else []


def _errors(values: dict[str, Any]) -> list[str]:
    texts = _ERRORS | {"solver": "of the numerical star itself, estimated"}
    rows = [[texts[name], number(error, ".1e")] for name, error in values["errors"].items() if error is not None]
    return ["Errors", *aligned([["what", "size"], *rows])[1:]] if rows else []


def _order(values: dict[str, Any]) -> list[str]:
    trials = values["trials"]
    rows = [
        ["order", *(str(trial["order"]) for trial in trials)],
        ["held-out error", *(number(trial["held_out"], ".1e") for trial in trials)],
        ["valid", *("yes" if trial["valid"] else "no" for trial in trials)],
    ]
    rows = [row for row in rows if set(row[1:]) != {"-"}]
    return _paragraph(values["reason"]) + (aligned(rows) if trials else [])


def _text(values: dict[str, Any], title: str, constants: Constants) -> str:
    state = "valid" if values["valid"] else "INVALID"
    if values["status"] == "tolerance_not_met":
        state = "valid, but TOLERANCE NOT MET"
    shown = {key: values[key] for key in ("M", "J", *(_OBSERVABLES if values["rho_e"] else ()))}
    notes = list(values["notes"])
    if values["rho_e"] is None or values["zeta_p"] is None:
        notes.append("The star's rho_e and zeta_p (options --rho-e and --zeta-p) give the equator and the pole.")
    if values["points"]:
        notes.append(f"The fit meets the axis data at zeta = {', '.join(number(x, '.5g') for x in values['points'])}.")
    if values["unit"] is None:
        notes.append("Units: G = c = 1, with the star's own unit of length.")
    elif constants == RNS:
        notes.append(f"M_sun is RNS's solar mass, {RNS.solar_mass:.5f} km.")
    from_rns = constants == RNS and values["errors"]["solver"] is None
    if from_rns and math.isclose(values["M"] or 0, values["star"]["M"] or math.nan):
        notes.append(
            "The M that RNS prints is up to 1e-3 off its own field's. With --free M,J the fit follows the field."
        )
    sections = [
        [f"{title}: order {values['order']}, method {values['method']}, {state}"],
        quantity_table(shown, values["unit"], values["star"], constants, title.split()[0].lower()),
        _moments(values),
        _orbits(values, constants),
        _errors(values),
        _order(values),
        _paragraph(values["verdict"]),
        [line for note in notes for line in _paragraph(note)],
    ]
    return "\n\n".join("\n".join(section) for section in sections if section)


def _display_unit(name: str, unit: str | None, constants: Constants) -> tuple[str, float]:
    """Return the label and the size, in G = c = 1, of the unit in which a quantity is shown."""
    units = {
        "M": ("M_sun", constants.solar_mass),
        "J": ("G M_sun^2/c", constants.solar_mass**2),
        "Omega": ("Hz", constants.hertz),
        "R_circ": ("km", 1.0),
    }
    return units[name] if unit and name in units else ("", 1.0)


def number(value: Any, form: str = ".7g") -> str:
    """Format a scalar. What is unknown or not finite shows as a dash."""
    return "-" if value is None or not math.isfinite(value) else format(float(value) + 0.0, form)


def plain(value: Any) -> Any:
    """Return what strict JSON can hold: arrays become lists, complex numbers [re, im], and NaN and infinity None."""
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if hasattr(value, "dtype"):
        return plain(np.asarray(value).tolist())
    if isinstance(value, complex):
        return plain([value.real, value.imag])
    return None if isinstance(value, float) and not math.isfinite(value) else value


def aligned(rows: Sequence[Sequence[str]], left: int = 1) -> list[str]:
    """Return the lines of a table whose first `left` columns are set left and the others right, without empty ones."""
    columns = [(i, max(map(len, column))) for i, column in enumerate(zip(*rows, strict=True)) if any(column[1:])]
    cells = [[row[i].ljust(width) if i < left else row[i].rjust(width) for i, width in columns] for row in rows]
    return ["  " + "   ".join(row).rstrip() for row in cells]


def quantity_table(
    values: dict[str, Any],
    unit: str | None,
    own: dict[str, Any] | None = None,
    constants: Constants = MODERN,
    title: str = "fit",
) -> list[str]:
    """Return the lines of a table of `values`, given in G = c = 1, beside the star's `own` where those are known."""
    rows = [["", "", title, "star", "difference"]]
    for name, value in values.items():
        label, size = _display_unit(name, unit, constants)
        reference = (own or {}).get(name)
        row = ["Omega/2pi" if label == "Hz" else name, label, number(None if value is None else float(value) / size)]
        if reference is None:
            rows.append([*row, "", ""])
            continue
        difference = None if value is None or float(reference) == 0 else float(value) / float(reference) - 1
        exact = value is not None and abs(float(value) - float(reference)) <= 1e-13 * abs(float(reference))
        rows.append([*row, number(float(reference) / size), "0" if exact else number(difference, "+.1e")])
    return aligned(rows, left=2)
