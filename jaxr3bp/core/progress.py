"""Progress bars on standard error, off unless asked for."""

import contextlib
import contextvars
import sys
from collections.abc import Iterator
from typing import Any

from tqdm import tqdm

_shown = contextvars.ContextVar("jaxr3bp_progress", default=False)


@contextlib.contextmanager
def show_progress(enabled: bool = True) -> Iterator[None]:
    """Draw progress bars for work inside the block that lasts more than a second.

    They go to standard error, unless that is redirected to a file or a pipe.

    Args:
        enabled: False hides the bars of an outer block.
    """
    token = _shown.set(enabled)
    try:
        yield
    finally:
        _shown.reset(token)


def progress(description: str, total: int | None = None, unit: str = "step") -> Any:
    # A notebook's standard error is no terminal, but it does draw bars.
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    hidden = not (_shown.get() and watched)
    return tqdm(desc=description, total=total, unit=unit, delay=1.0, mininterval=0.5, leave=False, disable=hidden)
