"""Turning on the cache of compiled programs."""

import contextlib
import importlib
import math
import os
import tempfile
import warnings
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
from jax.experimental.compilation_cache import compilation_cache as jax_cache

from ..arrays import as_number
from ..errors import InputError
from .folder import CacheFolder
from .programs import Program

_DEFAULT_MB = 1000
_ZSTD_MARK = b"\x28\xb5\x2f\xfd"


def default_directory() -> Path:
    # A shell leaves ~ alone inside quotes, and a file of settings always does.
    home = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache")
    return _expanded(os.environ.get("JAXR3BP_CACHE") or home / "jaxr3bp")


def _expanded(folder: str | os.PathLike[str]) -> Path:
    """Where there is no such home the ~ stays, and `_turn_on` says so."""
    return Path(os.path.expanduser(folder))


def use_cache(directory: str | os.PathLike[str] | None = None, *, max_mb: float | None = None) -> Path:
    """Keep compiled programs on disk, as the command line does, so that the next process starts quickly.

    Call it before any other work. It also turns on JAX's persistent cache, unless you have chosen one.
    The folder holds machine code that is loaded and run, so it must be one that only you can write.
    One that cannot be entered or written gives a warning, and only costs time.

    Args:
        directory: By default `JAXR3BP_CACHE`, or else `jaxr3bp` in the user's cache folder.
        max_mb: The limit on its size, in MB: by default `JAXR3BP_CACHE_MB`, or else 1000. What was used longest ago
            is deleted first.

    Returns:
        The folder.

    Raises:
        InputError: If the limit is not a positive number, or the folder is a file.
    """
    folder = default_directory() if directory is None else _expanded(directory)
    if os.path.isfile(folder):
        raise InputError(f"the cache {folder} is a file, not a folder")
    _turn_on(folder, max_mb)
    return folder


def _turn_on(folder: Path, max_mb: float | None) -> CacheFolder | None:
    if max_mb is None:
        try:
            max_mb = float(os.environ.get("JAXR3BP_CACHE_MB") or _DEFAULT_MB)
        except ValueError:
            raise InputError("JAXR3BP_CACHE_MB must be a number of megabytes") from None
    if as_number(max_mb, "the cache's limit") <= 0:
        raise InputError(f"the cache's limit must be positive, not {max_mb} MB")
    chosen, before = jax.config.values["jax_compilation_cache_dir"], Program.store
    is_ours = not chosen or (before is not None and chosen == str(before.directory / "programs"))
    # The process may change its working folder later.
    absolute = folder.absolute()
    fault = "there is no such home folder" if str(folder).startswith("~") else _why_unwritable(absolute / "programs")
    store = CacheFolder(absolute, 1e6 * max_mb) if not fault or _is_readable(absolute / "programs") else None
    if fault:
        outcome = "nothing new is kept" if store else "it is not used"
        warnings.warn(f"cannot write the cache {folder}: {fault}. So {outcome}, which only costs time", stacklevel=3)
    programs = str(store.directory / "programs") if store else None
    if is_ours and chosen != programs:
        jax.config.update("jax_compilation_cache_dir", programs)
        # JAX would warn of each program that it fails to store.
        jax.config.update("jax_persistent_cache_min_compile_time_secs", math.inf if store and fault else 0.05)
        # JAX looks for its cache once, at its first compilation.
        jax_cache.reset_cache()
    if store:
        _delete_damaged_programs(store)
        store.trim()
    Program.store = store
    return store


def _why_unwritable(folder: Path) -> str | None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        return error.strerror or str(error)
    return None


def _is_readable(folder: Path) -> bool:
    # Only a path that goes on through the folder shows that it can be entered.
    return os.path.isdir(os.path.join(folder, os.curdir))


def _delete_damaged_programs(store: CacheFolder) -> None:
    """JAX writes its entries in place and never replaces one, so one that was cut short would warn in every run.

    A file holds the time of the last change that was checked, so that each entry is unpacked only once.
    """
    record, checked = store.directory / "programs" / ".checked", 0
    with contextlib.suppress(OSError, ValueError):
        checked = int(record.read_text())
    latest = checked
    for path in store.own_files("programs"):
        with contextlib.suppress(OSError):
            if path.name.endswith("-cache") and (changed := path.stat().st_ctime_ns) > checked:
                if _is_whole(path):
                    latest = max(latest, changed)
                else:
                    path.unlink()
    if latest > checked:
        with contextlib.suppress(OSError):
            record.write_text(str(latest))


def _is_whole(path: Path) -> bool:
    """JAX packs an entry with zlib, or with Zstandard where that is installed. Each notices a missing end."""
    try:
        content = path.read_bytes()
        for module in ("compression.zstd", "zstandard") if content.startswith(_ZSTD_MARK) else ():
            with contextlib.suppress(ImportError):
                return bool(importlib.import_module(module).decompress(content))
        # Zstandard's entries are then those of another installation, and no harm to this one.
        return content.startswith(_ZSTD_MARK) or bool(zlib.decompress(content))
    except Exception:  # each library has an error of its own
        return False


@contextlib.contextmanager
def compilation_cache(directory: Path | None) -> Iterator[Path | None]:
    """`use_cache` for one command, which gives the folder if it can be used.

    If JAX cannot load an entry that is whole, it does not say which, so all of its entries are then deleted.
    """
    damaged, show, before = [], warnings.showwarning, Program.store

    def notice(message: Any, *details: Any, **more: Any) -> None:
        if "persistent compilation cache" in str(message):
            damaged.append(message)
        else:
            show(message, *details, **more)

    store = None if directory is None else _turn_on(directory, None)
    warnings.showwarning = notice if store else show
    try:
        yield store.directory if store else None
    finally:
        warnings.showwarning, Program.store = show, before
        if store:
            for path in store.own_files("programs") if damaged else ():
                with contextlib.suppress(OSError):
                    path.unlink()
            store.trim()
