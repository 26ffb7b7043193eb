"""The tori of the Birkhoff Hamiltonian at one energy: their actions and frequencies."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..core.arrays import Tensor
from ..core.newton import Newton
from ..normal_form.birkhoff import BirkhoffHamiltonian

ACTION_SCALE = 1000.0  # I = 1000 J_v


class Torus(NamedTuple):
    planar_action: Float[Tensor, "*batch"]  # J_p
    saddle_rate: Float[Tensor, "*batch"]  # λ
    planar_rate: Float[Tensor, "*batch"]  # ν_p
    vertical_rate: Float[Tensor, "*batch"]  # ν_v


class EnergyLevel(NamedTuple):
    hamiltonian: BirkhoffHamiltonian
    energy: Float[Tensor, ""]

    def torus(self, action: Float[Array, ""], saddle: Float[Array, ""] | float = 0.0) -> Torus:
        """At one action I and one product q·p."""
        others = jnp.array([saddle, 0.0, action / ACTION_SCALE])
        guess = (self.energy - self.hamiltonian(others)) / self.hamiltonian.coefficients[0, 1, 0]
        (planar,) = Newton().solve(_energy_equation, guess[None], (self, others)).value
        return Torus(planar, *jax.grad(self.hamiltonian)(others.at[1].set(planar)))

    def shift(self, action: Float[Array, ""]) -> tuple[Float[Array, ""], Float[Array, ""]]:
        """The gain in φ_v, and the time, for each radian of φ_p."""
        torus = self.torus(action)
        return jnp.divide(torus.vertical_rate, torus.planar_rate), jnp.divide(1, torus.planar_rate)


def _energy_equation(planar: Float[Array, "1"], parameters: tuple[EnergyLevel, Array]) -> tuple[Array, Array]:
    level, others = parameters
    return (level.hamiltonian(others.at[1].set(planar[0])) - level.energy)[None], jnp.zeros(0)
