"""The one batching loop: grids run in fixed-size chunks, on all cores or on several devices."""

import contextlib
import contextvars
import functools
import math
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from .arrays import Tensor, is_traced, namespace
from .errors import InputError
from .progress import progress

MAX_POINTS = 10**8
_CHUNKS_PER_CALL = 8
_NARROW = 8  # a traced batch this many times narrower than a chunk is not padded
# A CPU wants a chunk to fit its cache. An accelerator wants enough lanes to fill it.
_ACCELERATOR_WIDENING = 256

_mesh: contextvars.ContextVar[Mesh | None] = contextvars.ContextVar("jaxr3bp_mesh", default=None)


@contextlib.contextmanager
def use_devices(devices: Sequence[Any] | None = None) -> Iterator[None]:
    """Shard every grid inside the block over `devices`, by default all those of all hosts.

    After `jax.distributed.initialize`, each process makes the same calls and gets the whole result.
    """
    chosen = list(jax.devices() if devices is None else devices)
    if not chosen:
        raise InputError("use_devices needs at least one device")
    token = _mesh.set(Mesh(np.array(chosen), ("grid",)))
    try:
        yield
    finally:
        _mesh.reset(token)


def chunk_size(cpu_lanes: int, backend: str) -> int:
    return cpu_lanes if backend == "cpu" else cpu_lanes * _ACCELERATOR_WIDENING


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Batched:
    """Applies `chunk_function(shared, *items)` over the broadcast leading axes of the items.

    `ranks` gives the number of trailing axes that belong to one point of each item. Concrete input
    streams through one compiled program whatever its size, and comes back as NumPy arrays.
    """

    def __init__(self, chunk_function: Callable[..., Any], ranks: tuple[int, ...], lanes: int, unit: str):
        self._chunk = jax.jit(chunk_function)
        self._ranks, self._cpu_lanes, self._unit = ranks, lanes, unit
        self._traced = jax.jit(self._map_chunks)
        self._program = functools.cache(self._build_program)

    def __call__(self, shared: Any, *items: Tensor | float) -> Any:
        xp = namespace(shared, items)
        splits = [(np.shape(item), np.ndim(item) - rank) for item, rank in zip(items, self._ranks)]
        try:
            batch = np.broadcast_shapes(*(shape[:split] for shape, split in splits))
        except ValueError:
            shapes = " and ".join(str(shape[:split]) for shape, split in splits if split)
            raise InputError(f"batch shapes {shapes} do not broadcast together") from None
        count = math.prod(batch)
        if count > MAX_POINTS:
            raise InputError(f"a grid of {count:,} points is over the limit of {MAX_POINTS:,}: split it")
        flat = [
            xp.broadcast_to(item, batch + shape[split:]).reshape(count, *shape[split:])
            for item, (shape, split) in zip(items, splits)
        ]
        if count == 0:
            results = jax.tree.map(lambda leaf: np.empty((0, *leaf.shape[1:]), leaf.dtype), self._shapes(shared, flat))
        elif is_traced(shared, items):
            results = self._traced(shared, flat)
        else:
            # Inside a user's `jit` even a call on concrete values would be traced.
            with jax.core.eval_context():
                results = self._stream(shared, flat)
        return jax.tree.map(lambda leaf: leaf.reshape(batch + leaf.shape[1:]), results)

    @property
    def _lanes(self) -> int:
        return chunk_size(self._cpu_lanes, jax.default_backend())

    def _shapes(self, shared: Any, items: list[Tensor]) -> Any:
        chunk = [jax.ShapeDtypeStruct((self._lanes, *item.shape[1:]), item.dtype) for item in items]
        return self._chunk.eval_shape(shared, *chunk)

    def _map_chunks(self, shared: Any, items: list[Tensor]) -> Any:
        count = len(items[0])
        if count <= max(1, self._lanes // _NARROW):
            return self._chunk(shared, *items)
        if count <= self._lanes:
            # The usual width is traced already, and some odd widths take minutes to compile.
            results = self._chunk(shared, *(_pad(item, self._lanes) for item in items))
            return jax.tree.map(lambda leaf: leaf[:count], results)
        chunks = [_pad(item, count + -count % self._lanes).reshape(-1, self._lanes, *item.shape[1:]) for item in items]
        results = jax.lax.map(lambda chunk: self._chunk(shared, *chunk), chunks)
        return jax.tree.map(lambda leaf: jax.lax.collapse(leaf, 0, 2)[:count], results)

    def _run_block(self, shared: Any, items: list[Tensor], wanted: Tensor) -> Any:
        """Only the chunks that hold a wanted point run, so padding is nearly free."""
        lanes = self._lanes

        def run_chunk(index: Tensor, results: Any) -> Any:
            start = index * lanes
            chunk = self._chunk(shared, *(jax.lax.dynamic_slice_in_dim(item, start, lanes) for item in items))
            return jax.tree.map(
                lambda whole, part: jax.lax.dynamic_update_slice_in_dim(whole, part, start, 0), results, chunk
            )

        blank = jax.tree.map(
            lambda leaf: jnp.zeros((len(wanted), *leaf.shape[1:]), leaf.dtype), self._shapes(shared, items)
        )
        return jax.lax.fori_loop(0, (wanted.sum() + lanes - 1) // lanes, run_chunk, blank)

    def _build_program(self, mesh: Mesh | None) -> Callable[..., Any]:
        if mesh is None:
            return jax.jit(self._run_block)
        whole, split = PartitionSpec(), PartitionSpec("grid")
        sharded = jax.shard_map(
            self._run_block, mesh=mesh, in_specs=(whole, split, split), out_specs=split, check_vma=False
        )
        program = jax.jit(sharded, out_shardings=NamedSharding(mesh, whole))
        return lambda shared, *rest: program(shared, *_place(rest, NamedSharding(mesh, split)))

    def _stream(self, shared: Any, items: list[Tensor]) -> Any:
        mesh, count = _mesh.get(), len(items[0])
        block = self._lanes * _CHUNKS_PER_CALL * (1 if mesh is None else mesh.size)
        program = self._program(mesh)
        shared = jax.device_put(shared) if mesh is None else _place(shared, NamedSharding(mesh, PartitionSpec()))

        def run(start: int) -> Any:
            size = min(block, count - start)
            parts = [_pad(item[start : start + size], block) for item in items]
            results = program(shared, parts, np.arange(block) < size)
            return jax.tree.map(lambda leaf: np.asarray(leaf)[:size], results)

        if count <= block:
            return run(0)
        starts, output = range(0, count, block), None
        workers = _cores() if mesh is None and jax.default_backend() == "cpu" else 1
        with _ordered_map(workers) as ordered, progress(f"{self._unit}s", count, self._unit) as bar:
            for start, results in zip(starts, ordered(run, starts)):
                if output is None:
                    output = jax.tree.map(lambda leaf: np.empty((count, *leaf.shape[1:]), leaf.dtype), results)
                for whole, part in zip(jax.tree.leaves(output), jax.tree.leaves(results)):
                    whole[start : start + block] = part
                bar.update(min(block, count - start))
        return output


def pointwise(function: Callable[..., Any], ranks: tuple[int, ...], lanes: int, unit: str = "point") -> Batched:
    """Batch a function of one point, `function(shared, *items)`, with `vmap`."""
    return Batched(jax.vmap(function, in_axes=(None, *[0] * len(ranks))), ranks, lanes, unit)


@contextlib.contextmanager
def _ordered_map(workers: int) -> Iterator[Callable[..., Iterator[Any]]]:
    if workers == 1:
        yield map
        return
    pool = ThreadPoolExecutor(workers)
    try:
        yield pool.map
    finally:
        pool.shutdown(cancel_futures=True)


def _pad(item: Tensor, length: int) -> Tensor:
    """Repeat the last point, which costs no more steps than the real points beside it."""
    if len(item) == length:
        return item
    xp = namespace(item)
    return xp.concatenate([item, xp.broadcast_to(item[-1], (length - len(item), *item.shape[1:]))])


def _place(tree: Any, sharding: NamedSharding) -> Any:
    def place(leaf: Tensor) -> jax.Array:
        array = np.asarray(leaf)
        return jax.make_array_from_callback(array.shape, sharding, lambda index: array[index])

    return jax.tree.map(place, tree)
