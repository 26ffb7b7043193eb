"""The command line's cache of computed results."""

import contextlib
import hashlib
import json
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar

from ..core.errors import AccuracyWarning, InputError
from ..core.shelf import code_version, touch
from .files import write_text
from .storage import load, save

Result = TypeVar("Result")


def cached(directory: Path | None, name: str, inputs: Any, compute: Callable[[], Result]) -> Result:
    """The stored result for these inputs. One that is missing or damaged is computed again.

    Each `AccuracyWarning` of the computation is stored beside the result, and given again with it.
    """
    if directory is None:
        return compute()
    key = hashlib.sha256(f"{code_version()} {inputs!r}".encode()).hexdigest()[:32]
    path = directory / "results" / f"{name}-{key}.npz"
    remarks_path = path.with_suffix(".json")
    with contextlib.suppress(InputError, OSError, ValueError, TypeError):
        remarks, result = list(json.loads(remarks_path.read_bytes())), load(path)
        touch(path)
        touch(remarks_path)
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
