"""Stars from and to files, recognised by their content.

A star table has `# name = value` lines, then samples of the field on the axis and around the star.
"""

import cmath
import os
import re
from importlib import resources
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxbacklund.examples import NAMES
from jaxbacklund.inputs import InputError, require_x64
from jaxbacklund.io.output import packed_write
from jaxbacklund.io.rns import is_rns, parse_rns
from jaxbacklund.io.table import NoHeader, Table, parse_table
from jaxbacklund.io.text import PathLike, excerpt, naming, parse_complex, read_text
from jaxbacklund.stars.star import SCALARS, Exterior, Star
from jaxbacklund.units import MODERN, RNS, Constants

_MAX_ROWS = 100_000
_LONGEST_COMMENT = 50_000
_LONGEST = 1e50  # of the lengths that typed moments stand for

_SPELLING = {name.lower(): name for name in SCALARS}
_ASSIGNMENT = re.compile(r"[\s,;\"]*(\w+)[\s,;\"]*=(.*)", re.ASCII)
_MOMENT = re.compile(r"m_?([2-9]|[1-9]\d)")


class Source(NamedTuple):
    """A star with a name for reports, and the constants in which its maker counts solar masses."""

    star: Star
    name: str
    constants: Constants = MODERN


def read_source(path: PathLike) -> Source:
    """Read and check the star of a star table or of RNS output."""
    require_x64()
    with naming(path):
        text = read_text(path)
        star, constants = (parse_rns(text), RNS) if is_rns(text) else (_parse_star_table(text), MODERN)
        return Source(star.check(), os.path.basename(path), constants)


def read_star(path: PathLike) -> Star:
    """Read a star table or the output of RNS 1.1c, plain or compressed, of at most 64 MiB.

    Args:
        path: The file, whose format is recognised by its content.

    Returns:
        The checked star, in G = c = 1. Its `unit` is "km" if the file has physical units.

    Raises:
        InputError: If the file cannot be used, naming the cause and the line.
    """
    return read_source(path).star


def write_star(path: PathLike, star: Star, comment: str = "") -> None:
    """Write a star table that `read_star` reads, atomically and with every digit.

    Args:
        path: The file, which is replaced if it exists. It is compressed if the name ends in .gz, .bz2 or .xz.
        star: One star with samples on the axis.
        comment: Text for the head of the file.

    Raises:
        InputError: If the star fails its `check`, has only moments, or the file cannot be written.
    """
    require_x64()
    if not isinstance(star, Star):
        raise InputError(f"write_star(path, star) needs a Star, not {type(star).__name__}.")
    if not star.check().zeta.size:
        raise InputError("A star table needs samples on the axis, and this star has only moments.")
    if not isinstance(comment, str) or "\0" in comment or max(map(len, comment.split("\n"))) > _LONGEST_COMMENT:
        raise InputError(f"comment must be text, in lines of up to {_LONGEST_COMMENT} characters.")
    with packed_write(path) as file:
        file.write(format_star_table(star, comment).encode())


def example_star(name: str) -> Star:
    """Return one of the paper's three stars, solved to high accuracy.

    Args:
        name: "homogeneous", "polytrope" or "strange".

    Returns:
        The star in G = c = 1, with its density, K or B as the unit.

    Raises:
        InputError: If there is no such example.
    """
    if name not in NAMES:
        raise InputError(f"There is no example {name!r}. Choose from {', '.join(NAMES)}.")
    with resources.as_file(resources.files("jaxbacklund.examples") / f"{name}.csv") as path:
        return read_star(path)


def _assignments(comments: list[tuple[int, str]]) -> dict[str, Any]:
    """Return the values of the comments that are data, under their proper names."""
    values: dict[str, Any] = {}
    for number, comment in comments:
        match = _ASSIGNMENT.fullmatch(comment[:1000])
        if not match:
            continue
        key, word = match[1].lower(), match[2].split("#")[0].replace('"', "").strip(" \t,;|'")
        moment = _MOMENT.fullmatch(key)
        if key in ("unit", "units") and word.lower() == "km":
            values["unit"] = "km"
        elif moment or key in _SPELLING:
            name = f"m{moment[1]}" if moment else _SPELLING[key]
            value = _value(f"Line {number}: {name}", word, imaginary=bool(moment and int(moment[1]) % 2))
            if values.setdefault(name, value) != value:
                raise InputError(f"Line {number}: {name} is given a second time, with another value.")
    return values


def _value(name: str, word: str, imaginary: bool) -> complex | float:
    value = parse_complex(word) if not re.search(r"\d +\d", word) else None
    if value is None or not cmath.isfinite(value):
        raise InputError(f"{name} is {excerpt(word)}, which is not a finite number. Give the bare value, in G = c = 1.")
    wrong, right = (value.real, value.imag) if imaginary else (value.imag, value.real)
    if abs(wrong) > 1e-8 * abs(right):
        kind = "imaginary, as in -0.0001j" if imaginary else "real"
        raise InputError(f"{name} is {excerpt(word)}, but it must be {kind}.")
    return complex(0, right) if imaginary else right


def _moments(values: dict[str, Any]) -> list[complex] | None:
    """Return m_0, m_1, ... up to the first that is not given."""
    if "M" not in values or "J" not in values:
        return None
    moments = [values["M"], complex(0, values["J"])]
    while f"m{len(moments)}" in values:
        moments.append(values[f"m{len(moments)}"])
    return moments


def parse_moments(words: list[str]) -> Star:
    """Return the star with the moments m_0, m_1, ..., given as words or as lists with commas."""
    if len(" ".join(words).split()) > 1 and any(re.search(r"\d,\d", word) for word in words):
        raise InputError("Write the moments with decimal points, and separate them by spaces or by commas, not both.")
    words = re.findall(r"[^\s,\[\]]+", " ".join(words))
    moments = [_value(f"The moment m_{j}", word, imaginary=bool(j % 2)) for j, word in enumerate(words)]
    for j, m in enumerate(moments):
        if (size := abs(m) ** (1 / (j + 1))) > _LONGEST or (j == 0 and 0 < size < 1 / _LONGEST):
            raise InputError(f"The moment m_{j} is out of range. Choose a unit of length in which M is near 1.")
    if len(moments) % 2 or not moments:
        raise InputError(
            f"A fit of order n takes 2n moments, and {len(moments)} were given. Add m_{len(moments)} (0 for a static "
            "star) or drop the last."
        )
    known: dict[str, Any] = {"M": moments[0].real, "J": moments[1].imag, "moments": moments}
    return Star(**known)


def _axis(table: Table, rows: np.ndarray) -> np.ndarray:
    """Return zeta, e2U and b from the pole outwards, without repeated rows."""
    samples = np.array([table.require(name, rows)[rows] for name in ("zeta", "e2U", "b")])
    samples, first = np.unique(samples, axis=1, return_index=True)
    clash = np.flatnonzero(np.diff(samples[0]) == 0)
    if clash.size:
        one, other = sorted(table.lines[rows][first[clash[0] : clash[0] + 2]])
        raise InputError(
            f"Lines {one} and {other} give different values at zeta = {samples[0, clash[0]]:g} on the axis."
        )
    return samples


def _exterior(table: Table, rows: np.ndarray) -> Exterior | None:
    """Return the rows off the axis by distance from the centre, so that their order in the file does not matter."""
    if not rows.any():
        return None
    for name in ("a", "e2k"):
        if name not in table.columns:
            raise InputError(
                f"Line {table.lines[rows][0]} lies off the axis, where the column {name} is needed. "
                "Add it, or keep only the rows with rho = 0."
            )
    samples = np.unique([table.require(name, rows)[rows] for name in ("rho", "zeta", "e2U", "a", "e2k")], axis=1)
    return Exterior(*samples[:, np.argsort(np.hypot(samples[0], samples[1]), kind="stable")])


def _parse_star_table(text: str) -> Star:
    """Return the star of a table."""
    if text.lstrip().startswith("{"):
        raise InputError("This is JSON, not a star. A saved fit is read by `jaxbacklund eval` or `jaxbacklund.load`.")
    try:
        table = parse_table(text, ("zeta", "e2U", "b"), ("rho", "a", "e2k"), _MAX_ROWS, skippable="b")
    except NoHeader as fault:
        if fault.partial:
            raise InputError(f"{fault} A star table needs zeta, e2U and b.") from None
        raise InputError(
            "Neither a star table (no header row names the columns zeta, e2U and b) nor the whole metric from RNS "
            "(no MDIVxSDIV banner; only RNS 1.1c with -p 3 prints the axis data)."
        ) from None
    values = _assignments(table.comments)
    zeta = table.require("zeta")
    rho = table.require("rho") if "rho" in table.columns else np.zeros_like(zeta)
    on_axis = np.abs(rho) <= 1e-14 * np.abs(zeta)  # r sin(theta) need not round to zero
    if len({table.units[name] for name in ("rho", "zeta", "a") if name in table.units}) > 1:
        raise InputError("The header gives rho, zeta and a in different units. Use one unit of length throughout.")
    heights, e2U, b = _axis(table, on_axis)
    return Star(
        heights,
        e2U,
        b,
        exterior=_exterior(table, ~on_axis),
        moments=_moments(values),
        unit="km" if table.units.get("zeta") == "km" else values.get("unit"),
        **{name: values[name] for name in SCALARS if name in values},
    )


def _looks_like_data(comment: str) -> bool:
    # The reader drops invisible characters.
    return bool(_ASSIGNMENT.fullmatch(re.sub(r"[^ -~]", "", comment)))


def format_star_table(star: Star, comment: str = "") -> str:
    """Return the table of a star, with every digit of its numbers."""
    data: Any = jax.tree.map(lambda leaf: np.asarray(leaf).tolist(), star)
    moments = data.moments or []
    values = {name: getattr(data, name) for name in SCALARS}
    if len(moments) > 1:
        values["M"] = moments[0].real if data.M is None else data.M
        values["J"] = moments[1].imag if data.J is None else data.J
    # A second mark keeps a comment such as "M = 1.4 solar masses" from being read back as data.
    lines = [f"# {'- ' * _looks_like_data(line)}{line}" for line in comment.splitlines()]
    lines.append("# Units: G = c = 1. Rows with rho = 0 lie on the axis.")
    lines += [f"# unit = {data.unit}"] if data.unit else []
    lines += [f"# {name} = {value!r}" for name, value in values.items() if value is not None]
    lines += [f"# m{j} = {f'{m.imag!r}j' if j % 2 else repr(m.real)}" for j, m in enumerate(moments) if j > 1]
    lines.append("rho,zeta,e2U,b,a,e2k")
    lines += [f"0,{zeta!r},{e2U!r},{b!r},0,1" for zeta, e2U, b in zip(data.zeta, data.e2U, data.b, strict=True)]
    if data.exterior is not None:
        rows = zip(*(getattr(data.exterior, name) for name in ("rho", "zeta", "e2U", "a", "e2k")), strict=True)
        lines += [f"{rho!r},{zeta!r},{e2U!r},,{a!r},{e2k!r}" for rho, zeta, e2U, a, e2k in rows if rho > 0]
    return "\n".join(lines) + "\n"
