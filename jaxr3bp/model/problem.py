"""The label that keeps results of different problems apart."""

import dataclasses
from collections.abc import Iterable
from typing import cast

from ..core.errors import InputError
from .systems import SUN_EARTH

# The problem of Delshams, Gidea and Roldan, and the ends of their transfer: the command line's defaults.
JACOBI = float(3.00088 - SUN_EARTH.jacobi_offset("shifted"))
START, TARGET, PHASE = 1.0, 7.0, 1.5
NUMERICAL = 0  # the `order` of numerical tori, which have no normal form


@dataclasses.dataclass(frozen=True)
class Problem:
    """What a result was computed for. `jacobi` is in JPL's convention."""

    mu: float
    point: str
    jacobi: float
    order: int
    delta: float
    destination: str | None = None  # the other point, for heteroclinics

    def require_same(self, other: "Problem", names: Iterable[str] | None = None) -> None:
        for name in names or (field.name for field in dataclasses.fields(self)):
            if getattr(self, name) != getattr(other, name):
                raise InputError(
                    f"these objects belong to different problems: {name} is {getattr(self, name)} for one "
                    f"and {getattr(other, name)} for the other"
                )


def is_papers(problem: Problem) -> bool:
    mu = cast(float, SUN_EARTH.mu)
    return abs(problem.mu / mu - 1) < 1e-9 and problem.point == "L1" and abs(problem.jacobi - JACOBI) < 1e-7
