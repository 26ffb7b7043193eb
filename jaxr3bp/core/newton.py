"""Newton's method for small dense systems, differentiable by the implicit function theorem."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .arrays import Tensor, namespace
from .failures import tangent_unless_failed

# (unknowns, parameters) -> (residual, outputs)
Equations = Callable[[Float[Array, "n"], Any], tuple[Float[Array, "m"], Float[Array, "k"]]]

_WANDERING = 0.05  # of the longest step
_NEARLY_SHORT = 100  # tolerances
_ROUNDING = 16 * np.finfo(float).eps  # of an unknown, whose size counts as one or more


class Root(NamedTuple):
    """The result of a solve. A failed solve holds NaN in `value`, in `outputs` and in their derivatives."""

    value: Float[Array, "n"]
    outputs: Float[Array, "k"]
    jacobian: Float[Array, "m n"]  # a diagnostic, with no derivative
    converged: Bool[Array, ""]


class Newton(NamedTuple):
    """The options and the stopping rule of Newton's method.

    A root is a point at which the equations were evaluated and hold, and from which the next step is short. That step
    is still taken, so the remaining error is near its square. A short step alone proves nothing, since any steep
    equation gives one. Only the part of a residual that the rounding of the unknowns cannot explain counts.

    Where a nearly short step led to a point at which the equations hold, a longer step from there is rounding that a
    singular Jacobian has magnified, as at a branch point. That step is not taken, and the point is a root too.
    """

    tolerance: float = 1e-8  # of the last step
    max_iterations: int = 12
    max_step: float = 1.0
    max_residual: float = 1e-8
    # For equations that magnify their own rounding: a step and a residual that also count, once iteration has ended.
    step_noise: float = 0.0
    residual_noise: float = 0.0

    def solve(self, equations: Equations, guess: Float[Tensor, "n"], parameters: Any) -> Root:
        value, outputs, jacobian = _solve(equations, self, guess, parameters)
        return Root(value, outputs, jax.lax.stop_gradient(jacobian), jnp.isfinite(value).all())

    def solve_on_host(
        self, linearise: Callable[[Tensor, np.ndarray], Any], guess: Float[Tensor, "points n"], together: bool
    ) -> Root:
        """Many solves in NumPy, with no derivative. Each iteration takes only those that have not ended.

        `linearise(unknowns, rows)` gives the Jacobians of (residual, outputs), and then their values. With `together`,
        the solves are of use only if all succeed, so all end once one takes a long step that is longer than its
        previous one.
        """
        rows, before = np.arange(len(guess)), _Sizes(np.inf, np.inf)
        with np.errstate(all="ignore"):
            now = found = _NewtonStep(*map(np.array, self._step(guess, linearise(guess, rows), before.step)))
            for _ in range(self.max_iterations - 1):
                going = self._goes_on(now, before)
                if not going.any() or (
                    together and not (now.size < np.maximum(before.step, _WANDERING * self.max_step)).all()
                ):
                    break
                rows, before = rows[going], _Sizes(now.size[going], now.miss[going])
                now = self._step(now.value[going], linearise(now.value[going], rows), before.step)
                for whole, part in zip(found, now):
                    whole[rows] = part
        value, outputs, jacobian = self._masked(found)
        return Root(value, outputs, jacobian, np.isfinite(value).all(axis=-1))  # type: ignore[arg-type]

    def _step(self, value: Any, linearised: Any, size_before: Any) -> "_NewtonStep":
        (jacobian, output_jacobian), (residual, outputs) = linearised
        xp = namespace(value, linearised)
        step = -(
            _invert(jacobian) @ residual[..., None] if xp is jnp else _least_squares(jacobian, residual[..., None])
        )
        size, left = abs(step).max(axis=(-1, -2)), abs(residual + (jacobian @ step)[..., 0]).max(axis=-1)
        rounding = _ROUNDING * (abs(jacobian) * xp.maximum(abs(value), 1.0)[..., None, :]).sum(axis=-1)
        miss = (abs(residual) - rounding).max(axis=-1)
        grew = size > xp.maximum(size_before, self.tolerance)
        settled = grew & (size_before <= _NEARLY_SHORT * self.tolerance) & (miss <= self.max_residual)
        step = step * xp.where(settled, 0.0, xp.minimum(1.0, self.max_step / size))[..., None, None]
        size = xp.where(settled, 0.0, size)
        return _NewtonStep(value + step[..., 0], outputs + (output_jacobian @ step)[..., 0], jacobian, size, miss, left)

    def _goes_on(self, last: "_NewtonStep", before: "_Sizes") -> Any:
        """Whether to iterate again. A residual that short steps no longer reduce will not go away."""
        stalled = (before.step <= self.tolerance) & (last.miss > before.miss / 2)
        unmet = (last.miss > self.max_residual) | (last.left > self.max_residual)
        return (last.size > self.tolerance) | ((last.size <= self.tolerance) & unmet & ~stalled)

    def _masked(self, last: "_NewtonStep") -> tuple[Array, Array, Array]:
        short = last.size <= max(self.tolerance, self.step_noise)
        # `left` keeps noise from excusing a gap that no step can close, as with more equations than unknowns.
        sound = short & (last.miss <= max(self.max_residual, self.residual_noise)) & (last.left <= self.max_residual)
        mask = namespace(last).where(sound, 1.0, np.nan)[..., None]
        return last.value * mask, last.outputs * mask, last.jacobian


class _NewtonStep(NamedTuple):
    """The point after a step, with the step's size, the true residual before it, and the one that it should leave."""

    value: Any
    outputs: Any
    jacobian: Any
    size: Any
    miss: Any
    left: Any


class _Sizes(NamedTuple):
    step: Any
    miss: Any


def solve_each(matrices: np.ndarray, sides: np.ndarray) -> np.ndarray:
    """Solve a batch of linear systems. A singular one gives NaN, where NumPy would refuse the whole batch."""
    try:
        return np.linalg.solve(matrices, sides)
    except np.linalg.LinAlgError:
        if len(matrices) == 1:
            return np.full_like(sides, np.nan)
        return np.concatenate([solve_each(matrix[None], side[None]) for matrix, side in zip(matrices, sides)])


def _least_squares(matrices: np.ndarray, sides: np.ndarray) -> np.ndarray:
    if matrices.shape[-2] == matrices.shape[-1]:
        return solve_each(matrices, sides)
    if matrices.shape[-2] < matrices.shape[-1]:
        # With too few equations, the shortest step.
        orthogonal, triangular = np.linalg.qr(matrices.mT)
        return orthogonal @ solve_each(triangular.mT, sides)
    orthogonal, triangular = np.linalg.qr(matrices)
    return solve_each(triangular, orthogonal.mT @ sides)


def jvp_of_moving(function: Callable[..., Any], primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> Any:
    """The tangent of `function` in a custom rule. Leaves with a zero tangent, which may be large, are left out."""
    leaves, structure = jax.tree.flatten(primals)
    changes = jax.tree.leaves(tangents)
    moving = [i for i, change in enumerate(changes) if not isinstance(change, jax.custom_derivatives.SymbolicZero)]

    def of_moving(*moved: Any) -> Any:
        replaced = dict(zip(moving, moved))
        return function(*jax.tree.unflatten(structure, [replaced.get(i, leaf) for i, leaf in enumerate(leaves)]))

    return jax.jvp(of_moving, [leaves[i] for i in moving], [changes[i] for i in moving])[1]


def _invert(matrix: Float[Array, "m n"]) -> Float[Array, "n m"]:
    rows, columns = matrix.shape
    if rows == 1:
        return 1 / matrix
    if rows == columns:
        return jnp.linalg.inv(matrix)
    orthogonal, triangular = jnp.linalg.qr(matrix)
    return jax.scipy.linalg.solve_triangular(triangular, orthogonal.T)


def _linearise(equations: Equations, value: Float[Array, "n"], parameters: Any) -> Any:
    return jax.jacfwd(lambda unknowns: (equations(unknowns, parameters),) * 2, has_aux=True)(value)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _solve(equations: Equations, options: Newton, guess: Float[Array, "n"], parameters: Any) -> Any:
    @jax.jit
    def improve(value: Float[Array, "n"], size_before: Float[Array, ""]) -> _NewtonStep:
        return options._step(value, _linearise(equations, value, parameters), size_before)

    def unfinished(carry: Any) -> Bool[Array, ""]:
        count, before, last = carry
        return (count == 0) | ((count < options.max_iterations) & options._goes_on(last, before))

    def iterate(carry: Any) -> Any:
        count, _, last = carry
        return count + 1, _Sizes(last.size, last.miss), improve(last.value, last.size)

    blank = jax.tree.map(
        lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), improve.eval_shape(guess, jnp.zeros((), guess.dtype))
    )
    start = blank._replace(value=guess, size=blank.size + jnp.inf)
    *_, last = jax.lax.while_loop(unfinished, iterate, (0, _Sizes(start.size, start.miss), start))
    return options._masked(last)


def _solve_jvp(equations: Equations, options: Newton, primals: Any, tangents: Any) -> Any:
    guess, parameters = primals
    value, outputs, jacobian = _solve(equations, options, guess, parameters)
    (fresh_jacobian, output_jacobian), _ = _linearise(equations, value, parameters)

    def changes(moves: Any) -> tuple[Array, Array]:
        residual_change, output_change = jvp_of_moving(lambda moved: equations(value, moved), (parameters,), moves)
        change = -_invert(fresh_jacobian) @ residual_change
        return change, output_change + output_jacobian @ change

    found = tangent_unless_failed(~jnp.isfinite(value).all(), changes, tangents[1:])
    return (value, outputs, jacobian), (*found, jnp.zeros_like(jacobian))


_solve.defjvp(_solve_jvp, symbolic_zeros=True)
