"""Turning on the cache of compiled programs."""

import contextlib
import os
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
from jax.experimental.compilation_cache import compilation_cache as jax_cache

from ..core.arrays import as_number
from ..core.errors import InputError
from ..core.programs import Program
from ..core.shelf import Shelf

_DEFAULT_MB = 1000


def default_directory() -> Path:
    if chosen := os.environ.get("JAXR3BP_CACHE"):
        return Path(chosen)
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxr3bp"


def use_cache(directory: str | os.PathLike[str] | None = None, *, max_mb: float | None = None) -> Path:
    """Keep compiled programs on disk, as the command line does, so that the next process starts quickly.

    Call it before any other work. It also turns on JAX's persistent cache, unless you have chosen one.
    The folder holds machine code that is loaded and run, so it must be one that only you can write.

    Args:
        directory: By default `JAXR3BP_CACHE`, or else `jaxr3bp` in the user's cache folder.
        max_mb: The limit on its size, in MB: by default `JAXR3BP_CACHE_MB`, or else 1000. What was used longest ago
            is deleted first.

    Returns:
        The folder.

    Raises:
        InputError: If the limit is not a positive number, or the folder is a file.
    """
    folder = default_directory() if directory is None else Path(directory).expanduser()
    if folder.exists() and not folder.is_dir():
        raise InputError(f"the cache {folder} is a file, not a folder")
    _turn_on(folder, max_mb)
    return folder


def _turn_on(folder: Path, max_mb: float | None) -> None:
    if max_mb is None:
        try:
            max_mb = float(os.environ.get("JAXR3BP_CACHE_MB") or _DEFAULT_MB)
        except ValueError:
            raise InputError("JAXR3BP_CACHE_MB must be a number of megabytes") from None
    if as_number(max_mb, "the cache's limit") <= 0:
        raise InputError(f"the cache's limit must be positive, not {max_mb} MB")
    chosen, before = jax.config.values["jax_compilation_cache_dir"], Program.shelf
    if not chosen or (
        before is not None and chosen == str(before.directory / "programs") and before.directory != folder
    ):
        jax.config.update("jax_compilation_cache_dir", str(folder / "programs"))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)
        # JAX looks for its cache once, at its first compilation.
        jax_cache.reset_cache()
    Program.shelf = Shelf(folder, 1e6 * max_mb)
    Program.shelf.trim()


@contextlib.contextmanager
def compilation_cache(directory: Path | None) -> Iterator[None]:
    """`use_cache` for one command. JAX never replaces a damaged entry, so all of its entries are then deleted."""
    if directory is None:
        yield
        return
    damaged, show, before = [], warnings.showwarning, Program.shelf

    def notice(message: Any, *details: Any, **more: Any) -> None:
        if "persistent compilation cache" in str(message):
            damaged.append(message)
        else:
            show(message, *details, **more)

    _turn_on(directory, None)
    warnings.showwarning = notice
    try:
        yield
    finally:
        warnings.showwarning = show
        assert Program.shelf is not None
        for path in Program.shelf.own_files("programs") if damaged else ():
            with contextlib.suppress(OSError):
                path.unlink()
        Program.shelf.trim()
        Program.shelf = before
