"""The manifold of tori at one energy, its inner dynamics, and its stable and unstable manifolds."""

import warnings
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..core.arrays import Tensor, as_number, finite, namespace, to_device, to_host, within
from ..core.batching import pointwise
from ..core.errors import AccuracyWarning, InputError
from ..core.newton import Newton
from ..flow.propagation import Flow, propagate, propagate_on_host
from ..model.libration import libration_point, side_of_smaller_primary
from ..model.problem import Problem
from ..model.rtbp import RTBP
from ..normal_form import series
from ..normal_form.birkhoff import DEFAULT_ORDER, BirkhoffHamiltonian, NormalForm, to_cartesian, to_polar

ACTION_SCALE = 1000.0  # I = 1000 J_v
DEFAULT_DELTA = 1e-3
# Limits on the error of a torus's states in local units. At the second it rivals the default delta.
WARNING_ERROR = 1e-6
REFUSAL_ERROR = 2e-4


class TorusPoint(NamedTuple):
    action: Float[Array, "*batch"]
    planar_phase: Float[Array, "*batch"]
    phase: Float[Array, "*batch"]
    q: Float[Array, "*batch"]
    p: Float[Array, "*batch"]


class EnergyLevel(NamedTuple):
    hamiltonian: BirkhoffHamiltonian
    energy: Float[Tensor, ""]

    def torus(self, action: Float[Array, ""], saddle: Float[Array, ""] | float = 0.0) -> Float[Array, "4"]:
        """(J_p, λ, ν_p, ν_v) at one action I and one product q·p."""
        others = jnp.array([saddle, 0.0, action / ACTION_SCALE])
        guess = (self.energy - self.hamiltonian(others)) / self.hamiltonian.coefficients[0, 1, 0]
        planar = Newton().solve(_energy_equation, guess[None], (self, others)).value
        return jnp.concatenate([planar, jax.grad(self.hamiltonian)(others.at[1].set(planar[0]))])

    def shift(self, action: Float[Array, ""]) -> tuple[Float[Array, ""], Float[Array, ""]]:
        """The gain in φ_v, and the time, for each radian of φ_p."""
        *_, planar, vertical = self.torus(action)
        return vertical / planar, 1 / planar


def _energy_equation(planar: Float[Array, "1"], parameters: Any) -> Any:
    level, others = parameters
    return (level.hamiltonian(others.at[1].set(planar[0])) - level.energy)[None], jnp.zeros(0)


_torus = pointwise(EnergyLevel.torus, (0, 0), lanes=256)


class LocalManifold(NamedTuple):
    """One branch at a fixed distance from the NHIM, as a small series in the centre variables."""

    level: EnergyLevel
    series: Float[Tensor, "planar 6 vertical"]

    def state(self, planar_action: Array, planar_phase: Array, vertical: Float[Array, "2"]) -> Float[Array, "6"]:
        """`vertical` is √I·(cos φ_v, sin φ_v), which is smooth at I = 0."""
        planar = jnp.sqrt(2 * jnp.maximum(planar_action, 0)) * jnp.array(
            [jnp.cos(planar_phase), -jnp.sin(planar_phase)]
        )
        return series.evaluate_restricted(self.series, planar, np.sqrt(2 / ACTION_SCALE) * np.array([1, -1]) * vertical)


def _local_state(branch: LocalManifold, action: Array, planar_phase: Array, phase: Array) -> Float[Array, "6"]:
    vertical = jnp.sqrt(action) * jnp.array([jnp.cos(phase), jnp.sin(phase)])
    return branch.state(branch.level.torus(action)[0], planar_phase, vertical)


_local_states = pointwise(_local_state, (0, 0, 0), lanes=32)


class NHIM(eqx.Module):
    """The tori around L1 or L2 at one Jacobi constant, labelled by the action I = 1000·J_v.

    `system` may also be a ready `NormalForm`, whose point and order then apply: others get a warning.
    Otherwise they default to L1 and 16. Local manifolds lie `delta` away along q or p. `error` is the
    measured error of the tori's states, in local units.
    """

    normal_form: NormalForm
    jacobi: Float[Tensor, ""]
    energy: Float[Tensor, ""]
    max_action: Float[Tensor, ""]
    delta: Float[Tensor, ""]
    error: Float[Tensor, ""]

    def __init__(
        self,
        system: RTBP | NormalForm,
        point: str | None = None,
        *,
        jacobi: float,
        convention: str = "jpl",
        order: int | None = None,
        delta: float = DEFAULT_DELTA,
    ):
        if isinstance(system, NormalForm):
            for name, given, own in (("point", point, system.point), ("order", order, system.order)):
                if given not in (None, own):
                    warnings.warn(f"{name}={given!r} has no effect: the normal form has {name}={own!r}", stacklevel=3)
            model, point, order = system.system, system.point, system.order
        else:
            model, point, order = system, "L1" if point is None else point, DEFAULT_ORDER if order is None else order
        side_of_smaller_primary(point)
        centre, offset = libration_point(model, point), model.jacobi_offset(convention)
        self.jacobi = np.float64(as_number(jacobi, "the Jacobi constant") - offset)
        self.energy = (centre.jacobi - self.jacobi) / (2 * centre.gamma**2)
        if self.energy <= 0:
            raise InputError(f"{point} is closed at C = {jacobi}: C must be below {centre.jacobi + offset:.10f}")
        self.delta = np.float64(within(as_number(delta, "delta"), 1e-8, 0.1, "delta", "the local manifolds' reach"))
        self.normal_form = system if isinstance(system, NormalForm) else NormalForm(system, point, order=order)
        self.max_action = ACTION_SCALE * _first_root(self.normal_form.hamiltonian.coefficients[0, 0], self.energy)
        self.error = np.float64(np.nan)
        self.error = self._measure_error()
        self.check_accuracy(convention)

    @property
    def system(self) -> RTBP:
        return self.normal_form.system

    @property
    def point(self) -> str:
        return self.normal_form.point

    @property
    def problem(self) -> Problem:
        return Problem(float(self.system.mu), self.point, float(self.jacobi), self.normal_form.order, float(self.delta))

    @property
    def level(self) -> EnergyLevel:
        return EnergyLevel(self.normal_form.hamiltonian, self.energy)

    @property
    def gamma(self) -> Float[Tensor, ""]:
        return self.normal_form.gamma

    def planar_action(self, action: ArrayLike) -> Float[Array, "*batch"]:
        """J_p on the torus."""
        return to_device(self._torus(action)[..., 0])

    def frequencies(self, action: ArrayLike) -> Float[Array, "*batch 3"]:
        """(λ, ν_p, ν_v) on the torus."""
        return to_device(self._torus(action)[..., 1:])

    def inner_shift(self, action: ArrayLike) -> Float[Array, "*batch"]:
        """ν(I): the gain in φ_v during one turn of φ_p."""
        torus = self._torus(action)
        return to_device(2 * np.pi * torus[..., 3] / torus[..., 2])

    def turn_time(self, action: ArrayLike) -> Float[Array, "*batch"]:
        return to_device(2 * np.pi / self._torus(action)[..., 2])

    def inner_map(self, action: ArrayLike, phase: ArrayLike, turns: ArrayLike = 1) -> tuple[Array, Array]:
        """F, the return map to φ_p = 0, applied `turns` times."""
        phase = (finite(phase, "phase") + finite(turns, "turns") * to_host(self.inner_shift(action))) % (2 * np.pi)
        return to_device((self._action(action) + 0 * phase, phase))

    def inner_flow(
        self, action: ArrayLike, planar_phase: ArrayLike, phase: ArrayLike, time: ArrayLike
    ) -> tuple[Array, Array]:
        """(φ_p, φ_v) after `time` on the torus."""
        turned = self._torus(action)[..., 2:] * finite(time, "time")[..., None]
        angles = (finite(planar_phase, "planar_phase") + turned[..., 0], finite(phase, "phase") + turned[..., 1])
        return to_device(tuple(angle % (2 * np.pi) for angle in angles))

    def state(
        self, action: ArrayLike, planar_phase: ArrayLike, phase: ArrayLike, *, q: ArrayLike = 0.0, p: ArrayLike = 0.0
    ) -> Float[Array, "*batch 6"]:
        """The RTBP state at this energy. With q = p = 0 it lies on the torus."""
        return self.normal_form.to_state(self._cartesian(action, planar_phase, phase, q, p), cartesian=True)

    def coordinates(self, state: ArrayLike) -> TorusPoint:
        """The inverse of `state`, through the inverse normal form."""
        polar = to_polar(to_host(self.normal_form.from_state(state, cartesian=True)))
        return to_device(TorusPoint(ACTION_SCALE * polar[..., 4], *(polar[..., k] for k in (3, 5, 0, 1))))

    def branch(self, *, stable: bool, outward: bool = False) -> LocalManifold:
        """The local manifold in the form that the Newton solves use."""
        form = self.normal_form
        distance = float(self.delta) * side_of_smaller_primary(self.point) * (-1 if outward else 1)
        table = form.linear @ series.restrict(
            np.asarray(form.forward), *((0.0, -distance) if stable else (distance, 0.0))
        )
        table[0, :, 0] += form.origin
        return LocalManifold(self.level, table)

    def local_manifold(
        self,
        action: ArrayLike,
        planar_phase: ArrayLike,
        phase: ArrayLike,
        *,
        stable: bool = False,
        outward: bool = False,
    ) -> Float[Array, "*batch 6"]:
        """States on the branch towards the smaller primary, or on the `outward` one."""
        angles = finite(planar_phase, "planar_phase"), finite(phase, "phase")
        return to_device(_local_states(self.branch(stable=stable, outward=outward), self._action(action), *angles))

    def manifold(
        self,
        action: ArrayLike,
        planar_phase: ArrayLike,
        phase: ArrayLike,
        time: ArrayLike,
        *,
        stable: bool = False,
        outward: bool = False,
        **options: Any,
    ) -> Flow:
        """`local_manifold` flowed for `time`, backwards if `stable`. The options are those of `propagate`."""
        start = self.local_manifold(action, planar_phase, phase, stable=stable, outward=outward)
        return propagate(self.system, start, finite(time, "time") * (-1 if stable else 1), **options)

    def flow_error(self, action: ArrayLike, time: float = np.pi, *, phases: int = 8) -> Float[Array, "*batch"]:
        """The largest distance between the inner flow and the RTBP flow after `time`, on a grid of phases."""
        actions = self._action(action)[..., None, None]
        grid = np.linspace(0, 2 * np.pi, phases, endpoint=False)
        start = grid[:, None], grid / 2
        first, last = (
            self.normal_form.states(self._cartesian(actions, angles[0], angles[1], 0.0, 0.0))
            for angles in (start, to_host(self.inner_flow(actions, *start, time)))
        )
        miss = propagate_on_host(self.system, first, time).state - last
        return to_device(((miss**2).sum(axis=-1) ** 0.5).max(axis=(-1, -2)))

    def _action(self, action: ArrayLike) -> Float[Tensor, "*batch"]:
        return within(action, 0.0, self.max_action, "the action", "the NHIM")

    def _torus(self, action: ArrayLike, saddle: Tensor = 0.0) -> Float[Tensor, "*batch 4"]:
        return _torus(self.level, self._action(action), saddle)

    def _cartesian(self, action: ArrayLike, planar_phase: Any, phase: Any, q: Any, p: Any) -> Float[Tensor, "*batch 6"]:
        q, p, planar_phase, phase = (finite(value, "each coordinate") for value in (q, p, planar_phase, phase))
        planar = self._torus(action, q * p)[..., 0]
        xp = namespace(planar, planar_phase, phase)
        # Rounding can leave J_p just under zero on the vertical Lyapunov orbit.
        planar = xp.where(planar > -1e-14, abs(planar), np.nan)
        parts = q, p, planar, planar_phase, self._action(action) / ACTION_SCALE, phase
        return to_cartesian(xp.stack(xp.broadcast_arrays(*parts), axis=-1))

    def _measure_error(self) -> np.float64:
        """The flow error, less the saddle's growth, on tori across the lower part of the family."""
        if not np.isfinite(self.max_action):
            return np.float64(np.inf)
        rate, planar_rate, _ = libration_point(self.system, self.point).rates
        time = 2 * np.pi / planar_rate
        actions = self.max_action * np.array([0.0, 0.02, 0.1, 0.25])
        if not np.isfinite(self._torus(actions)).all():
            return np.float64(np.inf)
        error = np.max(np.asarray(self.flow_error(actions, time))) / (self.gamma * np.exp(rate * time))
        return np.float64(np.nan_to_num(error, nan=np.inf))

    def check_accuracy(self, convention: str = "jpl") -> None:
        """Warn or raise if `error` is too large. The message gives C in `convention`."""
        offset = self.system.jacobi_offset(convention)
        if self.error <= WARNING_ERROR:
            return
        centre = libration_point(self.system, self.point)
        error = f"has an error of {self.error:.1e} (local units)" if np.isfinite(self.error) else "diverges"
        problem = f"the order-{self.normal_form.order} normal form {error} at C = {self.jacobi + offset:.10g}"
        advice = (
            f"use a higher order, or a C closer to {centre.jacobi + offset:.8f} and further from the halo bifurcation"
        )
        if self.error > REFUSAL_ERROR:
            raise InputError(f"{problem}, and the limit is {REFUSAL_ERROR:.0e}: {advice}")
        warnings.warn(f"{problem}: {advice}", AccuracyWarning, stacklevel=2)


def _first_root(coefficients: Float[np.ndarray, "n"], value: float) -> np.float64:
    """The least positive J at which the polynomial reaches `value`, or NaN."""
    polynomial = np.polynomial.Polynomial(coefficients) - value
    roots = polynomial.roots()
    positive = roots.real[(roots.imag == 0) & (roots.real > 0)]
    if not len(positive):
        return np.float64(np.nan)
    root = positive.min()
    return np.float64(root - polynomial(root) / polynomial.deriv()(root))
