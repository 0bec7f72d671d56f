"""A made-up atmosphere in closed form, and its table in the NSX format."""

import numpy as np

from jaxbacklund.light.pulse.emission import tabulated_atmosphere

H, K, C, KEV = 6.62607015e-27, 1.380649e-16, 2.99792458e10, 1.602176634e-9  # cgs

LOG_T, LOG_G = np.linspace(5.8, 6.8, 6), np.linspace(13.7, 15.0, 5)
LOG_E, MU = np.linspace(-1.3, 2.0, 56), np.cos(np.linspace(0, 1.56, 12))
# Like NSX's directions, these crowd at both ends.
NSX_MU = np.r_[1, 0.999999995, 0.9999995, 0.99995, np.cos(np.radians(np.arange(1.5, 89, 1.5))), 1e-2, 1e-3, 1e-4, 1e-6]


def intensity(E, mu, kT, gravity, xp=np):
    """Planck's law with limb darkening that depends on all else, in photons/cm²/s/keV/sr."""
    darkening = 0.5 + 0.1 * xp.log10(gravity / 1e14) + 0.1 * xp.log10(kT / 0.1) + 0.05 * xp.log10(E / kT)
    return 2 * KEV**3 / (H**3 * C**2) * E**2 / xp.expm1(E / kT) * (1 + darkening * (mu - 2 / 3))


def rows(log_T=LOG_T, log_g=LOG_G, log_E=LOG_E, mu=MU, intensity=intensity):
    """Return the table with the shape [T, g, E, mu, column]."""
    log_T, log_g, log_E, mu = np.meshgrid(log_T, log_g, log_E, mu, indexing="ij")
    kT = K * 10**log_T / KEV
    E = kT * 10**log_E
    I_nu = intensity(E, mu, kT, 10**log_g) * E * H
    return np.stack([log_E, mu, np.log10(I_nu) - 3 * log_T, log_T, log_g], axis=-1)


def tabulated():
    """Return what `read_atmosphere` would make of the file."""
    values = rows(mu=MU[::-1])[..., 2].swapaxes(2, 3)
    return tabulated_atmosphere([LOG_T, LOG_G, MU[::-1], LOG_E], values, np.ones(values.shape, bool))


def write(path, table=None, **options):
    np.savetxt(path, (rows() if table is None else table).reshape(-1, 5), **{"fmt": "%.7e"} | options)
    return path
