"""The conditions that tie the ends of a true orbit to its tori."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..core.arrays import Tensor
from ..flow.shooting import Condition
from ..normal_form.birkhoff import NormalForm
from ..tori.nhim import ACTION_SCALE


def _radius(action: float | None) -> Float[np.ndarray, ""] | None:
    return None if action is None else np.asarray(np.sqrt(2 * action / ACTION_SCALE))


class _Leaving(eqx.Module):
    form: NormalForm
    jacobi: Float[Tensor, ""]
    radius: Float[Tensor, ""] | None
    phase: Float[Tensor, ""] | None

    def __call__(self, t: Float[Array, ""], state: Float[Array, "6"]) -> Float[Array, "conditions"]:
        _, p, _, off_sigma, x, y = self.form.coordinates(state)
        # Scaled so that its rounding error is no larger than the others'.
        energy = (self.form.system.jacobi(state) - self.jacobi) / (100 * self.form.gamma**2)
        values = [energy, p, off_sigma, jnp.hypot(x, y) - self.radius]
        if self.phase is not None:
            values.append(x * jnp.sin(self.phase) + y * jnp.cos(self.phase))
        return jnp.stack(values)


class _Arriving(eqx.Module):
    form: NormalForm
    radius: Float[Tensor, ""] | None
    on_sigma: bool = eqx.field(static=True)

    def __call__(self, t: Float[Array, ""], state: Float[Array, "6"]) -> Float[Array, "conditions"]:
        q, _, _, off_sigma, x, y = self.form.coordinates(state)
        values = [q, off_sigma] if self.on_sigma else [q]
        if self.radius is not None:
            values.append(jnp.hypot(x, y) - self.radius)
        return jnp.stack(values)


def leaving(form: NormalForm, jacobi: float, action: float, phase: float | None) -> Condition:
    """On Σ and on the unstable manifold of one torus, at one energy, and perhaps at one phase."""
    return _Leaving(form, np.asarray(jacobi), _radius(action), None if phase is None else np.asarray(phase))


def arriving(form: NormalForm, *, on_sigma: bool = True, action: float | None = None) -> Condition:
    """On the stable manifold of the NHIM, or of one torus."""
    return _Arriving(form, _radius(action), on_sigma)
