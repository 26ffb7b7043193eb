"""The general path: one orbit and its variational equations, by any diffrax solver."""

from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..model.rtbp import RTBP, vector_field
from .job import RUNNING, Outcome, Settings, crossing_counts, judge, starting_side

# Events stop at the end of a step. Newton steps in time then reach the section at the solver's full
# order, which its dense output lacks.
_POLISHING_STEPS = 5


class _Orbit(NamedTuple):
    values: tuple[Float[Array, "6"], Float[Array, "6 columns"]]
    time: Float[Array, ""]
    status: Int[Array, ""]
    steps: Int[Array, ""]
    closest: Float[Array, "2"]
    side: Float[Array, ""]
    crossings: Float[Array, ""]
    polishing: Int[Array, ""]


def integrate(
    solver: diffrax.AbstractSolver,
    max_steps: int,
    columns: int,
    state: Float[Array, "6"],
    duration: Float[Array, ""],
    packed: Float[Array, "settings"],
) -> Outcome:
    settings = Settings(*packed)
    system = RTBP(settings.mu)
    normal = (jnp.arange(6) == settings.axis).astype(float)
    seeking, radii = settings.crossings > 0, jnp.stack([settings.larger_radius, settings.smaller_radius])
    seeds = np.eye(7)[:, :columns]

    def variational_field(t: Any, values: Any, args: Any) -> Any:
        def push(mu_tangent: Array, tangent: Array) -> Array:
            return jax.jvp(vector_field, (settings.mu, values[0]), (mu_tangent, tangent))[1]

        return system.vector_field(values[0]), jax.vmap(push, (0, 1), 1)(seeds[6], values[1])

    def height(point: Array) -> Array:
        return normal @ point - settings.level

    def advance(now: _Orbit) -> _Orbit:
        point, polishing = now.values[0], now.polishing > 0

        def interrupt(t: Any, y: Any, args: Any, **_: Any) -> Array:
            passed = seeking & ~polishing & (now.side * height(y[0]) < 0) & (y[0] != point).any()
            return passed | ~(system.distances(y[0]) > radii).all()

        span = jnp.where(polishing, -height(point) / (normal @ system.vector_field(point)), duration - now.time)
        span = jnp.where((now.status == RUNNING) & jnp.isfinite(span), span, 0.0)
        track = diffrax.SubSaveAt(steps=True, fn=lambda t, y, args: system.distances(y[0]))
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(variational_field),
            solver,
            0.0,
            span,
            None,
            now.values,
            stepsize_controller=diffrax.PIDController(rtol=settings.tolerance, atol=settings.tolerance),
            saveat=diffrax.SaveAt(subs=[diffrax.SubSaveAt(t1=True), track]),
            event=diffrax.Event(interrupt),
            adjoint=diffrax.ForwardMode(),
            max_steps=max_steps,
            throw=False,
        )
        assert solution.ts is not None and solution.ys is not None
        values = jax.tree.map(lambda saved: saved[0], solution.ys[0])
        passed = ~polishing & (solution.result == diffrax.RESULTS.event_occurred)
        landed = now.polishing == 1
        counted = landed & crossing_counts(settings, now.side, duration, values[0][0])
        closest = jnp.minimum(now.closest, solution.ys[1].min(axis=0))
        crossings, steps = now.crossings + counted, now.steps + solution.stats["num_steps"]
        status = judge(
            settings,
            valid=jnp.isfinite(values[0]).all() & (~landed | (abs(height(values[0])) < 1e-10)),
            closest=closest,
            crossings=crossings,
            steps=steps,
            out_of_time=~polishing & (solution.result == diffrax.RESULTS.successful),
        )
        return _Orbit(
            values,
            now.time + solution.ts[0][0],
            status,
            steps,
            closest,
            jnp.where(landed, -now.side, now.side),
            crossings,
            jnp.where(passed, _POLISHING_STEPS, jnp.maximum(now.polishing - 1, 0)),
        )

    zero, closest = jnp.zeros(()), system.distances(state)
    valid = jnp.isfinite(state.sum() + duration + system.mu + settings.level)
    status = judge(settings, valid=valid, closest=closest, crossings=zero, out_of_time=duration == 0, steps=zero)
    side = starting_side(height(state), normal @ system.vector_field(state), duration)
    first = _Orbit((state, jnp.asarray(seeds[:6])), zero, status, jnp.array(0), closest, side, zero, jnp.array(0))
    last = jax.lax.while_loop(lambda now: now.status == RUNNING, advance, first)
    return Outcome(last.values[0], last.time, last.status, last.steps, last.closest, last.values[1])
