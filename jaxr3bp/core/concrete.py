"""The guard of functions that search or build, which cannot be traced."""

from .arrays import is_traced
from .errors import InputError


def require_concrete(function: str, *trees: object) -> None:
    if is_traced(*trees):
        raise InputError(
            f"{function} needs concrete values: call it outside jit, vmap and grad, and pass its result in"
        )
