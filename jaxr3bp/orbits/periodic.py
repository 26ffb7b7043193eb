"""Periodic orbits: their correction, stability and manifolds."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Complex, Float

from ..core.arrays import Tensor, as_float, finite, is_traced, namespace, to_device, to_host
from ..core.batching import pointwise
from ..core.errors import InputError, SolveError
from ..core.newton import Newton, Root
from ..flow.propagation import Flow, propagate, propagate_on_host
from ..flow.section import Section
from ..model.rtbp import RTBP

# What a solve can hold: a row of weights on (state, period, Jacobi constant).
HELD = dict(zip(("x", "z", "period", "jacobi"), np.eye(8)[[0, 2, 6, 7]]))
# The two legs meet off the half period, where symmetric orbits make their closest pass.
_LEGS = np.array([0.3, -0.7])
_NEWTON = Newton(tolerance=1e-8, max_iterations=25, max_step=0.2, max_residual=1e-8)
_SHORTEST_PERIOD = 1e-3


class PeriodicOrbit(eqx.Module):
    """One periodic orbit, or a batch that indexing picks from. One that failed to converge holds NaN."""

    system: RTBP
    state: Float[Array, "*batch 6"]
    period: Float[Array, "*batch"]

    def __getitem__(self, index: Any) -> "PeriodicOrbit":
        return PeriodicOrbit(self.system, *to_device((to_host(self.state)[index], to_host(self.period)[index])))

    def __len__(self) -> int:
        return len(self.period)

    @property
    def converged(self) -> Bool[Array, "*batch"]:
        return to_device(namespace(self.period).isfinite(self.period))

    @property
    def jacobi(self) -> Float[Array, "*batch"]:
        return to_device(self.system.jacobi(self.state))

    def monodromy(self) -> Float[Array, "*batch 6 6"]:
        return to_device(self._flow(to_host(self.period), stm=True).stm)

    def closest(self) -> Float[Array, "*batch 2"]:
        """The least distance to each primary's centre."""
        return to_device(self._flow(to_host(self.period)).closest + 0 * to_host(self.period)[..., None])

    def stability_index(self) -> Float[Array, "*batch"]:
        """½(|λ| + 1/|λ|) for the largest multiplier λ, as in JPL's catalogue. A stable orbit gives 1."""
        sums = multiplier_sums(to_host(self.monodromy()))
        xp = namespace(sums)
        # |λ| + 1/|λ| is the sum of the distances from λ + 1/λ to ±2, halved.
        return to_device(xp.max(abs(sums - 2) + abs(sums + 2), axis=-1) / 4)

    def states(self, fractions: ArrayLike) -> Float[Array, "*batch fractions 6"]:
        """States at these fractions of the period."""
        return to_device(self._along(fractions).state)

    def manifold(
        self,
        fractions: ArrayLike,
        time: ArrayLike,
        *,
        stable: bool = False,
        side: int = 1,
        distance: float = 1e-6,
        **options: Any,
    ) -> Flow:
        """A tube: orbits that start `distance` from these fractions of the period and flow for `time`.

        `side=1` starts towards greater x at fraction zero, and -1 is the other branch. Stable tubes flow
        backwards. `time` broadcasts against the fractions, and the options are those of `propagate`.
        """
        if side not in (-1, 1):
            raise InputError(f"side must be 1 or -1, not {side!r}")
        monodromy = to_host(self.monodromy())
        xp, sign = namespace(monodromy), -1 if stable else 1
        # Carried the way it grows, the direction keeps its accuracy.
        along = self._along(fractions, sign, stm=True)
        direction = _dominant_direction(xp.linalg.inv(monodromy) if stable else monodromy)
        if not is_traced(direction) and np.isnan(direction[np.isfinite(self.period)]).any():
            raise InputError("the orbit has no real unstable multiplier, so it has no manifold tube")
        offsets = (along.stm @ direction[..., None, :, None])[..., 0]
        offsets = offsets * side * distance / xp.linalg.norm(offsets[..., :3], axis=-1, keepdims=True)
        return propagate(self.system, along.state + offsets, sign * finite(time, "time"), **options)

    def _flow(self, time: Tensor, *, stm: bool = False) -> Flow:
        return propagate_on_host(RTBP(self.system.mu), self.state, time, stm=stm)

    def _along(self, fractions: ArrayLike, sign: int = 1, *, stm: bool = False) -> Any:
        shares = finite(fractions, "fractions").ravel()
        times = to_host(self.period)[..., None] * sign * (sign * shares % 1)
        return propagate_on_host(RTBP(self.system.mu), to_host(self.state)[..., None, :], times, stm=stm)


def multiplier_sums(monodromy: Float[Tensor, "*batch 6 6"]) -> Complex[Tensor, "*batch 2"]:
    """λ + 1/λ for the two non-trivial pairs, from traces."""
    xp = namespace(monodromy)
    total = xp.trace(monodromy, axis1=-2, axis2=-1) - 2
    squares = xp.trace(monodromy @ monodromy, axis1=-2, axis2=-1) + 2
    root = xp.sqrt(2 * squares - total**2 + 0j)
    return xp.stack([total + root, total - root], axis=-1) / 2


def _dominant_direction(matrix: Float[Tensor, "*batch 6 6"]) -> Float[Tensor, "*batch 6"]:
    """By repeated squaring, which unlike `eig` differentiates and runs on any device. NaN if none is real."""
    xp, power = namespace(matrix), matrix
    for _ in range(12):
        power = power @ power
        power = power / abs(power).max(axis=(-1, -2), keepdims=True)
    vector = power @ np.arange(1.0, 7.0)
    vector = vector * xp.sign(vector[..., :1]) / xp.linalg.norm(vector, axis=-1, keepdims=True)
    image = (matrix @ vector[..., None])[..., 0]
    factor = (image * vector).sum(axis=-1, keepdims=True)
    straight = xp.linalg.norm(image - factor * vector, axis=-1, keepdims=True) < 1e-6 * abs(factor)
    return vector * xp.where(straight & (abs(factor) > 1.001), 1.0, np.nan)


def _equations(unknowns: Float[Array, "7"], parameters: Any) -> Any:
    system, guess, heading, weights, target = parameters
    state, period = unknowns[:6], unknowns[6]
    ahead, behind = propagate_on_host(system, state, period * _LEGS, max_steps=5000).state
    held = weights @ jnp.append(unknowns, system.jacobi(state)) - target
    return jnp.append(ahead - behind, jnp.array([heading @ (state - guess[:6]), held])), jnp.zeros(0)


def _solve(system: RTBP, guess: Float[Array, "7"], weights: Float[Array, "8"], target: Float[Array, ""]) -> Root:
    """The state stays on the plane through the guess that is normal to the flow."""
    guess = jax.lax.stop_gradient(guess)
    heading = jax.lax.stop_gradient(system.vector_field(guess[:6]))
    root = _NEWTON.solve(_equations, guess, (system, guess, heading / jnp.linalg.norm(heading), weights, target))
    # Every state closes up in no time at all.
    real = root.value[6] > jnp.maximum(_SHORTEST_PERIOD, guess[6] / 4)
    return root._replace(value=root.value * jnp.where(real, 1.0, jnp.nan), converged=real)


solve_periodic = pointwise(_solve, (1, 1, 0), lanes=16, unit="orbit")


def closure_jacobian(system: RTBP, unknowns: Float[Tensor, "*batch 7"]) -> Float[Tensor, "*batch 7 7"]:
    """The Jacobian of closure and phase. Its null space holds the families through the orbit."""
    xp = namespace(system, unknowns)
    legs = propagate_on_host(system, unknowns[..., None, :6], unknowns[..., 6:] * _LEGS, stm=True)
    slopes = xp.concatenate([legs.stm, system.vector_field(legs.state)[..., None] * _LEGS[:, None, None]], axis=-1)
    phase = xp.concatenate([system.vector_field(unknowns[..., :6]), 0 * unknowns[..., 6:]], axis=-1)
    phase = phase / xp.linalg.norm(phase, axis=-1, keepdims=True)
    return xp.concatenate([slopes[..., 0, :, :] - slopes[..., 1, :, :], phase[..., None, :]], axis=-2)


def as_orbit(system: RTBP, unknowns: Float[Tensor, "*batch 7"]) -> PeriodicOrbit:
    return PeriodicOrbit(system, *to_device((unknowns[..., :6], unknowns[..., 6])))


def correct_orbit(
    system: RTBP,
    state: ArrayLike,
    period: ArrayLike | None = None,
    *,
    hold: str | None = None,
    value: ArrayLike | None = None,
) -> PeriodicOrbit:
    """The periodic orbit near each guess, differentiable in the mass ratio and in the held value.

    `hold` fixes "x", "z", "period" or "jacobi" at `value`, by default the guess's own. Without it the
    nearest orbit is taken. Without `period`, the guess must start on y = 0 and recross it halfway round.
    A single orbit that fails raises an error. In a batch it is NaN, and the others are kept.
    """
    masses, states = RTBP(system.mu), as_float(state, "state", width=6)
    if period is None:
        if not is_traced(states) and (abs(states[..., 1]) > 1e-3).any():
            raise InputError("a guess that does not start on y = 0 needs a period")
        half = propagate_on_host(masses, states * (np.arange(6) != 1), 4 * np.pi, section=Section("y"))
        period = 2 * half.time + 0 * half.state[..., 0]
    periods = as_float(period, "period")
    xp = namespace(masses, states, periods, value)
    try:
        guess = xp.stack(xp.broadcast_arrays(*xp.moveaxis(states, -1, 0), periods), axis=-1)
    except (ValueError, TypeError):
        raise InputError(f"states {states.shape} and periods {periods.shape} do not broadcast together") from None
    if hold is None and value is None:
        frozen = jax.lax.stop_gradient((masses, guess)) if xp is jnp else (masses, guess)
        tangent = xp.linalg.svd(xp.nan_to_num(closure_jacobian(*frozen), posinf=0, neginf=0))[2][..., -1, :]
        weights = xp.concatenate([tangent, 0 * tangent[..., :1]], axis=-1)
    elif hold in HELD:
        weights = HELD[hold]
    else:
        raise InputError(f"hold must be one of {', '.join(HELD)}, not {hold!r}")
    features = xp.concatenate([guess, masses.jacobi(guess[..., :6])[..., None]], axis=-1)
    root = solve_periodic(
        masses, guess, weights, (weights * features).sum(axis=-1) if value is None else finite(value, "value")
    )
    if not is_traced(root) and root.converged.shape == () and not root.converged:
        raise SolveError("no periodic orbit was found near this guess: improve the state or give its period")
    return as_orbit(system, root.value)
