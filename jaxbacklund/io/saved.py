"""Saved fits: versioned JSON that loads to the same bits. docs/formats.md describes it.

Each kind of entry writes a value exactly, and checks what it reads. The records that are made of them are the file
format. They name each entry's meaning, type and shape, so that the classes can change while old files still load.
"""

import json
import math
from typing import Any

import jax
import numpy as np

from jaxbacklund.core.spacetime import MAX_ORDER, Spacetime, SpacetimeStatus
from jaxbacklund.fitting.result import FitErrors, FitResult, FitStatus, Trial
from jaxbacklund.inputs import InputError, require_x64
from jaxbacklund.io.output import packed_write
from jaxbacklund.io.text import PathLike, naming, read_text
from jaxbacklund.jaxtools.status import Status
from jaxbacklund.jaxtools.tracing import is_concrete
from jaxbacklund.physics.equipotential import Observables, SurfaceStatus
from jaxbacklund.physics.singularities import Diagnosis
from jaxbacklund.physics.surface import Surface
from jaxbacklund.units import MODERN, Constants

FORMAT = "jaxbacklund-fit"
VERSION = 1


# The lengths that have been met so far, by name, so that arrays that belong together must agree.
Lengths = dict[str, int]

_SPECIAL = ("nan", "-nan", "inf", "-inf")


def _damaged(place: str, expected: str) -> InputError:
    return InputError(f"The saved fit is damaged: '{place}' is missing or is not {expected}.")


def _write_float(x: float) -> float | str:
    """Strict JSON has no NaN and no infinity, so these are written as strings."""
    return x if math.isfinite(x) else "-" * (math.copysign(1, x) < 0) + str(abs(x))


def _is_float(x: Any) -> bool:
    return type(x) is float or (type(x) is int and abs(x) < 1e300) or x in _SPECIAL


class Plain:
    """A Python string, whole number, float or boolean."""

    def __init__(self, kind: type) -> None:
        self.kind = kind

    def write(self, value: Any) -> Any:
        return _write_float(float(value)) if self.kind is float else self.kind(value)

    def read(self, entry: Any, place: str, lengths: Lengths) -> Any:
        if self.kind is int and type(entry) is float and entry.is_integer():
            entry = int(entry)
        if not (_is_float(entry) if self.kind is float else type(entry) is self.kind):
            names = {str: "text", int: "a whole number", float: "a number", bool: "true or false"}
            raise _damaged(place, names[self.kind])
        return self.kind(entry)


class NumberList:
    """An array as nested lists, with [re, im] for a complex number. A length is a number or a name."""

    def __init__(self, dtype: type, *shape: int | str) -> None:
        self.dtype, self.shape = dtype, (*shape, 2) if dtype is complex else shape
        self.element = Plain({complex: float, np.int32: int}.get(dtype, dtype))

    def write(self, value: Any) -> Any:
        array: np.ndarray = np.asarray(value, self.dtype)
        if self.dtype is complex:
            array = np.stack([array.real, array.imag], axis=-1)
        elements = [self.element.write(x) for x in array.ravel().tolist()]
        return np.array(elements, object).reshape(array.shape).tolist()

    def read(self, entry: Any, place: str, lengths: Lengths) -> np.ndarray:
        def nested(entry: Any, shape: tuple[int | str, ...]) -> Any:
            if not shape:
                return self.element.read(entry, place, lengths)
            if not isinstance(entry, list):
                raise _damaged(place, "a list")
            length = shape[0] if isinstance(shape[0], int) else lengths.setdefault(shape[0], len(entry))
            if len(entry) != length:
                raise _damaged(place, f"a list of {length}")
            return [nested(item, shape[1:]) for item in entry]

        values = nested(entry, self.shape)
        if self.dtype is complex:
            return np.array(values, float).view(complex)[..., 0]
        try:
            return np.array(values, self.dtype)
        except OverflowError:
            raise _damaged(place, "a number in range") from None


class Choice:
    """One of a few values, by its name."""

    def __init__(self, expected: str, **values: Any) -> None:
        self.expected, self.values = expected, values

    def write(self, value: Any) -> str:
        return next(name for name, known in self.values.items() if known == np.asarray(value))

    def read(self, entry: Any, place: str, lengths: Lengths) -> Any:
        if not isinstance(entry, str) or entry.lower() not in self.values:
            raise _damaged(place, self.expected)
        return self.values[entry.lower()]


def _status(kind: type[Status]) -> Choice:
    return Choice("a status that this release knows", **{one.name.lower(): np.array(one, np.int32) for one in kind})


class Maybe:
    """An entry that may be null or absent, and then has the default."""

    def __init__(self, kind: Any, default: Any = None) -> None:
        self.kind, self.default = kind, default

    def write(self, value: Any) -> Any:
        return None if value is None else self.kind.write(value)

    def read(self, entry: Any, place: str, lengths: Lengths) -> Any:
        return self.default if entry is None else self.kind.read(entry, place, lengths)


class Items:
    """A tuple of entries of one kind."""

    def __init__(self, kind: Any) -> None:
        self.kind = kind

    def write(self, value: Any) -> list[Any]:
        return [self.kind.write(item) for item in value]

    def read(self, entry: Any, place: str, lengths: Lengths) -> tuple[Any, ...]:
        if not isinstance(entry, list):
            raise _damaged(place, "a list")
        return tuple(self.kind.read(item, place, lengths) for item in entry)


class Record:
    """An object with named entries. Entries that are not listed are ignored, so later releases can add some."""

    def __init__(self, build: Any, /, **entries: Any) -> None:
        self.build, self.entries = build, entries

    def write(self, value: Any) -> dict[str, Any]:
        return {name: kind.write(getattr(value, name)) for name, kind in self.entries.items()}

    def read(self, entry: Any, place: str, lengths: Lengths) -> Any:
        if not isinstance(entry, dict):
            raise _damaged(place, "an object")
        prefix = f"{place}." if place else ""
        return self.build(
            **{key: kind.read(entry.get(key), prefix + key, lengths) for key, kind in self.entries.items()}
        )


def _layout(value: Any, indent: str = "") -> str:
    """Return strict JSON with one line for each entry of an object."""
    if not isinstance(value, dict) or not value:
        return json.dumps(value, allow_nan=False)
    lines = [f"{indent}  {json.dumps(key)}: {_layout(item, indent + '  ')}" for key, item in value.items()]
    return "{\n" + ",\n".join(lines) + f"\n{indent}}}"


_REAL, _FLAG, _TEXT = NumberList(float), NumberList(bool), Plain(str)


def _reals(*names: str) -> dict[str, Any]:
    return dict.fromkeys(names, _REAL)


def _constants(**values: float) -> Constants:
    """Require the constants of nature in cgs, which no two codes take to be a factor of two apart."""
    for name, modern in MODERN._asdict().items():
        if not modern / 2 < values[name] < 2 * modern:
            raise _damaged(f"constants.{name}", f"a number near {modern:.3g}")
    return Constants(**values)


_SPACETIME = Record(
    Spacetime,
    A=NumberList(complex, "n"),
    B=NumberList(complex, "n"),
    **_reals("centre", "scale"),
    mu=NumberList(float, "n"),
    gap2=NumberList(float, "n"),
    status=_status(SpacetimeStatus),
    given=Maybe(Items(NumberList(complex, "2n"))),
)
_SURFACE = Record(
    Surface,
    **_reals("rho_e", "zeta_p"),
    stretch=NumberList(float, "rays"),
    found=NumberList(bool, "rays"),
    prescribed=Maybe(Plain(bool), default=False),
)
_DIAGNOSIS = Record(
    Diagnosis,
    critical=NumberList(float, "critical", 2),
    critical_outside=NumberList(bool, "critical"),
    singular=NumberList(float, "singular", 2),
    singular_outside=NumberList(bool, "singular"),
    extent=_REAL,
    valid=_FLAG,
    assumed=_TEXT,
    surface=Maybe(_SURFACE),
)
_OBSERVABLES = Record(
    Observables, **_reals("V_0", "Omega", "R_circ", "Z_p", "Z_f", "Z_b"), status=_status(SurfaceStatus)
)
_FIT = Record(
    FitResult,
    method=_TEXT,
    unit=Maybe(Choice('"km"', km="km")),
    valid=_FLAG,
    status=_status(FitStatus),
    converged=_FLAG,
    rho_e=Maybe(_REAL),
    zeta_p=Maybe(_REAL),
    spacetime=_SPACETIME,
    observables=Maybe(_OBSERVABLES),
    errors=Record(FitErrors, **dict.fromkeys(("axis", "exterior", "held_out", "noise"), Maybe(_REAL))),
    reason=_TEXT,
    notes=Items(_TEXT),
    trials=Items(Record(Trial, order=Plain(int), valid=Plain(bool), held_out=Maybe(Plain(float)))),
    points=Maybe(NumberList(float, "points")),
    steps=NumberList(np.int32),
    history=Maybe(NumberList(float, "history")),
    diagnosis=Maybe(_DIAGNOSIS),
    constants=Maybe(Record(_constants, c=Plain(float), G=Plain(float), M_sun=Plain(float)), default=MODERN),
)


def save(path: PathLike, result: FitResult) -> None:
    """Write a fit as JSON, from which `load` returns the same bits.

    Args:
        path: The file. One that exists is replaced atomically: it is never left half written. It is compressed if
            the name ends in .gz, .bz2 or .xz.
        result: One result of `fit` or `neutron_star`, outside jit.

    Raises:
        InputError: If the result is a batch or is traced, or the file cannot be written.
    """
    require_x64()
    if not isinstance(result, FitResult):
        raise InputError(f"save(path, result) needs the result of fit, not {type(result).__name__}.")
    if not is_concrete(result) or np.ndim(result.valid):
        raise InputError(
            "Save one fit at a time, outside jit. Take one of a batch with jax.tree.map(lambda x: x[i], ...)."
        )
    with packed_write(path) as file:
        file.write(format_fit(result).encode())


def format_fit(result: FitResult) -> str:
    """Return the text of a saved fit."""
    st = result.spacetime
    moments = np.asarray(st.moments(2 * st.n))
    derived = {"M": _REAL.write(moments[0].real), "J": _REAL.write(moments[1].imag)}
    derived |= {
        name: NumberList(complex).write(value) for name, value in (("moments", moments), ("Z", st.Z), ("N", st.N))
    }
    content = {"format": FORMAT, "version": VERSION, "order": result.order, "derived": derived, **_FIT.write(result)}
    return _layout(content) + "\n"


def _content(text: str) -> dict[str, Any]:
    """Return the JSON object, having checked that it is a saved fit of a version that can be read."""
    advice = "Write one with `jaxbacklund fit ... -o SAVED` or `jaxbacklund.save`."
    if not text.lstrip().startswith("{"):
        raise InputError(f"This is not a saved fit. {advice}")
    try:
        content = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"The saved fit is truncated or damaged: it is not valid JSON ({error}).") from None
    if content.get("format") != FORMAT:
        what = "the output of --json, not a saved fit" if "R_circ" in content else "not a saved fit"
        raise InputError(f"This is {what}. {advice}")
    version = Plain(int).read(content.get("version"), "version", {})
    if version != VERSION:
        remedy = "Upgrade jaxbacklund." if version > VERSION else "The file is damaged."
        raise InputError(f"The fit was saved in format version {version}, and this release reads {VERSION}. {remedy}")
    return content


def _check_spacetime(st: Any) -> None:
    """Require that mu ± sqrt(gap2) are the roots of A A* - B B*, which a changed digit breaks."""
    if st.status > SpacetimeStatus.REDUCED:
        return
    A, B, factors = np.append(st.A, 1), np.append(st.B, 0), np.ones(1)
    with np.errstate(all="ignore"):
        for mu, gap2 in zip(st.mu, st.gap2, strict=True):
            factors = np.convolve(factors, [mu * mu - gap2, -2 * mu, 1])
        mismatch = np.abs(np.convolve(A, A.conj()) - np.convolve(B, B.conj()) - factors).max()
        size = max(np.abs(A).max(), np.abs(B).max()) ** 2
    if not (mismatch <= 1e-7 * size < np.inf and 0 < st.scale < np.inf and np.isfinite(st.centre)):
        raise InputError("The saved fit is damaged or was edited: the entries of 'spacetime' do not belong together.")


def load(path: PathLike) -> FitResult:
    """Read a fit that `save` or `jaxbacklund fit -o` wrote, in this release or an earlier one.

    Args:
        path: The file, which may be compressed.

    Returns:
        The fit, with the same bits that were saved.

    Raises:
        InputError: If the file cannot be read, is no saved fit, is damaged or is of a later version.
    """
    require_x64()
    with naming(path):
        content = _content(read_text(path))
        order = Plain(int).read(content.get("order"), "order", {})
        if not 1 <= order <= MAX_ORDER:
            raise InputError(f"The saved fit has order {order}, and this release handles 1 to {MAX_ORDER}.")
        result = _FIT.read(content, "", {"n": order, "2n": 2 * order})
        if result.valid or np.isfinite(result.spacetime.A).all():
            _check_spacetime(result.spacetime)
    return jax.device_put(result)
