"""Which program of the tuned path flies a batch: the narrow one, the dense one, or the wide one in a good order."""

import functools
import math
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from ..core.arrays import Tensor, is_traced, to_device
from ..core.batching import Batched, on_one_cpu
from ..core.errors import InputError
from ..core.programs import TUNED, Program
from . import taylor_loop
from .dense import dense_output
from .hints import one_native_function
from .job import Outcome
from .trajectories import trajectory_layout

_RANKS = (1, 0, 1)
_LANES = 32
_CHUNKS = 16, 8  # in one call: more without tangents, where a call costs as much as a chunk
_FEW_ORBITS = 4  # fly faster one after the other than in a chunk
_ALIKE = np.repeat([5e-3, 5e-2], 3)  # starts this close together differ in effort only by their durations
_UNEVEN = 1.5  # the ratio of two orbits' efforts from which sorting pays


class TaylorKernel:
    """The columns are those of `taylor_loop.integrate`."""

    def __init__(self, order: int, columns: int):
        self._order, self._columns = order, columns

        def chunk(_: None, *items: Array) -> Outcome:
            return taylor_loop.integrate(order, columns, *items)

        name = f"taylor {order} {columns}"
        self._wide = Batched(chunk, _RANKS, _LANES, "orbit", name=name, chunks=_CHUNKS[columns > 0])
        self.narrow = Program(
            one_native_function(functools.partial(taylor_loop.single, order)), f"{name} narrow", effort=TUNED
        )
        self._folded = functools.cache(self._fold)

    def fly(self, states: Tensor, times: Tensor, packed: Tensor, method: Any) -> Outcome:
        """`method` is the `Method`, which says whether trajectories are allowed and where results may stay."""
        items = states, times, packed
        traced = is_traced(items)
        if not (traced or self._columns or times.ndim or states.ndim + packed.ndim > 2) and on_one_cpu():
            end = self.narrow(np.concatenate([states, times[None], packed]))
            return end if method.on_device else jax.tree.map(np.asarray, end)
        if not traced:
            return self._run(method.trajectories, method.on_device, *items)
        try:
            rank = len(np.broadcast_shapes(states.shape[:-1], times.shape, packed.shape[:-1]))
        except ValueError:
            raise InputError(f"states {states.shape} and times {times.shape} do not broadcast together") from None
        aligned = (item[(None,) * (rank + own - item.ndim)] for item, own in zip(items, _RANKS))
        return self._folded(method.trajectories)(*aligned)

    def _fold(self, trajectories: bool) -> Any:
        """Under `vmap` the new axis joins the batch, so a mapped single orbit runs as fast as a batch."""
        folded = jax.custom_batching.custom_vmap(lambda *items: self._run(trajectories, False, *items))

        @folded.def_vmap
        def fold(_: int, mapped: list[bool], *items: Array) -> Any:
            items = tuple(item if axis else item[None] for item, axis in zip(items, mapped))
            end = to_device(folded(*items) if is_traced(items) else self._run(trajectories, False, *items))
            return end, jax.tree.map(lambda _: True, end)

        return folded

    def _run(self, trajectories: bool, on_device: bool, *items: Any) -> Outcome:
        states, times, packed = items
        if trajectories and not self._columns and on_one_cpu() and (layout := trajectory_layout(items, _RANKS)):
            rows = layout.by_orbit(states, 1), layout.by_sample(times), layout.by_orbit(packed, 1)
            return layout.restore(dense_output(self._order, *rows))
        if is_traced(items) or not on_one_cpu():
            return self._wide(None, *items, on_device=on_device)
        batch, flat = self._wide.flatten(*items)
        count = math.prod(batch)
        if 0 < count <= _FEW_ORBITS and not self._columns:
            ends = jax.tree.map(lambda *leaves: np.stack(leaves), *map(self.narrow, np.column_stack(flat)))
        elif count > 2 * _LANES and (order := _by_effort(*flat)) is not None:
            back = np.argsort(order)
            ends = jax.tree.map(
                lambda leaf: leaf[back], self._wide.on_rows(None, (count,), [row[order] for row in flat])
            )
        else:
            return self._wide.on_rows(None, batch, flat)
        return jax.tree.map(lambda leaf: leaf.reshape(batch + leaf.shape[1:]), ends)


taylor_kernel = functools.cache(TaylorKernel)


def _by_effort(states: Tensor, times: Float[Tensor, "n"], packed: Tensor) -> np.ndarray | None:
    """An order in which neighbours need about as many steps, since a chunk waits for its slowest lane.

    None if all seem alike. The order changes no result.
    """
    if (np.ptp(np.ascontiguousarray(states.T), axis=1) < _ALIKE).all():
        efforts = np.abs(times)
    else:
        efforts = _effort(states, times, packed[:, 0])
    return np.argsort(efforts, kind="stable") if efforts.max() > _UNEVEN * efforts.min() else None


def _effort(states: Tensor, times: Tensor, mu: Tensor) -> Float[np.ndarray, "n"]:
    """In proportion to the steps on the Kepler orbit around either primary, whichever needs more."""
    x, y, z, vx, vy, vz = states.T
    with np.errstate(all="ignore"):
        mass, x = np.array([1 - mu, mu]), np.array([x + mu, x + mu - 1])
        vx, vy, square = vx - y, vy + x, x**2 + y**2 + z**2
        speed = vx**2 + vy**2 + vz**2
        binding = np.maximum(2 / np.sqrt(square) - speed / mass, 0)  # 1 / a
        roundness = (square * speed - (x * vx + y * vy + z * vz) ** 2) * binding / mass  # 1 - e²
        eccentricity = np.sqrt(np.maximum(1 - roundness, 0))
        # A turn takes more steps, the closer its periapsis. A circle needs far fewer than any ellipse.
        shape = 1 + 2 * eccentricity**0.3 - 0.9 * np.log(np.maximum(roundness, 1e-6))
        return np.nan_to_num(abs(times) * (4 + (np.sqrt(mass * binding**3) * shape).max(axis=0)))
