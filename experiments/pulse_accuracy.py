"""The error of a pulse at the default resolution, as stars grow more compact and faster.

    python experiments/pulse_accuracy.py

It prints the largest difference from resolution 2, over the peak, among five views and three energies.
"""

import warnings

import jax
import numpy as np

import jaxbacklund as jb
from jaxbacklund.units import MODERN

jax.config.update("jax_enable_x64", True)

RADIUS, ENERGIES, PHASES = 14.0, np.array([0.3, 1.0, 3.0]), np.arange(128) / 128
SPINS = (0.05, 0.1, 0.2, 0.4, 0.69)
# The inclination, and the spot's colatitude and radius
VIEWS = ((0.0, 1.0, 0.3), (0.5, 2.0, 0.8), (1.05, 0.9, 0.3), (1.05, 2.1, 0.3), (1.55, 1.5, 0.05))


def error(model, inclination, colatitude, radius):
    spot = jb.Spot(colatitude, radius, 0.35)
    default, fine = (
        np.asarray(jb.pulse_profile(model, spot, inclination, ENERGIES, PHASES, resolution=r)) for r in (1, 2)
    )
    return (np.abs(default - fine).max(1) / fine.max(1)).max()


def entry(compactness, x):
    frequency = np.sqrt(x * compactness) / RADIUS / MODERN.hertz
    model = jb.neutron_star(compactness * RADIUS / MODERN.solar_mass, RADIUS, frequency)
    try:
        return f"{max(error(model, *view) for view in VIEWS):.0e}".replace("e-0", "e-")
    except jb.InputError:
        return "refused"


def main():
    warnings.filterwarnings("ignore", "The pulse is not resolved")
    print("| M/R |", " | ".join(f"x = {x}" for x in SPINS), "|\n|" + "---|" * (len(SPINS) + 1))
    for compactness in (0.14, 0.2, 0.26):
        print(f"| {compactness:.3g} |", " | ".join(entry(compactness, x) for x in SPINS), "|", flush=True)


if __name__ == "__main__":
    main()
