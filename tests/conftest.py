import gc
import os
import tempfile
import time
from pathlib import Path

import jax
import pytest

jax.config.update("jax_enable_x64", True)
# Tracing makes millions of objects that last, and Python's collector would walk over them again and again.
gc.set_threshold(200_000, 20, 50)


def pytest_addoption(parser):
    parser.addoption("--until", type=float, metavar="TIME", help="skip tests that would start after this Unix time")


def pytest_runtest_setup(item):
    if (end := item.config.getoption("until")) and time.time() > end:
        pytest.skip("the time given by --until has passed")


def pytest_configure(config):
    """Let the workers and the commands that the tests start share what they compile, for the length of the run."""
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        folder = tempfile.TemporaryDirectory()
        config.add_cleanup(folder.cleanup)
        options = {"jax_compilation_cache_dir": folder.name, "jax_persistent_cache_min_compile_time_secs": 0.1}
        for name, value in options.items():
            os.environ[name.upper()] = str(value)
            jax.config.update(name, value)


@pytest.fixture(autouse=True)
def room_for_compiled_code(request):
    """Free the compiled programs before a process reaches Linux's limit of 65530 memory maps, at which XLA crashes."""
    maps = Path("/proc/self/maps")
    if request.node.get_closest_marker("slow") and maps.exists() and maps.read_bytes().count(b"\n") > 35_000:
        jax.clear_caches()
        gc.collect()


@pytest.fixture(scope="session")
def shared():
    """The folder of outside reference data beside the checkout."""
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not folder.is_dir():
        stop = pytest.fail if os.environ.get("CI") else pytest.skip
        stop("needs the reference data in ../shared, which is not part of the repository")
    return folder


@pytest.fixture
def strict_modes():
    """Make JAX refuse to promote ranks and types, as some users do."""
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        yield
