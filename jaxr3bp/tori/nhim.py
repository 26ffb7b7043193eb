"""The manifold of tori at one energy, its inner dynamics, and its stable and unstable manifolds."""

import warnings
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..core.arrays import Tensor, as_number, finite, is_traced, namespace, scalar, to_device, to_host, within
from ..core.batching import pointwise
from ..core.concrete import require_concrete
from ..core.errors import AccuracyWarning, InputError
from ..flow.propagation import Flow, prepare_flow, propagate, propagate_on_host
from ..model.libration import libration_point, side_of_smaller_primary
from ..model.problem import Problem
from ..model.rtbp import RTBP
from ..normal_form.birkhoff import DEFAULT_ORDER, NormalForm, Polar
from .branch import NHIMBranch, nhim_branch
from .level import ACTION_SCALE, EnergyLevel, Torus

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


_torus = pointwise(EnergyLevel.torus, (0, 0), lanes=256, name="torus")
_local_states = pointwise(NHIMBranch.at_angles, (0, 0, 0), lanes=32)


class NHIM(eqx.Module):
    """The tori around L1 or L2 at one Jacobi constant, labelled by the action I = 1000·J_v.

    `system` may also be a ready `NormalForm`, whose point and order then apply: others get a warning.
    Otherwise they default to L1 and 16. Local manifolds lie `delta` away along q or p. `error` is the
    measured error of the tori's states, in local units.

    `jacobi` and the scaled `energy` are one quantity, and a gradient has the whole derivative in each.
    For the mass ratio, see `NormalForm`.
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
        require_concrete("NHIM", system)
        if isinstance(system, NormalForm):
            for name, given, own in (("point", point, system.point), ("order", order, system.order)):
                if given not in (None, own):
                    warnings.warn(f"{name}={given!r} has no effect: the normal form has {name}={own!r}", stacklevel=3)
            model, point, order = system.system, system.point, system.order
        else:
            model, point, order = system, "L1" if point is None else point, DEFAULT_ORDER if order is None else order
        side_of_smaller_primary(point)
        centre, offset = libration_point(model, point), model.jacobi_offset(convention)
        self.jacobi = scalar(as_number(jacobi, "the Jacobi constant") - offset)
        self.energy = (centre.jacobi - self.jacobi) / (2 * centre.gamma**2)
        if self.energy <= 0:
            raise InputError(f"{point} is closed at C = {jacobi}: C must be below {centre.jacobi + offset:.10f}")
        self.delta = scalar(within(as_number(delta, "delta"), 1e-8, 0.1, "delta", "the local manifolds' reach"))
        prepare_flow()
        self.normal_form = system if isinstance(system, NormalForm) else NormalForm(system, point, order=order)
        self.max_action = ACTION_SCALE * _first_root(self.normal_form.hamiltonian.coefficients[0, 0], self.energy)
        self.error = scalar(np.nan)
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
        energy = self.energy
        if is_traced(self.jacobi):
            # This adds zero. The tori read only `energy`, which would leave the derivative in `jacobi` at zero.
            energy = energy - (self.jacobi - jax.lax.stop_gradient(self.jacobi)) / (2 * self.gamma**2)
        return EnergyLevel(self.normal_form.hamiltonian, energy)

    @property
    def gamma(self) -> Float[Tensor, ""]:
        return self.normal_form.gamma

    def planar_action(self, action: ArrayLike) -> Float[Array, "*batch"]:
        """J_p on the torus."""
        return to_device(self._torus(action).planar_action)

    def frequencies(self, action: ArrayLike) -> Float[Array, "*batch 3"]:
        """(λ, ν_p, ν_v) on the torus."""
        torus = self._torus(action)
        return to_device(namespace(torus).stack([torus.saddle_rate, torus.planar_rate, torus.vertical_rate], axis=-1))

    def inner_shift(self, action: ArrayLike) -> Float[Array, "*batch"]:
        """ν(I): the gain in φ_v during one turn of φ_p."""
        torus = self._torus(action)
        return to_device(2 * np.pi * torus.vertical_rate / torus.planar_rate)

    def turn_time(self, action: ArrayLike) -> Float[Array, "*batch"]:
        return to_device(2 * np.pi / self._torus(action).planar_rate)

    def inner_map(self, action: ArrayLike, phase: ArrayLike, turns: ArrayLike = 1) -> tuple[Array, Array]:
        """F, the return map to φ_p = 0, applied `turns` times."""
        phase = (finite(phase, "phase") + finite(turns, "turns") * to_host(self.inner_shift(action))) % (2 * np.pi)
        return to_device((self._action(action) + 0 * phase, phase))

    def inner_flow(
        self, action: ArrayLike, planar_phase: ArrayLike, phase: ArrayLike, time: ArrayLike
    ) -> tuple[Array, Array]:
        """(φ_p, φ_v) after `time` on the torus."""
        torus, time = self._torus(action), finite(time, "time")
        angles = (
            finite(planar_phase, "planar_phase") + torus.planar_rate * time,
            finite(phase, "phase") + torus.vertical_rate * time,
        )
        return to_device(tuple(angle % (2 * np.pi) for angle in angles))

    def state(
        self, action: ArrayLike, planar_phase: ArrayLike, phase: ArrayLike, *, q: ArrayLike = 0.0, p: ArrayLike = 0.0
    ) -> Float[Array, "*batch 6"]:
        """The RTBP state at this energy. With q = p = 0 it lies on the torus."""
        return self.normal_form.to_state(self._cartesian(action, planar_phase, phase, q, p), cartesian=True)

    def coordinates(self, state: ArrayLike) -> TorusPoint:
        """The inverse of `state`, through the inverse normal form."""
        polar = Polar.from_cartesian(to_host(self.normal_form.from_state(state, cartesian=True)))
        action = ACTION_SCALE * polar.vertical_action
        return TorusPoint(*to_device((action, polar.planar_phase, polar.vertical_phase, polar.q, polar.p)))

    def branch(self, *, stable: bool = False, outward: bool = False) -> NHIMBranch:
        """One branch of the manifolds, `delta` away, as a `LocalManifold`.

        Args:
            stable: The stable manifold, in place of the unstable one.
            outward: The branch that leads away from the smaller primary.

        Returns:
            A manifold with the parameters φ_p, √I·cos φ and √I·sin φ, where φ is the value of φ_v at φ_p = 0.
        """
        distance = self.delta * side_of_smaller_primary(self.point) * (-1 if outward else 1)
        return nhim_branch(self.normal_form, self.level, self.jacobi, distance, stable=stable)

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
        branch = self.branch(stable=stable, outward=outward).without_inverse()
        return to_device(_local_states(branch, self._action(action), *angles))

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

    def _torus(self, action: ArrayLike, saddle: Tensor | float = 0.0) -> Torus:
        return _torus(self.level, self._action(action), saddle)

    def _cartesian(self, action: ArrayLike, planar_phase: Any, phase: Any, q: Any, p: Any) -> Float[Tensor, "*batch 6"]:
        q, p, planar_phase, phase = (finite(value, "each coordinate") for value in (q, p, planar_phase, phase))
        planar = self._torus(action, q * p).planar_action
        # Rounding can leave J_p just under zero on the vertical Lyapunov orbit.
        planar = abs(planar) * namespace(planar).where(planar > -1e-14, 1.0, np.nan)
        return Polar(q, p, planar, planar_phase, self._action(action) / ACTION_SCALE, phase).cartesian()

    def _measure_error(self) -> Float[Tensor, ""]:
        """The flow error, less the saddle's growth, on tori across the lower part of the family."""
        if not np.isfinite(self.max_action):
            return scalar(np.inf)
        rate, planar_rate, _ = libration_point(self.system, self.point).rates
        time = 2 * np.pi / planar_rate
        actions = self.max_action * np.array([0.0, 0.02, 0.1, 0.25])
        if not np.isfinite(self._torus(actions)).all():
            return scalar(np.inf)
        error = np.max(np.asarray(self.flow_error(actions, time))) / (self.gamma * np.exp(rate * time))
        return scalar(np.nan_to_num(error, nan=np.inf))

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


def _first_root(coefficients: Float[Tensor, "n"], value: Float[Tensor, ""]) -> Float[Tensor, ""]:
    """The least positive J at which the polynomial reaches `value`, or NaN."""
    polynomial = np.polynomial.Polynomial(coefficients) - value
    roots = polynomial.roots()
    positive = roots.real[(roots.imag == 0) & (roots.real > 0)]
    if not len(positive):
        return scalar(np.nan)
    root = positive.min()
    return scalar(root - polynomial(root) / polynomial.deriv()(root))
