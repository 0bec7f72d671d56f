"""`jaxbacklund eval` and `export`: a saved fit's metric at given points, a chunk at a time, or as a header for C."""

import argparse
import math
import os
import shutil
import sys
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxbacklund.cli import STDOUT
from jaxbacklund.cli.arguments import Range
from jaxbacklund.cli.output import check_outputs, data_format, opened, progress, status_of_fit, warn
from jaxbacklund.core.spacetime import Spacetime
from jaxbacklund.fitting.result import FitResult
from jaxbacklund.inputs import InputError
from jaxbacklund.io.c_export import c_header
from jaxbacklund.io.output import Chunk, is_stream, suffixes, write_csv, write_npz
from jaxbacklund.io.points import BOYER_LINDQUIST, CARTESIAN, LARGEST_THETA, SYSTEMS, WEYL, read_points
from jaxbacklund.io.saved import load
from jaxbacklund.physics import tensors
from jaxbacklund.physics.coordinates import Spheroidal
from jaxbacklund.physics.ergosurface import ergosurface
from jaxbacklund.physics.model import Model
from jaxbacklund.physics.tensors import from_boyer_lindquist, to_boyer_lindquist

_MAX_POINTS = 10**15
_LEAST_BYTES = 16  # for one point of any output
_MAX_RAYS = 10**6

# Chunks come in few sizes, so that one compilation serves every run. Tensors have up to 64 numbers for a point.
_SMALL, _TENSOR_CHUNK, _SCALAR_CHUNK = 512, 2**13, 2**16
_SCALAR_FIELDS = {"metric", "potentials", "ernst", "ergoregion", "coordinates"}
_PREFIXES = {"g_inverse": "ginv", "christoffel": "Gamma", "spatial_metric": "gamma", "extrinsic_curvature": "K"}


def _along(axis: Range, index: np.ndarray) -> np.ndarray:
    """Return the entries of what numpy.linspace or numpy.geomspace would give."""
    fraction = index / max(axis.size - 1, 1)
    if axis.log:
        values = axis.start * (axis.stop / axis.start) ** fraction
    else:
        # Weighting the two ends puts the middle of a symmetric range at 0 exactly.
        steps = max(axis.size - 1, 1)
        values = (axis.start * (steps - index) + axis.stop * index) / steps
    return np.where(index == 0, axis.start, np.where(fraction == 1, axis.stop, values))


class PointGrid(NamedTuple):
    """Every combination of the ranges, the last running fastest."""

    axes: dict[str, Range]

    @property
    def shape(self) -> tuple[int, ...]:
        """The counts of the ranges, without those that are one value."""
        return tuple(axis.size for axis in self.axes.values() if axis.size > 1) or (1,)

    def take(self, start: int, stop: int) -> dict[str, np.ndarray]:
        """Return the coordinates of the points from `start` to `stop`."""
        indices = np.unravel_index(np.arange(start, stop), [axis.size for axis in self.axes.values()])
        return {name: _along(axis, index) for (name, axis), index in zip(self.axes.items(), indices, strict=True)}


class PointList(NamedTuple):
    """Arrays of coordinates, of one shape."""

    axes: dict[str, np.ndarray]

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the arrays."""
        return next(iter(self.axes.values())).shape

    def take(self, start: int, stop: int) -> dict[str, np.ndarray]:
        """Return the coordinates of the points from `start` to `stop`."""
        flat = {name: array if array.ndim == 1 else array.flat for name, array in self.axes.items()}
        return {name: np.array(array[start:stop], float) for name, array in flat.items()}


def _on_ergosurface(model: Model, rays: int) -> PointList:
    """Return the points where evenly spaced rays meet the ergosurface. A single ray lies in the equatorial plane."""
    if rays > _MAX_RAYS:
        raise InputError(f"--ergosurface takes at most {_MAX_RAYS} rays.")
    rho, zeta = map(np.asarray, ergosurface(model, np.linspace(0, np.pi, rays) if rays > 1 else np.array([np.pi / 2])))
    return PointList({"rho": rho[np.isfinite(rho)], "zeta": zeta[np.isfinite(rho)]})


def _count(points: PointGrid | PointList) -> int:
    """Return the number of points."""
    return math.prod(points.shape)


def _system(points: Chunk) -> tuple[tensors.Coordinates, tuple[str, ...]]:
    """Return the coordinates of a chunk, whose first array is one of them, and the names of their three axes."""
    if "x" in points:
        return "cartesian", CARTESIAN
    return ("boyer-lindquist", (*BOYER_LINDQUIST, "phi")) if next(iter(points)) == "r" else ("weyl", (*WEYL, "phi"))


def _meridional(st: Spacetime, points: Chunk) -> tuple[np.ndarray, np.ndarray]:
    """Return ρ and ζ. They are NaN where r is too small to name a point."""
    if "r" in points:
        rho, zeta = map(np.asarray, from_boyer_lindquist(st, points["r"], points["theta"]))
        return np.abs(rho), zeta
    return (np.hypot(points["x"], points["y"]), points["z"]) if "x" in points else (points["rho"], points["zeta"])


def _scalars(name: str, st: Spacetime, points: Chunk, rho: np.ndarray, zeta: np.ndarray, **options: Any) -> Any:
    if name in ("ernst", "ergoregion"):
        f = np.asarray(st.ernst(rho, zeta, **options))
        return {"e2U": f.real, "b": f.imag} if name == "ernst" else {"ergoregion": f.real < 0}
    values = getattr(st, name)(rho, zeta, **options)._asdict()
    if name == "metric" and "r" in points:
        factors = Spheroidal.of(st).flat(jnp.asarray(points["r"]), jnp.asarray(points["theta"]))
        g_rhorho = np.asarray(values["g_rhorho"])
        values["g_rr"], values["g_thetatheta"] = (g_rhorho * np.asarray(x, g_rhorho.dtype) for x in factors)
    return values


def _other_coordinates(st: Spacetime, points: Chunk, rho: np.ndarray, zeta: np.ndarray) -> Chunk:
    both = dict(zip((*WEYL, *BOYER_LINDQUIST), (rho, zeta, *to_boyer_lindquist(st, rho, zeta)), strict=True))
    return {name: np.asarray(array) for name, array in both.items() if name not in points}


def _tensors(name: str, st: Spacetime, points: Chunk, rho: np.ndarray, zeta: np.ndarray) -> dict[str, Any]:
    """Indices belong to the coordinates of the points, but the 3+1 split is always Cartesian."""
    coordinates, axes = _system(points)
    position = np.stack([points.get(axis, np.zeros_like(rho)) for axis in axes], axis=1)
    cartesian = position if coordinates == "cartesian" else np.stack([rho, np.zeros_like(rho), zeta], axis=1)
    if name == "adm":
        return tensors.three_plus_one(st, cartesian)._asdict()
    if name == "curvature":
        return tensors.curvature(st, cartesian)._asdict()
    key, function = {
        "tensor": ("g", tensors.metric_tensor),
        "inverse": ("g_inverse", tensors.inverse_metric),
        "christoffel": ("christoffel", tensors.christoffel),
    }[name]
    return {key: function(st, position, coordinates)}


def _columns(chunk: Chunk) -> Chunk:
    """Return one real column for each independent component. Every tensor is symmetric in its last two indices."""
    table: Chunk = {}
    for name, array in chunk.items():
        if array.dtype.kind == "c":
            table |= {f"{name}_re": array.real, f"{name}_im": array.imag}
            continue
        letters = CARTESIAN if array.shape[-1] == 3 else ("t", *_system(chunk)[1])
        for index in np.ndindex(array.shape[1:]):
            if list(index[-2:]) == sorted(index[-2:]):
                upper, lower = ("".join(letters[i] for i in part) for part in (index[:-2], index[-2:]))
                table["_".join(filter(None, (_PREFIXES.get(name, name), upper, lower)))] = array[:, *index]
    return table


class FieldTable:
    """The chosen fields of a fit at a set of points, in chunks of one size."""

    def __init__(
        self, fit: FitResult, points: PointGrid | PointList, fields: tuple[str, ...], mask: bool, single: bool
    ):
        if single and (not set(fields) <= _SCALAR_FIELDS or fields == ("coordinates",)):
            raise InputError("--float32 serves only the fields metric, potentials, ernst and ergoregion.")
        self.st, self.points, self.fields, self.mask = fit.spacetime, points, fields, mask
        self.surface = fit.diagnosis.surface if fit.diagnosis else None
        self.options = {"dtype": np.float32} if single else {}
        self.total, self.inside, self.not_finite = _count(points), 0, 0
        large = _SCALAR_CHUNK if set(fields) <= _SCALAR_FIELDS else _TENSOR_CHUNK
        self.size = _SMALL if self.total <= large else large
        if not np.isfinite(self.st.A).all():
            raise InputError(f"This fit has no metric to evaluate. {fit.explain()}")

    def _values(self, points: Chunk) -> Chunk:
        rho, zeta = _meridional(self.st, points)
        values = (
            {} if self.surface is None else {"inside": np.isnan(rho) | np.asarray(self.surface.contains(rho, zeta))}
        )
        for name in self.fields:
            if name == "coordinates":
                values |= _other_coordinates(self.st, points, rho, zeta)
            elif name in _SCALAR_FIELDS:
                values |= _scalars(name, self.st, points, rho, zeta, **self.options)
            else:
                values |= _tensors(name, self.st, points, rho, zeta)
        return {name: np.asarray(array) for name, array in values.items()}

    def _chunk(self, start: int, stop: int) -> Chunk:
        points = self.points.take(start, stop)
        padded = {name: np.append(x, np.full(self.size - x.size, x[-1] if x.size else 1)) for name, x in points.items()}
        values = {name: array[: stop - start] for name, array in self._values(padded).items()}
        inside = values.pop("inside", np.zeros(stop - start, bool))
        broken = np.zeros_like(inside)
        for name, array in values.items():
            if not np.isfinite(array).all():
                broken |= ~np.isfinite(array).reshape(len(array), -1).all(axis=1)
            if self.mask and inside.any() and name not in (*WEYL, *BOYER_LINDQUIST):
                values[name] = array.copy()
                values[name][inside] = {"b": False, "c": complex(np.nan, np.nan)}.get(array.dtype.kind, np.nan)
        self.inside += int(inside.sum())
        self.not_finite += int((broken & ~inside).sum())
        return points | values | ({} if self.surface is None else {"inside": inside})

    def chunks(self, update: Callable[[int, int], object]) -> Iterator[Chunk]:
        """Yield the coordinates, the fields and `inside`, and report each chunk once it has been taken."""
        for start in range(0, max(self.total, 1), self.size):
            stop = min(start + self.size, self.total)
            yield self._chunk(start, stop)
            update(stop, self.total)

    def notes(self) -> list[str]:
        """Return what the user should know about the values that have been yielded."""
        notes = []
        if self.surface is None:
            notes.append("This fit has no surface (rho_e and zeta_p), so the star's interior is not masked.")
        if self.inside:
            fate = "their values are NaN" if self.mask else "their values are not the star's"
            notes.append(f"Inside the star: {self.inside} of {self.total} points; {fate}.")
        if self.not_finite:
            notes.append(
                f"Values that are not finite: at {self.not_finite} of {self.total} points. These lie on a singularity "
                "or a critical point, at an r below the horizon, so far out that numbers overflow, or, for tensors "
                "with an index phi, on the axis (use --x, --y and --z there)."
            )
        return notes


def _points(args: argparse.Namespace, result: FitResult) -> PointGrid | PointList:
    axes = {name: getattr(args, name) for names in SYSTEMS for name in names if getattr(args, name) is not None}
    ways = bool(axes) + (args.points is not None) + (args.ergosurface is not None)
    if ways != 1 or tuple(axes) not in ((), *SYSTEMS):
        raise InputError(
            "Say where to evaluate, in one way: --points FILE, or --rho and --zeta (as in --rho 10:50:5 --zeta 0), "
            "or --x, --y and --z, or --r and --theta, or --ergosurface RAYS."
        )
    if args.points is not None:
        return PointList(read_points(args.points))
    if args.ergosurface:
        return _on_ergosurface(result.spacetime if args.no_mask else result, args.ergosurface)
    if args.rho and min(args.rho.start, args.rho.stop) < 0:
        raise InputError("rho is a radius and cannot be negative. For a plane through the axis use --x, --y 0 and --z.")
    if args.theta and not 0 <= min(args.theta[:2]) <= max(args.theta[:2]) <= LARGEST_THETA:
        raise InputError("theta is in radians, from 0 at the north pole to 3.14159 at the south pole.")
    if _count(PointGrid(axes)) > _MAX_POINTS:
        raise InputError(f"The grid has more than {_MAX_POINTS:.0e} points. Check the counts.")
    return PointGrid(axes)


def _format(args: argparse.Namespace) -> str:
    suffix = suffixes(args.output)[0]
    if args.format is None and suffix not in ("", ".csv", ".txt", ".dat", ".npz"):
        raise InputError(
            f"{args.output}: cannot write a {suffix} file. End the name in .csv or .npz, or give --format."
        )
    kind = data_format(args.output, "csv", "npz", chosen=args.format)
    if kind == "npz" and args.output == STDOUT and sys.stdout.isatty():
        raise InputError("npz is binary. Name a file with -o.")
    return kind


def _folder(path: str) -> str | None:
    """Return the folder that will hold the output, or None if that is a stream."""
    return None if path == STDOUT or is_stream(path) else os.path.dirname(os.path.realpath(path))


def _check_space(folder: str | None, least: float) -> None:
    free = shutil.disk_usage(folder).free if folder else 0
    if 0 < free < least:
        raise InputError(f"The output needs over {least / 1e9:.3g} GB, and {folder} has {free / 1e9:.3g} GB free.")


def run_eval(args: argparse.Namespace) -> int:
    """Evaluate the fit chunk by chunk, and write each as it comes."""
    check_outputs(args, args.output, None, args.saved, args.points)
    kind, result = _format(args), load(args.saved)
    points = _points(args, result)
    table = FieldTable(result, points, args.fields, mask=not args.no_mask, single=args.float32)
    if not suffixes(args.output)[1]:
        _check_space(_folder(args.output), _count(points) * _LEAST_BYTES)

    # A bar would be torn apart by rows that go to the same terminal.
    with progress("pt", shown=args.output != STDOUT or not sys.stdout.isatty()) as update, opened(args.output) as file:
        if kind == "npz":
            write_npz(file, table.chunks(update), points.shape, _folder(args.output))
        else:
            write_csv(file, table.chunks(update), _columns)
    if not _count(points):
        warn("No ray meets an ergosurface" + ("." if args.no_mask else " outside the star."))
    for note in table.notes():
        warn(note)
    return status_of_fit(result, f"{args.saved} is an INVALID fit, so do not trust these values.")


def run_export(args: argparse.Namespace) -> int:
    """Write the header."""
    check_outputs(args, args.output, None, args.saved)
    data_format(args.output, "h", "hpp")
    result = load(args.saved)
    with opened(args.output) as file:
        file.write(c_header(result, args.prefix, os.path.basename(args.saved)).encode("ascii"))
    return status_of_fit(result, f"{args.saved} is an INVALID fit, so do not trust this header.")
