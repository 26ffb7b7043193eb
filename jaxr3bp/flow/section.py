"""Surfaces of section."""

import equinox as eqx
import numpy as np
from jaxtyping import ArrayLike, Float

from ..core.arrays import Tensor, finite, namespace, scalar
from ..core.errors import InputError

COORDINATES = ("x", "y", "z", "vx", "vy", "vz")


class Section(eqx.Module):
    """The plane `coordinate = value`, at which `propagate` and `poincare_section` stop an orbit.

    A start on the plane is no crossing.

    Args:
        coordinate: "x", "y", "z", "vx", "vy" or "vz".
        value: Its value on the plane, in the model's frame and units.
        direction: 1 counts only crossings at which the coordinate rises in forward time, whichever way the orbit is
            integrated. -1 counts those at which it falls, and 0 both.
        x_range: A crossing counts only if its x lies between these two values.

    Raises:
        InputError: For any other coordinate or direction, a value that is not one finite number, or a range that is not
            a pair.

    Example:
        ```python
        beyond_the_moon = Section("y", direction=1, x_range=(1 - EARTH_MOON.mu, np.inf))
        ```
    """

    axis: Float[Tensor, ""]
    value: Float[Tensor, ""]
    direction: Float[Tensor, ""]
    x_range: Float[Tensor, "2"]

    def __init__(
        self,
        coordinate: str,
        value: ArrayLike = 0.0,
        *,
        direction: int = 0,
        x_range: tuple[ArrayLike, ArrayLike] = (-np.inf, np.inf),
    ):
        if coordinate not in COORDINATES:
            raise InputError(f"a section's coordinate must be one of {', '.join(COORDINATES)}, not {coordinate!r}")
        if direction not in (-1, 0, 1):
            raise InputError(f"a section's direction must be -1, 0 or 1, not {direction!r}")
        self.axis = scalar(COORDINATES.index(coordinate))
        self.value = finite(value, "a section's value")
        self.direction = scalar(direction)
        self.x_range = namespace(x_range).array(x_range, dtype=float)
        if self.value.shape != () or self.x_range.shape != (2,):
            raise InputError("a section takes one value and one pair (low, high) as its x_range")
