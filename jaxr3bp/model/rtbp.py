"""The spatial circular restricted three-body problem, in the standard rotating frame."""

import dataclasses
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..core.arrays import Tensor, as_float, as_number, is_traced, namespace, scalar, to_device
from ..core.errors import InputError

SECONDS_PER_YEAR = 365.25 * 86400


@dataclasses.dataclass(frozen=True)
class Units:
    """The physical size of a system. `radii_km` holds the larger primary's radius, then the smaller's."""

    length_km: float
    time_s: float
    radii_km: tuple[float, float] = (0.0, 0.0)
    name: str = "custom"
    bodies: tuple[str, str] = ("larger primary", "smaller primary")

    def __post_init__(self) -> None:
        if as_number(self.length_km, "length_km") <= 0 or as_number(self.time_s, "time_s") <= 0:
            raise InputError("length_km and time_s must be positive")
        radii = tuple(as_number(radius, "a radius") for radius in self.radii_km)
        if len(radii) != 2 or min(radii) < 0:
            raise InputError("radii_km must be two radii, each zero or more")
        # Tuples keep the units hashable, as a static field must be.
        object.__setattr__(self, "radii_km", radii)
        object.__setattr__(self, "bodies", tuple(self.bodies))

    @property
    def speed_m_s(self) -> float:
        return 1000 * self.length_km / self.time_s

    @property
    def time_years(self) -> float:
        return self.time_s / SECONDS_PER_YEAR


class RTBP(eqx.Module):
    """The problem for mass ratio `mu`: primaries at x = -mu and 1 - mu, state (x, y, z, vx, vy, vz).

    It is also a diffrax vector field: `diffrax.ODETerm(system)`.

    >>> round(float(RTBP(0.5).jacobi([0, 0, 0, 0, 0, 0])), 12)
    4.0
    """

    mu: Float[Tensor, ""]
    units: Units | None = eqx.field(static=True)

    def __init__(self, mu: ArrayLike, units: Units | None = None):
        value = as_float(mu, "mu")
        if value.shape != ():
            raise InputError("mu must be one number: use jax.vmap for several")
        valid = (value > 0) & (value <= 0.5)
        if is_traced(value):
            self.mu = value * namespace(value).where(valid, 1.0, np.nan)
        elif valid:
            self.mu = scalar(value)
        else:
            raise InputError(f"the mass ratio mu must lie in (0, 0.5], not {value}")
        self.units = units

    @property
    def radii(self) -> Float[np.ndarray, "2"]:
        """Radii of the larger and the smaller primary, in length units. Zero without `units`."""
        return np.zeros(2) if self.units is None else np.array(self.units.radii_km) / self.units.length_km

    def distances(self, state: ArrayLike) -> Float[Tensor, "*batch 2"]:
        """Distances to the centres of the larger and the smaller primary."""
        xp, (x, y, z, *_) = self._components(state)
        return xp.stack([xp.sqrt((x - at) ** 2 + y**2 + z**2) for at in (-self.mu, 1 - self.mu)], axis=-1)

    def separations(self, t: Any, state: ArrayLike) -> Float[Tensor, "*batch 2 3"]:
        """The vectors from the larger and the smaller primary's centre to each state, at any time `t`."""
        positions = as_float(state, "state", width=6)[..., None, :3]
        return positions - (np.array([0.0, 1.0]) - self.mu)[:, None] * np.eye(3)[0]

    def hamiltonian(self, canonical: ArrayLike) -> Float[Tensor, "*batch"]:
        """H at (x, y, z, px, py, pz). It equals minus half the Jacobi constant."""
        _, (x, y, _, px, py, pz) = self._components(canonical)
        r = self.distances(canonical)
        return (px**2 + py**2 + pz**2) / 2 + y * px - x * py - (1 - self.mu) / r[..., 0] - self.mu / r[..., 1]

    def jacobi(self, state: ArrayLike, *, convention: str = "jpl") -> Float[Tensor, "*batch"]:
        """C = 2Ω - v². The `shifted` convention adds mu(1 - mu)."""
        return -2 * self.hamiltonian(to_momenta(state)) + self.jacobi_offset(convention)

    def jacobi_offset(self, convention: str) -> Float[Tensor, ""]:
        """What `convention` adds to JPL's Jacobi constant."""
        if convention not in ("jpl", "shifted"):
            raise InputError(f"the Jacobi convention must be 'jpl' or 'shifted', not {convention!r}")
        return self.mu * (1 - self.mu) * (convention == "shifted")

    def vector_field(self, state: ArrayLike) -> Float[Tensor, "*batch 6"]:
        return vector_field(self.mu, as_float(state, "state", width=6))

    def __call__(self, t: Any, state: ArrayLike, args: Any = None) -> Float[Tensor, "*batch 6"]:
        rate = self.vector_field(state)
        # A model that adds a force to a JAX state expects a JAX array, also outside a transformation.
        return to_device(rate) if isinstance(state, Array) else rate

    def to_inertial(self, state: ArrayLike, time: ArrayLike) -> Float[Tensor, "*batch 6"]:
        """The barycentric inertial state, in axes that match the rotating ones at time zero."""
        xp, (x, y, z, px, py, pz) = self._components(to_momenta(state), time)
        cos, sin = xp.cos(as_float(time, "time")), xp.sin(as_float(time, "time"))
        parts = [cos * x - sin * y, sin * x + cos * y, z, cos * px - sin * py, sin * px + cos * py, pz]
        return xp.stack(xp.broadcast_arrays(*parts), axis=-1)

    def _components(self, state: ArrayLike, *others: Any) -> tuple[Any, Float[Tensor, "6 *batch"]]:
        xp = namespace(self.mu, state, others)
        return xp, xp.moveaxis(as_float(state, "state", width=6), -1, 0)


def vector_field(mu: Float[Tensor, "*#batch"], state: Float[Tensor, "*batch 6"]) -> Float[Tensor, "*batch 6"]:
    xp = namespace(mu, state)
    x, y, z, vx, vy, vz = (state[..., axis] for axis in range(6))
    far, near, across = x + mu, x - (1 - mu), y * y + z * z
    larger, smaller = (1 - mu) * (far * far + across) ** -1.5, mu * (near * near + across) ** -1.5
    ax, pull = x + 2 * vy - larger * far - smaller * near, larger + smaller
    return xp.stack([vx, vy, vz, ax, y - 2 * vx - pull * y, -pull * z], axis=-1)


def _add_rotation(state: ArrayLike, sign: int) -> Float[Tensor, "*batch 6"]:
    array = as_float(state, "state", width=6)
    xp = namespace(array)
    x, y, z, u, v, w = xp.moveaxis(array, -1, 0)
    return xp.stack([x, y, z, u - sign * y, v + sign * x, w], axis=-1)


def to_momenta(state: ArrayLike) -> Float[Tensor, "*batch 6"]:
    """(x, y, z, vx, vy, vz) to (x, y, z, px, py, pz)."""
    return _add_rotation(state, 1)


def to_velocities(canonical: ArrayLike) -> Float[Tensor, "*batch 6"]:
    """(x, y, z, px, py, pz) to (x, y, z, vx, vy, vz)."""
    return _add_rotation(canonical, -1)


def flip_frame(state: ArrayLike) -> Float[Tensor, "*batch 6"]:
    """Turn by π about z: between the standard frame and the one with the larger primary at x = +mu."""
    return as_float(state, "state", width=6) * np.array([-1.0, -1.0, 1.0, -1.0, -1.0, 1.0])
