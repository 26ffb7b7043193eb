"""Checks that share no code with the library."""

import os
from pathlib import Path

import numpy as np
from scipy.integrate import solve_ivp

ROOT = Path(__file__).parents[1]
DATA = Path(os.environ.get("JAXR3BP_REFERENCE_DATA", ROOT.parent / "shared" / "data"))
PAPER_MU = 3.040423398444176e-6
PAPER_JACOBI = 3.000876959585846


def field(mu, states):
    x, y, z, vx, vy, vz = np.moveaxis(states, -1, 0)
    a, b = (1 - mu) / np.sqrt((x + mu) ** 2 + y**2 + z**2) ** 3, mu / np.sqrt((x - 1 + mu) ** 2 + y**2 + z**2) ** 3
    ax = 2 * vy + x - a * (x + mu) - b * (x - 1 + mu)
    return np.stack([vx, vy, vz, ax, -2 * vx + y - (a + b) * y, -(a + b) * z], axis=-1)


def jacobi(mu, states):
    x, y, z = np.moveaxis(states[..., :3], -1, 0)
    potential = (1 - mu) / np.sqrt((x + mu) ** 2 + y**2 + z**2) + mu / np.sqrt((x - 1 + mu) ** 2 + y**2 + z**2)
    return x**2 + y**2 + 2 * potential - (states[..., 3:] ** 2).sum(axis=-1)


def scipy_flow(mu, states, times):
    """Every state over its own time, as one system on a unit interval."""
    states = np.asarray(states, dtype=float)
    spans = np.asarray(times)[..., None]

    def rates(_, flat):
        return (spans * field(float(mu), flat.reshape(states.shape))).ravel()

    solution = solve_ivp(rates, (0, 1), states.ravel(), "DOP853", rtol=3e-14, atol=1e-16, max_step=0.1)
    assert solution.success
    return solution.y[:, -1].reshape(states.shape)


def row_defects(mu, segment, times, states):
    joined = np.diff(segment) == 0
    return scipy_flow(mu, states[:-1][joined], np.diff(times)[joined]) - states[1:][joined]


def assert_true_orbit(orbit, segments=1):
    mu = orbit.plan.nhim.system.mu
    assert len(set(orbit.segment)) == segments
    assert np.diff(orbit.times).min() >= 0 and np.diff(orbit.times).max() <= 0.05
    assert abs(row_defects(mu, orbit.segment, orbit.times, orbit.states)).max() < 1e-10
    assert abs(jacobi(mu, orbit.states) - orbit.plan.nhim.jacobi).max() < 1e-11


def differences(function, point, step):
    point = np.asarray(point, dtype=float)
    columns = [
        np.asarray(function(point + move)) - np.asarray(function(point - move)) for move in step * np.eye(len(point))
    ]
    return np.stack(columns, axis=-1) / (2 * step)


def turned(angle, period=2 * np.pi):
    return abs((np.asarray(angle) + period / 2) % period - period / 2)


def close(actual, expected, atol=0.0, rtol=0.0):
    np.testing.assert_allclose(actual, expected, atol=atol, rtol=rtol, equal_nan=False)
