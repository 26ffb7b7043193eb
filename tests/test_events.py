"""Sections that are functions of the time and the state."""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from support import DAY, close, differences, field, jpl_state

import jaxr3bp as r3

pytestmark = pytest.mark.filterwarnings("error:the Taylor method cannot take")

SYSTEM = r3.EARTH_MOON
MU = float(SYSTEM.mu)
MOON = np.array([1 - MU, 0, 0])
STATE = np.array([0.9, 0.0, 0.02, 0.0, 0.42, 0.05])


def scipy_events(event, time=3.0):
    found = solve_ivp(
        lambda _, y: field(MU, y),
        (0, time),
        STATE + 0.01,
        "DOP853",
        rtol=3e-14,
        atol=1e-15,
        events=event,
        max_step=0.005,
    )
    return found.t_events[0], found.y_events[0]


def ripple(t, state):
    """It changes much faster than the orbit does."""
    return state[1] + 0.2 * jnp.sin(60 * t) - 0.01


@pytest.mark.parametrize("time", [3.0, -3.0])
def test_any_function_either_way(time):
    # The start is on the section, which SciPy counts as a crossing.
    times, states = (found[1:] for found in scipy_events(jax.jit(ripple), time))
    flow = r3.poincare_section(SYSTEM, STATE + 0.01, ripple, count=12, max_time=time)
    close(flow.time, times[:12], 1e-11)
    close(flow.state, states[:12], 1e-11)
    rising = states[:, 4] + 12 * np.cos(60 * times) > 0
    up = r3.propagate(SYSTEM, STATE + 0.01, time, section=r3.Section(ripple, direction=1), crossings=[1, 2])
    close(up.time, times[rising][:2], 1e-11)


@pytest.mark.parametrize("solver", [None, diffrax.Dopri8()])
def test_apses(solver):
    times, states = scipy_events(lambda _, y: (y[:3] - MOON) @ y[3:])
    distances = np.linalg.norm(states[:, :3] - MOON, axis=1)
    first = int(distances[1] < distances[0])
    for section, expected in (
        (r3.Section.periapsis(1), times[first::2]),
        (r3.Section.apoapsis(1), times[1 - first :: 2]),
    ):
        flow = r3.poincare_section(SYSTEM, STATE + 0.01, section, count=2, max_time=3.0, solver=solver)
        close(flow.time, expected[:2], 1e-10)


def test_a_sphere_and_its_radius():
    def time(radius):
        return r3.propagate(SYSTEM, STATE + 0.01, 3.0, section=r3.Section.distance(1, radius, direction=-1)).time

    times, states = scipy_events(lambda _, y: np.linalg.norm(y[:3] - MOON) - 0.08)
    close(time(0.08), times[0], 1e-11)
    close(jax.grad(time)(0.08), 0.08 / ((states[0, :3] - MOON) @ states[0, 3:]), rtol=1e-9)


class Wall(eqx.Module):
    tilt: jax.Array

    def __call__(self, t, state):
        return state[1] + self.tilt * state[0] * t - 0.05


def test_slopes_in_all_that_an_event_depends_on():
    """The state, the start time, mu, a module's array, a closed-over value and the section's value."""

    def ends(inputs):
        section = r3.Section(lambda t, state: Wall(inputs[3])(t, state) + inputs[4] * state[5], inputs[5])
        start = STATE + inputs[0] * np.arange(6)
        flow = r3.propagate(r3.RTBP(inputs[2]), start, 3.0, start_time=inputs[1], section=section)
        return jnp.append(flow.state, flow.time)

    inputs = np.array([0.0, 0.3, MU, 0.02, 0.1, 0.001])
    expected = differences(jax.jit(ends), inputs, 1e-7)
    for slopes in jax.jit(lambda at: (jax.jacfwd(ends)(at), jax.jacrev(ends)(at)))(inputs):
        close(slopes, expected, 1e-7 * abs(expected).max())
    slope = eqx.filter_grad(lambda wall: r3.propagate(SYSTEM, STATE, 3.0, section=wall).time)(Wall(jnp.array(0.02)))
    moved = differences(lambda tilt: r3.propagate(SYSTEM, STATE, 3.0, section=Wall(tilt[0])).time, [0.02], 1e-6)
    close(slope.tilt, moved[0], rtol=1e-7)


def test_perilunes_in_the_ephemeris():
    """In km, a start on the section is off it by far more than in units of order one."""
    start = r3.parse_date("2030-01-01")
    state = jpl_state(301, start) + [3000, 0, 0, 0.1, 1.0, 1.0]
    flow = r3.poincare_section(r3.Ephemeris(), state, r3.Section.periapsis(1), count=4, max_time=DAY, start_time=start)
    relative = flow.state - jpl_state(301, np.full(4, start), np.asarray(flow.time))
    close((relative[:, :3] * relative[:, 3:]).sum(axis=1), 0, 1e-5)
    axis = 1 / (2 / 3000 - 2.01 / 4902.8)
    close(np.diff(flow.time), 2 * np.pi * np.sqrt(axis**3 / 4902.8), rtol=2e-3)


def test_bad_sections():
    for section, message in (
        (lambda t, state: state[:2], "one real number"),
        (lambda t, state: state[0] > 1, "one real number"),
        ("y", "must be a Section"),
        (r3.Section.periapsis(2), "the model has 2"),
    ):
        with pytest.raises(r3.InputError, match=message):
            r3.propagate(SYSTEM, STATE, 1.0, section=section)
    with pytest.raises(r3.InputError, match="must be positive"):
        r3.Section.distance(0, -1.0)
