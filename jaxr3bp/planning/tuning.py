"""Gradient-based refinement of a plan's continuous parameters, with optax."""

import functools
import warnings
from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..core.arrays import Tensor, as_count, as_number, namespace, to_host
from ..core.descent import descend
from ..core.errors import InputError, SolveError
from .burn_model import PHASE_WINDOW, unit_speed
from .plan import Controls, Path, Plan, Program, follow, pad_controls, trim_path

_VARIABLES = ("start_action", "start_phase", "burns")


class _Chart(NamedTuple):
    """Controls as a function of free variables of order one."""

    start: Controls
    free: Controls  # one where a variable may move
    centres: Float[Tensor, "stages"]
    speed: Float[Tensor, ""]
    budget: Float[Tensor, ""]

    def controls(self, change: Controls) -> Controls:
        xp = namespace(change)
        action, phase, angle, size = (start + free * delta for start, free, delta in zip(self.start, self.free, change))
        total = abs(size).sum() * self.speed
        over: Bool[Tensor, ""] = total > self.budget
        scale = xp.where(over, xp.minimum(self.budget, total) / xp.where(over, total, 1.0), 1.0)
        return Controls(action, phase, self.centres + PHASE_WINDOW * xp.sin(angle), size * self.speed * scale)


def optimize_plan(
    plan: Plan,
    loss: Callable[[Path], Float[Array, ""]],
    *,
    vary: Collection[str] = ("start_phase",),
    budget: float | None = None,
    steps: int = 300,
    optimizer: Any = None,
) -> Plan:
    """Minimise `loss(plan.path())` with the word held fixed, and return the best plan seen.

    `vary` names any of "start_action", "start_phase" and "burns". `budget` caps the total Δv, in the
    problem's units. `optimizer` is an optax optimiser, by default Adam with a decaying rate.
    """
    tuned = _optimize(plan, loss, vary, budget, steps, optimizer, len(plan.word) + 1)
    if budget is not None and "burns" not in vary and not np.any(plan.controls.burn_size):
        warnings.warn('the budget has no effect: the plan has no burns, and vary does not name "burns"', stacklevel=2)
    return tuned


def optimize_padded(plan: Plan, loss: Callable[[Path], Float[Array, ""]], **options: Any) -> Plan:
    """As `optimize_plan`, for a loss that accepts a padded path. One compiled program then serves many words."""
    settings = {"budget": None, "steps": 300, "optimizer": None} | options
    return _optimize(plan, loss, stages=None, **settings)


def _optimize(
    plan: Plan, loss: Any, vary: Collection[str], budget: float | None, steps: int, optimizer: Any, stages: int | None
) -> Plan:
    vary = (vary,) if isinstance(vary, str) else vary
    if not vary or not set(vary) <= set(_VARIABLES):
        raise InputError(f"vary must name some of {', '.join(_VARIABLES)}, not {tuple(vary)}")
    if budget is not None and as_number(budget, "budget") < 0:
        raise InputError(f"the budget must be zero or more, not {budget}")
    controls, centres, count = to_host(plan.controls), plan.burn_centres(), len(plan.word) + 1
    # A variable of one is about the burn that takes a planar orbit to the top of the maps' domain.
    speed = unit_speed(plan.nhim) * np.sqrt(max(float(fit.domain[1]) for fit in plan.maps))
    # A direct burn may lie outside the usual window. Clipped into it, it would be another plan.
    centres = np.where(abs(controls.burn_phase - centres) > PHASE_WINDOW + 1e-9, controls.burn_phase, centres)
    angles = np.arcsin(np.clip((controls.burn_phase - centres) / PHASE_WINDOW, -1, 1))
    # A burn after the last jump would change the energy for nothing that an earlier one cannot do.
    movable = float("burns" in vary) * ((np.arange(count) < count - 1) | (count == 1))
    chart = _Chart(
        pad_controls(controls._replace(burn_phase=angles, burn_size=controls.burn_size / speed)),
        pad_controls(
            Controls(np.float64("start_action" in vary), np.float64("start_phase" in vary), 5 * movable, movable / 5)
        ),
        pad_controls(controls._replace(burn_phase=centres)).burn_phase,
        np.float64(speed),
        np.float64(np.inf if budget is None else budget),
    )
    program = plan.program("burns" in vary or bool(controls.burn_size.any()))
    steps = as_count(steps, "steps", 1, 10**6)
    change, least = _descend(program, chart, loss, optimizer or _adam(steps), np.asarray(steps), stages)
    if not np.isfinite(least):
        raise SolveError("the loss is not finite on this plan, so there is nothing to descend")
    best = chart.controls(to_host(change))
    burn_phase = np.where(movable, best.burn_phase[:count], controls.burn_phase)
    return plan.with_controls(Controls(best.start_action, best.start_phase, burn_phase, best.burn_size[:count]))


@functools.cache
def _adam(steps: int) -> Any:
    import optax  # slow to import

    return optax.adam(optax.exponential_decay(0.02, steps, 1e-2))


@eqx.filter_jit
def _descend(program: Program, chart: _Chart, loss: Any, optimizer: Any, steps: Tensor, stages: int | None) -> Any:
    def objective(change: Controls) -> Float[Array, ""]:
        path = follow(program, chart.controls(change))
        return loss(path if stages is None else trim_path(path, stages))

    return descend(objective, Controls(*map(jnp.zeros_like, chart.start)), optimizer, steps)
