"""Reading with a size limit, and writing that never leaves half a file."""

import contextlib
import io
import json
import os
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from .errors import InputError

PathLike = str | os.PathLike[str]

_CHUNK = 2**20


@contextlib.contextmanager
def atomic_file(path: PathLike) -> Iterator[BinaryIO]:
    """The file at `path` is replaced only once the new content is whole and on disk."""
    if os.path.exists(path) and not os.path.isfile(path):
        raise InputError(f"cannot write {path}: it exists and is not a regular file")
    target = Path(os.path.realpath(path))
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with open(draft, "xb") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        if target.exists():
            os.chmod(draft, target.stat().st_mode)
        os.replace(draft, target)
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), os.fspath(path)) from error
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


def write_text(path: PathLike, text: str) -> None:
    with atomic_file(path) as stream:
        stream.write(text.encode(errors="backslashreplace"))


def read_bytes(path: PathLike, limit: int) -> bytes:
    content = io.BytesIO()
    try:
        with open(path, "rb") as stream:
            too_large = os.fstat(stream.fileno()).st_size > limit
            # A pipe has no size to ask for, and one read of `limit` bytes would reserve them all.
            while not too_large and (chunk := stream.read(_CHUNK)):
                content.write(chunk)
                too_large = content.tell() > limit
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    if too_large:
        raise InputError(f"{path} is over the limit of {limit // 2**20} MiB")
    return content.getvalue()


def format_json(document: object) -> str:
    return json.dumps(document, indent=1, allow_nan=False) + "\n"
