"""Tables made from formulas, in dyn/cm², g/cm³ and fm⁻³, and the paper's stars."""

import warnings

import jax
import numpy as np

import jaxbacklund as jb
from jaxbacklund.units import MODERN

# The name of the equation of state, the arguments, and the values from an independent spectral code.
OBSERVABLES = ("Omega", "M", "J", "R_circ", "Z_p", "Z_f", "Z_b")
PAPER = {
    "homogeneous": (
        {"central_pressure": 1, "axis_ratio": 0.7},
        (1.4117084832, 0.13579817881, 0.014058599295, 0.3454761876, 1.7073539521, -0.16253408222, 11.353914259),
    ),
    "polytrope": (
        {"central_energy_density": 1, "axis_ratio": 0.834},
        (0.40043857093, 0.16056113572, 0.0094910878567, 0.67942798021, 0.45805907467, -0.060137844335, 1.0404304761),
    ),
    "strange": (
        {"central_pressure": 2, "axis_ratio": 0.5},
        (3.4304996, 0.035510326, 0.0011024838, 0.14117783, 0.72634555, -0.30234283, 2.2825918),
    ),
}

# The piecewise polytrope that stands for SLy.
SLY = (34.384, 3.005, 2.988, 2.851)
MEV = 1.602176634e33 * MODERN.pressure  # one MeV/fm³ in 1/km²


def solve(matter, **arguments):
    """Return the star in NumPy arrays, without its warnings."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jb.StarWarning)
        return jax.device_get(jb.solve_star(matter, **arguments))


def columns(rows=120, lowest=1e5, highest=4e15):
    """Return p, e, n and the log-enthalpy of a soft crust plus a stiff core: p = K_1 ρ^(4/3) + K_2 ρ³."""
    rho = np.geomspace(lowest, highest, rows)
    crust, core = 2e14 * rho ** (4 / 3), 1.9e-10 * rho**3
    p, e = crust + core, rho + (3 * crust + core / 2) / MODERN.c**2
    return p, e, rho / 1.66053907e15, np.log((e + p / MODERN.c**2) / rho)


def with_quark_core(pressure, jump):
    """Return the matter of `columns` with a jump in density at this pressure, and the speed of light above it."""
    p, e, *_ = columns(400)
    p, e = p[p < pressure], e[p < pressure]
    core = np.geomspace(p[-1], 5e36, 60)
    return jb.eos.tabulated(np.append(p, core), np.append(e, e[-1] * (1 + jump) + (core - core[0]) / MODERN.c**2))


def hybrid(seed):
    """Return random nuclear matter with one or two phase transitions, each to a constant speed of sound.

    Every fourth has mixed phases, through which the pressure rises by up to 20%.
    """
    random = np.random.default_rng(seed)
    nuclear = jb.eos.four_parameter(*random.uniform([34.35, 2.7, 2.6, 2.5], [34.8, 3.3, 3.1, 3.0])).curve
    p, e = (np.asarray(column)[300::8] for column in (nuclear.p, nuclear.e))
    onsets = MEV * np.exp(random.uniform(np.log(15), np.log(250))) * np.array([1, random.uniform(1.5, 4)])
    for onset in onsets[: 1 + (seed % 3 == 0)]:
        width = 10 ** random.uniform(-3, -0.7) if seed % 4 == 1 else 0
        below, core = np.interp(onset, p, e), np.geomspace(onset * (1 + width), 4000 * MEV, 120)
        above = below * random.uniform(1.1, 2.4) + (core - core[0]) / min(random.uniform(0.35, 1.3), 1)
        p, e = np.r_[p[p < onset], onset, core], np.r_[e[p < onset], below, above]
    return jb.eos.tabulated(p / MODERN.pressure, e / MODERN.density)
