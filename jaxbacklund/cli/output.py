"""What the subcommands write with: checked output files, figures, strict JSON and progress bars."""

import argparse
import functools
import json
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from typing import Any, BinaryIO

from tqdm import tqdm

from jaxbacklund.cli import OK, STDOUT, UNTRUSTED
from jaxbacklund.figures import Drawing
from jaxbacklund.fitting.result import FitResult
from jaxbacklund.inputs import InputError
from jaxbacklund.io.output import atomic_write, is_stream, packed_write, suffixes
from jaxbacklund.io.report import plain

FIGURE_FORMATS = ("png", "pdf", "svg", "jpg", "jpeg")
# These suffixes promise a format, so a file that has one holds nothing else. Others, such as .txt or .out, are free.
_KNOWN_FORMATS = {
    *("csv", "tsv", "json", "yaml", "yml", "toml", "xml", "html", "xls", "xlsx", "ods", "parquet", "h", "hpp", "py"),
    *("npz", "npy", "pkl", "pickle", "mat", "h5", "hdf", "hdf5", "nc", "fits", "zip", "tar", "tgz", "zst", "7z"),
    *(*FIGURE_FORMATS, "eps", "ps", "gif", "tif", "tiff", "webp"),
}
_SOFTWARE = "jaxbacklund"


def _same_file(one: str, other: str) -> bool:
    if os.path.exists(one) and os.path.exists(other):
        return os.path.samefile(one, other)
    return os.path.realpath(one) == os.path.realpath(other)


def _own_picture(path: str) -> bool:
    """Tell whether a file is a PNG that `save_figure` wrote, which the same command may draw again."""
    with suppress(OSError), open(path, "rb") as file:
        head = file.read(128)
        return head.startswith(b"\x89PNG") and f"tEXtSoftware\0{_SOFTWARE}".encode() in head
    return False


def check_outputs(args: argparse.Namespace, data: str | None, picture: str | None, *inputs: str | None) -> None:
    """Raise, before the work starts, unless each output can be written without loss. None is skipped."""
    if picture == STDOUT:
        raise InputError("A picture is not written to standard output. Name a file, such as figure.png.")
    if data == STDOUT and getattr(args, "json", False):
        raise InputError("-o - and --json would both write to standard output. Name a file with -o, or drop --json.")
    paths = [path for path in (data, picture) if path is not None and path != STDOUT]
    for i, path in enumerate(paths):
        folder = os.path.dirname(os.path.realpath(path))
        if os.path.isdir(path) or not os.path.basename(path):
            raise InputError(f"{path!r} is a folder or no name at all. Give the name of a file.")
        if is_stream(path):
            continue
        if any(_same_file(path, source) for source in inputs if source is not None):
            raise InputError(f"{path} is the input, which is never overwritten. Choose another name for the output.")
        if any(_same_file(path, earlier) for earlier in paths[:i]):
            raise InputError(f"{path} is given for two outputs. Choose a name for each.")
        if not os.path.isdir(folder):
            raise InputError(f"{path} cannot be written: the folder {os.path.dirname(path)} does not exist.")
        if not os.access(folder, os.W_OK) or (os.path.exists(path) and not os.access(path, os.W_OK)):
            raise InputError(f"{path} cannot be written: permission denied.")
        if os.path.exists(path) and os.path.getsize(path) and not (args.force or _own_picture(path)):
            raise InputError(f"{path} exists. Pass --force to replace it, or choose another name.")
    if picture:
        _figure_format(picture)


def data_format(path: str | None, *offered: str, chosen: str | None = None) -> str:
    """Return the chosen format, or else the one that a file's name asks for, or else the first that is offered."""
    suffix, packed = suffixes(path or "")
    named = suffix.removeprefix(".")
    if not chosen and named in _KNOWN_FORMATS and named not in offered:
        raise InputError(f"{path}: cannot write a {suffix} file. End the name in .{' or .'.join(offered)}.")
    kind = chosen or (named if named in offered else offered[0])
    if kind == "npz" and packed:
        raise InputError(f"{path}: an npz file is not compressed, since NumPy could not read it. Drop the {packed}.")
    return kind


def opened(path: str) -> AbstractContextManager[BinaryIO]:
    """Open an output: standard output for "-", or else a file that is written whole or not at all."""
    return nullcontext(sys.stdout.buffer) if path == STDOUT else packed_write(path)


def print_report(report: object, output: str | None) -> None:
    """Print what is meant for people. It goes to standard error if the data take standard output."""
    print(report, file=sys.stderr if output == STDOUT else sys.stdout)


def _figure_format(path: str) -> str:
    """Return the format that a picture's name asks for: PNG if it has no suffix."""
    suffix = os.path.splitext(path)[1].lower().lstrip(".") or "png"
    if suffix not in FIGURE_FORMATS:
        raise InputError(f"{path}: cannot draw a .{suffix} file. End the name in .{', .'.join(FIGURE_FORMATS)}.")
    return suffix


def save_figure(drawing: Drawing, path: str) -> None:
    """Draw a figure, and write it atomically."""
    kind, figure = _figure_format(path), drawing.on_new_figure()
    with atomic_write(path) as file:
        figure.savefig(file, format=kind, dpi=130, metadata={"Software": _SOFTWARE} if kind == "png" else None)


def print_json(value: dict[str, Any]) -> None:
    """Print one JSON object."""
    print(json.dumps(plain(value), indent=2, allow_nan=False))


def warn(message: str) -> None:
    """Print a line that is no part of the result."""
    print(f"jaxbacklund: {message}", file=sys.stderr)


def status_of_fit(result: FitResult, warning: str) -> int:
    """Return the exit status of work with a fit. An invalid one gets the warning, and the reason."""
    if not result.valid:
        warn(f"{warning} {result.explain()}")
    return OK if result.valid else UNTRUSTED


def once(message: str) -> Callable[[], None]:
    """Return a function that shows a remark on a terminal, above any progress bar, the first time it is called."""

    @functools.cache
    def show() -> None:
        if sys.stderr.isatty():
            tqdm.write(f"jaxbacklund: {message}", file=sys.stderr)

    return show


@contextmanager
def progress(unit: str = "step", label: str = "", shown: bool = True) -> Iterator[Callable[..., None]]:
    """Yield `update(done, total, label="")`, which draws a bar on standard error if that is a terminal."""
    counted = "{desc}{percentage:3.0f}%|{bar}| {n_fmt}/{total_fmt} [{elapsed}<{remaining}, {rate_fmt}]"
    staged = "{desc}|{bar}| {n:.0f}/{total_fmt} [{elapsed}]"
    style = staged if unit == "step" else counted
    hidden = not (shown and sys.stderr.isatty())
    look: dict[str, Any] = {"unit": unit, "unit_scale": unit != "step", "bar_format": style, "leave": False}
    with suppress(OSError):
        # On a terminal that reports no size, as under `script` or in a container, tqdm would draw nothing.
        if 0 in os.get_terminal_size(sys.stderr.fileno()):
            look |= {"ncols": 79, "nrows": 24}
    with tqdm(total=1, disable=hidden, **look) as bar:

        def update(done: int, total: int, text: str = label) -> None:
            if hidden:
                return
            changed = text != bar.desc.removesuffix(": ") or total != bar.total
            bar.total = total
            bar.set_description(text, refresh=False)
            if not bar.update(done - bar.n) and changed:
                bar.refresh()

        update(0, 1)
        yield update
