"""The one Newton solver for small systems, differentiable by the implicit function theorem."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .arrays import Tensor

# (unknowns, parameters) -> (residual, outputs)
Equations = Callable[[Float[Array, "n"], Any], tuple[Float[Array, "m"], Float[Array, "k"]]]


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

    def solve(self, equations: Equations, guess: Float[Tensor, "n"], parameters: Any) -> Root:
        value, outputs, jacobian = _solve(equations, self, guess, parameters)
        return Root(value, outputs, jax.lax.stop_gradient(jacobian), jnp.isfinite(value).all())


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
    def improve(value: Float[Array, "n"]) -> Any:
        (jacobian, output_jacobian), (residual, outputs) = _linearise(equations, value, parameters)
        step = -_invert(jacobian) @ residual
        size = jnp.abs(step).max()
        left = jnp.abs(residual + jacobian @ step).max()
        step = step * jnp.minimum(1.0, options.max_step / size)
        return value + step, outputs + output_jacobian @ step, jacobian, size, left

    def unfinished(carry: Any) -> Bool[Array, ""]:
        count, size_before, (*_, jacobian, size, _) = carry
        if jacobian.shape[0] > jacobian.shape[1]:
            size = jnp.maximum(size, size_before)
        return (count == 0) | ((count < options.max_iterations) & (size > options.tolerance))

    def iterate(carry: Any) -> Any:
        count, _, (value, _, _, size, _) = carry
        return count + 1, jnp.where(count == 0, jnp.inf, size), improve(value)

    blank = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), improve.eval_shape(guess))
    *_, (value, outputs, jacobian, size, left) = jax.lax.while_loop(
        unfinished, iterate, (0, jnp.zeros(()), (guess, *blank[1:]))
    )
    mask = jnp.where((size <= options.tolerance) & (left <= options.max_residual), 1.0, jnp.nan)
    return value * mask, outputs * mask, jacobian


def _solve_jvp(equations: Equations, options: Newton, primals: Any, tangents: Any) -> Any:
    guess, parameters = primals
    value, outputs, jacobian = _solve(equations, options, guess, parameters)
    (fresh_jacobian, output_jacobian), _ = _linearise(equations, value, parameters)

    residual_change, output_change = jvp_of_moving(lambda moved: equations(value, moved), (parameters,), tangents[1:])
    change = -_invert(fresh_jacobian) @ residual_change
    return (value, outputs, jacobian), (change, output_change + output_jacobian @ change, jnp.zeros_like(jacobian))


_solve.defjvp(_solve_jvp, symbolic_zeros=True)
