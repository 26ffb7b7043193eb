"""The one interface of local manifolds, on the NHIM and on periodic orbits."""

import equinox as eqx
import jax
import numpy as np
import pytest
from support import PAPER_JACOBI, PAPER_MU, close, jacobi, scipy_flow, turned

import jaxr3bp as r3
from jaxr3bp.connections.matching import Route
from jaxr3bp.connections.planar import planar_matches

PHASES = np.array([[-3.0], [-1.2], [0.0], [0.4], [2.5]])
BEYOND_EARTH = r3.Section("y", direction=1, x_range=(1 - PAPER_MU, np.inf))


@pytest.fixture(scope="module")
def lyapunov(nhim):
    return r3.correct_orbit(r3.SUN_EARTH, nhim.state(0, 0, 0), nhim.turn_time(0), hold="jacobi", value=PAPER_JACOBI)


@pytest.fixture(scope="module")
def route(lyapunov):
    return Route.between(lyapunov.branch(), lyapunov.branch(stable=True), BEYOND_EARTH, max_time=np.float64(10))


@pytest.fixture(scope="module")
def homoclinics(route):
    return planar_matches(route)


@pytest.fixture(scope="module")
def nrho():
    return r3.correct_orbit(r3.EARTH_MOON, [1.0213, 0, -0.1816, 0, -0.1017, 0])


@pytest.mark.parametrize("stable", [False, True])
def test_the_nhims_labels_stay_constant_along_the_flow(nhim, stable):
    branch, time = nhim.branch(stable=stable), -0.8 if stable else 0.8
    labels = np.sqrt(3.0) * np.array([np.cos(1.1), np.sin(1.1)])
    start = branch.state([0.0, *labels])
    close(start, nhim.local_manifold(3.0, 0.0, 1.1, stable=stable), 1e-15)
    saddle_rate, planar_rate, _ = nhim.frequencies(3.0)
    end = scipy_flow(PAPER_MU, start, time)
    found = branch.locate(end)
    close(found.parameters, [planar_rate * time, *labels], 1e-5)
    close(found.distance, np.exp(saddle_rate * abs(time)), rtol=1e-4)
    close(found.offsets, 0, 1e-7)
    # A turn later, the same point has other labels.
    later = branch.locate(end, near=[2 * np.pi, 0, 0]).parameters
    close(later[0], found.parameters[0] + 2 * np.pi, 1e-12)
    close(branch.state(later), branch.state(found.parameters), 1e-8)
    close(branch.locate(nhim.state(3.0, 0.5, 1.0, q=2e-3, p=4e-3)).offsets, [2e-3 if stable else 4e-3], 1e-7)


@pytest.mark.parametrize("stable", [False, True])
@pytest.mark.parametrize("name, laps", [("lyapunov", 1), ("nrho", 2)])
def test_a_periodic_orbits_branch_is_carried_by_the_flow(request, name, laps, stable):
    """The near-rectilinear orbit has a negative multiplier, and needs hundreds of harmonics."""
    orbit = request.getfixturevalue(name)
    mu, period, sign = orbit.system.mu, float(orbit.period), -1 if stable else 1
    branch, other = (orbit.branch(stable=stable, side=side, distance=1e-8) for side in (1, -1))
    starts = np.asarray(branch.state(PHASES))
    times = period * (laps * PHASES[:, 0] / (2 * np.pi) % 1)
    on_orbit = scipy_flow(mu, np.tile(orbit.state, (len(times), 1)), times)
    close((starts + other.state(PHASES)) / 2, on_orbit, 1e-10)
    close(branch.state([0.0]), orbit.manifold(0.0, 0.0, stable=stable, distance=1e-8).state[0], 1e-11)

    found = branch.locate(starts)
    close(found.parameters, PHASES, 1e-9)
    close(found.distance, 1, 1e-6)
    multiplier = max(np.linalg.eigvals(orbit.monodromy()), key=abs).real
    assert (multiplier < 0) == (laps == 2)
    found = branch.locate(scipy_flow(mu, starts, sign * 0.3 * period))
    assert turned(found.parameters - PHASES - sign * 0.3 * 2 * np.pi / laps).max() < 1e-7
    close(found.distance, abs(multiplier) ** 0.3, rtol=1e-3)
    close(found.offsets, 0, 1e-9)
    opposite = orbit.branch(stable=not stable, distance=1e-6).state(PHASES)
    assert np.linalg.norm(branch.locate(opposite).offsets, axis=1).min() > 1e-7


@pytest.mark.slow
def test_planar_homoclinics_of_the_periodic_orbit_are_the_nhims(homoclinics, channels):
    assert homoclinics.jacobian.shape == (2, 5, 3)
    close(homoclinics.state, r3.find_connections(channels, 0.0).state, 1e-8)
    close(scipy_flow(PAPER_MU, homoclinics.departure, homoclinics.leg_times[:, 0]), homoclinics.state, 1e-8)


@pytest.mark.slow
def test_manifolds_of_two_kinds_connect(nhim, lyapunov, homoclinics):
    mixed = Route.between(nhim.branch(), lyapunov.branch(stable=True), BEYOND_EARTH, max_time=np.float64(10))
    close(planar_matches(mixed).state, homoclinics.state, 1e-8)


@pytest.mark.slow
def test_a_chain_closes_between_a_periodic_orbits_manifolds(lyapunov, route, homoclinics):
    """From a spoilt homoclinic, to an orbit that SciPy carries onto the periodic orbit at both ends."""
    exact, period = homoclinics.take(0), float(lyapunov.period)
    before, after = exact.leg_times
    times = np.concatenate([np.linspace(-before, -0.5, 9), np.linspace(0.5, after, 9)])
    nodes = scipy_flow(PAPER_MU, np.tile(exact.state, (len(times), 1)), times)
    noise = 1e-7 * np.random.default_rng(1).normal(size=nodes.shape)
    departure, arrival = exact.unknowns[route.phase_columns]
    first, last = route.unstable.condition(energy=True, hold=[departure]), route.stable.condition(hold=[arrival])
    chain = r3.Chain(r3.SUN_EARTH, nodes + noise, times).close(first=first, last=last)

    close(scipy_flow(PAPER_MU, chain.nodes[:-1], np.diff(chain.times)), chain.nodes[1:], 1e-10)
    close(jacobi(PAPER_MU, chain.nodes), PAPER_JACOBI, 1e-12)
    close(chain.nodes[[0, -1]], exact.ends, 1e-9)
    on_orbit = scipy_flow(
        PAPER_MU, np.tile(lyapunov.state, (2, 1)), period * (np.array([departure, arrival]) / (2 * np.pi) % 1)
    )
    ends = chain.nodes[[0, -1]]
    nearer = scipy_flow(PAPER_MU, ends, [-period / 2, period / 2]) - scipy_flow(
        PAPER_MU, on_orbit, [-period / 2, period / 2]
    )
    assert (np.linalg.norm(nearer, axis=1) < 0.05 * np.linalg.norm(ends - on_orbit, axis=1)).all()


def test_a_branch_can_be_traced(lyapunov):
    branch = lyapunov.branch()
    slope = eqx.filter_jit(lambda branch, phase: jax.jacfwd(lambda at: branch.state(at))(phase))(branch, PHASES[3])
    speed = r3.SUN_EARTH.vector_field(lyapunov.states(PHASES[3] / (2 * np.pi))[0])
    close(slope[:, 0] * 2 * np.pi / lyapunov.period, speed, 1e-5)


def test_bad_branches(nhim, lyapunov, nrho):
    state, period = np.asarray(lyapunov.state), np.asarray(lyapunov.period)
    retrograde = r3.correct_orbit(r3.EARTH_MOON, [0.9, 0, 0, 0, 0.47, 0])
    branch, options = lyapunov.branch(), {"max_time": np.float64(10)}
    for message, call in {
        "no real unstable": retrograde.branch,
        "closes only": r3.PeriodicOrbit(r3.SUN_EARTH, state + 1e-9, period).branch,
        "did not converge": r3.PeriodicOrbit(r3.SUN_EARTH, state * np.nan, period * np.nan).branch,
        "batch": r3.PeriodicOrbit(r3.SUN_EARTH, state[None], period[None]).branch,
        "concrete": lambda: eqx.filter_jit(lambda orbit: orbit.branch())(lyapunov),
        "side": lambda: lyapunov.branch(side=0),
        "distance": lambda: lyapunov.branch(distance=0),
        r"shape \(..., 1\)": lambda: branch.state([0.0, 1.0]),
        "outside": lambda: nhim.branch().state([0.0, 8.0, 0.0]),
        "too far": lambda: nhim.branch().locate([1.0, 0.01, 0, 0, 0, 0]),
        "at most 1": lambda: branch.condition(hold=[0.0, 1.0]),
        "arrives on a stable": lambda: Route.between(branch, branch, BEYOND_EARTH, **options),
        "one energy": lambda: Route.between(branch, nrho.branch(stable=True), BEYOND_EARTH, **options),
        "plane z = 0": lambda: planar_matches(
            Route.between(nrho.branch(), nrho.branch(stable=True), BEYOND_EARTH, **options)
        ),
    }.items():
        with pytest.raises(r3.InputError, match=message):
            call()
