"""jaxr3bp: the spatial restricted three-body problem in JAX.

Importing turns on JAX's float64 mode and changes nothing else.
"""

import importlib
import os
import sys
from typing import TYPE_CHECKING, Any

from .core.version import VERSION

__version__ = VERSION


def _enable_float64() -> None:
    import jax

    jax.config.update("jax_enable_x64", True)


# The command line does this after parsing, so that its help does not wait for JAX.
_program = os.path.basename(sys.argv[0]) if sys.argv else ""
if _program != "jaxr3bp" and not (_program == "-m" and "jaxr3bp" in sys.orig_argv):
    _enable_float64()

if TYPE_CHECKING:
    from . import paper as paper
    from . import plot as plot
    from .api import *  # noqa: F403
    from .flow.solver import Taylor as Taylor


def __getattr__(name: str) -> Any:
    """Load the library on first use, so that the command line's help does not wait for it."""
    if name == "Taylor":
        return importlib.import_module(".flow.solver", __name__).Taylor
    if name in ("paper", "plot"):
        return importlib.import_module(f".{name}", __name__)
    if name == "__all__" or not name.startswith("_"):
        api = importlib.import_module(".api", __name__)
        globals().update({export: getattr(api, export) for export in api.__all__}, __all__=api.__all__)
        if name in globals():
            return globals()[name]
    raise AttributeError(f"module 'jaxr3bp' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__getattr__("__all__"), "Taylor", "paper", "plot", "__version__"]
