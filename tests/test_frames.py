import itertools

import jax
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from support import close, differences, scipy_flow

import jaxr3bp as r3
from jaxr3bp.model.frames import Frame, convert
from jaxr3bp.model.systems import system_from_gm

GM_EARTH, GM_MOON, DISTANCE = 398600.435, 4902.8, 384400.0
SYSTEM = system_from_gm(GM_EARTH, GM_MOON, DISTANCE)
STATE = np.array([0.8, 0.1, 0.05, 0.02, 0.15, -0.03])
FRAMES = [
    Frame(*words)
    for words in itertools.product(["rotating", "inertial"], ["barycentre", "larger", "smaller"], ["problem", "km"])
]


@pytest.mark.parametrize("axes", ["rotating", "inertial"])
@pytest.mark.parametrize("centre, x", [("barycentre", 0), ("larger", -SYSTEM.mu), ("smaller", 1 - SYSTEM.mu)])
def test_a_body_rests_at_the_origin_of_its_own_frame(axes, centre, x):
    states = convert(SYSTEM, [x, 0, 0, 0, 0, 0], [0.0, 1.0, -7.0], target=Frame(axes, centre, "km"))
    assert states.shape == (3, 6)
    close(states, 0, 1e-10)


def test_the_moon_has_keplers_energy_and_goes_anticlockwise():
    source, target = Frame(centre="smaller"), Frame("inertial", "larger", "km")
    position, velocity = np.split(convert(SYSTEM, np.zeros(6), np.pi / 2, source=source, target=target), 2)
    gm = GM_EARTH + GM_MOON
    close(position, [0, DISTANCE, 0], 1e-9)
    close(velocity @ velocity / 2 - gm / DISTANCE, -gm / (2 * DISTANCE), rtol=1e-14)
    close(np.cross(position, velocity), [0, 0, np.sqrt(gm * DISTANCE)], 1e-9)


def test_the_flow_is_newtons_in_geocentric_km():
    rate = np.sqrt((GM_EARTH + GM_MOON) / DISTANCE**3)

    def newton(seconds, state):
        moon = DISTANCE * np.array([np.cos(rate * seconds), np.sin(rate * seconds), 0])
        pulls = [(GM_EARTH, state[:3]), (GM_MOON, state[:3] - moon), (GM_MOON, moon)]
        return np.append(state[3:], -sum(gm * arm / np.linalg.norm(arm) ** 3 for gm, arm in pulls))

    frame, start, end = Frame("inertial", "larger", "km"), 0.4, 1.7
    first = convert(SYSTEM, STATE, start, target=frame)
    last = solve_ivp(newton, (start / rate, end / rate), first, "DOP853", rtol=1e-13, atol=1e-13).y[:, -1]
    close(convert(SYSTEM, last, end, source=frame), scipy_flow(SYSTEM.mu, STATE, end - start), 1e-10)


def test_every_pair_of_frames_agrees():
    states, times = np.random.default_rng(0).normal(size=(4, 1, 6)), np.array([-2.0, 0.0, 9.0])
    for source, target in itertools.product(FRAMES, repeat=2):
        there = convert(SYSTEM, convert(SYSTEM, states, times, target=source), times, source=source, target=target)
        close(convert(SYSTEM, there, times, source=target), np.broadcast_to(states, (4, 3, 6)), 1e-14)
    close(convert(SYSTEM, states, times, target=Frame("inertial")), SYSTEM.to_inertial(states, times), 1e-15)


@pytest.mark.parametrize("transform", [jax.jacfwd, jax.jacrev])
def test_derivatives_in_the_state_the_time_and_mu(transform):
    def converted(values):
        system = r3.RTBP(values[7], SYSTEM.units)
        return convert(
            system, values[:6], values[6], source=Frame("inertial"), target=Frame("rotating", "smaller", "km")
        )

    values = np.append(STATE, [0.7, 0.1])
    measured = differences(converted, values, 1e-5)
    assert abs(measured).max(axis=0).min() > 0.5
    close(jax.jit(transform(converted))(values), measured, 1e-12, 1e-8)


def test_a_frame_passes_through_jit_with_only_the_time_traced():
    frame, times = Frame("inertial", "smaller"), np.array([0.3, 2.0])
    traced = jax.jit(jax.vmap(lambda time, frame: convert(SYSTEM, STATE, time, target=frame)))(times, frame)
    close(traced, convert(SYSTEM, STATE, times, target=frame), 1e-15)


def test_the_time_may_be_left_out_where_it_does_not_matter():
    close(convert(SYSTEM, STATE, target=Frame(centre="larger", units="km"))[0], (0.8 + SYSTEM.mu) * DISTANCE, 1e-9)
    close(convert(SYSTEM, STATE, source=Frame("inertial"), target=Frame("inertial", units="km"))[1], 38440, 1e-9)


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: Frame(centre="moon"), "centre must be one of barycentre, larger, smaller"),
        (lambda: convert(SYSTEM, STATE, target=Frame("inertial")), "needs the time"),
        (
            lambda: convert(SYSTEM, STATE, source=Frame("inertial"), target=Frame("inertial", "larger")),
            "needs the time",
        ),
        (lambda: convert(r3.RTBP(0.1), STATE, target=Frame(units="km")), "needs physical units"),
        (lambda: convert(SYSTEM, STATE, 0.0, target="inertial"), "must each be a Frame"),
        (lambda: convert(SYSTEM, np.ones((2, 6)), np.ones(3)), "do not broadcast"),
        (lambda: convert(r3.EllipticRTBP(SYSTEM, 0.05), STATE), "not those of EllipticRTBP"),
    ],
)
def test_bad_conversions(call, message):
    with pytest.raises(r3.InputError, match=message):
        call()
