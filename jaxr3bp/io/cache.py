"""A cache of computed results and compiled programs, for the command line."""

import contextlib
import functools
import hashlib
import json
import os
import shutil
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar

import jax
import numpy as np

from ..core.errors import AccuracyWarning, InputError
from .files import write_text
from .storage import load, save

Result = TypeVar("Result")


def default_directory() -> Path:
    if chosen := os.environ.get("JAXR3BP_CACHE"):
        return Path(chosen)
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxr3bp"


@functools.cache
def _code_version() -> str:
    """A digest of the source itself, so that an edited checkout never reads stale results."""
    digest = hashlib.sha256(f"{jax.__version__} {np.__version__}".encode())
    for source in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(source.read_bytes())
    return digest.hexdigest()


def cached(directory: Path | None, name: str, inputs: Any, compute: Callable[[], Result]) -> Result:
    """The stored result for these inputs. One that is missing or damaged is computed again.

    Each `AccuracyWarning` of the computation is stored beside the result, and given again with it.
    """
    if directory is None:
        return compute()
    key = hashlib.sha256(f"{_code_version()} {inputs!r}".encode()).hexdigest()[:32]
    path = directory / "results" / f"{name}-{key}.npz"
    remarks_path = path.with_suffix(".json")
    with contextlib.suppress(InputError, OSError, ValueError, TypeError):
        remarks, result = list(json.loads(remarks_path.read_bytes())), load(path)
        for remark in remarks:
            warnings.warn(remark, AccuracyWarning, stacklevel=2)
        return result
    with _recorded_warnings() as remarks:
        result = compute()
    # A cache that cannot be written only costs time.
    with contextlib.suppress(OSError, InputError):
        path.parent.mkdir(parents=True, exist_ok=True)
        write_text(remarks_path, json.dumps(remarks))
        save(path, result)
    return result


@contextlib.contextmanager
def _recorded_warnings() -> Iterator[list[str]]:
    """The text of each `AccuracyWarning` in the block, whatever the filters. All warnings go on when it ends."""
    remarks: list[str] = []
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", AccuracyWarning)
            yield remarks
    finally:
        for each in caught:
            if issubclass(each.category, AccuracyWarning):
                remarks.append(str(each.message))
            warnings.warn_explicit(each.message, each.category, each.filename, each.lineno)


@contextlib.contextmanager
def compilation_cache(directory: Path | None) -> Iterator[None]:
    """Turn on JAX's persistent cache, unless the user has chosen one. JAX never replaces a damaged entry."""
    if directory is None or jax.config.values["jax_compilation_cache_dir"]:
        yield
        return
    programs, damaged, show = directory / "programs", [], warnings.showwarning

    def notice(message: Any, *details: Any, **more: Any) -> None:
        if "persistent compilation cache" in str(message):
            damaged.append(message)
        else:
            show(message, *details, **more)

    jax.config.update("jax_compilation_cache_dir", str(programs))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)
    warnings.showwarning = notice
    try:
        yield
    finally:
        warnings.showwarning = show
        if damaged:
            shutil.rmtree(programs, ignore_errors=True)
