"""The Taylor step as a diffrax solver."""

from collections.abc import Callable
from typing import Any, ClassVar

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from ...core.arrays import as_count
from ...core.errors import InputError
from ...model.protocol import name_of
from ..dynamics import split
from ..kernels import refusal
from ..series import derivative, horner
from .field import DEFAULT_ORDER, taylor_field
from .forms import Unrolled
from .graph import Unsupported


class _TaylorPolynomial(diffrax.AbstractLocalInterpolation):
    t0: Any  # type: ignore[misc]
    t1: Any  # type: ignore[misc]
    terms: Any  # like the state, with the coefficients along a first axis
    direction: Float[Array, ""]

    def evaluate(self, t0: Any, t1: Any = None, left: bool = True) -> Any:
        if t1 is not None:
            return jax.tree.map(jnp.subtract, self.evaluate(t1), self.evaluate(t0))
        return jax.tree.map(lambda terms: horner(list(terms), (t0 - self.t0) * self.direction), self.terms)


class _Flat(eqx.Module):
    """A field on any tree of arrays, as one on a vector. It has no bodies, since diffrax stops at none."""

    field: Any
    structure: Any = eqx.field(static=True)
    shapes: tuple[tuple[int, ...], ...] = eqx.field(static=True)

    @property
    def radii(self) -> Array:
        return jnp.zeros(0)

    def separations(self, t: Array, state: Array) -> Array:
        return jnp.zeros((0, 3))

    def __call__(self, t: Array, state: Array, args: Any) -> Array:
        tree = ravel_pytree(jax.tree.unflatten(self.structure, map(jnp.zeros, self.shapes)))[1](state)
        rates = jax.tree.map(lambda like, rate: jnp.broadcast_to(rate, like.shape), tree, self.field(t, tree, args))
        return ravel_pytree(rates)[0]


class Taylor(diffrax.AbstractAdaptiveSolver):
    """An adaptive Taylor method for a `diffrax.ODETerm`, with dense output of the same order.

    It takes the fields that `propagate` gives to its own Taylor method. Any other raises `InputError` with the cause.

    Attributes:
        degree: That of a position's polynomial, from 4 to 30, and by default 16. Other states have one less. Passed to
            `propagate`, the solver sets the order of its batch loop.

    Raises:
        InputError: If the degree is out of range.

    Example:
        ```python
        control = diffrax.PIDController(rtol=1e-13, atol=1e-13)
        term, state = diffrax.ODETerm(EARTH_MOON), jnp.array([0.83, 0.0, 0.02, 0.0, 0.12, 0.0])
        solution = diffrax.diffeqsolve(term, Taylor(), 0.0, 2.0, 0.01, state, stepsize_controller=control)
        ```
    """

    degree: int = eqx.field(static=True, default=DEFAULT_ORDER)

    term_structure: ClassVar = diffrax.AbstractTerm
    interpolation_cls: ClassVar[Callable[..., Any]] = _TaylorPolynomial

    def __check_init__(self) -> None:
        as_count(self.degree, "the Taylor degree", 4, 30)

    def order(self, terms: Any) -> int:
        # The velocity is the derivative of the position's polynomial.
        return self.degree - 1

    def error_order(self, terms: Any) -> int:
        return self.degree - 1

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> None:
        return None

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Any:
        return terms.vf(t0, y0, args)

    def step(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: Any, made_jump: Any) -> Any:
        (state, unravel), (leaves, structure) = ravel_pytree(y0), jax.tree.flatten(y0)
        if state.dtype != float:
            raise InputError(f"the Taylor solver takes real states in float64, not {state.dtype}")
        function, direction = _unwrapped(terms)
        model = _Flat(function, structure, tuple(map(jnp.shape, leaves)))
        dynamics = split(model, args, width=len(state))
        try:
            field, dynamics = taylor_field(dynamics)
        except Unsupported as cause:
            raise refusal(name_of(function), cause) from None
        start, step = jnp.asarray(t0 * direction, float), terms.contr(t0, t1)
        program, constants = field.recurrences(self.degree), jnp.asarray(field.constants(dynamics.arrays))
        origin = field.system.origin_at(constants) * np.eye(len(state))[0]
        inputs = [jnp.ones(()), jnp.asarray(direction, float), start, jnp.zeros(()), *(state - origin), *constants]
        tables = dict(zip(field.system.tables, map(jnp.asarray, field.tables(dynamics.arrays))))
        series = Unrolled(program, tuned=False).expand(None, inputs, [], tables)[1]
        table = [state, *(jnp.stack(series.states.term(k)) for k in range(1, self.degree + 1))]
        end = horner(table, step)
        # diffrax chooses the step, so it may cross a kink or the edge of a record. The field at its end shows that.
        defect = (dynamics.field(start, end, step) - horner(derivative(table), step)) * step / 2
        whole = np.array([len(row) > self.degree for row in program.states])
        last = jnp.where(whole, table[-1] * step, table[-2]) * step ** (self.degree - 1)
        dense = {"terms": jax.vmap(unravel)(jnp.stack(table)), "direction": jnp.asarray(direction, float)}
        return unravel(end), unravel(jnp.maximum(abs(last), abs(defect))), dense, None, diffrax.RESULTS.successful


def _unwrapped(terms: Any) -> tuple[Any, Any]:
    """The user's field, and the direction of time, for which `diffeqsolve` wraps the term."""
    direction = 1
    while type(terms).__name__ == "WrapTerm":
        terms, direction = terms.term, direction * terms.direction
    if type(terms) is not diffrax.ODETerm:
        raise InputError(f"the Taylor solver takes one diffrax.ODETerm, not a {type(terms).__name__}")
    return terms.vector_field, direction
