"""Adaptive Taylor steps on a chunk of orbits at once, each with its own clock."""

import functools
import operator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ...core.arrays import Tensor, choose, namespace
from ..events import first_crossing, impact_time, nearest_time
from ..job import RUNNING, Job, Outcome, Settings, Status, crossing_counts, judge, starting_side
from ..series import Lanes, horner, stored
from .forms import Expansion, Form
from .graph import Node
from .steps import step_size
from .system import System

_SAMPLES_AT_ONCE = 16
_FINEST_EXACT_STEP = 1e-12  # as a share of the time
# The places in `pack`.
START, FIRST_COLUMN, SETTINGS = 0, 2, 3

Tangents = list[Float[Array, "columns lanes"]]


def pack(job: Job, constants: Float[Tensor, "constants"]) -> Float[Tensor, "*batch packed"]:
    """All that a lane needs besides its state and duration. The third entry is the first column of its tangents."""
    xp = namespace(job.start, job.level, job.settings, job.radii, constants)
    parts = job.start[..., None], job.level[..., None], np.zeros(1), job.settings, job.radii, constants
    if all(part.ndim == 1 for part in parts):
        return xp.concatenate(parts)
    batch = np.broadcast_shapes(*(part.shape[:-1] for part in parts))
    return xp.concatenate([xp.broadcast_to(part, (*batch, part.shape[-1])) for part in parts], axis=-1)


class _Chunk(NamedTuple):
    state: list[Lanes]
    tangents: Tangents
    time: Lanes
    end: Lanes  # the duration, until an impact is found before it
    status: Int[Array, "lanes"]
    steps: Int[Array, "lanes"]
    side: Lanes  # of the section, or zero before the first step
    crossings: Lanes
    # For each body: the least r² so far, its tangents, and its rate if the present point has it.
    least: list[Lanes]
    least_tangents: Tangents
    least_rates: list[Lanes]


class DenseOutput(NamedTuple):
    """`filled` counts the entries of each array that hold a sample."""

    filled: Int[Array, ""]
    state: list[Float[Array, "n"]]
    least: list[Float[Array, "n"]]  # r² to each body
    steps: Int[Array, "n"]


class _Lane(NamedTuple):
    """The inputs of each lane."""

    state: list[Lanes]
    duration: Lanes
    start: Lanes
    level: Lanes
    first_column: Lanes
    settings: Settings
    radii: list[Lanes]
    constants: list[Lanes]


class Loop(NamedTuple):
    """The tangents are in the state and the `moving` inputs, and a lane carries `columns` of them."""

    system: System
    form: Form
    order: int
    moving: list[Node]
    columns: int

    def integrate(self, inputs: Float[Array, "lanes width+1+packed"], *tables: Array) -> Outcome:
        """Each row holds a state, its duration, and what `pack` gave."""
        return _Run(self, inputs, tables).whole(None)[0]

    def sample(
        self, inputs: Float[Array, "width+1+packed"], times: Float[Array, "n"], *tables: Array
    ) -> tuple[Outcome, DenseOutput]:
        """One orbit, with its dense output at times that go the same way, in order. NaN stands for no more times."""
        end, samples = _Run(self, inputs[None], tables).whole(jnp.append(times, np.full(_SAMPLES_AT_ONCE, np.nan)))
        assert samples is not None
        return end, DenseOutput(samples.filled, *jax.tree.map(lambda field: field[: len(times)], samples[1:]))


class _Run:
    """One call of the loop, while it is traced."""

    def __init__(self, loop: Loop, inputs: Array, tables: tuple[Array, ...]):
        system, rows = loop.system, iter(inputs.T)

        def take(count: int) -> list[Lanes]:
            return [next(rows) for _ in range(count)]

        state, (duration, start, level, first_column) = take(len(system.rates)), take(4)
        settings, radii = Settings(*take(len(Settings._fields))), take(len(system.squares))
        self._lane = lane = _Lane(state, duration, start, level, first_column, settings, radii, list(rows))
        self._loop, self._tables, self._zero = loop, dict(zip(system.tables, tables)), jnp.zeros(len(inputs))
        self._direction = jnp.where(lane.duration < 0, -1.0, 1.0)
        columns = lane.first_column + np.arange(loop.columns)[:, None]
        self._seeds = [
            (columns == place).astype(float) for place in range(len(state) + len(loop.moving)) if loop.columns
        ]
        self._column_units: Any = None
        if loop.columns:
            self._column_units = 1 + sum(seed * (unit - 1) for seed, unit in zip(self._seeds, system.error_units))
        self._origin = system.origin_at(lane.constants) + self._zero
        self._origin_tangent = system.origin_change(dict(zip(loop.moving, self._seeds[len(state) :])))
        self._level = lane.level - jnp.where(settings.axis == 0, self._origin, 0.0)
        self._seeking = (settings.crossings > 0).any()

    def whole(self, times: Array | None) -> tuple[Outcome, DenseOutput | None]:
        lane, loop, zero = self._lane, self._loop, self._zero
        valid = jnp.isfinite(sum(lane.state) + lane.duration + lane.start + lane.level + self._origin)
        tangents, bodies = self._seeds[: len(lane.state)], len(lane.radii) if loop.columns else 0
        first = _Chunk(
            state=_shifted(lane.state, -self._origin),
            tangents=_shifted(tangents, -self._origin_tangent),
            time=zero,
            end=lane.duration,
            status=jnp.where(valid, RUNNING, Status.INVALID.value).astype(int),
            steps=zero.astype(int),
            side=zero,
            crossings=zero,
            least=[zero + np.nan] * len(lane.radii),
            least_tangents=[0 * seed for seed in tangents[:1]] * bodies,
            least_rates=[zero] * bodies,
        )
        blank = None
        if times is not None:
            empty = jnp.zeros(len(times))
            blank = DenseOutput(jnp.array(0), [empty] * len(lane.state), [empty] * len(lane.radii), empty.astype(int))
        carry = first, blank, loop.form.scratch(*self._inputs(first))
        last, samples, *_ = jax.lax.while_loop(
            lambda carry: (carry[0].status == RUNNING).any(), functools.partial(self._advance, times), carry
        )
        if samples is not None:
            samples = samples._replace(state=_shifted(samples.state, self._origin))
        return self._outcome(last), samples

    def _outcome(self, last: _Chunk) -> Outcome:
        lanes, columns = len(self._zero), self._loop.columns

        def by_lane(rows: list[Array], *own: int) -> Array:
            return jnp.moveaxis(jnp.stack(rows), -1, 0) if rows else jnp.zeros((lanes, 0, *own))

        state, closest = by_lane(_shifted(last.state, self._origin)), jnp.sqrt(jnp.maximum(by_lane(last.least), 0.0))
        sensitivity, slopes, rates = jnp.zeros((*state.shape, 0)), None, None
        if columns:
            sensitivity = by_lane(_shifted(last.tangents, self._origin_tangent))
            slopes = by_lane(last.least_tangents, columns) / (2 * closest[..., None])
            rates = by_lane(last.least_rates) / (2 * closest)
        end = Outcome(state, last.time, last.status, last.steps, closest, sensitivity, slopes, rates)
        return end.masked(self._lane.settings.keeps_impact)

    def _inputs(self, now: _Chunk) -> tuple[list[Lanes], Tangents]:
        """The first rows of the recurrences."""
        narrow = [self._zero + 1, self._direction, self._lane.start, now.time, *now.state, *self._lane.constants]
        return narrow, [*now.tangents, *self._seeds[len(now.state) :]]

    def _advance(self, times: Array | None, carry: Any) -> Any:
        (now, samples, scratch), lane, columns = carry, self._lane, self._loop.columns
        scratch, series = self._loop.form.expand(scratch, *self._inputs(now), self._tables)
        limits: Any = self._column_units, lane.settings.tolerance, lane.start, now.time, lane.duration
        size = jax.lax.stop_gradient(step_size(self._loop.system, self._loop.order, series, *limits))
        now = self._begun(now, series, size)
        running, left = now.status == RUNNING, now.end - now.time
        # A step that the clock can add exactly leaves no rounding to pile up along a long orbit.
        step, clock = size * self._direction, jax.lax.stop_gradient(now.time)
        step = jnp.where(size > _FINEST_EXACT_STEP * abs(clock), (clock + step) - clock, step)
        step = jnp.where(abs(step) >= abs(left), left, step)
        step, crossed, side = jax.lax.cond(
            self._seeking, lambda: self._to_section(series, step, now.side), lambda: (step, self._zero > 0, self._zero)
        )
        state, arrived = series.states.at(step), step == left
        rates = series.squares.rates_at(step)
        nearest, squares, square_tangents = self._approaches(series, step, rates, now.least, running)
        nearer = [square <= least for square, least in zip(squares, now.least)]
        counted = crossed & crossing_counts(lane.settings, side, lane.duration, state[0] + self._origin)
        crossings, steps, doomed = now.crossings + counted, now.steps + (lane.duration != 0), now.end != lane.duration
        after = _Chunk(
            state=state,
            tangents=series.tangents.at(step),
            time=jnp.where(arrived, now.end, now.time + step),
            end=now.end,
            status=judge(
                lane.settings,
                valid=jnp.isfinite(sum([*state, *series.gauges.term(0)])),
                collided=arrived & doomed,
                crossings=crossings,
                out_of_time=arrived,
                steps=steps,
            ),
            steps=steps,
            side=jnp.where(crossed, -side, side),
            crossings=crossings,
            least=list(map(jnp.where, nearer, squares, now.least)),
            least_tangents=list(map(jnp.where, nearer, square_tangents, now.least_tangents)),
            least_rates=[
                jnp.where(won & (time == step), rate, 0.0) for won, time, rate in zip(nearer, nearest, rates) if columns
            ],
        )
        # A step that enters a body is not taken. The next one ends on its surface.
        end, taken = now.end, running
        if lane.radii:
            inside = [square < radius**2 for square, radius in zip(squares, lane.radii)]
            hits = running & ~doomed & (step != 0) & functools.reduce(jnp.logical_or, inside)
            end = jax.lax.cond(
                hits.any(),
                lambda: jnp.where(hits, now.time + self._impact(series, nearest, inside), now.end),
                lambda: now.end,
            )
            taken = running & ~(hits & (end != lane.duration))
        after = jax.tree.map(lambda new, old: jnp.where(taken, new, old), after, now)._replace(end=end)
        if times is not None:
            samples = _record(samples, times, now, after, series, nearest, squares)
        return after, samples, scratch

    def _begun(self, now: _Chunk, series: Expansion, size: Lanes) -> _Chunk:
        """With what the first series shows of the start. It changes nothing later."""
        lane, squares, status = self._lane, series.squares.term(0), now.status
        fresh = (now.steps == 0) & (status == RUNNING)
        for square, rate, radius in zip(squares, series.squares.term(1), lane.radii):
            under = starting_side(square - radius**2, rate, lane.duration, lane.start, size, 2 * radius) < 0
            status = jnp.where(fresh & under, Status.COLLISION.value, status)
        least, tangents = jax.tree.map(
            functools.partial(jnp.where, fresh),
            (squares, series.square_tangents.term(0)),
            (now.least, now.least_tangents),
        )
        return now._replace(status=status, least=least, least_tangents=tangents)

    def _to_section(self, series: Expansion, step: Lanes, side: Lanes) -> tuple[Lanes, Bool[Array, "lanes"], Lanes]:
        """The step up to its first crossing, whether it has one, and the side that it starts on."""
        lane, plane = self._lane, self._loop.system.gauge is None
        value, *rest = series.states.pick(lane.settings.axis) if plane else series.gauges.row(0)
        first = starting_side(value - self._level, rest[0], lane.duration, lane.start, step, float(plane))
        side = jnp.where(side == 0, first, side)
        # Positive on the side where the orbit is now. XLA stores a quotient, as `stored` explains.
        height = [term / side for term in (value - self._level, *rest)]
        return *first_crossing(height, step, (lane.settings.crossings > 0) & (step != 0)), side

    def _approaches(
        self, series: Expansion, step: Lanes, last_rates: list[Lanes], least: list[Lanes], running: Array
    ) -> tuple[list[Lanes], list[Lanes], Tangents]:
        """When a step is nearest to each body, leaving out its start, with r² and its tangents there."""
        if not least:
            return [], [], []
        ends = series.squares.at(step), series.square_tangents.at(step)
        dips = []
        for first, first_rate, last_rate, so_far in zip(
            series.squares.term(0), series.squares.term(1), last_rates, least
        ):
            # It looks inside only where that may beat the least so far. Twice the depth of a parabola is a safe bound.
            deep = first + step * first_rate**2 / (first_rate - last_rate) <= so_far
            dips.append(running & (first_rate * step < 0) & (last_rate * step > 0) & deep)

        def look_inside() -> Any:
            terms = [jnp.stack(series.squares.term(k)) for k in range(self._loop.order - 1)]
            times = nearest_time(terms, step, terms[1], jnp.stack(last_rates), jnp.stack(dips))
            squares = jnp.where(times == step, jnp.stack(ends[0]), horner(terms, times))
            # At a least distance, the change in its time has no effect to first order.
            tangents = [horner(series.square_tangents.row(body), times[body]) for body in range(len(ends[1]))]
            return list(times), list(squares), tangents

        anywhere = functools.reduce(jnp.logical_or, dips).any()
        return jax.lax.cond(anywhere, look_inside, lambda: ([step] * len(dips), *ends))

    def _impact(self, series: Expansion, nearest: list[Lanes], inside: list[Array]) -> Lanes:
        """When the step meets the body that it is first nearest to, of those that it enters."""
        body, deepest, radius = self._zero, self._zero + np.inf, self._zero
        for index, (entered, time, own) in enumerate(zip(inside, nearest, self._lane.radii)):
            first = entered & (abs(time) < abs(deepest))
            body, deepest, radius = choose(first, (index, time, own), (body, deepest, radius))
        square, *rest = series.squares.pick(body)
        return impact_time([square - radius**2, *rest], deepest)


def _shifted(rows: list[Array], shift: Any) -> list[Array]:
    return [rows[0] + shift, *rows[1:]] if rows else []


def _record(
    samples: Any,
    times: Array,
    now: _Chunk,
    after: _Chunk,
    series: Expansion,
    nearest: list[Lanes],
    squares: list[Lanes],
) -> DenseOutput:
    """Add the times that one lane has just passed. `squares` holds r² at the step's `nearest` times."""
    reach = jnp.where(after.time[0] == now.time[0], -1.0, abs(after.time[0]))
    nearer = functools.reduce(operator.or_, (new[0] < old[0] for new, old in zip(squares, now.least)), False)

    def add(samples: DenseOutput) -> DenseOutput:
        """A whole vector of times at once. Those beyond the step are written again by a later one."""
        wanted = jax.lax.dynamic_slice_in_dim(times, samples.filled, _SAMPLES_AT_ONCE)
        state = list(map(stored, series.states.at(since := wanted - now.time[0])))

        def least_so_far() -> list[Array]:
            return [
                jnp.minimum(jnp.minimum(before, here), jnp.where(abs(when) <= abs(since), inside, here))
                for before, here, when, inside in zip(now.least, series.squares.at(since), nearest, squares)
            ]

        least = jax.lax.cond(nearer, least_so_far, lambda: [before + 0 * since for before in now.least])
        written = jax.tree.map(
            lambda whole, part: jax.lax.dynamic_update_slice_in_dim(whole, part, samples.filled, 0),
            samples[1:],
            (state, least, after.steps.repeat(_SAMPLES_AT_ONCE)),
        )
        return DenseOutput(samples.filled + (abs(wanted) <= reach).sum(), *written)

    return jax.lax.while_loop(lambda samples: abs(times[samples.filled]) <= reach, add, samples)
