"""Compile for an NVIDIA A100 without having one, and read off what the machine code would do. Nothing is run.

It needs JAX's CUDA build, of which these parts suffice. VERSION is that of jaxlib:

    pip install --no-deps jax-cuda12-plugin==VERSION jax-cuda12-pjrt==VERSION nvidia-cuda-nvcc-cu12 nvidia-cuda-nvdisasm
"""

import math
import re
import subprocess
import tempfile
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

import jax
from jax.experimental import topologies

# An A100-SXM4-80GB, as XLA describes a device.
CORES, CLOCK, BANDWIDTH = 108, 1.41e9, 2.03904e12
LIMITS = {
    "core_count": CORES,
    "fpus_per_core": 64,
    "clock_rate_ghz": CLOCK / 1e9,
    "memory_bandwidth": round(BANDWIDTH),
    "device_memory_size": 85100068864,
    "l2_cache_size": 40 * 2**20,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 163 * 2**10,
    "shared_memory_per_core": 164 * 2**10,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
}
# A core does 32 operations in double precision at each tick, or 64 in single precision.
SECONDS = {"D": 1 / (32 * CORES * CLOCK), "F": 1 / (64 * CORES * CLOCK)}
# Each of these would try things out on the device.
OPTIONS = {"xla_gpu_autotune_level": 0, "xla_gpu_enable_triton_gemm": False, "xla_gpu_enable_cub_radix_sort": False}


class Kernel(NamedTuple):
    """One launch. The counts are those of the code's text, so a loop counts once."""

    name: str
    traffic: int  # bytes read and written by all threads
    threads: int = 0
    arithmetic: float = 0  # seconds for the floating-point instructions of one thread, on a busy device
    registers: int = 0
    spilled: int = 0  # bytes that a thread stores for lack of registers

    @property
    def seconds(self):
        """The roofline model: the longer of the times for arithmetic and for traffic. It leaves out the spills."""
        return max(self.threads * self.arithmetic, self.traffic / BANDWIDTH)


def tool(name):
    """Return the path of one of NVIDIA's programs that pip has installed, or None."""
    folders = find_spec("nvidia").submodule_search_locations if find_spec("nvidia") else []
    return next((path for folder in folders for path in Path(folder).glob(f"*/bin/{name}")), None)


def is_installed():
    return any(find_spec(f"jax_cuda{n}_plugin") for n in (12, 13)) and all(map(tool, ("ptxas", "nvdisasm")))


def compiled(function, *arguments, **options):
    """Return the function compiled for an A100. The arguments may be arrays or their shapes."""
    limits = " ".join(f"{name}: {value}" for name, value in LIMITS.items())
    target = f'platform_name: "CUDA" gpu_device_info {{ {limits} cuda_compute_capability {{ major: 8 }} }}'
    (device,) = topologies.get_topology_desc(platform="cuda", target_config=target, topology="1x1x1").devices
    there, shapes = jax.sharding.SingleDeviceSharding(device), jax.eval_shape(lambda *x: x, *arguments)
    return jax.jit(function, in_shardings=there).lower(*shapes).compile(compiler_options=OPTIONS | options)


def assembled(ptx, ptxas=None):
    """Yield the name of each kernel in a file of PTX, with the last three fields of a `Kernel`."""
    cubin = ptx.with_suffix(".cubin")
    line = [ptxas or tool("ptxas"), "-v", "-arch=sm_80", ptx, "-o", cubin]
    said = subprocess.run(line, capture_output=True, check=True)
    listing = subprocess.check_output([tool("nvdisasm"), "-c", cubin], text=True, stderr=subprocess.DEVNULL)
    code = dict(re.findall(r"^\.text\.(\w+):$(.*?)(?=^\.text\.|\Z)", listing, re.M | re.S))
    report = r"entry function '(\w+)'.*?(\d+) bytes spill stores.*?Used (\d+) registers"
    for name, spilled, registers in re.findall(report, said.stderr.decode(), re.S):
        kinds = re.findall(r"\s([DF])(?:FMA|MUL|ADD|SETP)\b", code[name])
        yield name, (sum(SECONDS[kind] for kind in kinds), int(registers), int(spilled))


def operations(program, launched):
    """Yield the kernel's name and the bytes of operands and results, for each operation in a compiled program."""
    inlined = set(re.findall(r"(?:calls|to_apply)=%([\w.-]+)", program))
    for owner, body in re.findall(r"^(?:ENTRY )?%(\S+) .*?$(.*?)^}", program, re.M | re.S):
        steps = [] if owner in inlined else re.findall(r"%(\S+) = (\(.*?\)|\S+) ([\w-]+)\((.*?)\)(.*)", body)
        sizes = {name: size_of(types) for name, types, *_ in steps}
        for name, _, kind, operands, rest in steps:
            if kind in ("fusion", "copy", "sort", "custom-call"):
                # Equal operations may share a kernel.
                names = [re.sub(r"\W", "_", x) for x in (name, *re.findall(r'deduplicated_name="(.*?)"', rest))]
                moved = sum(sizes[array] for array in {name, *re.findall(r"%([\w.-]+)", operands)})
                yield names[0] if names[0] in launched else names[-1], moved


def size_of(types):
    """Return the bytes of the arrays in a text such as (f64[8,3], pred[8])."""
    arrays = re.findall(r"[a-z]+(\d*)\[([\d,]*)\]", types)
    return sum(int(bits or 8) // 8 * product_in(shape) for bits, shape in arrays)


def product_in(text):
    return math.prod(map(int, re.findall(r"\d+", text)))


def survey(function, *arguments):
    """Return the kernels of a function, and the bytes of memory that it takes beside its arguments and results.

    A plain copy or a call of NVIDIA's libraries counts as a kernel that has only traffic.
    """
    with tempfile.TemporaryDirectory() as folder:
        program = compiled(function, *arguments, xla_dump_to=folder)
        code = dict(pair for ptx in Path(folder).glob("*.ptx") if ptx.stat().st_size for pair in assembled(ptx))
        launches = next(Path(folder).glob("*.thunk_sequence.txt")).read_text()
    threads = {name: product_in(sizes) for name, sizes in re.findall(r"(\w+) grid: (.*?) shared_memory", launches)}
    kernels = [
        Kernel(name, moved, threads[name], *code[name]) if name in threads else Kernel(name, moved)
        for name, moved in operations(program.as_text(), threads)
    ]
    # A sort launches kernels under further names, and its traffic is counted already.
    kernels += [Kernel(name, 0, threads[name], *code[name]) for name in threads.keys() - {k.name for k in kernels}]
    return kernels, program.memory_analysis().temp_size_in_bytes
