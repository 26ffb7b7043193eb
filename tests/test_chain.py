import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.integrate import solve_ivp
from support import PAPER_MU, ROOT, close, field, scipy_flow

import jaxr3bp as r3
from jaxr3bp.shooting.samples import samples_between_burns

# The size of a change in a coordinate, and in a time, that makes one unit for the optimiser.
LENGTH, TIME = 1e-5, 1e-3


@pytest.fixture(scope="module")
def pseudo(nhim, maps):
    return r3.pseudo_orbit(r3.plan_transfer(nhim, maps, start=(1, 1.5), target=7, planner="dijkstra"))


def moved(chain, change):
    return r3.Chain(chain.model, chain.nodes + LENGTH * change[0], chain.times + TIME * change[1])


@eqx.filter_jit
def slopes(change, chain):
    return jax.grad(lambda change: (moved(chain, change).fly().gaps ** 2).sum() / LENGTH**2)(change)


def optimised(chain, steps):
    optimizer = optax.lbfgs(optax.linear_schedule(0.1, 1.0, 10), memory_size=30, linesearch=None)
    change = [0 * chain.nodes, 0 * chain.times]
    state, update = optimizer.init(change), jax.jit(optimizer.update)
    for _ in range(steps):
        updates, state = update(slopes(change, chain), state, change)
        change = jax.tree.map(np.add, change, updates)
    return moved(chain, change)


def assert_no_gaps(chain):
    jumps = chain.nodes[1:] - scipy_flow(PAPER_MU, chain.nodes[:-1], np.diff(chain.times))
    close(jumps, np.hstack([0 * chain.burns, chain.burns]), 1e-11)


def test_a_pseudo_orbits_jumps_are_its_chains_gaps(pseudo, nhim):
    flight = pseudo.chain().fly()
    close(flight.gap_sizes.sum(axis=0), pseudo.jumps.sum(axis=0), 1e-10)
    close([flight.delta_v, flight.elapsed], [pseudo.delta_v, pseudo.elapsed], 1e-10)
    close(flight.closest.min(axis=0), pseudo.closest, 1e-12)
    close(flight.end_actions(nhim), [pseudo.start_action, pseudo.end_action], 1e-8)


@pytest.mark.thorough
def test_optax_shrinks_the_real_gaps_and_newton_closes_them(pseudo):
    chain = pseudo.chain()
    better = optimised(chain, 300)
    close(chain.fly().gap_sizes.sum(axis=0) / better.fly().gap_sizes.sum(axis=0), [23, 114], rtol=0.2)
    assert_no_gaps(better.close())


def raised(pseudo, **options):
    floor = 1.027 * pseudo.closest[1]
    return pseudo.chain().optimize(
        lambda flight: flight.delta_v, at_least=lambda flight: flight.closest[:, 1] - floor, **options
    )


def test_between_fixed_ends_only_the_tiny_burns_that_are_needed_are_left(pseudo):
    chain = pseudo.chain()
    with pytest.warns(r3.AccuracyWarning, match="had not converged"):
        best = raised(pseudo, first=chain.nodes[0], last=chain.nodes[-1], max_iterations=15)
    assert_no_gaps(best.chain)
    assert best.cost < pseudo.delta_v / 2 and best.chain.burns.any(axis=1).mean() < 0.1


@pytest.mark.thorough
def test_between_fixed_ends_the_higher_fly_by_costs_what_the_manual_says(pseudo):
    chain = pseudo.chain()
    best = raised(pseudo, first=chain.nodes[0], last=chain.nodes[-1], max_iterations=1000)
    close(best.cost * r3.SUN_EARTH.units.speed_m_s, 0.28, 0.01)
    close(best.iterations, 476, rtol=0.5)
    assert best.status == "optimal"


def test_the_optimiser_raises_the_lowest_fly_by_for_nothing(pseudo):
    best, floor = raised(pseudo), 1.027 * pseudo.closest[1]
    closed = best.chain
    assert best.status == "optimal" and not closed.burns.any()
    close(best.iterations, 6, 2)
    assert_no_gaps(closed)
    passes = []
    for arc in np.argsort(closed.fly().closest[:, 1])[:5]:
        orbit = solve_ivp(
            lambda _, y: field(PAPER_MU, y),
            closed.times[arc : arc + 2],
            closed.nodes[arc],
            "DOP853",
            rtol=1e-12,
            atol=1e-15,
            events=lambda _, y: (y[:3] - [1 - PAPER_MU, 0, 0]) @ y[3:],
        )
        passes += [np.linalg.norm(orbit.y_events[0][:, :3] - [1 - PAPER_MU, 0, 0], axis=1).min()]
    assert min(passes) > floor * (1 - 1e-9)


def test_every_measure_has_its_derivative():
    """Along one direction through the nodes, the times, the burns and the mass ratio."""
    orbit = r3.load(ROOT / "tests" / "fixtures" / "format-1" / "trajectory.npz")
    chain, random = orbit.chain(), np.random.default_rng(0)
    ways = [scale * random.normal(size=np.shape(part)) for scale, part in ((1e-5, chain.nodes), (1e-3, chain.times))]
    burns = 1e-5 * random.normal(size=chain.burns.shape)

    def measures(size):
        nodes, times = chain.nodes + size * ways[0], chain.times + size * ways[1]
        flight = r3.Chain(
            r3.RTBP(PAPER_MU * (1 + 1e-3 * size)), nodes, times, size * burns, solver=diffrax.Dopri8()
        ).fly()
        totals = 1e3 * flight.gap_sizes.sum(), 1e3 * flight.delta_v, flight.elapsed, 1e3 * flight.closest[:, 1].min()
        return jnp.append(jnp.array(totals), flight.end_actions(orbit.plan.nhim))

    expected = (measures(0.1001) - measures(0.0999)) / 2e-4
    assert abs(expected).min() > 1e-4
    close(jax.jit(jax.jacfwd(measures))(0.1), expected, rtol=1e-5)


def test_a_traced_trajectory_gives_its_figures(pseudo):
    def figures(orbit):
        return orbit.elapsed, orbit.delta_v, orbit.end_action, orbit.start_phase, orbit.jumps, orbit.action_history()

    for traced, concrete in zip(eqx.filter_jit(figures)(pseudo), figures(pseudo)):
        np.testing.assert_allclose(traced, concrete, rtol=1e-10)


def test_samples_follow_the_chains_own_force():
    def pushed(t, state, force):
        return r3.EARTH_MOON(t, state).at[3].add(force)

    start = np.array([0.5, 0, 0, 0, 0.9, 0])
    chain = r3.Chain(pushed, [start, r3.propagate(pushed, start, 0.2, args=0.1).state], [0.0, 0.2], args=0.1)
    samples = samples_between_burns(chain, 0.05, lambda times, _: np.ones_like(times))
    close(samples.states, r3.propagate(pushed, start, samples.times, args=0.1).state, 1e-10)


def test_bad_chains():
    nodes = np.array([[0.95, 0, 0, 0.3, 0, 0]] * 3)
    for arguments, message in (
        ((nodes[:1], [0.0]), "two nodes or more"),
        ((nodes, [0.0, 1.0, 1.0]), "node 3 is no later"),
        ((nodes, [0.0, 1.0, 2.0], np.zeros(3)), "a row for each arc"),
    ):
        with pytest.raises(r3.InputError, match=message):
            r3.Chain(r3.EARTH_MOON, *arguments)
    with pytest.raises(r3.SolveError, match="arc 2 ends with the status COLLISION"):
        r3.Chain(r3.EARTH_MOON, nodes, [0.0, 0.01, 1.0]).close()
