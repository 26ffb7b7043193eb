"""Functions that close over traced values, as modules that hold those values as arrays."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
from jax.extend.core import Jaxpr

from .arrays import Tensor, is_traced

_MOST_REMEMBERED = 256
_free_of_tracers: dict[Any, None] = {}


class Closure(eqx.Module):
    """A traced function of arrays, with all that it closed over."""

    held: list[Tensor]
    jaxpr: Jaxpr = eqx.field(static=True)
    results: Any = eqx.field(static=True)

    def __call__(self, *arguments: Any) -> Any:
        return jax.tree.unflatten(self.results, jax.core.eval_jaxpr(self.jaxpr, self.held, *jax.tree.leaves(arguments)))


def converted(function: Callable[..., Any], *arguments: Any) -> Closure:
    """`function` for arguments of these shapes."""
    traced, shapes = jax.make_jaxpr(lambda *given: function(*given), return_shape=True)(*arguments)
    return Closure(list(traced.consts), traced.jaxpr, jax.tree.structure(shapes))


def hides_tracers(key: Any, function: Callable[..., Any], *arguments: Any) -> bool:
    """Whether `function` closes over a traced value. Once one does not, no other with its `key` is traced."""
    if key in _free_of_tracers:
        return False
    if is_traced(converted(function, *arguments).held):
        return True
    if len(_free_of_tracers) >= _MOST_REMEMBERED:
        _free_of_tracers.clear()
    _free_of_tracers[key] = None
    return False
