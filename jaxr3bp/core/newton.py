"""The one Newton solver for small systems, differentiable by the implicit function theorem."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .arrays import Tensor, namespace

# (unknowns, parameters) -> (residual, outputs)
Equations = Callable[[Float[Array, "n"], Any], tuple[Float[Array, "m"], Float[Array, "k"]]]

_WANDERING = 0.05  # of the longest step


class Root(NamedTuple):
    """A failed solve holds NaN in `value`, in `outputs` and in their derivatives."""

    value: Float[Array, "n"]
    outputs: Float[Array, "k"]
    jacobian: Float[Array, "m n"]  # a diagnostic, with no derivative
    converged: Bool[Array, ""]


class Newton(NamedTuple):
    """`tolerance` bounds the last step, which is still taken, so the error left is near its square.

    With more equations than unknowns, a short step may still leave a residual that the next one removes.
    So there the iteration goes on until two steps in a row are short.
    """

    tolerance: float = 1e-8
    max_iterations: int = 12
    max_step: float = 1.0
    max_residual: float = 1e-8  # binds only with more equations than unknowns
    noise: float = 0.0  # a last step this short also counts, once all iterations are spent

    def solve(self, equations: Equations, guess: Float[Tensor, "n"], parameters: Any) -> Root:
        value, outputs, jacobian = _solve(equations, self, guess, parameters)
        return Root(value, outputs, jax.lax.stop_gradient(jacobian), jnp.isfinite(value).all())

    def solve_on_host(
        self, linearise: Callable[[Tensor, np.ndarray], Any], guess: Float[Tensor, "points n"], together: bool
    ) -> Root:
        """Many solves in NumPy, with no derivative. Each iteration takes only those that have not ended.

        `linearise(unknowns, rows)` gives the Jacobians of (residual, outputs), and then their values.
        Solves that are of use only `together` all end once one of them takes a long step, longer than its last.
        """
        rows, before = np.arange(len(guess)), np.inf
        with np.errstate(all="ignore"):
            now = found = _Step(*map(np.array, self._step(guess, linearise(guess, rows))))
            for _ in range(self.max_iterations - 1):
                going = self._goes_on(now, before)
                if not going.any() or (
                    together and not (now.size < np.maximum(before, _WANDERING * self.max_step)).all()
                ):
                    break
                rows, before = rows[going], now.size[going]
                now = self._step(now.value[going], linearise(now.value[going], rows))
                for whole, part in zip(found, now):
                    whole[rows] = part
        value, outputs, jacobian = self._masked(found)
        return Root(value, outputs, jacobian, np.isfinite(value).all(axis=-1))  # type: ignore[arg-type]

    def _step(self, value: Any, linearised: Any) -> "_Step":
        (jacobian, output_jacobian), (residual, outputs) = linearised
        xp = namespace(value, linearised)
        step = -(
            _invert(jacobian) @ residual[..., None] if xp is jnp else _least_squares(jacobian, residual[..., None])
        )
        size, left = abs(step).max(axis=(-1, -2)), abs(residual + (jacobian @ step)[..., 0]).max(axis=-1)
        step = step * xp.minimum(1.0, self.max_step / size)[..., None, None]
        return _Step(value + step[..., 0], outputs + (output_jacobian @ step)[..., 0], jacobian, size, left)

    def _goes_on(self, last: "_Step", size_before: Any) -> Any:
        rows, columns = last.jacobian.shape[-2:]
        return (namespace(last).maximum(last.size, size_before) if rows > columns else last.size) > self.tolerance

    def _masked(self, last: "_Step") -> tuple[Array, Array, Array]:
        sound = (last.size <= max(self.tolerance, self.noise)) & (last.left <= self.max_residual)
        mask = namespace(last).where(sound, 1.0, np.nan)[..., None]
        return last.value * mask, last.outputs * mask, last.jacobian


class _Step(NamedTuple):
    """The point after a step, with the step's size and the residual that it should leave."""

    value: Any
    outputs: Any
    jacobian: Any
    size: Any
    left: Any


def solve_each(matrices: np.ndarray, sides: np.ndarray) -> np.ndarray:
    """NaN for a singular system, where NumPy would refuse the whole batch."""
    try:
        return np.linalg.solve(matrices, sides)
    except np.linalg.LinAlgError:
        if len(matrices) == 1:
            return np.full_like(sides, np.nan)
        return np.concatenate([solve_each(matrix[None], side[None]) for matrix, side in zip(matrices, sides)])


def _least_squares(matrices: np.ndarray, sides: np.ndarray) -> np.ndarray:
    if matrices.shape[-2] == matrices.shape[-1]:
        return solve_each(matrices, sides)
    orthogonal, triangular = np.linalg.qr(matrices)
    return solve_each(triangular, orthogonal.mT @ sides)


def jvp_of_moving(function: Callable[..., Any], primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> Any:
    """The tangent of `function` in a custom rule. Leaves that stand still, which may be large series, are left out."""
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
    def improve(value: Float[Array, "n"]) -> _Step:
        return options._step(value, _linearise(equations, value, parameters))

    def unfinished(carry: Any) -> Bool[Array, ""]:
        count, size_before, last = carry
        return (count == 0) | ((count < options.max_iterations) & options._goes_on(last, size_before))

    def iterate(carry: Any) -> Any:
        count, _, last = carry
        return count + 1, jnp.where(count == 0, jnp.inf, last.size), improve(last.value)

    blank = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), improve.eval_shape(guess))
    *_, last = jax.lax.while_loop(unfinished, iterate, (0, jnp.zeros(()), blank._replace(value=guess)))
    return options._masked(last)


def _solve_jvp(equations: Equations, options: Newton, primals: Any, tangents: Any) -> Any:
    guess, parameters = primals
    value, outputs, jacobian = _solve(equations, options, guess, parameters)
    (fresh_jacobian, output_jacobian), _ = _linearise(equations, value, parameters)

    residual_change, output_change = jvp_of_moving(lambda moved: equations(value, moved), (parameters,), tangents[1:])
    change = -_invert(fresh_jacobian) @ residual_change
    return (value, outputs, jacobian), (change, output_change + output_jacobian @ change, jnp.zeros_like(jacobian))


_solve.defjvp(_solve_jvp, symbolic_zeros=True)
