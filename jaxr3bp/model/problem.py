"""The label that keeps results of different problems apart."""

import dataclasses
from collections.abc import Iterable

from ..core.errors import InputError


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
