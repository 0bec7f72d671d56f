"""Compile the library's programs for an A100, and print their kernels, traffic, spills, memory and modelled time.

    JAX_PLATFORMS=cpu python experiments/gpu.py [metric] [programs]

Nothing is run, so no GPU is needed. a100.py says what to install. With `nvcc` on the path, the metric is set beside the
exported C header in one CUDA kernel.
"""

import argparse
import shutil
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import jax
import numpy as np

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

import jaxbacklund as jb
from experiments import a100
from jaxbacklund.cli.bench import star_moments

POINTS, STARS = 2**20, 1024
HEADER_KERNEL = """#include "star.h"
extern "C" __global__ void metric(const double *rho, const double *zeta, double *out) {
  const long i = blockIdx.x * 128L + threadIdx.x;
  jb_metric(rho[i], zeta[i], out + 4 * i);
}
"""


def floats(*shape):
    return jax.ShapeDtypeStruct(shape, float)


def with_slopes(st, rho, zeta):
    return jax.vmap(jax.jacfwd(lambda *x: (st.metric(*x),) * 2, (0, 1), has_aux=True))(rho, zeta)


FIELDS = {
    "values": jb.Spacetime.metric,
    "float32": partial(jb.Spacetime.metric, dtype="float32"),
    "slopes in ρ, ζ": with_slopes,
    "gradient": jax.grad(lambda st, *x: sum(g.sum() for g in st.metric(*x)), allow_int=True),
}


def over_points(field, n):
    """Return the kernels of a field of order n that pass over all points, and the memory."""
    st = jax.eval_shape(jb.from_moments, star_moments(n))
    kernels, memory = a100.survey(FIELDS[field], st, floats(POINTS), floats(POINTS))
    return [kernel for kernel in kernels if kernel.traffic >= POINTS], memory


def of_header(n):
    """Return the one kernel that nvcc makes of the C header."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        jb.export_c(folder / "star.h", jb.from_moments(star_moments(n)))
        (folder / "metric.cu").write_text(HEADER_KERNEL)
        subprocess.run(["nvcc", "-arch=sm_80", "-ptx", "metric.cu"], cwd=folder, check=True)
        # The ptxas from pip may be older than nvcc, and would then refuse this code.
        ((_, counts),) = a100.assembled(folder / "metric.ptx", Path(shutil.which("nvcc")).with_name("ptxas"))
    return [a100.Kernel("metric", 48 * POINTS, POINTS, *counts)], 0


def fitted_g_tt(star):
    return jb.fit(star, 4).spacetime.metric(1.5 * star.rho_e, 0.0).g_tt


def pulses(parameters):
    def pulse(p):
        return jb.pulse_profile(jb.neutron_star(*p[:3]), jb.Spot(*p[4:]), p[3], [0.3, 1, 3], np.arange(32) / 32)

    return jax.vmap(pulse)(parameters)


def rays(st, alpha, beta):
    return jb.trace_rays(st, alpha, beta, 1.0, disc=(6.0, 20.0))


# Each entry makes a function and its arguments.
PROGRAMS = {
    "a fit": lambda: (fitted_g_tt, jb.example_star("polytrope")),
    "a star": lambda: (lambda eos: jb.solve_star(eos, mass=1.4, frequency=716).R_circ, jb.eos.named("SLy")),
    "4096 rays": lambda: (rays, jb.from_moments(star_moments(2)), floats(4096), floats(4096)),
    f"{STARS} pulses": lambda: (pulses, floats(STARS, 8)),
    "their gradient": lambda: (jax.value_and_grad(lambda p: pulses(p).sum()), floats(STARS, 8)),
}


def print_metric():
    print(f"st.metric on {POINTS} points. Traffic, memory and time are for one point, and spills for one thread.")
    print(f"{'':16} n  kernels  traffic [B]  spills [B]  memory [B]  modelled [ns]")
    cases = [(field, n) for field in FIELDS for n in ((2, 4, 5, 6) if field == "values" else (4, 6))]
    for field, n in cases + [("the C header", n) for n in (2, 4, 5, 6) if shutil.which("nvcc")]:
        kernels, memory = over_points(field, n) if field in FIELDS else of_header(n)
        traffic, seconds = sum(k.traffic for k in kernels), sum(k.seconds for k in kernels)
        row = f"{len(kernels):8} {traffic / POINTS:12.0f} {max(k.spilled for k in kernels):11} {memory / POINTS:11.0f}"
        print(f"{field:16}{n:2} {row} {1e9 * seconds / POINTS:14.2f}", flush=True)


def print_programs():
    print("Whole programs. Their loops run an unknown number of times, so they get no traffic and no time.")
    print(f"{'':16} kernels  spills [B]  memory [MB]")
    for name, make in PROGRAMS.items():
        kernels, memory = a100.survey(*make())
        print(f"{name:16}{len(kernels):8} {max(k.spilled for k in kernels):11} {memory / 1e6:12.1f}", flush=True)


def main():
    parts = {"metric": print_metric, "programs": print_programs}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(parts))
    chosen = parser.parse_args().parts
    if not set(chosen) <= set(parts):
        parser.error(f"the parts are {' and '.join(parts)}.")
    if not a100.is_installed():
        parser.error("JAX's CUDA build is not installed. experiments/a100.py says how to get it.")
    jax.config.update("jax_enable_x64", True)
    for part in chosen or parts:
        parts[part]()


if __name__ == "__main__":
    main()
