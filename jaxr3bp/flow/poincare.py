"""Successive crossings of a section."""

from typing import Any

import jax
import numpy as np
from jaxtyping import ArrayLike

from ..core.arrays import as_count, as_float, is_traced, namespace, to_device
from ..model.rtbp import RTBP
from .job import Status
from .propagation import Flow, propagate_on_host
from .section import Section


def poincare_section(
    system: RTBP, state: ArrayLike, section: Section, *, count: int, max_time: float, **options: Any
) -> Flow:
    """The first `count` crossings of each orbit, along a new first axis, with times from the start.

    `max_time` bounds the wait for each one, and is negative to go backwards. After a failure an orbit's
    later entries keep that status. The options are those of `propagate`.
    """
    states = as_float(state, "state", width=6)
    count, xp = as_count(count, "count", 1, 10**6), namespace(system, states, section)

    def cross(last: Any, _: None) -> tuple[Any, Flow]:
        flow = propagate_on_host(system, last[0], max_time, section=section, **options)
        flow = flow._replace(
            time=last[1] + flow.time, status=xp.where(last[2] == Status.DONE.value, flow.status, last[2])
        )
        return flow[:3], flow

    last = states, np.zeros(states.shape[:-1]), np.zeros(states.shape[:-1], dtype=int)
    if is_traced(system, states, section):
        return jax.lax.scan(cross, last, length=count)[1]
    flows = []
    for _ in range(count):
        last, flow = cross(last, None)
        flows.append(flow)
    return to_device(jax.tree.map(lambda *fields: np.stack(fields), *flows))
