"""The Taylor step as a diffrax solver."""

from collections.abc import Callable
from typing import Any, ClassVar

import diffrax
import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..core.arrays import as_count
from ..core.errors import InputError
from ..model.protocol import require_plain_rtbp
from ..model.rtbp import RTBP
from .series import DEFAULT_ORDER, evaluate, expand


class _TaylorPolynomial(diffrax.AbstractLocalInterpolation):
    t0: Any  # type: ignore[misc]
    t1: Any  # type: ignore[misc]
    position: Float[Array, "3 terms"]
    origin: Float[Array, "6"]
    direction: Float[Array, ""]

    def evaluate(self, t0: Any, t1: Any = None, left: bool = True) -> Float[Array, "6"]:
        if t1 is not None:
            return self.evaluate(t1) - self.evaluate(t0)
        return self.origin + jnp.stack(
            evaluate([list(axis) for axis in self.position], (t0 - self.t0) * self.direction)
        )


class Taylor(diffrax.AbstractAdaptiveSolver):
    """An adaptive Taylor method for `diffrax.ODETerm(system)`, with dense output of the same order.

    It runs the RTBP's own recurrences, so any other field raises `InputError`.

    Attributes:
        degree: That of the position's polynomial, from 4 to 30, and by default 16. Passed to `propagate`, the solver
            sets the order of the tuned batch loop.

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
        if jnp.shape(y0) != (6,):
            raise InputError("the Taylor solver takes diffrax.ODETerm(system) and one state of shape (6,)")
        mu, step = jnp.asarray(_system_of(terms).mu), terms.contr(t0, t1)
        origin = np.eye(6)[0] * (1 - mu)
        position = expand(list(y0 - origin), mu, self.degree, tuned=False).position
        table = jnp.array(position)
        last_term = table[:, -1] * step ** (self.degree - 1)
        error = jnp.concatenate([last_term * step, self.degree * last_term])
        dense = {"position": table, "origin": origin, "direction": jnp.sign(step)}
        return origin + jnp.stack(evaluate(position, step)), error, dense, None, diffrax.RESULTS.successful


def _system_of(terms: Any) -> RTBP:
    """The recurrences never call the field, so it has to be the RTBP's own and nothing more."""
    # diffeqsolve wraps the term, to give time a direction.
    while type(terms).__name__ == "WrapTerm":
        terms = terms.term
    if type(terms) is not diffrax.ODETerm:
        raise InputError(f"the Taylor solver takes diffrax.ODETerm(system), not a {type(terms).__name__}")
    field: Any = terms.vector_field
    if getattr(field, "__func__", None) is RTBP.__call__:
        field = field.__self__
    return require_plain_rtbp(field, "the Taylor solver")
