"""The compiled programs of the flow: one for each method and each set of columns."""

import functools
from typing import Any, NamedTuple

from ..core.batching import Batched, on_one_cpu, pointwise
from ..core.errors import InputError
from ..model.protocol import Model, is_plain_rtbp, require_plain_rtbp
from . import taylor_loop
from .checkpoints import through_checkpoints
from .dynamics import Columns, Dynamics
from .job import Job, Outcome
from .series import DEFAULT_ORDER
from .taylor_kernel import taylor_kernel
from .trajectories import trajectory_layout

JOB_RANKS = (1, 0, 0, 0, 1, 1)
# The steps between two checkpoints. A diffrax solver spends a step or two on finding its stride.
_TAYLOR_LEG, _GENERAL_LEG = 4, 12


class Method(NamedTuple):
    """A diffrax solver, or else the order of the tuned Taylor path."""

    solver: Any = None
    order: int = DEFAULT_ORDER
    trajectories: bool = False  # many times of one start may share one flight, since no section ends it
    on_device: bool = False  # concrete results may stay JAX arrays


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
    """Integrate the job. Concrete results are NumPy arrays, unless the method is `on_device`."""
    if method.solver is not None:
        kernel = functools.partial(_general_kernel(method.solver, columns), dynamics)
        if method.trajectories and (layout := trajectory_layout(job, JOB_RANKS)):
            return through_checkpoints(lambda job: kernel(*job), job, layout, _GENERAL_LEG)
        return kernel(*job, on_device=method.on_device)
    (mu,), width = dynamics.arrays, 6 * columns.state + len(columns.arrays)
    if method.trajectories and (width or not on_one_cpu()) and (layout := trajectory_layout(job, JOB_RANKS)):
        legs = method._replace(trajectories=False, on_device=False)
        return through_checkpoints(functools.partial(run, legs, columns, dynamics), job, layout, _TAYLOR_LEG)
    return taylor_kernel(method.order, width).fly(
        job.state, job.duration, taylor_loop.pack(mu, job.level, job.radii, job.settings), method
    )


@functools.cache
def _general_kernel(solver: Any, columns: Columns) -> Batched:
    from .diffrax_loop import integrate

    return pointwise(lambda dynamics, *job: integrate(solver, columns, dynamics, Job(*job)), JOB_RANKS, 32, "orbit")
