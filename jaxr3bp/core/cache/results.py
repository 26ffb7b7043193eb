"""The command line's cache of computed results."""

import contextlib
import hashlib
import json
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from ..errors import AccuracyWarning, InputError
from .folder import code_version, touch

Result = TypeVar("Result")
_PACKAGE = Path(__file__).parents[2]
_WARNINGS = {category.__name__: category for category in (AccuracyWarning, UserWarning)}


class Storage(NamedTuple):
    save: Callable[[Path, Any], None]
    load: Callable[[Path], Any]


def cached(directory: Path | None, storage: Storage, name: str, inputs: Any, compute: Callable[[], Result]) -> Result:
    """The stored result for these inputs. One that is missing or damaged is computed again.

    Each of the library's warnings in the computation is stored beside the result, and given again with it.
    """
    if directory is None:
        return compute()
    key = hashlib.sha256(f"{code_version()} {inputs!r}".encode()).hexdigest()[:32]
    path = directory / "results" / f"{name}-{key}.npz"
    remarks_path = path.with_suffix(".json")
    with contextlib.suppress(InputError, OSError, ValueError, TypeError, KeyError):
        stored = [(text, _WARNINGS[kind]) for kind, text in json.loads(remarks_path.read_bytes())]
        result = storage.load(path)
        touch(path)
        touch(remarks_path)
        for text, category in stored:
            warnings.warn(text, category, stacklevel=2)
        return result
    with _recorded_warnings() as remarks:
        result = compute()
    # A cache that cannot be written only costs time.
    with contextlib.suppress(OSError, InputError):
        path.parent.mkdir(parents=True, exist_ok=True)
        # Half a file is no JSON, and so counts as missing.
        remarks_path.write_text(json.dumps(remarks))
        storage.save(path, result)
    return result


@contextlib.contextmanager
def _recorded_warnings() -> Iterator[list[tuple[str, str]]]:
    """The kind and text of each such warning in the block, whatever the filters. All warnings go on when it ends."""
    remarks: list[tuple[str, str]] = []
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            yield remarks
    finally:
        for each in caught:
            # Another package's warning, such as JAX's of a damaged program, says nothing of this result.
            ours = each.category is UserWarning and Path(each.filename).is_relative_to(_PACKAGE)
            if ours or each.category is AccuracyWarning:
                remarks.append((each.category.__name__, str(each.message)))
            warnings.warn_explicit(each.message, each.category, each.filename, each.lineno)
