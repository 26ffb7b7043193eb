"""Compiled programs: built once, with options that suit them, perhaps in the background, and kept in the cache."""

import contextlib
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, ClassVar, TypeVar

import jax
import numpy as np

from ..arrays import is_traced
from .folder import CacheFolder, Foreign, describe

# LLVM's levels. The second takes up to twice as long to compile, for code that is at most a tenth faster.
QUICK, TUNED = 1, 2
_BACKGROUND = "jaxr3bp compiler"
# XLA's older emitters compile a small program in half the time. Later versions have dropped them.
_EMITTERS = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else {}

Result = TypeVar("Result")


def chosen_device() -> Any:
    """What `jax.default_device` was given, or None."""
    return jax.config.jax_default_device  # type: ignore[attr-defined]


def default_device() -> Any:
    chosen = chosen_device()
    return jax.local_devices(backend=chosen)[0] if chosen is None or isinstance(chosen, str) else chosen


class Program:
    """`jax.jit(function)`, for arguments that are trees of arrays.

    One with a `name` is kept in the cache under it, so the name must tell it from every other program.
    """

    store: ClassVar[CacheFolder | None] = None

    def __init__(self, function: Callable[..., Any], name: str | None = None, *, effort: int = QUICK):
        self._function, self._name, self._effort = function, name, effort
        self._inline = jax.jit(function)
        self._executables: dict[Any, jax.stages.Compiled] = {}
        self._building = threading.Lock()

    def __call__(self, *arguments: Any) -> Any:
        leaves, structure = jax.tree.flatten(arguments)
        if is_traced(leaves):
            return self._inline(*arguments)
        leaves = [_movable(leaf) for leaf in leaves]
        return self._executable(structure, leaves)(*leaves)

    def compiled(self, *arguments: Any) -> jax.stages.Compiled:
        leaves, structure = jax.tree.flatten(arguments)
        return self._executable(structure, [_movable(leaf) for leaf in leaves])

    def _executable(self, structure: Any, leaves: list[Any]) -> jax.stages.Compiled:
        key = structure, chosen_device(), *((leaf.shape, leaf.dtype) for leaf in leaves)
        if key not in self._executables:
            with self._building:
                if key not in self._executables:
                    shapes = [jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves]
                    # Inside a user's `jit` even work on concrete values would be traced.
                    with jax.core.eval_context():
                        self._executables[key] = self._fetch(structure, shapes, default_device())
        return self._executables[key]

    def _fetch(self, structure: Any, shapes: list[jax.ShapeDtypeStruct], device: Any) -> jax.stages.Compiled:
        def lower(name: str) -> jax.stages.Lowered:
            def program(*leaves: jax.Array) -> Any:
                return self._function(*jax.tree.unflatten(structure, leaves))

            program.__name__ = name
            return jax.jit(program).lower(*shapes)

        tuning = {"xla_backend_optimization_level": self._effort, "xla_cpu_prefer_vector_width": 512} | _EMITTERS
        options: Any = tuning if device.platform == "cpu" else None
        if Program.store is not None and self._name is not None:
            with contextlib.suppress(Foreign):
                description = f"{self._name} {describe(jax.tree.unflatten(structure, shapes))}"
                return Program.store.fetch(description, device, lower, options)
        return lower("program").compile(options)


def _movable(leaf: Any) -> Any:
    """An array that is tied to no device, as an executable needs."""
    if type(leaf) is np.ndarray or (isinstance(leaf, jax.Array) and not leaf.committed):
        return leaf
    return np.asarray(leaf)


def in_background(work: Callable[[], Any]) -> None:
    """Start a small call whose programs are sure to be needed soon. XLA compiles without holding Python's lock."""

    def attempt() -> None:
        # The caller meets any failure again when it needs the program, and can report it there.
        with contextlib.suppress(Exception):
            work()

    threading.Thread(target=attempt, name=_BACKGROUND).start()


def beside(work: Callable[[], Result]) -> Callable[[], Result]:
    """Start `work` now. The function that this gives waits for its result, or raises what it raised."""
    future: Future[Result] = Future()

    def attempt() -> None:
        try:
            future.set_result(work())
        except BaseException as error:
            future.set_exception(error)

    in_background(attempt)
    return future.result


def is_compiling() -> bool:
    return any(thread.name == _BACKGROUND for thread in threading.enumerate())
