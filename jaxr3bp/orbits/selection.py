"""The member of a family that has one given value: found in its table, and solved differentiably."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..core.arrays import Tensor, namespace
from ..core.newton import Newton
from ..flow.arc_newton import ArcNewton, Propagator
from ..flow.propagation import propagate_on_host
from ..model.rtbp import RTBP
from .multiple_shooting import ARCS, MAX_STEPS, SIZE, Solved, jacobi_gradient, own_units, patch_points_of
from .tracing import Tracer, hermite

_SAMPLES = 6  # of each arc, to find an orbit's extremes
_PARTS = 8  # of each step of the table, so that a value close to a fold is seen twice
_BISECTIONS = 40
_NEWTON = Newton(tolerance=1e-7, max_iterations=15, max_step=0.1)


class Measures(NamedTuple):
    """What an orbit can be selected by. `x` and `z` are those of its first patch point."""

    jacobi: Tensor
    period: Tensor
    x: Tensor
    z: Tensor
    periapsis: Tensor  # the least distance from the smaller primary's centre
    x_amplitude: Tensor  # half of the range
    y_amplitude: Tensor
    z_amplitude: Tensor  # the greatest |z|


class FamilyTable(NamedTuple):
    """A family's shooting vectors, as `loops`, with its seed if that is singular. Slopes are per unit of arclength."""

    loops: Float[Tensor, "rows size"]
    tangents: Float[Tensor, "rows size"]
    steps: Float[Tensor, "rows-1"]
    levels: Measures
    slopes: Measures
    extremes: Float[Tensor, "rows 3 2"]  # the fractions of the period at which x, y and z are greatest and least
    clears: Bool[Tensor, "rows"]  # both bodies
    units: Float[Tensor, "rows size"]


def tabulate(system: RTBP, tracer: Tracer, points: list[Solved]) -> FamilyTable:
    vectors, tangents, _, closest = (np.array(field) for field in zip(*points))
    tangents = tangents / tracer.length(tangents, vectors)[:, None]
    steps = tracer.length(np.diff(vectors, axis=0), (vectors[1:] + vectors[:-1]) / 2)
    spans = vectors[:, -1, None, None] / ARCS * np.arange(_SAMPLES) / _SAMPLES
    samples = propagate_on_host(tracer.system, patch_points_of(vectors)[:, :, None], spans).state
    samples = samples.reshape(len(vectors), -1, 6)
    is_seed = np.isnan(closest[:, 0])
    if is_seed.any():
        closest[is_seed] = propagate_on_host(tracer.system, vectors[is_seed, :6], vectors[is_seed, -1]).closest
    reaches, extremes = _extremes(samples, vectors[:, -1])
    levels = Measures(
        system.jacobi(vectors[:, :6]),
        vectors[:, -1],
        vectors[:, 0],
        vectors[:, 2],
        closest[:, 1],
        reaches[:, 0].mean(axis=-1),
        reaches[:, 1].mean(axis=-1),
        reaches[:, 2].max(axis=-1),
    )
    # The other slopes only shape a first guess, so a curve through their neighbours serves.
    slopes = Measures(*np.gradient(np.array(levels), np.append(0, np.cumsum(steps)), axis=1))._replace(
        jacobi=np.where(is_seed, 0.0, (jacobi_gradient(system, vectors[:, :6]) * tangents[:, :6]).sum(axis=1)),
        period=np.where(is_seed, 0.0, tangents[:, -1]),
        x=tangents[:, 0],
        z=tangents[:, 2],
    )
    clears = np.asarray((closest > system.radii).all(axis=1))
    return FamilyTable(vectors, tangents, steps, levels, slopes, extremes, clears, own_units(vectors, tracer.floor))


def _extremes(samples: np.ndarray, periods: np.ndarray) -> tuple[Float[np.ndarray, "rows 3 2"], np.ndarray]:
    """The greatest of each coordinate and of its negative, and when, from cubics between the samples."""
    count, fine = samples.shape[1], np.linspace(0, 1, 32, endpoint=False)[:, None]
    ahead, interval = np.roll(samples, -1, axis=1), periods[:, None, None] / count
    pieces = samples[..., :3], samples[..., 3:] * interval, ahead[..., :3], ahead[..., 3:] * interval
    # A fly-by between two samples would make the cubic swing wide, so only pieces next to the best sample count.
    signed = [np.stack([piece, -piece], axis=-1) for piece in pieces]
    near = (signed[0].argmax(axis=1)[:, None] + np.array([-1, 0])[:, None, None]) % count
    first, first_slope, last, last_slope = (np.take_along_axis(piece, near, axis=1)[:, :, None] for piece in signed)
    curves = hermite(first, first_slope, last, last_slope, fine[..., None])
    curves = np.reshape(curves, (len(samples), -1, 3, 2))
    return curves.max(axis=1), (near[:, 0] + curves.argmax(axis=1) / len(fine)) / count % 1


class Places(NamedTuple):
    """Where along a table a measure takes each wanted value."""

    table: FamilyTable
    name: str
    wanted: Float[Tensor, "*batch"]

    def _level(self, step: Tensor, share: Tensor) -> Tensor:
        xp, table = namespace(self.table, step, share), self.table
        levels, slopes, length = (
            xp.asarray(part)
            for part in (getattr(table.levels, self.name), getattr(table.slopes, self.name), table.steps)
        )
        return hermite(
            levels[step], slopes[step] * length[step], levels[step + 1], slopes[step + 1] * length[step], share
        )

    def fine_levels(self) -> Float[Tensor, "parts+1"]:
        step, part = np.divmod(np.arange(len(self.table.steps) * _PARTS), _PARTS)
        return namespace(self.table).append(self._level(step, part / _PARTS), getattr(self.table.levels, self.name)[-1])

    def brackets(self) -> Bool[Tensor, "*batch parts"]:
        levels, wanted = self.fine_levels(), self.wanted[..., None]
        crossed = (levels[:-1] - wanted) * (levels[1:] - wanted) < 0
        last = np.arange(len(levels) - 1) == len(levels) - 2
        return crossed | (levels[:-1] == wanted) | (last & (levels[1:] == wanted))

    def clear_parts(self) -> Bool[Tensor, "parts"]:
        return (self.table.clears[:-1] & self.table.clears[1:]).repeat(_PARTS)

    def position(self, part: Tensor) -> tuple[Tensor, Tensor]:
        """The step, and the fraction of it, at which the cubics put each value within its bracket `part`."""
        xp, step = namespace(self.table, self.wanted, part), part // _PARTS
        wanted = jax.lax.stop_gradient(self.wanted) if xp is jnp else self.wanted
        low = part % _PARTS / _PARTS
        side = xp.sign(self._level(step, low) - wanted)

        def halve(count: Any, low: Tensor) -> Tensor:
            middle = low + 0.5 ** (count + 1.0) / _PARTS
            return xp.where(side * (self._level(step, middle) - wanted) > 0, middle, low)

        if xp is jnp:
            return step, jax.lax.stop_gradient(jax.lax.fori_loop(0, _BISECTIONS, halve, low))
        for count in range(_BISECTIONS):
            low = halve(count, low)
        return step, low


def vector_at(table: FamilyTable, step: Tensor, share: Tensor) -> Float[Tensor, "*batch size"]:
    xp = namespace(table, step, share)
    vectors, tangents, length = xp.asarray(table.loops), xp.asarray(table.tangents), xp.asarray(table.steps)[step, None]
    return hermite(
        vectors[step], tangents[step] * length, vectors[step + 1], tangents[step + 1] * length, share[..., None]
    )


class _Request(NamedTuple):
    guess: Float[Array, "size"]
    units: Float[Array, "size"]
    extremes: Float[Array, "2"]  # fractions of the period
    axis: Float[Array, "3"]  # one for the coordinate whose extremes are wanted, if any
    weights: Float[Array, "measures"]
    target: Float[Array, ""]


def _equations(unknowns: Float[Array, "size+3"], propagate: Propagator, system: RTBP, *fields: Array) -> Any:
    """The unknowns are the scaled change of the shooting vector, an unfolding, and the delays of two extremes."""
    request = _Request(*fields)
    guess = request.guess
    vector, unfolding, delays = guess + request.units * unknowns[:SIZE], unknowns[SIZE], unknowns[SIZE + 1 :]
    patch_points, period = patch_points_of(vector), vector[-1]
    nearest = jnp.round(request.extremes * ARCS)
    starts = jnp.concatenate([patch_points, patch_points[nearest.astype(int) % ARCS]])
    spans = period * jnp.append(jnp.ones(ARCS) / ARCS, request.extremes - nearest / ARCS + delays)
    flow = propagate(starts, spans)
    ends, peaks = flow.state[:ARCS], flow.state[ARCS:]
    gaps = jnp.roll(ends, 1, axis=0) - patch_points + unfolding * jacobi_gradient(system, patch_points_of(guess))
    heading = system.vector_field(guess[:6])
    high, low = peaks[:, :3] @ request.axis
    half, periapsis = (high - low) / 2, flow.closest[:ARCS, 1].min()
    measures = Measures(
        system.jacobi(patch_points[0]), period, patch_points[0, 0], patch_points[0, 2], periapsis, half, half, abs(high)
    )
    conditions = heading @ (patch_points[0] - guess[:6]), request.weights @ jnp.array(measures) - request.target
    level = jnp.where(request.axis.any(), peaks[:, 3:] @ request.axis, delays)
    return jnp.concatenate([gaps.ravel(), jnp.array(conditions), level]), jnp.zeros(0)


_solve = ArcNewton(
    "member", _NEWTON, _equations, lambda system: (system, {"max_steps": MAX_STEPS}), (1, 1, 1, 1, 1, 0), lanes=1
)


def prepare_members() -> None:
    """Start compiling the programs of `solve_member`."""
    sizes: Any = SIZE + 3, SIZE, SIZE, 2, 3, len(Measures._fields), ()
    _solve.prepare(RTBP(0.5), *map(np.ones, sizes))


def solve_member(
    system: RTBP, table: FamilyTable, row: Tensor, guess: Float[Tensor, "*batch size"], name: str, target: Tensor
) -> Float[Tensor, "*batch size"]:
    """The orbit near each guess on which the measure `name` is `target`. `row` is the nearest row of the table."""
    xp = namespace(table, row)
    axis = np.array([name == f"{coordinate}_amplitude" for coordinate in "xyz"], dtype=float)
    extremes = xp.asarray(table.extremes)[row, axis.argmax()]
    if name == "z_amplitude":
        heights = patch_points_of(xp.asarray(table.loops)[row])[..., 2]
        # On an orbit that is symmetric in z either extreme serves.
        extremes = xp.where((heights.max(axis=-1) >= -heights.min(axis=-1))[..., None], extremes, extremes[..., ::-1])
        extremes = extremes[..., np.zeros(2, dtype=int)]
    weights = np.array([field == name for field in Measures._fields], dtype=float)
    units = xp.asarray(table.units)[row]
    root = _solve(RTBP(system.mu), np.zeros(SIZE + 3), guess, units, extremes, axis, weights, target)
    return guess + units * root.value[..., :SIZE]
