"""Turning on JAX's float64 mode without importing JAX, which the command line's help must not wait for."""

import importlib
import sys
from collections.abc import Sequence
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any


def enable_float64() -> None:
    """Turn the mode on now if JAX is loaded, and otherwise as the last step of its import."""
    if "jax" in sys.modules:
        _turn_on(importlib.import_module("jax"))
    elif _FINDER not in sys.meta_path:
        # JAX_ENABLE_X64 would do the same, but every child process would inherit it.
        sys.meta_path.insert(0, _FINDER)


def _turn_on(jax: ModuleType) -> None:
    jax.config.update("jax_enable_x64", True)


class _Finder:
    """Finds JAX as the other finders do, and gives it a `_Loader`."""

    def find_spec(self, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        if name != "jax":
            return None
        for finder in sys.meta_path[sys.meta_path.index(self) + 1 :]:
            spec = finder.find_spec(name, path, target) if hasattr(finder, "find_spec") else None
            if spec is not None:
                spec.loader = spec.loader and _Loader(spec)  # type: ignore[assignment]
                return spec
        return None


class _Loader:
    """Runs JAX's own loader, turns the mode on, and leaves no trace of itself or of the finder."""

    def __init__(self, spec: ModuleSpec):
        self._spec = spec
        self._loader: Any = spec.loader

    def __getattr__(self, name: str) -> Any:
        return getattr(self._loader, name)

    def exec_module(self, jax: ModuleType) -> None:
        jax.__loader__ = self._spec.loader = self._loader
        self._loader.exec_module(jax)
        _turn_on(jax)
        # A new list, because another thread may be going through the old one.
        sys.meta_path = [finder for finder in sys.meta_path if finder is not _FINDER]


_FINDER = _Finder()
