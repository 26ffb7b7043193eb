"""`propagate`: the flow of the RTBP, batched and differentiable in both modes."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ..core.arrays import Tensor, as_count, as_float, as_number, is_traced, namespace, to_device
from ..core.batching import Batched, pointwise
from ..core.errors import InputError
from ..model.rtbp import RTBP, vector_field
from . import taylor_loop
from .job import Outcome, Settings, Status
from .section import Section
from .series import DEFAULT_ORDER

DEFAULT_TOLERANCE = 1e-15
# Even a point mass stops an orbit here: float64 cannot follow a closer pass.
_SMALLEST_RADIUS = 1e-9
_SECOND_ORDER_STEPS = 20_000


class Flow(NamedTuple):
    """Where each orbit ended. Unless its status is DONE, `state` and `stm` are NaN."""

    state: Float[Array, "*batch 6"]
    time: Float[Array, "*batch"]  # how far it got, signed
    status: Int[Array, "*batch"]
    steps: Int[Array, "*batch"]
    closest: Float[Array, "*batch 2"]  # least distance to each primary's centre, with no derivative
    stm: Float[Array, "*batch 6 6"] | None  # at fixed time, even on a section

    @property
    def ok(self) -> Bool[Array, "*batch"]:
        return self.status == Status.DONE.value


class _Method(NamedTuple):
    """What needs its own compiled program: a Taylor order, or a diffrax solver and its step limit."""

    order: int = DEFAULT_ORDER
    solver: Any = None
    max_steps: int = 0


def propagate(
    system: RTBP,
    state: ArrayLike,
    time: ArrayLike,
    *,
    section: Section | None = None,
    crossings: ArrayLike = 1,
    stm: bool = False,
    solver: Any = None,
    tolerance: float = DEFAULT_TOLERANCE,
    max_steps: int = 20_000,
) -> Flow:
    """Integrate each state for `time`, which may be negative, or to a crossing of `section` within that time.

    States, times and `crossings` broadcast, so one state and an array of times give a trajectory.
    `solver` is any adaptive diffrax solver, in place of the tuned Taylor path.

    >>> flow = propagate(RTBP(0.01), [0.5, 0, 0, 0, 0.9, 0], [1.0, -1.0])
    >>> flow.state.shape, flow.ok.tolist()
    ((2, 6), [True, True])
    """
    return to_device(
        propagate_on_host(
            system,
            state,
            time,
            section=section,
            crossings=crossings,
            stm=stm,
            solver=solver,
            tolerance=tolerance,
            max_steps=max_steps,
        )
    )


def propagate_on_host(
    system: RTBP,
    state: ArrayLike,
    time: ArrayLike,
    *,
    section: Section | None = None,
    crossings: ArrayLike = 1,
    stm: bool = False,
    solver: Any = None,
    tolerance: float = DEFAULT_TOLERANCE,
    max_steps: int = 20_000,
) -> Any:
    """`propagate`, leaving concrete results in NumPy."""
    states, times = as_float(state, "state", width=6), as_float(time, "time")
    max_steps = as_count(max_steps, "max_steps", 1, 10**8)
    if not 1e-18 <= as_number(tolerance, "tolerance") <= 1e-3:
        raise InputError(f"tolerance must lie between 1e-18 and 1e-3, not {tolerance}")
    if section is None:
        plane: tuple[Any, ...] = (0.0, -1.0, 0.0, 0.0, 0.0, 0.0)
    else:
        count = as_float(crossings, "crossings")
        if not is_traced(count) and not np.all((count >= 1) & (count % 1 == 0)):
            raise InputError(f"crossings must be whole numbers from 1 up, not {crossings}")
        plane = (section.value, section.axis, section.direction, *section.x_range, count)
    level, *rest = plane
    xp = namespace(rest)
    limits = (*np.maximum(system.radii, _SMALLEST_RADIUS), float(tolerance), float(max_steps))
    options = xp.stack(xp.broadcast_arrays(*rest, *limits), axis=-1)
    arguments = (_method(solver, max_steps), 6 if stm else 0, states, times, system.mu, level, options)
    end = _differentiable(*arguments) if is_traced(arguments[2:]) else _integrate(*arguments)
    return Flow(end.state, end.time, end.status, end.steps, end.closest, end.sensitivity if stm else None)


def _method(solver: Any, max_steps: int) -> _Method:
    if solver is None:
        return _Method()
    import diffrax  # slow to import, and the tuned path does without it

    from .solver import Taylor

    if isinstance(solver, Taylor):
        return _Method(solver.degree)
    if not isinstance(solver, diffrax.AbstractAdaptiveSolver):
        raise InputError(f"solver must be an adaptive diffrax solver, such as diffrax.Dopri8(), not {solver!r}")
    return _Method(solver=solver, max_steps=max_steps)


@functools.cache
def _kernel(method: _Method, columns: int) -> Callable[..., Outcome]:
    if method.solver is None:
        integrate = functools.partial(taylor_loop.integrate, method.order, columns)
    else:
        from . import diffrax_loop

        integrate = jax.vmap(functools.partial(diffrax_loop.integrate, method.solver, method.max_steps, columns))

    def run_chunk(_: None, *items: Array) -> Outcome:
        end = integrate(*items)
        mask = jnp.where(end.status == Status.DONE.value, 1.0, jnp.nan)
        return end._replace(state=end.state * mask[:, None], sensitivity=end.sensitivity * mask[:, None, None])

    batched = functools.partial(Batched(run_chunk, (1, 0, 1), lanes=32, unit="orbit"), None)

    # Under `vmap` the new axis joins the lanes, so a mapped single orbit runs as fast as a batch.
    folded = jax.custom_batching.custom_vmap(lambda *items: batched(*items))

    @folded.def_vmap
    def fold(size: int, mapped: list[bool], *items: Array) -> Any:
        items = tuple(
            item if axis else jnp.broadcast_to(item, (size, *item.shape)) for item, axis in zip(items, mapped)
        )
        end = to_device(run(*items))
        return end, jax.tree.map(lambda _: True, end)

    def run(states: Tensor, times: Tensor, settings: Tensor) -> Outcome:
        if not is_traced(states, times, settings):
            return batched(states, times, settings)
        try:
            batch = np.broadcast_shapes(states.shape[:-1], times.shape, settings.shape[:-1])
        except ValueError:
            raise InputError(f"states {states.shape} and times {times.shape} do not broadcast together") from None
        spread = jnp.broadcast_to
        return folded(spread(states, (*batch, 6)), spread(times, batch), spread(settings, (*batch, settings.shape[-1])))

    return run


def _integrate(
    method: _Method, columns: int, states: Tensor, times: Tensor, mu: Tensor, level: Tensor, options: Tensor
) -> Outcome:
    xp = namespace(mu, level, options)
    leading = xp.broadcast_to(xp.array([mu, level]), (*options.shape[:-1], 2))
    return _kernel(method, columns)(states, times, xp.concatenate([leading, options], axis=-1))


_differentiable = jax.custom_jvp(_integrate, nondiff_argnums=(0, 1))


def _flow_jvp(method: _Method, columns: int, primals: Any, tangents: Any) -> tuple[Outcome, Outcome]:
    """Tangents through explicit Jacobians, which JAX can transpose for reverse mode."""
    states, _, mu, level, options = primals
    with_mu = not isinstance(tangents[2], SymbolicZero)
    d_state, d_time, d_mu, d_level, d_options = (
        jnp.zeros(tangent.shape) if isinstance(tangent, SymbolicZero) else tangent for tangent in tangents
    )
    end = to_device(_differentiable(method, max(columns, 7 if with_mu else 6), *primals))
    change = (end.sensitivity[..., :6] * d_state[..., None, :]).sum(axis=-1)
    if with_mu:
        change = change + end.sensitivity[..., 6] * d_mu
    field = vector_field(mu, end.state)
    settings = Settings(mu, level, *jnp.moveaxis(options, -1, 0))
    normal, seeking = jnp.arange(6) == settings.axis[..., None], settings.crossings > 0
    speed = jnp.where(seeking, (normal * field).sum(axis=-1), 1.0)
    delay = jnp.where(seeking, (d_level - (normal * change).sum(axis=-1)) / speed, d_time)
    end = end._replace(sensitivity=end.sensitivity[..., :columns])
    d_sensitivity = jnp.zeros_like(end.sensitivity)
    if columns:
        by_state, by_time, by_mu = _second_order(columns)(None, states, end.time, mu)
        d_sensitivity = (by_state * d_state[..., None, None, :]).sum(axis=-1)
        d_sensitivity = d_sensitivity + by_time * delay[..., None, None] + by_mu * d_mu
    whole: Tensor = np.zeros(end.status.shape, jax.dtypes.float0)
    rates = Outcome(change + field * delay[..., None], delay, whole, whole, jnp.zeros_like(end.closest), d_sensitivity)
    return end, rates


@functools.cache
def _second_order(columns: int) -> Batched:
    """Derivatives of the sensitivity in the state, the time and mu.

    They use Dopri8, because a twice differentiated Taylor step takes minutes to compile.
    """
    import diffrax

    from .diffrax_loop import integrate

    def derivatives(_: None, state: Array, time: Array, mu: Array) -> tuple[Array, Array, Array]:
        def sensitivity(state: Array, mu: Array) -> tuple[Array, Outcome]:
            settings = Settings(mu, 0, -1, 0, 0, 0, 0, 0, 0, tolerance=1e-13, max_steps=_SECOND_ORDER_STEPS)
            end = integrate(diffrax.Dopri8(), _SECOND_ORDER_STEPS, columns, state, time, jnp.array(settings))
            return end.sensitivity * jnp.where(end.status == Status.DONE.value, 1.0, jnp.nan), end

        (by_state, by_mu), end = jax.jacfwd(sensitivity, (0, 1), has_aux=True)(state, mu)
        field_by_mu, field_by_state = jax.jacfwd(vector_field, (0, 1))(mu, end.state)
        by_time = field_by_state @ end.sensitivity + jnp.outer(field_by_mu, jnp.eye(7)[6, :columns])
        return by_state, by_time, by_mu

    return pointwise(derivatives, (1, 0, 0), lanes=16, unit="orbit")


_differentiable.defjvp(_flow_jvp, symbolic_zeros=True)
