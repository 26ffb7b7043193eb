"""The conditions that tie the ends of a true orbit to its tori."""

import numpy as np
from jaxtyping import Float

from ..normal_form.birkhoff import NormalForm
from ..tori.nhim import ACTION_SCALE
from .shooting import Conditions, States


def _radius(action: float) -> float:
    return np.sqrt(2 * action / ACTION_SCALE)


def leaving(form: NormalForm, jacobi: float, action: float, phase: float | None) -> Conditions:
    """On Σ and on the unstable manifold of one torus, at one energy, and perhaps at one phase."""

    def conditions(states: States) -> Float[np.ndarray, "*batch conditions"]:
        _, p, _, off_sigma, x, y = np.moveaxis(form.coordinates(states), -1, 0)
        # Scaled so that its rounding error is no larger than the others'.
        energy = (form.system.jacobi(states) - jacobi) / (100 * form.gamma**2)
        across = [] if phase is None else [x * np.sin(phase) + y * np.cos(phase)]
        return np.stack([energy, p, off_sigma, np.hypot(x, y) - _radius(action), *across], axis=-1)

    return conditions


def arriving(form: NormalForm, *, on_sigma: bool = True, action: float | None = None) -> Conditions:
    """On the stable manifold of the NHIM, or of one torus."""

    def conditions(states: States) -> Float[np.ndarray, "*batch conditions"]:
        q, _, _, off_sigma, x, y = np.moveaxis(form.coordinates(states), -1, 0)
        landing = [] if action is None else [np.hypot(x, y) - _radius(action)]
        return np.stack([q, *[off_sigma] * on_sigma, *landing], axis=-1)

    return conditions
