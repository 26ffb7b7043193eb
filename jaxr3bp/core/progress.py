"""Progress bars on standard error, off unless asked for."""

import contextlib
import contextvars
from collections.abc import Iterator
from typing import Any

from tqdm import tqdm

_shown = contextvars.ContextVar("jaxr3bp_progress", default=False)


@contextlib.contextmanager
def show_progress(enabled: bool = True) -> Iterator[None]:
    """Draw progress bars for work inside the block that lasts more than a second."""
    token = _shown.set(enabled)
    try:
        yield
    finally:
        _shown.reset(token)


def progress(description: str, total: int | None = None, unit: str = "step") -> Any:
    return tqdm(
        desc=description, total=total, unit=unit, delay=1.0, mininterval=0.5, leave=False, disable=not _shown.get()
    )
