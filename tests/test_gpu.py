"""The programs compile to machine code for an A100, which takes no device. Nothing is run."""

import pytest

from experiments import a100, gpu

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not a100.is_installed(), reason="needs JAX's CUDA build: see experiments/a100.py"),
]


@pytest.mark.parametrize("name", ["their gradient", "a fit", "a star", "4096 rays"])
def test_a_program_compiles_and_fits_in_memory(name):
    program = a100.compiled(*gpu.PROGRAMS[name]())
    assert "callback" not in program.as_text()
    assert 0 < program.memory_analysis().temp_size_in_bytes < a100.LIMITS["device_memory_size"] / 4


@pytest.mark.parametrize(("n", "most_bytes"), [(4, 48), (5, 1000), (6, 2500)])
def test_the_metric_spills_nothing_and_moves_little(n, most_bytes):
    kernels, _ = gpu.over_points("values", n)
    assert [kernel for kernel in kernels if kernel.spilled] == []
    assert 48 <= sum(kernel.traffic for kernel in kernels) // gpu.POINTS <= most_bytes


def test_the_gradient_of_the_metric_has_one_point_a_thread():
    kernels, _ = gpu.over_points("gradient", 2)
    assert max(kernels, key=lambda kernel: kernel.arithmetic).threads >= gpu.POINTS
