"""The small Newton solver, traced and on the host: only a point at which the equations hold is a root."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import close

import jaxr3bp as r3
from jaxr3bp.core.newton import Newton
from jaxr3bp.orbits import multiple_shooting


def traced(newton, function, guess):
    return newton.solve(lambda x, _: (function(x), jnp.zeros(0)), jnp.array([guess]), ())


def on_host(newton, function, guess):
    linearise = jax.jit(jax.vmap(jax.jacfwd(lambda x: ((function(x), jnp.zeros(0)),) * 2, has_aux=True)))
    return newton.solve_on_host(lambda x, _: jax.tree.map(np.asarray, linearise(x)), np.array([[guess]]), False)


BOTH = pytest.mark.parametrize("solve", [traced, on_host])


@BOTH
@pytest.mark.parametrize(
    "newton, function, guess",
    [
        (Newton(), lambda x: 1 + 1e20 * x**2, 1e-9),
        (Newton(), lambda x: 1 / x, 1e-10),
        (Newton(), lambda x: 2 + jnp.sin(1e10 * x), 0.3),
        (Newton(step_noise=1e-4, residual_noise=1e-6), lambda x: 1 + 1e10 * x**2, 1e-3),
        (Newton(residual_noise=1e-6), lambda x: jnp.hstack([x - 1e-7, x + 1e-7]), 0.5),
    ],
    ids=["steep", "pole", "ripple", "noisy steps", "contradiction"],
)
def test_short_steps_do_not_make_a_root(solve, newton, function, guess):
    root = solve(newton, function, guess)
    assert not root.converged.any() and np.isnan(root.value).all()


@BOTH
def test_a_steep_root_is_followed_to_its_end(solve):
    close(solve(Newton(), lambda x: 1e20 * x**2 - 1, 1e-9).value, 1e-10, rtol=1e-9)


@BOTH
def test_rounding_of_the_unknown_does_not_spoil_a_root(solve):
    close(solve(Newton(), lambda x: 1e12 * (x**2 - 2), 1.0).value, np.sqrt(2), 1e-15)


def cliff(height):
    """A line that leads to 1, and flattens just before it at this height."""
    return lambda x: jnp.where(x > 1 + 1e-9, x - 1, height + 1e-13 * (x - 1))


@BOTH
def test_a_singular_jacobian_does_not_throw_a_root_away(solve):
    close(solve(Newton(), cliff(1e-16), 1 + 1e-7).value, 1.0, 1e-15)


@BOTH
@pytest.mark.parametrize("height, guess", [(1e-7, 1 + 1e-7), (1e-9, 1.1)], ids=["unmet", "reached by a long step"])
def test_a_plateau_is_no_root(solve, height, guess):
    assert not solve(Newton(), cliff(height), guess).converged.any()


def test_the_equations_are_traced_once_and_an_exact_guess_takes_one_step():
    traces, steps = [], []

    def equations(x):
        traces.append(x)
        jax.debug.callback(lambda: steps.append(None))
        return x**2 - 4

    program = jax.jit(lambda guess: traced(Newton(), equations, guess).value)
    close(program(2.0), 2.0)
    jax.effects_barrier()
    assert len(traces) == len(steps) == 1


@pytest.mark.parametrize("point", ["L1", "L2", "L3"])
def test_the_fixed_steps_to_a_libration_point_reach_it(point):
    for mu in np.geomspace(1e-15, 0.5, 60):
        close(r3.RTBP(mu).vector_field(r3.libration_point(r3.RTBP(mu), point).state), 0, 1e-14)


def test_a_shooting_vector_that_cannot_close_is_no_orbit(monkeypatch):
    """Each arc loses a little speed, so no step can close the gaps, and the steps soon vanish."""
    family = r3.periodic_family(r3.EARTH_MOON, "L1", "planar", count=4)
    vector, units = family.table.loops[-1:], family.table.units[-1:]
    normal, propagate = vector - family.table.loops[-2], multiple_shooting.propagate_on_host

    def damped(*arguments, **options):
        flow = propagate(*arguments, **options)
        return flow._replace(state=flow.state * np.repeat([1, 1 - 1e-5], 3))

    assert np.isfinite(multiple_shooting.solve_periodic(r3.EARTH_MOON, vector, normal, units)[0]).all()
    monkeypatch.setattr(multiple_shooting, "propagate_on_host", damped)
    assert np.isnan(multiple_shooting.solve_periodic(r3.EARTH_MOON, vector, normal, units)[0]).all()
