"""The hint that makes XLA run an integration loop as one native function on a CPU. It changes no result."""

import contextlib
import functools
import os
import warnings
from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import jaxpr_as_fun

from ..core.batching import platform

NEWEST_TESTED_JAX = (0, 12)
SWITCH = "JAXR3BP_XLA_HINTS"
_ONE_NATIVE_FUNCTION = {"xla_cpu_small_call": "true", "inlineable": "false"}


@functools.cache
def _metadata_setter() -> Callable[..., Any] | None:
    """None if the hint is turned off, or if this JAX cannot take it."""
    if os.environ.get(SWITCH) == "0":
        return None
    try:
        from jax.experimental.xla_metadata import set_xla_metadata
    except ImportError:
        warnings.warn(f"JAX {jax.__version__} takes no XLA hints, so the flow runs more slowly", stacklevel=1)
        return None
    # A hint that XLA dislikes aborts the process, so there is nothing to catch: say what to do beforehand.
    if jax.__version_info__[:2] > NEWEST_TESTED_JAX and SWITCH not in os.environ:
        warnings.warn(
            f"jaxr3bp is tested up to JAX {'.'.join(map(str, NEWEST_TESTED_JAX))}, and this is {jax.__version__}. "
            f"If compiling the flow fails, set {SWITCH}=0. Set it to 1 to hide this warning.",
            stacklevel=1,
        )
    return set_xla_metadata


def one_native_function(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function` of arrays, with one kernel launch in place of hundreds a step.

    It must use each of them, because jaxlib 0.10 aborts on a hinted call with an unused argument. It must not sum
    over a large axis, since XLA hands that to a library which it cannot call from such a function.
    """

    @functools.cache
    def traced(*shapes: jax.ShapeDtypeStruct) -> Any:
        """Traced apart, so that every program reuses it, and so that the hint reaches no call inside it."""
        return jax.make_jaxpr(jax.jit(function), return_shape=True)(*shapes)

    def hinted(*arrays: jax.Array) -> Any:
        jaxpr, shapes = traced(*(jax.ShapeDtypeStruct(array.shape, array.dtype) for array in arrays))
        setter = _metadata_setter() if platform() == "cpu" else None
        if setter is not None:
            # XLA would move a constant into the call, and leave its argument unused.
            arrays = jax.lax.optimization_barrier(arrays)
        with contextlib.nullcontext() if setter is None else setter(**_ONE_NATIVE_FUNCTION):
            results = jaxpr_as_fun(jaxpr)(*arrays)
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return hinted
