"""Static stars by SciPy's adaptive integration in the radius and the pressure, which shares nothing with the solver."""

import numpy as np
from scipy.integrate import solve_ivp
from scipy.interpolate import CubicHermiteSpline


def tov(energy_density, central_pressure, surface_pressure):
    """Return the mass and the radius, for a function e(p) in G = c = 1."""
    e_c = energy_density(central_pressure)

    def rates(log_p, state):
        r, m = state
        p = np.exp(log_p)
        e = energy_density(p)
        dr = -p * r * (r - 2 * m) / ((e + p) * (m + 4 * np.pi * r**3 * p))
        return [dr, 4 * np.pi * r**2 * e * dr]

    drop = 1e-9 * central_pressure
    r = np.sqrt(3 * drop / (2 * np.pi * (e_c + central_pressure) * (e_c + 3 * central_pressure)))
    span = np.log([central_pressure - drop, surface_pressure])
    r, m = solve_ivp(rates, span, [r, 4 * np.pi / 3 * e_c * r**3], rtol=1e-10, atol=1e-30, max_step=0.05).y[:, -1]
    return m, r


def tov_of_table(matter, central_pressure):
    """Return the mass and the radius for the pairs of p and e that an equation of state holds."""
    p, e = np.asarray(matter.curve.p), np.asarray(matter.curve.e)
    x, y = np.log(p[p > 0]), np.log(e[p > 0])
    return tov(lambda p: np.exp(np.interp(np.log(p), x, y)), float(central_pressure), np.exp(x[0]))


def static_stars(matter, count=60, steps=200):
    """Return the masses in solar masses and the radii in km of the stable static stars, to about 1e-4.

    These are Lindblom's equations for u = r² and v = m/r in the log-enthalpy, by Runge-Kutta steps.
    """
    knots, pressures, densities = (np.asarray(x) for x in (matter.curve.h, matter.curve.p, matter.curve.e))
    h_c = np.geomspace(0.04, min(knots[-1], 1.3), count)
    angle = np.linspace(0.02, np.pi, 2 * steps + 1)[:, None]
    h, pace = h_c * (1 + np.cos(angle)) / 2, -h_c * np.sin(angle) * (angle[2] - angle[0]) / 2
    p, e = np.interp(h, knots, pressures), np.interp(h, knots, densities)

    def rates(i, state):
        u, v = state
        factor = -pace[i] * (1 - 2 * v) / (4 * np.pi * u * p[i] + v)
        return factor * np.array([2 * u, 4 * np.pi * u * e[i] - v])

    u = 3 * (h_c - h[0]) / (2 * np.pi * (e[0] + 3 * p[0]))
    state = np.array([u, 4 * np.pi / 3 * e[0] * u])
    for i in range(0, 2 * steps, 2):
        a = rates(i, state)
        b = rates(i + 1, state + a / 2)
        c = rates(i + 1, state + b / 2)
        state = state + (a + 2 * b + 2 * c + rates(i + 2, state + c)) / 6
    R = np.sqrt(state[0])
    M = state[1] * R / 1.476625
    stable = slice(np.argmin(M[: np.argmax(M) + 1]), np.argmax(M) + 1)
    return M[stable], R[stable]


def radius(matter, mass=1.4):
    """Return the radius in km of the static star of this mass."""
    return float(np.interp(mass, *static_stars(matter, count=150), right=np.nan))


def mass_curve(matter, h_c, steps=500):
    """Return the masses in solar masses and the radii in km for these central log-enthalpies, to about 3e-5.

    The same equations by the midpoint rule, with each step's mean of e + p = dp/dh, which loses no mass at a jump.
    """
    knots, pressures = np.asarray(matter.curve.h), np.asarray(matter.curve.p)
    cubic = CubicHermiteSpline(knots, pressures, pressures + np.asarray(matter.curve.e))
    h = np.asarray(h_c) * np.cos(np.linspace(0, np.pi / 2, steps + 1) ** 1.5 / np.sqrt(np.pi / 2))[:, None] ** 2
    dh, dp = np.diff(h, axis=0), np.diff(cubic(h), axis=0)
    p = cubic(h[:-1] + dh / 2)
    e = dp / dh - p
    u = -3 * dh[0] / (2 * np.pi * (e[0] + 3 * p[0]))
    m = 4 * np.pi / 3 * e[0] * u**1.5
    for i in range(1, steps):
        u_half, m_half = u, m
        for fraction in (0.5, 0.5, 1):
            v = m_half / np.sqrt(u_half)
            u_half = u - fraction * dh[i] * 2 * u_half * (1 - 2 * v) / (4 * np.pi * u_half * p[i] + v)
            m_half = m + 4 * np.pi / 3 * e[i] * (u_half**1.5 - u**1.5)
        u, m = u_half, m_half
    return m / 1.476625, np.sqrt(u)
