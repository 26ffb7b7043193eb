"""The one continuation loop: step control around a corrector that may refuse."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

import numpy as np
from jaxtyping import Float

State = TypeVar("State")
Vector = Float[np.ndarray, "n"]

_SHARPEST_TURN = 0.35  # radians in one step


def continue_from(
    state: State,
    attempt: Callable[[State, float], State | None],
    *,
    longest: float,
    shortest: float,
    first: float = np.inf,
) -> Iterator[State]:
    """Yield each accepted state, until the step has to be shorter than `shortest`. `first` caps the first step."""
    step, growth = min(first, longest), 1.5
    while step > shortest:
        following = attempt(state, step)
        if following is None:
            step, growth = step / 2, 1.0
            continue
        state = following
        yield state
        step, growth = min(growth * step, longest), 1.5


class CurvePoint(NamedTuple):
    value: Vector
    tangent: Vector
    solution: Any


# (guess, normal) -> (value on the plane through the guess, Jacobian of the curve's equations, solution)
Corrector = Callable[[Vector, Vector], tuple[Vector, Float[np.ndarray, "m n"], Any]]


def null_vector(jacobian: Float[np.ndarray, "m n"], along: Vector) -> Vector:
    vector = np.linalg.svd(jacobian)[2][-1]
    return vector if vector @ along >= 0 else -vector


def trace_curve(start: CurvePoint, correct: Corrector, *, longest: float, shortest: float) -> Iterator[CurvePoint]:
    """Pseudo-arclength continuation, which passes through folds."""

    def attempt(point: CurvePoint, step: float) -> CurvePoint | None:
        guess = point.value + step * point.tangent
        value, jacobian, solution = correct(guess, point.tangent)
        if not np.linalg.norm(value - guess) < _SHARPEST_TURN * step:
            return None
        tangent = null_vector(jacobian, point.tangent)
        return CurvePoint(value, tangent, solution) if tangent @ point.tangent > np.cos(_SHARPEST_TURN) else None

    return continue_from(start, attempt, longest=longest, shortest=shortest)
