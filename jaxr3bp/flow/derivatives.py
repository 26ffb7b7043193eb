"""The flow's derivatives, through explicit Jacobians, which JAX can transpose for reverse mode."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float

from ..core.arrays import Tensor, is_traced, to_device
from ..core.batching import Batched, pointwise
from ..core.failures import spoiled, times_tangent
from . import kernels
from .dynamics import Columns, Dynamics, parameters
from .job import Job, Outcome, Settings, Status
from .kernels import JOB_RANKS, Method

_SECOND_ORDER_TOLERANCE = 1e-13
# Dopri8 takes several steps for each of the Taylor method's.
_SECOND_ORDER_STEP_FACTOR = 10

differentiable_run = jax.custom_jvp(kernels.run, nondiff_argnums=(0, 1))


def _moves(tangent: Any) -> bool:
    return not isinstance(tangent, SymbolicZero) and jax.typeof(tangent).dtype != jax.dtypes.float0


def _column_indices(dynamics: Dynamics, part: Columns, whole: Columns) -> np.ndarray:
    """Where the columns of `part` stand among those of `whole`."""
    widths = [np.size(dynamics.arrays[index]) for index in whole.arrays]
    kept = [part.state, part.start, *(index in part.arrays for index in whole.arrays)]
    return np.flatnonzero(np.repeat(kept, [6, int(whole.start), *widths]))


def _input_change(columns: Columns, d_dynamics: Dynamics, d_job: Job, batch: tuple[int, ...]) -> Array:
    parts = [d_job.state]
    if columns.start:
        parts.append(d_job.start[..., None])
    parts += [jnp.ravel(d_dynamics.arrays[index]).astype(float) for index in columns.arrays]
    return jnp.concatenate([jnp.broadcast_to(part, (*batch, part.shape[-1])) for part in parts], axis=-1)


def _apply(jacobian: Array, change: Float[Array, "*batch columns"]) -> Array:
    return times_tangent(jacobian, jnp.expand_dims(change, range(change.ndim - 1, jacobian.ndim - 1))).sum(axis=-1)


def _flow_jvp(method: Method, columns: Columns, primals: Any, tangents: Any) -> tuple[Outcome, Outcome]:
    (dynamics, job), (d_dynamics, d_job) = primals, tangents
    moving = Columns(
        state=True,
        # The plain RTBP does not depend on the time.
        start=_moves(d_job.start) and method.solver is not None,
        arrays=tuple(index for index, tangent in enumerate(d_dynamics.arrays) if _moves(tangent)),
    )
    wide = Columns(True, columns.start or moving.start, tuple(sorted({*columns.arrays, *moving.arrays})))
    d_job = Job(*(tangent if _moves(tangent) else jnp.zeros(tangent.shape) for tangent in d_job))
    end = to_device(differentiable_run(method, wide, dynamics, job))
    d_inputs, used = _input_change(moving, d_dynamics, d_job, end.time.shape), _column_indices(dynamics, moving, wide)
    # At a fixed duration first. The end may then move along the orbit.
    d_state, d_closest = (_apply(slopes[..., used], d_inputs) for slopes in (end.sensitivity, end.closest_sensitivity))
    field = _field_at(dynamics, job.start + end.time, end.state)
    delay = _delay(job, d_job, end, field, used, d_inputs)
    d_state += times_tangent(field, delay[..., None])
    d_closest += times_tangent(end.closest_rate, delay[..., None])

    kept = _column_indices(dynamics, columns, wide)
    end, slopes = end._replace(sensitivity=end.sensitivity[..., kept]), end.closest_sensitivity[..., kept]
    d_slopes: list[Any]
    if columns.state:
        end = end._replace(closest_sensitivity=slopes)
        second = _second_order(columns, moving)(dynamics, *job._replace(duration=end.time))
        d_all = jnp.concatenate([d_inputs, delay[..., None]], axis=-1)
        d_sensitivity, *d_slopes = (_apply(jacobian, d_all) for jacobian in second)
        d_sensitivity = spoiled(d_sensitivity, jnp.isnan(end.sensitivity))
    else:
        end = end._replace(closest_sensitivity=None, closest_rate=None)
        d_sensitivity, d_slopes = jnp.zeros_like(end.sensitivity), [None, None]
    whole: Any = np.zeros(end.status.shape, jax.dtypes.float0)
    return end, Outcome(d_state, delay, whole, whole, d_closest, d_sensitivity, *d_slopes)


def _field_at(dynamics: Dynamics, times: Array, states: Array) -> Float[Array, "*batch 6"]:
    """A failed orbit takes no part in a second derivative, where its NaN would reach the model's parameters."""

    def field(t: Array, state: Array) -> Array:
        failed = ~jnp.isfinite(state.sum() + t)
        arrays = [
            jnp.where(failed, jax.lax.stop_gradient(each), each) if is_traced(each) else each
            for each in dynamics.arrays
        ]
        return dynamics._replace(arrays=arrays).field(jnp.where(failed, 0.0, t), jnp.where(failed, jnp.nan, state))

    return jnp.vectorize(field, signature="(),(n)->(n)")(times, states)


def _delay(job: Job, d_job: Job, end: Any, field: Array, used: np.ndarray, d_inputs: Array) -> Float[Array, "*batch"]:
    """The change in the time of the end: on the section, on a body's surface, or at the given duration."""
    settings = Settings(*jnp.moveaxis(job.settings, -1, 0))
    done, collided = end.status == Status.DONE.value, end.status == Status.COLLISION.value
    on_section = done & (settings.crossings > 0)
    on_time = (done & ~on_section) | (end.status == Status.NO_CROSSING.value)
    normal = on_section[..., None] & (jnp.arange(6) == settings.axis[..., None])
    # A start inside a body ends at once, whatever the inputs.
    hit = (collided & (end.time != 0))[..., None] & (end.closest <= job.radii * (1 + 1e-6))

    def total(chosen: Array, values: Tensor) -> Array:
        return jnp.where(chosen, values, 0.0).sum(axis=-1)

    speed = total(normal, field) + total(hit, end.closest_rate)
    speed = jnp.where(on_section | hit.any(axis=-1), speed, jnp.where(on_time | collided, 1.0, jnp.nan))
    # Rows are chosen before they meet a tangent, so that reverse mode never multiplies an unused NaN.
    slopes = sum(
        total(chosen[..., None, :], jnp.swapaxes(rows[..., used], -1, -2))
        for chosen, rows in ((normal, end.sensitivity), (hit, end.closest_sensitivity))
    )
    gap = total(normal, d_job.level[..., None]) + total(hit, d_job.radii) - _apply(slopes, d_inputs)
    return times_tangent(1 / speed, gap + jnp.where(on_time, d_job.duration, 0.0))


@functools.cache
def _second_order(columns: Columns, moving: Columns) -> Batched:
    """Derivatives of the sensitivities in the `moving` inputs, and then in the duration.

    They use Dopri8, because a twice differentiated Taylor step takes minutes to compile.
    """
    import diffrax

    from .diffrax_loop import integrate

    def derivatives(dynamics: Dynamics, *fields: Array) -> tuple[Array, ...]:
        job = Job(*fields)
        max_steps = _SECOND_ORDER_STEP_FACTOR * Settings(*job.settings).max_steps
        settings = jnp.array(Settings(-1, 0, 0, 0, 0, _SECOND_ORDER_TOLERANCE, max_steps, 0))  # type: ignore[arg-type]
        inputs, rebuild = parameters(dynamics, job.start, moving)

        def sensitivities(values: Array) -> tuple[Any, ...]:
            moved, start = rebuild(values[6:-1])
            free = Job(values[:6], values[-1], start, job.level, jnp.zeros_like(job.radii), settings)
            end = integrate(diffrax.Dopri8(), columns, moved, free)
            return end.sensitivity, end.closest_sensitivity, end.closest_rate

        return jax.jacfwd(sensitivities)(jnp.concatenate([job.state, inputs, job.duration[None]]))

    return pointwise(derivatives, JOB_RANKS, lanes=16, unit="orbit")


differentiable_run.defjvp(_flow_jvp, symbolic_zeros=True)
