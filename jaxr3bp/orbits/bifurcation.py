"""Where the multipliers of a family of periodic orbits pass 1 or -1."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..core.continuation import Corrector, CurvePoint, Vector
from ..model.rtbp import RTBP
from .periodic import PeriodicOrbit, as_orbit, multiplier_sums

# Extra orbits where a test dips towards zero, since a close pair of roots leaves no change of sign.
_DIP_SAMPLES = 12
# A chord this short strays from the family by about its square.
_EXACT_CHORD = 1e-6


class Bifurcation(NamedTuple):
    """`kind` is "branch" or "fold" where a pair of multipliers passes 1, and "doubling" at -1."""

    kind: str
    orbit: PeriodicOrbit
    tangent: Float[np.ndarray, "7"]  # of its family, in (state, period)


def find_bifurcations(
    system: RTBP, points: list[CurvePoint], correct: Corrector, scale: Vector
) -> tuple[Bifurcation, ...]:
    """`points` and `correct` work on (state, period) divided by `scale`."""

    def tests(values: Float[np.ndarray, "*batch 7"]) -> Float[np.ndarray, "*batch 2"]:
        sums = multiplier_sums(np.asarray(as_orbit(system, values * scale).monodromy()))
        return np.stack([(sums - 2).prod(axis=-1).real, (sums + 2).prod(axis=-1).real], axis=-1)

    sizes = abs(tests(np.array([point.value for point in points])))
    dips = np.pad(((sizes[1:-1] < sizes[:-2]) & (sizes[1:-1] < sizes[2:])).any(axis=1), 1)
    fine = [points[0]]
    for index, (before, after) in enumerate(zip(points, points[1:])):
        for share in np.arange(1, _DIP_SAMPLES) / _DIP_SAMPLES if dips[index : index + 2].any() else ():
            tangent = (1 - share) * before.tangent + share * after.tangent
            value = correct((1 - share) * before.value + share * after.value, tangent)[0]
            fine += [CurvePoint(value, tangent, None)] * bool(np.isfinite(value).all())
        fine.append(after)
    signs = np.sign(tests(np.array([point.value for point in fine])))
    found = []
    for index, test in np.argwhere(signs[:-1] * signs[1:] < 0):
        before, after = fine[index : index + 2]
        root = _locate(tests, test, correct, before.value, after.value)
        if root is None:
            continue
        # Neighbours a little further out show whether the Jacobi constant turns here.
        around = np.array([fine[max(index - 1, 0)].value, root, fine[min(index + 2, len(fine) - 1)].value])
        turns = np.diff(system.jacobi((around * scale)[:, :6])).prod() < 0
        kind = "doubling" if test else "fold" if turns else "branch"
        found.append(Bifurcation(kind, as_orbit(system, root * scale), (after.value - before.value) * scale))
    return tuple(found)


def _locate(
    tests: Callable[[Vector], Vector], which: int, correct: Corrector, before: Vector, after: Vector
) -> Vector | None:
    """False position along the family, or None if it finds no true orbit.

    At the root itself the corrector may be singular, or land on the other family. The chord's own point
    then serves, if the bracket is already so short that it is an orbit to rounding error.
    """
    normal = (after - before) / np.linalg.norm(after - before)
    low, high = tests(before)[which], tests(after)[which]
    for _ in range(30):
        guess = before + low / (low - high) * (after - before)
        value = correct(guess, normal)[0]
        chord = np.linalg.norm(after - before)
        if not np.linalg.norm(value - guess) < 0.2 * chord + 1e-9:
            if chord < _EXACT_CHORD:
                return guess
            # Halve the bracket instead, away from the root.
            guess = before + (0.6 if abs(low) < abs(high) else 0.4) * (after - before)
            value = correct(guess, normal)[0]
            if not np.linalg.norm(value - guess) < 0.2 * chord:
                return None
        middle = tests(value)[which]
        if abs(middle / (high - low)) * np.linalg.norm(after - before) < 1e-10:
            break
        # The Illinois rule halves the end that stays, so that both ends close in.
        before, low = (after, high) if middle * high < 0 else (before, low / 2)
        after, high = value, middle
    return value
