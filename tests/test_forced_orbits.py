"""`correct_orbit` in models other than the RTBP has the RTBP's guards."""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from support import close, field

import jaxr3bp as r3


class Sail(eqx.Module):
    system: r3.RTBP
    lightness: jax.Array

    def __call__(self, t, state, args):
        away = state[:3] + self.system.mu * np.eye(3)[0]
        push = self.lightness * (1 - self.system.mu) * away / jnp.linalg.norm(away) ** 3
        return self.system(t, state, args).at[3:].add(push)


def test_a_halo_under_a_sail_stays_a_halo():
    halo = r3.periodic_orbit(r3.SUN_EARTH, "halo-north", "L1", z_amplitude_km=300_000)
    orbit = r3.correct_orbit(Sail(r3.SUN_EARTH, np.array(1e-3)), halo.state, halo.period)
    close(orbit.state, [0.989315441, 0, 0.006720251, 0, 0.013104256, 0], 2e-9)
    mu = float(r3.SUN_EARTH.mu)

    def rates(_, y):
        away = y[:3] + [mu, 0, 0]
        return field(mu, y) + np.append([0, 0, 0], 1e-3 * (1 - mu) * away / np.linalg.norm(away) ** 3)

    close(
        solve_ivp(rates, (0, halo.period), orbit.state, "DOP853", rtol=3e-14, atol=1e-16).y[:, -1], orbit.state, 1e-10
    )
    # Pulled the other way, the family meets the plane before it has this period.
    with pytest.raises(r3.SolveError, match="no periodic orbit"):
        r3.correct_orbit(Sail(r3.SUN_EARTH, np.array(-1e-3)), halo.state, halo.period)


def test_a_model_must_repeat_at_all_times():
    """The eccentricity's cosine vanishes at both ends of this period."""
    retrograde = r3.periodic_orbit(r3.EARTH_MOON, "dro", period=np.pi)
    with pytest.raises(r3.InputError, match="does not repeat after 3.14"):
        r3.correct_orbit(r3.EllipticRTBP(r3.EARTH_MOON, 0.0549), retrograde.state, np.pi, start_time=np.pi / 2)


class Oscillator(eqx.Module):
    """x'' = -x - 0.1 x' + cos 2t, with a ripple in the damping that vanishes where x' does."""

    ripple: jax.Array

    def __call__(self, t, state, args):
        damping = 0.1 + self.ripple * jnp.cos(2.3 * t)
        return jnp.concatenate([state[3:], -state[:3] - damping * state[3:] + np.eye(3)[0] * jnp.cos(2 * t)])


def test_a_force_that_vanishes_at_the_guess_must_repeat_too():
    guess, amplitude = [-0.33, 0, 0, 0, 0, 0], 1 / (-3 + 0.2j)
    orbit = r3.correct_orbit(Oscillator(np.array(0.0)), guess, np.pi)
    close(orbit.state[::3], [amplitude.real, (2j * amplitude).real], 1e-12)
    with pytest.raises(r3.InputError, match="does not repeat"):
        r3.correct_orbit(Oscillator(np.array(0.01)), guess, np.pi)
    with pytest.raises(r3.SolveError, match="no periodic orbit"):
        r3.correct_orbit(Oscillator(np.array(0.0)), [-0.33, 0, 0.05, 0, 0, 0], np.pi)


def test_the_monodromy_of_an_orbit_near_a_small_body():
    model = r3.EllipticRTBP(r3.RTBP(1.66e-7), 0.2056)
    guess = [0.9978618486803282, 0, 0.005873952436025066, 0, 0.0019800056954630317, 0]
    orbit = r3.correct_orbit(model, guess, 4 * np.pi)
    close(abs(np.linalg.eigvals(orbit.monodromy())).max(), 1.088e6, 500)
    # The cause was a step control that chased rounding error in the small entries of the matrix.
    assert r3.propagate(model, orbit.state, 4 * np.pi, stm=True, solver=diffrax.Dopri8()).steps < 5000


def test_an_orbit_that_cannot_be_propagated_says_so():
    falling = r3.PeriodicOrbit(r3.EARTH_MOON, np.array([1 - r3.EARTH_MOON.mu, 0, 0.01, 0, 0, 0]), np.array(1.0))
    with pytest.warns(r3.AccuracyWarning, match="status COLLISION"):
        assert np.isnan(falling.monodromy()).all()
