"""Invariants, on seeded random input."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import close, jacobi, turned

import jaxr3bp as r3

pytestmark = pytest.mark.parametrize("seed", range(3))
FORM = np.kron([[0, 1], [-1, 0]], np.eye(3))
TO_MOMENTA = r3.to_momenta(np.eye(6)).T


def orbits(seed):
    random = np.random.default_rng(seed)
    system = r3.RTBP(10 ** random.uniform(-6, np.log10(0.5)))
    states, times = random.uniform(-1, 1, (200, 6)) * [1.5, 1.5, 0.3, 0.5, 0.5, 0.2], random.uniform(-2, 2, 200)
    clear = np.asarray(r3.propagate(system, states, times).closest).min(axis=1) > 0.1
    assert clear.sum() > 100
    return system, states[clear], times[clear]


def test_flow_conserves_energy(seed):
    system, states, times = orbits(seed)
    close(jacobi(system.mu, np.asarray(r3.propagate(system, states, times).state)), jacobi(system.mu, states), 1e-12)


def test_flow_is_symplectic(seed):
    stm = TO_MOMENTA @ np.asarray(r3.propagate(*orbits(seed), stm=True).stm) @ np.linalg.inv(TO_MOMENTA)
    assert (abs(stm.mT @ FORM @ stm - FORM).max(axis=(1, 2)) < 1e-12 * abs(stm).max(axis=(1, 2)) ** 2).all()


def test_flow_symmetries_and_round_trip(seed):
    system, states, times = orbits(seed)
    ends = np.asarray(r3.propagate(system, states, times).state)
    reversal, mirror = np.array([1, -1, 1, -1, 1, -1]), np.array([1, 1, -1, 1, 1, -1])
    close(r3.propagate(system, states * reversal, -times).state, ends * reversal, 1e-12)
    close(r3.propagate(system, states * mirror, times).state, ends * mirror, 1e-12)
    close(r3.propagate(system, ends, -times).state, states, 1e-10)


def test_coordinate_change_is_symplectic_and_inverts(seed, nhim):
    form, points = nhim.normal_form, np.random.default_rng(seed).uniform(-0.07, 0.07, (20, 6))
    close(form.from_state(form.to_state(points, cartesian=True), cartesian=True), points, 1e-11)
    slopes = jax.vmap(jax.jacfwd(lambda point: form.to_state(point, cartesian=True)))(points)
    slopes = TO_MOMENTA @ np.asarray(slopes) / nhim.gamma
    close(slopes.mT @ FORM @ slopes - np.kron(np.eye(3), [[0, 1], [-1, 0]]), 0, 1e-9)


def test_ssm_preserves_area_and_the_mirror(seed, maps):
    points = np.random.default_rng(seed).uniform([0.01, 0], [7.3, 2 * np.pi], (300, 2))
    for fit in maps:
        slopes = jax.vmap(jax.jacfwd(lambda point, fit=fit: jnp.stack(fit(*point))))(points)
        close(np.linalg.det(slopes), 1, 1e-11)
        (action, phase), (mirrored_action, mirrored_phase) = fit(*points.T), fit(points[:, 0], points[:, 1] + np.pi)
        close(mirrored_action, action, 1e-13)
        assert turned(mirrored_phase - phase - np.pi).max() < 1e-13


def test_exact_map_is_reversible(seed, channels):
    action, phase = np.random.default_rng(seed).uniform([0.5, 0], [5.5, 2 * np.pi], (16, 2)).T
    for channel in channels:
        there = channel.solve(action, phase)
        # Reversal takes φ_p to π - φ_p, so the reversed Σ lies half a turn from Σ.
        half = np.asarray(channel.nhim.inner_shift(there.new_action)) / 2
        back = channel.solve(there.new_action, half - there.new_phase)
        close(back.new_action, action, 1e-6)
        close(back.flight_time, there.flight_time, 1e-7)
