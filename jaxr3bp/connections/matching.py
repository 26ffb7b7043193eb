"""The Newton solve behind every connection: an unstable and a stable orbit that meet on a section.

The unknowns are (θ₋, a, b, θ₊, a′, b′, ε). θ is the unwrapped planar phase on each local manifold.
(a, b) and (a′, b′) are √I·(cos φ, sin φ) for the scattering map's source and image. ε shifts the stable
side's J_p by the normal form's own small error, so that both sides have exactly one energy.
Five equations match the states. Two linear conditions choose the orbit, so one program serves all.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..core.arrays import Tensor, as_count, namespace
from ..core.batching import pointwise
from ..core.errors import InputError
from ..core.newton import Newton, jvp_of_moving
from ..flow.propagation import propagate_on_host
from ..flow.section import Section
from ..model.libration import side_of_smaller_primary
from ..model.rtbp import RTBP
from ..tori.nhim import NHIM, LocalManifold

UNKNOWNS = 7
# A condition is a row of weights on the unknowns, then on I and I′.
SOURCE = np.eye(UNKNOWNS + 2)[[1, 2]]
ACTIONS = np.eye(UNKNOWNS + 2)[[7, 8]]
# z -> -z turns both vertical pairs by π.
MIRROR = np.array([1, -1, -1, 1, -1, -1, 1])
_NEWTON = Newton(tolerance=1e-7, max_iterations=10, max_step=0.3)
_MAX_CROSSINGS = 15


class Route(NamedTuple):
    """Two local manifolds, and the crossing at which their orbits are compared."""

    system: RTBP  # point masses: the planners keep orbits clear of the bodies
    unstable: LocalManifold
    stable: LocalManifold
    section: Section
    crossings: Float[Tensor, ""]
    max_time: Float[Tensor, ""]
    length: Float[Tensor, ""]  # scales the mismatch


def make_route(origin: NHIM, destination: NHIM | None = None, crossings: int = 1) -> Route:
    """A homoclinic route, or a heteroclinic one that crosses x = 1 - mu `crossings` times."""
    secondary, side = 1 - float(origin.system.mu), side_of_smaller_primary(origin.point)
    if destination is None:
        destination, each_side = origin, 1
        section = Section("y", direction=side, x_range=(secondary, np.inf) if side > 0 else (secondary - 1, secondary))
    else:
        origin.problem.require_same(destination.problem, ("mu", "jacobi"))
        if origin.point == destination.point:
            raise InputError("a heteroclinic joins two different points, L1 and L2")
        if as_count(crossings, "crossings", 1, _MAX_CROSSINGS) % 2 == 0:
            raise InputError(f"an orbit between L1 and L2 crosses x = 1 - mu an odd number of times, not {crossings}")
        section, each_side = Section("x", secondary), (crossings + 1) // 2
    rate = origin.normal_form.hamiltonian.coefficients[1, 0, 0]
    max_time = -np.log(origin.delta) / rate + 2 * np.pi * each_side
    branches = origin.branch(stable=False), destination.branch(stable=True)
    return Route(RTBP(origin.system.mu), *branches, section, np.float64(each_side), max_time, origin.gamma)


class Match(NamedTuple):
    """Solved connections. A failed one holds NaN."""

    unknowns: Float[Tensor, "*batch 7"]
    ends: Float[Tensor, "*batch 2 6"]  # y₋ and y₊
    state: Float[Tensor, "*batch 6"]  # on the section
    leg_times: Float[Tensor, "*batch 2"]  # y₋ to the section, and from there to y₊
    time: Float[Tensor, "*batch"]  # Σ to Σ
    closest: Float[Tensor, "*batch 2"]
    jacobian: Float[Tensor, "*batch 7 7"]
    converged: Bool[Tensor, "*batch"]

    def take(self, index: Any) -> "Match":
        return Match(*(field[index] for field in self))

    def torus_points(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """(I, φ, I′, φ′) of the scattering map."""
        xp = namespace(self.unknowns)
        _, a, b, _, c, d, _ = xp.moveaxis(self.unknowns, -1, 0)
        return a**2 + b**2, xp.arctan2(b, a) % (2 * np.pi), c**2 + d**2, xp.arctan2(d, c) % (2 * np.pi)


def _end(branch: LocalManifold, unknowns: Float[Array, "3"], offset: Array | float, turn: Array) -> tuple[Array, Array]:
    """A state on the local manifold, and its time after Σ. σ's point lies `turn` radians after Σ."""
    planar_phase, a, b = unknowns
    planar_action, _, planar_rate, vertical_rate = branch.level.torus(a**2 + b**2)
    angle = vertical_rate / planar_rate * (planar_phase - turn)
    vertical = jnp.array([a * jnp.cos(angle) - b * jnp.sin(angle), a * jnp.sin(angle) + b * jnp.cos(angle)])
    planar_action = planar_action * jnp.where(planar_action > 0, 1.0, jnp.nan)
    return branch.state(planar_action + offset, planar_phase, vertical), planar_phase / planar_rate


def _equations(unknowns: Float[Array, "7"], parameters: Any) -> tuple[Float[Array, "7"], Float[Array, "outputs"]]:
    route, weights, targets = parameters
    branches = jax.tree.map(lambda *pair: jnp.stack(pair), route.unstable, route.stable)
    offsets, turns = jnp.array([0.0, unknowns[6]]), jnp.array([2 * np.pi, -2 * np.pi])
    ends, since_sigma = jax.vmap(_end)(branches, unknowns[:6].reshape(2, 3), offsets, turns)
    legs = propagate_on_host(
        route.system,
        ends,
        route.max_time * np.array([1, -1]),
        section=route.section,
        crossings=route.crossings,
        max_steps=2000,
    )
    gap = (legs.state[0] - legs.state[1]) / route.length
    # Both states lie on the plane x or y = constant, so one of the first two gaps is zero.
    mismatch = jnp.concatenate([gap[:2].sum(keepdims=True), gap[2:]])
    actions = (unknowns[:6].reshape(2, 3)[:, 1:] ** 2).sum(axis=1)
    conditions = weights @ jnp.concatenate([unknowns, actions]) - targets
    leg_times = legs.time * np.array([1, -1])
    time = leg_times.sum() + since_sigma[0] - since_sigma[1]
    outputs = [ends.ravel(), legs.state[0], leg_times, time[None], legs.closest.min(axis=0)]
    return jnp.concatenate([mismatch, conditions]), jnp.concatenate(outputs)


def _match(route: Route, guess: Float[Array, "7"], weights: Float[Array, "2 9"], targets: Float[Array, "2"]) -> Match:
    root = _NEWTON.solve(_equations, guess, (route, weights, targets))
    ends, state, leg_times, time, closest = jnp.split(root.outputs, [12, 18, 20, 21])
    return Match(root.value, ends.reshape(2, 6), state, leg_times, time[0], closest, root.jacobian, root.converged)


# Two legs each, so a chunk fills the lanes of the flow.
solve_match = pointwise(_match, (1, 2, 1), lanes=16, unit="connection")


def disc_point(action: Tensor, phase: Tensor) -> Float[Tensor, "*batch 2"]:
    xp = namespace(action, phase)
    return xp.sqrt(action)[..., None] * xp.stack([xp.cos(phase), xp.sin(phase)], axis=-1)


def fold_determinant(match: Match) -> Float[Tensor, "*batch"]:
    """Changes sign where the connections stop being a graph over the source (I, φ)."""
    with np.errstate(invalid="ignore"):
        return namespace(match).linalg.det(match.jacobian[..., :5, np.array([0, 3, 4, 5, 6])])


def _jacobian(route: Route, unknowns: Float[Array, "7"]) -> Float[Array, "7 7"]:
    return jax.jacfwd(lambda at: _equations(at, (route, SOURCE, np.zeros(2)))[0])(unknowns)


_jacobians = pointwise(_jacobian, (1,), lanes=16, unit="connection")


@jax.custom_jvp
def _known_jacobian(route: Route, unknowns: Float[Array, "*batch 7"], jacobian: Array) -> Float[Array, "*batch 7 7"]:
    """The Jacobian that Newton's method left. Only its derivative needs the flow's second derivatives."""
    return jacobian


def _known_jacobian_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    return _known_jacobian(*primals), jvp_of_moving(_jacobians, primals[:2], tangents[:2])


_known_jacobian.defjvp(_known_jacobian_jvp, symbolic_zeros=True)


def crossing_angle(route: Route, match: Match) -> Float[Tensor, "*batch"]:
    """The angle between the unstable and the stable manifold of the NHIM, inside the section."""
    xp = namespace(match)
    jacobian = match.jacobian if xp is np else _known_jacobian(route, match.unknowns, match.jacobian)
    tangents = xp.nan_to_num(jacobian[..., :5, :6])
    unstable, stable = (xp.linalg.qr(part)[0] for part in (tangents[..., :3], tangents[..., 3:]))
    # The two spaces share a plane, so all that one has outside the other is the sine of one angle.
    outside = stable - unstable @ (xp.swapaxes(unstable, -1, -2) @ stable)
    sine = xp.minimum(xp.sqrt((outside**2).sum(axis=(-1, -2))), 1.0)
    return xp.arcsin(sine) * xp.where(match.converged, 1.0, np.nan)
