"""Time the likelihoods of X-PSI's example and of PSR J0030+0451, against the paper's determinants in C.

    taskset -c 0 python experiments/counts_speed.py FOLDER

The folder is that of j0030.py, and also holds xpsi_example/ with counts.txt and background.txt from X-PSI's
examples_fast. X-PSI takes as long for that example as 51000 points of `published` at n = 4.
"""

import argparse
from functools import partial
from pathlib import Path

import j0030
import jax
import numpy as np
from benchmark import yardsticks
from pulse_speed import compiled

import jaxbacklund as jb
from jaxbacklund.cli.bench import shortest_time, star_moments
from jaxbacklund.units import KEV_PER_KELVIN

# Mass, radius, inclination, and the spot's colatitude, radius, kT and phase
EXAMPLE = np.array([1.4, 12, np.radians(60), np.radians(70), 0.75, KEV_PER_KELVIN * 10**6.7, 0.5])


def example(p, response, counts, rate):
    expected = jb.expected_counts(jb.oblate_schwarzschild(*p[:2], 314), jb.Spot(*p[3:]), p[2], response, 1000)
    return jb.log_likelihood(expected, counts, 1000, (0.9 * rate, 1.1 * rate))


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    counts, background = (np.loadtxt(folder / "xpsi_example" / name) for name in ("counts.txt", "background.txt"))
    response = jb.Response(0.15 + 0.005 * np.arange(292), 1800 * np.eye(291))
    pulsar, observed = partial(j0030.log_likelihood, jb.neutron_star), (j0030.PUBLISHED, j0030.read_data(folder))
    cases = {
        "example": (example, jax.device_put((EXAMPLE, response, counts, background[:, 1] / 1000))),
        "likelihood of J0030": (pulsar, observed),
        "gradient of J0030": (jax.value_and_grad(pulsar), observed),
    }
    calls = {name: partial(compiled(name, case, *given), *given) for name, (case, given) in cases.items()}
    points = np.random.default_rng(0).uniform(5, 20, (2, 2**14))
    point = 1e-9 * yardsticks(jb.from_moments(star_moments(4)), *points)[0]
    print(f"`published` takes {1e9 * point:.0f} ns a point.")
    for name, call in calls.items():
        seconds, ln_L = shortest_time(call, 2), jax.tree.leaves(call())[0]
        print(f"The {name}: {1e3 * seconds:.1f} ms = {seconds / point:.0f} points; ln L = {ln_L:.3f}")


if __name__ == "__main__":
    main()
