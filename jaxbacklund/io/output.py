"""Writing files: either completely or not at all, and a chunk at a time, so that they can be larger than memory."""

import bz2
import gzip
import lzma
import os
import secrets
import shutil
import stat
import tempfile
import zipfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from functools import partial
from typing import Any, BinaryIO

import numpy as np

from jaxbacklund.inputs import InputError
from jaxbacklund.io.text import PathLike

# Arrays by name, whose first axis runs over the points
Chunk = dict[str, np.ndarray]

_CSV_NUMBERS = 2**17
# The readers unpack the same three.
_PACKERS: dict[str, Callable[[BinaryIO], Any]] = {
    ".gz": lambda file: gzip.GzipFile("", "wb", 1, file, mtime=0),
    ".bz2": partial(bz2.BZ2File, mode="wb"),
    ".xz": partial(lzma.LZMAFile, mode="wb", preset=1),
}


def is_stream(path: PathLike) -> bool:
    """Tell whether a path is a pipe or a device, which is written to and never replaced."""
    return os.path.exists(path) and not os.path.isfile(path)


@contextmanager
def atomic_write(path: PathLike) -> Iterator[BinaryIO]:
    """Open a binary file that takes the place of `path` only if the block ends without an exception."""
    try:
        if is_stream(path):
            with open(path, "wb") as stream:
                yield stream
            return
        target = os.path.realpath(path)
        unfinished = os.path.join(os.path.dirname(target), f".jaxbacklund-{secrets.token_hex(6)}.part")
        try:
            with open(unfinished, "xb") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            with suppress(OSError):
                os.chmod(unfinished, stat.S_IMODE(os.stat(target).st_mode))
            os.replace(unfinished, target)
        finally:
            with suppress(OSError):
                os.remove(unfinished)
    except BrokenPipeError:
        raise
    except OSError as error:
        raise InputError(f"{os.fspath(path)}: Cannot be written: {error.strerror or error}.") from None


def suffixes(path: PathLike) -> tuple[str, str]:
    """Return those of a name's format and of its compression, in lower case, such as ".csv" and ".gz" or ""."""
    stem, last = os.path.splitext(os.fspath(path).lower())
    return (os.path.splitext(stem)[1], last) if last in _PACKERS else (last, "")


@contextmanager
def packed_write(path: PathLike) -> Iterator[BinaryIO]:
    """Like `atomic_write`, but compress what is written if the name ends in .gz, .bz2 or .xz."""
    with atomic_write(path) as file, _PACKERS.get(suffixes(path)[1], nullcontext)(file) as packed:
        yield packed


def write_csv(file: BinaryIO, chunks: Iterable[Chunk], columns: Callable[[Chunk], Chunk] = dict) -> None:
    """Write a header and one row for each point, with every digit. `columns` splits a chunk into 1-D arrays."""
    for index, chunk in enumerate(chunks):
        table = columns(chunk)
        if not index:
            file.write((",".join(table) + "\n").encode())
        row = ",".join({"float64": "%r", "float32": "%.9g"}.get(x.dtype.name, "%d") for x in table.values()) + "\n"
        values = np.stack(list(table.values()), axis=1, dtype=float) + 0.0  # turns -0.0 into 0.0
        for block in np.array_split(values, 1 + values.size // _CSV_NUMBERS):
            file.write((row * len(block) % tuple(block.ravel().tolist())).encode())


def write_npz(file: BinaryIO, chunks: Iterable[Chunk], shape: tuple[int, ...], folder: str | None) -> None:
    """Write arrays whose leading axes have the points' `shape`.

    An archive takes its members one after another, so each array waits in a nameless file in `folder`.
    """
    with ExitStack() as stack:
        spools = {}
        for chunk in chunks:
            for name, array in chunk.items():
                if name not in spools:
                    spools[name] = stack.enter_context(tempfile.TemporaryFile(dir=folder))
                    header = {"descr": array.dtype.str, "fortran_order": False, "shape": shape + array.shape[1:]}
                    np.lib.format.write_array_header_1_0(spools[name], header)
                spools[name].write(np.ascontiguousarray(array).data)
        with zipfile.ZipFile(file, "w") as archive:
            for name, spool in spools.items():
                with spool, archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                    spool.seek(0)
                    shutil.copyfileobj(spool, member, 2**22)
