"""The `jaxbacklund` command. It sets JAX up, runs a subcommand, and turns faults into exit statuses."""

import gc
import io
import os
import pkgutil
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress

import jaxbacklund as jb
from jaxbacklund.cli import BAD_INPUT, BROKEN_PIPE, INTERRUPTED, UNTRUSTED
from jaxbacklund.cli.arguments import build_parser


def _cache_folder() -> str | None:
    """Return the user's folder for compiled code, or None if there is no writable one."""
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser(os.path.join("~", ".cache"))
    folder = os.path.join(home, "jaxbacklund")
    with suppress(OSError):
        if os.path.isabs(folder):
            os.makedirs(folder, mode=0o700, exist_ok=True)
            return folder if os.access(folder, os.W_OK) else None
    return None


def _configure_jax() -> None:
    """Turn on float64, and keep everything that is compiled for the next run."""
    # Importing and tracing make many objects that stay; the usual collections cost a tenth of a short run.
    gc.set_threshold(100_000)
    import jax

    gc.freeze()
    jax.config.update("jax_enable_x64", True)
    if jax.config.values["jax_compilation_cache_dir"] is None:
        jax.config.update("jax_compilation_cache_dir", _cache_folder())
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)


@contextmanager
def _plain_warnings() -> Iterator[None]:
    """Show each of Python's warnings once, as one line without a place in the source."""
    shown = set()

    def show(message: Warning | str, *_: object, **__: object) -> None:
        from tqdm import tqdm

        if (text := " ".join(str(message).split())) not in shown:
            shown.add(text)
            tqdm.write(f"jaxbacklund: warning: {text}", file=sys.stderr)

    with warnings.catch_warnings(action="always", category=UserWarning):
        warnings.showwarning = show
        # A full, damaged or read-only cache only costs time.
        warnings.filterwarnings("ignore", message="Error (reading|writing) persistent compilation cache")
        yield


def _run(argv: Sequence[str] | None) -> int:
    parser = build_parser()
    try:
        args = parser.parse_args(argv)
    except SystemExit as stop:
        return int(stop.code or 0)
    if not hasattr(args, "run"):
        parser.print_help(sys.stderr)
        return BAD_INPUT
    _configure_jax()
    from jaxbacklund.physics.model import InvalidFitWarning

    # Each command says so itself, with the cause.
    warnings.simplefilter("ignore", InvalidFitWarning)
    try:
        return pkgutil.resolve_name(f"jaxbacklund.cli.{args.run}")(args)
    except jb.InputError as error:
        print(f"jaxbacklund: error: {error}", file=sys.stderr)
        not_converged = isinstance(error, jb.NoStarError) and error.status == jb.StarStatus.NOT_CONVERGED
        return UNTRUSTED if not_converged else BAD_INPUT


def _drop_stdout() -> None:
    """Keep Python from failing again when it flushes standard output at exit."""
    with suppress(OSError):
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with _plain_warnings():
            status = _run(argv)
        sys.stdout.flush()
        return status
    except KeyboardInterrupt:
        print("jaxbacklund: interrupted", file=sys.stderr)
        return INTERRUPTED
    except BrokenPipeError:
        _drop_stdout()
        return BROKEN_PIPE
    except (OSError, MemoryError) as error:
        print(f"jaxbacklund: error: {str(error) or 'Out of memory.'}", file=sys.stderr)
        _drop_stdout()
        return BAD_INPUT
