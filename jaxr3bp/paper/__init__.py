"""The results of Delshams, Gidea and Roldan, computed again and set beside the published ones."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .reproduction import reproduce
    from .study import error_tables

__all__ = ["error_tables", "reproduce"]


def __getattr__(name: str) -> Any:
    """Load on first use, since the reports of other commands live here too and need neither."""
    if name not in __all__:
        raise AttributeError(f"module 'jaxr3bp.paper' has no attribute {name!r}")
    return getattr(importlib.import_module(".reproduction" if name == "reproduce" else ".study", __name__), name)


def __dir__() -> list[str]:
    return __all__
