"""What the flow asks of a model, and how it tells the plain RTBP from one with other forces.

A model is an Equinox module with `model(t, state, args)`, the rate of (x, y, z, vx, vy, vz). It may also
have bodies: `separations(t, state)`, the vector from each body's centre to the state, and their `radii`.
"""

from typing import Any, Protocol, TypeGuard

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from ..core.errors import InputError
from .ephemeris import Ephemeris
from .rtbp import RTBP

_DYNAMICS = ("__call__", "vector_field", "hamiltonian")


class Model(Protocol):
    def __call__(self, t: Any, state: Any, args: Any, /) -> Any: ...


def is_plain_rtbp(model: Any) -> TypeGuard[RTBP]:
    """True for an `RTBP`, and for a subclass that leaves its dynamics alone."""
    return type(model) is RTBP or (
        isinstance(model, RTBP) and all(getattr(type(model), name) is getattr(RTBP, name) for name in _DYNAMICS)
    )


def require_plain_rtbp(model: Any, user: str) -> RTBP:
    if not is_plain_rtbp(model):
        raise InputError(f"{user} knows the plain RTBP alone, and would drop the forces of {type(model).__name__}")
    return model


def owner_of_bodies(model: Any) -> Any:
    """The model if it has bodies, or else the one model inside it that has. None if there is no such one."""

    def has_bodies(node: Any) -> bool:
        return hasattr(node, "separations")

    owners = [node for node in jax.tree.leaves(model, is_leaf=has_bodies) if has_bodies(node)]
    if len(owners) > 1:
        raise InputError(
            f"{type(model).__name__} holds {len(owners)} models with bodies: give it its own "
            "separations(t, state) and radii, to say which ones stop an orbit"
        )
    return owners[0] if owners else None


class PointMasses(eqx.Module):
    """A model whose bodies stop no orbit, though closest approaches to them are still measured."""

    model: Model

    def __call__(self, t: Any, state: Any, args: Any) -> Any:
        return self.model(t, state, args)

    @property
    def radii(self) -> Float[np.ndarray, "bodies"]:
        owner = owner_of_bodies(self.model)
        return np.zeros(0 if owner is None else len(owner.radii))

    def separations(self, t: Any, state: Any) -> Float[Array, "bodies 3"] | Float[np.ndarray, "0 3"]:
        owner = owner_of_bodies(self.model)
        return np.zeros((0, 3)) if owner is None else owner.separations(t, state)


def rate_after(model: Model, t: Any, later: Any, state: Any, args: Any) -> Any:
    """The field at the time `t` + `later`. The plain ephemeris takes the two apart, so that no digit is lost."""
    return model.rate(t, later, state) if type(model) is Ephemeris else model(t + later, state, args)


def counts_in_km(model: Model) -> bool:
    """Whether the model is in km and seconds, as an `Ephemeris` is, and not in units of order one."""
    return isinstance(owner_of_bodies(model), Ephemeris)


def require_times(model: Model, *times: Any) -> None:
    """Raise for a concrete time at which the model has no forces."""
    if isinstance(owner := owner_of_bodies(model), Ephemeris):
        owner.planets.require_dates(*times)
