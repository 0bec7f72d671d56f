"""`jaxbacklund bench`: the speed of evaluation on the device that JAX finds, with an independent check of each task."""

import argparse
import time
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbacklund.cli import OK, UNTRUSTED
from jaxbacklund.cli.output import print_json, progress, warn
from jaxbacklund.core.construct import from_moments
from jaxbacklund.core.paper import determinants
from jaxbacklund.core.spacetime import MAX_ORDER, Spacetime
from jaxbacklund.inputs import InputError
from jaxbacklund.io.report import aligned
from jaxbacklund.kernel.prepared import MAX_FLOAT32_ORDER

_CHECKED = 100  # points, which is also the number for each spacetime of a batch
_MOST_POINTS = 2**30


class Workload(NamedTuple):
    """A call to time, and a function of its result that returns some of it beside what that should be."""

    name: str
    function: Callable[..., Any]
    arguments: tuple[Any, ...]
    points: int
    check: Callable[[Any], tuple[Any, Any]]
    tolerance: float = 1e-6


class Measurement(NamedTuple):
    """The time for one point, the seconds to compile, and the error."""

    nanoseconds: float
    compiling: float
    error: float


def star_moments(n: int) -> np.ndarray:
    """Return the moments of order n of a spacetime like a neutron star's, with M = 1 and J = 0.5."""
    j = np.arange(2 * n)
    return 0.5j**j * (1 + np.maximum(j - 1, 0) * (1 + 0.5 * np.sin(j * j)))


def _potentials(m: Array, rho: Array, zeta: Array) -> Any:
    return from_moments(m).potentials(rho, zeta)


def _with_slopes(st: Spacetime, rho: Array, zeta: Array) -> Any:
    value, slope = jax.linearize(st.potentials, rho, zeta)
    one, zero = jnp.ones_like(rho), jnp.zeros_like(rho)
    return value, slope(one, zero), slope(zero, one)


def _with_gradient(m: Array, rho: Array, zeta: Array, weights: Array) -> Any:
    return jax.value_and_grad(lambda m: sum(weights @ x for x in _potentials(m, rho, zeta)))(m)


def standard(n: int, count: int) -> list[Workload]:
    """Return the workloads at order n, on random points from just outside the critical points to four times as far."""
    if n > MAX_ORDER or not _CHECKED <= count <= _MOST_POINTS:
        raise InputError(f"--order is at most {MAX_ORDER}, and --points from {_CHECKED} to {_MOST_POINTS}.")
    rng, m = np.random.default_rng(0), star_moments(n)
    st = from_moments(m)
    radius, angle = 1.5 * np.abs(st.K).max() * rng.uniform(1, 4, count), rng.uniform(0, np.pi, count)
    x, z = radius * np.sin(angle), radius * np.cos(angle)
    rho, zeta, weights = jnp.asarray(x), jnp.asarray(z), jnp.asarray(np.arange(count) < _CHECKED, float)
    batch = m * rng.uniform(0.9, 1.1, (count // _CHECKED, 1)) ** np.arange(1, 2 * n + 1)

    def paper(m: np.ndarray = m, d_rho: float = 0.0, d_zeta: float = 0.0) -> np.ndarray:
        with jax.default_device(jax.devices("cpu")[0]):
            return np.array(determinants(from_moments(m)).potentials(x[:_CHECKED] + d_rho, z[:_CHECKED] + d_zeta))

    def slope(moved: Callable[[float], np.ndarray], h: float = 1e-3) -> np.ndarray:
        return (8 * (moved(h) - moved(-h)) - moved(2 * h) + moved(-2 * h)) / (12 * h)

    def some(result: Any) -> np.ndarray:
        return np.array([part[:_CHECKED] for part in result])

    def check_values(result: Any) -> tuple[Any, Any]:
        return some(result), paper()

    def check_slopes(result: Any) -> tuple[Any, Any]:
        return [some(part) for part in result[1:]], [slope(partial(paper, m)), slope(partial(paper, m, 0.0))]

    def check_gradient(result: Any) -> tuple[Any, Any]:
        stretch = np.arange(1, 2 * n + 1)
        return (result[1] @ (m * stretch)).real, slope(lambda h: paper(m * (1 + h) ** stretch)).sum()

    def check_batch(result: Any) -> tuple[Any, Any]:
        return [part[-1] for part in result], paper(batch[-1])

    many, single = (jnp.asarray(batch), rho[:_CHECKED], zeta[:_CHECKED]), partial(Spacetime.potentials, dtype="float32")
    loads = [
        Workload("potentials", Spacetime.potentials, (st, rho, zeta), count, check_values),
        Workload("with both slopes", _with_slopes, (st, rho, zeta), count, check_slopes, 1e-4),
        Workload("with gradient in moments", _with_gradient, (m, rho, zeta, weights), count, check_gradient, 1e-4),
        Workload(
            "spacetimes of 100 points", jax.vmap(_potentials, (0, None, None)), many, len(batch) * _CHECKED, check_batch
        ),
        Workload("float32", single, (st, rho.astype("float32"), zeta.astype("float32")), count, check_values, 1e-3),
    ]
    return loads if n <= MAX_FLOAT32_ORDER else loads[:-1]


def shortest_time(call: Callable[[], Any], patience: float = 1.0) -> float:
    """Return the shortest time of a call, made at least three times and for `patience` seconds."""
    times: list[float] = []
    while len(times) < 3 or sum(times) < patience:
        start = time.perf_counter()
        jax.block_until_ready(call())
        times.append(time.perf_counter() - start)
    return min(times)


def measure(load: Workload) -> Measurement:
    """Compile, check and time a workload."""
    start = time.perf_counter()
    compiled = jax.jit(load.function).lower(*load.arguments).compile()
    compiling = time.perf_counter() - start
    got, wanted = map(np.asarray, load.check(compiled(*load.arguments)))
    seconds = shortest_time(partial(compiled, *load.arguments))
    return Measurement(1e9 * seconds / load.points, compiling, float(np.abs(got - wanted).max() / np.abs(wanted).max()))


def run_bench(args: argparse.Namespace) -> int:
    """Measure, and print a table for each order."""
    loads = [(n, load) for n in args.order for load in standard(n, args.points)]
    rows = []
    with progress() as update:
        for done, (n, load) in enumerate(loads):
            update(done, len(loads), f"n = {n}: {load.name}")
            rows.append({"order": n, "task": load.name, **measure(load)._asdict()})
    device = jax.devices()[0]
    if args.json:
        about = {"platform": device.platform, "device": device.device_kind, "jax": jax.__version__}
        print_json({**about, "points": args.points, "results": rows})
    else:
        table = [["task", "n", "ns/point", "compiling, s", "error"]]
        for row in rows:
            times = f"{row['nanoseconds']:.3g}" if row["nanoseconds"] < 100 else f"{row['nanoseconds']:.0f}"
            table.append([row["task"], str(row["order"]), times, f"{row['compiling']:.1f}", f"{row['error']:.0e}"])
        print(f"{args.points} points on {device.device_kind}, JAX {jax.__version__}\n", *aligned(table), sep="\n")
        print(
            "\nErrors are against the paper's determinants, relative to the largest value, and include their rounding."
        )
    wrong = [load.name for (_, load), row in zip(loads, rows, strict=True) if not row["error"] < load.tolerance]
    if wrong:
        warn(f"this device gives results that are too far off for: {', '.join(wrong)}.")
    return UNTRUSTED if wrong else OK
