"""A model as the flow holds it: arrays apart from the rest, and the inputs that a derivative is taken in."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from ..core.arrays import Tensor
from ..core.batching import pointwise
from ..core.closures import Closure, converted, hides_tracers
from ..core.errors import InputError
from ..model.protocol import Model, PointMasses, counts_in_km, is_plain_rtbp, owner_of_bodies, rate_after

_KM_ERROR_UNITS = np.repeat([1e5, 1.0], 3)


class Columns(NamedTuple):
    """The inputs that a sensitivity has columns for, in this order."""

    state: bool = False
    start: bool = False
    arrays: tuple[int, ...] = ()  # indices into `Dynamics.arrays`


class Dynamics(NamedTuple):
    """A model and its `args`. As in Equinox, whatever is no array belongs to the compiled program."""

    arrays: list[Tensor]
    skeleton: "_Skeleton"

    def _whole(self) -> tuple[Model, Any]:
        arrays = iter(self.arrays)
        leaves = [next(arrays) if leaf is None else leaf for leaf in self.skeleton.leaves]
        return jax.tree.unflatten(self.skeleton.structure, leaves)

    def field(self, t: Float[Tensor, ""], state: Float[Tensor, "6"], later: Tensor | float = 0.0) -> Float[Array, "6"]:
        """At the time `t` + `later`."""
        model, args = self._whole()
        rate = jnp.asarray(rate_after(model, t, later, state, args))
        if rate.shape != (6,) or jnp.iscomplexobj(rate):
            raise InputError(
                f"{type(model).__name__}(t, state, args) must give 6 real rates, not {rate.dtype}{list(rate.shape)}"
            )
        return rate.astype(float)

    def error_units(self) -> Float[np.ndarray, "6"]:
        """What counts as one in an absolute error. In plain km, a tolerance would ask for less than rounding."""
        model = self._whole()[0]
        in_km = model.in_km if isinstance(model, _Converted) else counts_in_km(model)
        return _KM_ERROR_UNITS if in_km else np.ones(6)

    def distances(self, t: Array, state: Float[Array, "6"], later: Array | float = 0.0) -> Float[Array, "bodies"]:
        owner = owner_of_bodies(self._whole()[0])
        return jnp.zeros(0) if owner is None else jnp.sqrt((owner.separations(t + later, state) ** 2).sum(axis=-1))


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Skeleton:
    structure: Any
    leaves: tuple[Any, ...]  # None in place of each array


def _split(model: Model, args: Any) -> Dynamics:
    if not isinstance(model, eqx.Module) or not callable(model):
        raise InputError(
            f"the model must be an Equinox module with __call__(t, state, args), not a {type(model).__name__}"
        )
    leaves, structure = jax.tree.flatten((model, args))
    skeleton = _Skeleton(structure, tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves))
    try:
        hash(skeleton)
    except TypeError as error:
        raise InputError(f"each part of the model and its args must be an array or hashable: {error}") from None
    return Dynamics([leaf for leaf in leaves if eqx.is_array(leaf)], skeleton)


def split(model: Model, args: Any) -> Dynamics:
    """A function inside the model may close over traced values. Those become arrays like the others."""
    dynamics = _split(model, args)
    shapes = tuple(jax.ShapeDtypeStruct(array.shape, array.dtype) for array in dynamics.arrays)

    def everything(arrays: list[Tensor], t: Array, state: Array) -> Any:
        moved = dynamics._replace(arrays=arrays)
        return moved.distances(t, state), moved.field(t, state)

    point = jax.ShapeDtypeStruct((), float), jax.ShapeDtypeStruct((6,), float)
    if not hides_tracers((dynamics.skeleton, shapes), everything, list(shapes), *point):
        return dynamics
    separations = converted(PointMasses(model).separations, *point)
    return _split(_Converted(converted(dynamics.field, *point), separations, counts_in_km(model)), None)


class _Converted(eqx.Module):
    field: Closure
    separations: Closure
    in_km: bool

    def __call__(self, t: Array, state: Array, args: None) -> Array:
        return self.field(t, state)


def radii_of(model: Model) -> Float[Tensor, "bodies"]:
    owner = owner_of_bodies(model)
    if owner is not None and not hasattr(owner, "radii"):
        raise InputError(f"{type(owner).__name__} has separations, so it needs radii too: one for each body")
    return np.zeros(0) if owner is None else owner.radii


def parameters(
    dynamics: Dynamics, start: Float[Tensor, ""], columns: Columns
) -> tuple[Float[Array, "parameters"], Callable[[Array], tuple[Dynamics, Tensor]]]:
    """The inputs of `columns` after the state as one vector, and the way back from it to (dynamics, start)."""
    moving = [jnp.asarray(dynamics.arrays[index]) for index in columns.arrays]
    vector, unravel = ravel_pytree((start if columns.start else None, moving))
    dtype = vector.dtype

    def rebuild(vector: Array) -> tuple[Dynamics, Tensor]:
        new_start, moved = unravel(vector.astype(dtype))
        replaced = dict(zip(columns.arrays, moved))
        arrays = [replaced.get(index, array) for index, array in enumerate(dynamics.arrays)]
        return dynamics._replace(arrays=arrays), new_start if columns.start else start

    return vector.astype(float), rebuild


_fields = pointwise(Dynamics.field, (0, 1), lanes=32)


def rates_of(
    model: Model, args: Any, times: Float[Tensor, "*batch"], states: Float[Tensor, "*batch 6"]
) -> Float[Tensor, "*batch 6"]:
    """The model's field at each time and state."""
    return model.vector_field(states) if is_plain_rtbp(model) else _fields(split(model, args), times, states)
