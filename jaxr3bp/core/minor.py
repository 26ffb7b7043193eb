"""A mark on a force that is so small that a short Taylor series will do for it."""

import functools
from collections.abc import Callable

import jax
from jaxtyping import Float

from .arrays import Tensor, is_traced

MARK = "jaxr3bp minor "  # and then the number of terms: the name of the call that the Taylor method looks for


@functools.cache
def _marked(terms: int) -> Callable[[Tensor], Tensor]:
    def same(force: Tensor) -> Tensor:
        # JAX drops a call that only returns its argument.
        return force * 1.0

    same.__name__ = f"{MARK}{terms}"
    return jax.jit(same)


def minor(force: Float[Tensor, "*shape"], terms: int) -> Float[Tensor, "*shape"]:
    """`force` itself. Where it proves not to be small, the steps get shorter and the error stays as it was."""
    return _marked(terms)(force) if is_traced(force) else force
