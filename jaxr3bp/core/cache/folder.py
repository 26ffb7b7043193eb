"""The cache folder: compiled programs kept from one process to the next, within a limit on its size."""

import contextlib
import dataclasses
import functools
import hashlib
import os
import pickle
import platform
import re
import tempfile
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.experimental import serialize_executable
from jax.stages import Compiled, Lowered

# The names of the cache's own files in each subfolder. A user's folder may have the same subfolders, with other files.
_OWN_FILES = {
    "results": r"\w+-[0-9a-f]{32}\.(npz|json)",
    "programs": r".+-[0-9a-f]{64}-(cache|atime)",
    "executables": r"[0-9a-f]{32}(\.\w+)?",
}
_DIGEST_BYTES = 32


@functools.cache
def code_version() -> str:
    """A digest of the source itself, so that an edited checkout never reads stale results."""
    digest = hashlib.sha256(f"{jax.__version__} {np.__version__}".encode())
    for source in sorted(Path(__file__).parents[2].rglob("*.py")):
        digest.update(source.read_bytes())
    return digest.hexdigest()


@functools.cache
def _processor() -> str:
    """Machine code fits one kind of processor, and several kinds may share a home folder."""
    with contextlib.suppress(OSError, StopIteration), open("/proc/cpuinfo") as lines:
        return next(line for line in lines if line.startswith(("flags", "Features")))
    return f"{platform.machine()} {platform.processor()} {platform.node()}"


class Foreign(Exception):
    """An argument holds a user's own code, which may change while the library's source does not."""


def describe(node: Any) -> str:
    """All of a tree that a compiled program depends on."""
    kind = type(node)
    if isinstance(node, jax.ShapeDtypeStruct):
        return f"{node.dtype}{node.shape}"
    if node is None or kind in (str, bool, int, float):
        return repr(node)
    ours = kind.__module__.startswith("jaxr3bp.")
    if kind in (tuple, list) or (ours and isinstance(node, tuple)):
        parts = node
    elif ours and dataclasses.is_dataclass(node):
        parts = [getattr(node, field.name) for field in dataclasses.fields(node)]
    else:
        raise Foreign
    return f"{kind.__module__}.{kind.__qualname__}({', '.join(map(describe, parts))})"


@dataclasses.dataclass(frozen=True)
class CacheFolder:
    """JAX's own cache saves compiling a program. This also saves tracing it, which takes longer than a warm job."""

    directory: Path
    max_bytes: float

    def fetch(self, description: str, device: Any, lower: Callable[[str], Lowered], options: Any) -> Compiled:
        """The program with this description: from the folder if it is there and sound, and else compiled and stored.

        A label for each version of the source points to the machine code, which is filed by its own text. So a program
        that an upgrade leaves unchanged is traced again, but not compiled again.
        """
        label = self._path(f"{code_version()} {description}", device)
        if (found := _read(label)) is not None and (program := self._load(device, *found)) is not None:
            return program
        # An executable from JAX's own cache cannot be stored again, and a new name keeps that cache from answering.
        name = f"program_{uuid.uuid4().hex}"
        lowered = lower(name)
        text = lowered.as_text().replace(name, "")
        # Newer versions of JAX keep large constants out of the text, though the stored program holds them.
        unseen = label.name if "jax.const" in text else ""
        code = self._path(f"{options} {text}{unseen}", device)
        trees = lowered.in_tree, lowered.out_tree
        # A cache that cannot be written only costs time.
        unwritable = contextlib.suppress(OSError, ValueError, NotImplementedError)
        if (program := self._load(device, code.name, trees)) is None:
            program = lowered.compile(options)
            with unwritable:
                _write(code, serialize_executable.serialize(program)[0])
        with unwritable:
            _write(label, (code.name, trees, "custom_call" in text))
        self.trim()
        return program

    def _path(self, description: str, device: Any) -> Path:
        switches = [os.environ.get(name) for name in ("XLA_FLAGS", "JAXR3BP_XLA_HINTS")]
        software = platform.python_version(), jax.__version__, jax.lib.__version__, device.client.platform_version
        key = repr((switches, software, _processor(), device.device_kind, device.id, description))
        return self.directory / "executables" / hashlib.sha256(key.encode()).hexdigest()[:32]

    def _load(self, device: Any, name: str, trees: tuple[Any, Any], calls_out: bool = False) -> Compiled | None:
        if (code := _read(self.directory / "executables" / name)) is None:
            return None
        if calls_out:
            # JAX links LAPACK when it first lowers a call to it, and a stored program is never lowered.
            jax.jit(jax.lax.linalg.lu).lower(np.eye(2))
        with contextlib.suppress(Exception):  # code that this process cannot load is compiled again
            return serialize_executable.deserialize_and_load(code, *trees, device.client, [device])
        return None

    def own_files(self, folder: str) -> list[Path]:
        """Those that the cache wrote, which are all that it may delete."""
        try:
            return [path for path in (self.directory / folder).iterdir() if re.fullmatch(_OWN_FILES[folder], path.name)]
        except OSError:
            return []

    def trim(self) -> None:
        """Delete what was used longest ago, until the rest fits."""
        entries = []
        for path in (path for folder in _OWN_FILES for path in self.own_files(folder)):
            with contextlib.suppress(OSError):
                status = path.stat()
                entries.append((max(status.st_atime, status.st_mtime), status.st_size, path))
        excess = sum(size for _, size, _ in entries) - self.max_bytes
        for _, size, path in sorted(entries):
            if excess <= 0:
                break
            with contextlib.suppress(OSError):
                path.unlink()
                excess -= size


def _read(path: Path) -> Any:
    """None if the entry is missing or damaged."""
    try:
        stored = path.read_bytes()
    except OSError:
        return None
    digest, content = stored[:_DIGEST_BYTES], stored[_DIGEST_BYTES:]
    if hashlib.sha256(content).digest() != digest:
        return None
    touch(path)
    # JAX offers executables as pickles alone. They are machine code, so the folder has to be trusted anyway.
    with contextlib.suppress(Exception):  # it may name a class that an upgrade of another package has moved
        return pickle.loads(content)
    return None


def _write(path: Path, entry: Any) -> None:
    content = pickle.dumps(entry)
    path.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.NamedTemporaryFile(dir=path.parent, prefix=f"{path.name}.", delete=False) as draft:
        draft.write(hashlib.sha256(content).digest() + content)
    os.replace(draft.name, path)


def touch(path: Path) -> None:
    """Mark an entry as used, since many file systems do not record reading."""
    with contextlib.suppress(OSError):
        os.utime(path)
