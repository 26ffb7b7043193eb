"""The compiled programs of the flow: one for each method and each set of columns."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..core.arrays import Tensor, is_traced, to_device
from ..core.batching import Batched, pointwise
from ..core.errors import InputError
from ..model.protocol import Model, is_plain_rtbp, require_plain_rtbp
from . import taylor_loop
from .dynamics import Columns, Dynamics
from .job import Job, Outcome
from .series import DEFAULT_ORDER

JOB_RANKS = (1, 0, 0, 0, 1, 1)


class Method(NamedTuple):
    """A diffrax solver, or else the order of the tuned Taylor path."""

    solver: Any = None
    order: int = DEFAULT_ORDER


def choose_method(model: Model, solver: Any) -> Method:
    if solver is None and is_plain_rtbp(model):
        return Method()
    import diffrax  # slow to import, and the tuned path does without it

    from .solver import Taylor

    if isinstance(solver, Taylor):
        require_plain_rtbp(model, "the Taylor solver")
        return Method(order=solver.degree)
    if solver is not None and not isinstance(solver, diffrax.AbstractAdaptiveSolver):
        raise InputError(f"solver must be an adaptive diffrax solver, such as diffrax.Dopri8(), not {solver!r}")
    return Method(diffrax.Dopri8() if solver is None else solver)


def run(method: Method, columns: Columns, dynamics: Dynamics, job: Job) -> Outcome:
    """Integrate the job. Concrete results are NumPy arrays."""
    if method.solver is not None:
        return _general_kernel(method.solver, columns)(dynamics, *job)
    (mu,) = dynamics.arrays
    kernel = _taylor_kernel(method.order, 6 * columns.state + len(columns.arrays))
    return kernel(job.state, job.duration, taylor_loop.pack(mu, job))


@functools.cache
def _general_kernel(solver: Any, columns: Columns) -> Batched:
    from .diffrax_loop import integrate

    return pointwise(lambda dynamics, *job: integrate(solver, columns, dynamics, Job(*job)), JOB_RANKS, 32, "orbit")


@functools.cache
def _taylor_kernel(order: int, columns: int) -> Callable[..., Outcome]:
    def run_chunk(_: None, *items: Array) -> Outcome:
        return taylor_loop.integrate(order, columns, *items)

    batched = functools.partial(Batched(run_chunk, (1, 0, 1), lanes=32, unit="orbit"), None)

    # Under `vmap` the new axis joins the lanes, so a mapped single orbit runs as fast as a batch.
    folded = jax.custom_batching.custom_vmap(lambda *items: batched(*items))

    @folded.def_vmap
    def fold(size: int, mapped: list[bool], *items: Array) -> Any:
        items = tuple(
            item if axis else jnp.broadcast_to(item, (size, *item.shape)) for item, axis in zip(items, mapped)
        )
        end = to_device(run_batch(*items))
        return end, jax.tree.map(lambda _: True, end)

    def run_batch(states: Tensor, times: Tensor, packed: Tensor) -> Outcome:
        if not is_traced(states, times, packed):
            return batched(states, times, packed)
        try:
            batch = np.broadcast_shapes(states.shape[:-1], times.shape, packed.shape[:-1])
        except ValueError:
            raise InputError(f"states {states.shape} and times {times.shape} do not broadcast together") from None
        spread = jnp.broadcast_to
        return folded(spread(states, (*batch, 6)), spread(times, batch), spread(packed, (*batch, packed.shape[-1])))

    return run_batch
