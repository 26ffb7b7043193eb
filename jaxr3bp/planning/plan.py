"""A plan: a word of turns and jumps, with continuous parameters in which its outcome is differentiable."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..core.arrays import Tensor, namespace, to_device, to_host, within
from ..core.errors import InputError
from ..scattering.ssm import AnnulusSeries, ScatteringMap, apply_series
from ..tori.nhim import NHIM, EnergyLevel
from .burn_model import COAST, BurnModel, burn_model
from .goal import Goal
from .moves import end_phases

# Words are padded to a multiple of this, so that most share one compiled program.
_STAGE_BLOCK = 32


class Path(NamedTuple):
    """What a plan does. A stage is some turns, perhaps a burn, and a jump. The last stage has no jump.

    `ready`, `source` and `image` hold (I, φ, t) on Σ: after the turns, after the burn, after the jump.
    """

    ready: Float[Array, "stages 3"]
    source: Float[Array, "stages 3"]
    image: Float[Array, "stages 3"]
    burn_time: Float[Array, "stages"]
    closest: Float[Array, "2"]
    elapsed: Float[Array, ""]
    paper_clock: Float[Array, ""]  # turns and flight times y₋ -> y₊ only
    end_action: Float[Array, ""]
    end_phase: Float[Array, ""]
    delta_v: Float[Array, ""]  # in the problem's units


class Controls(NamedTuple):
    """The continuous parameters. Each stage has one burn, of signed size, at a planar phase after Σ."""

    start_action: Float[Tensor, ""]
    start_phase: Float[Tensor, ""]
    burn_phase: Float[Tensor, "stages"]
    burn_size: Float[Tensor, "stages"]


class Program(NamedTuple):
    """A plan's fixed part as arrays alone."""

    level: EnergyLevel
    series: AnnulusSeries
    details: AnnulusSeries
    burns: BurnModel | None
    turns: Int[Tensor, "stages"]
    index: Int[Tensor, "stages"]  # of the map; -1 for the last stage and -2 for padding


class Plan(eqx.Module):
    """`word` lists the jumps as (turns of F before it, channel). A turn of -1 leaves one out."""

    nhim: NHIM
    maps: tuple[ScatteringMap, ...]
    controls: Controls
    word: tuple[tuple[int, int], ...] = eqx.field(static=True)
    final_turns: int = eqx.field(static=True)
    goal: Goal = eqx.field(static=True)
    # The keyword options of `plan_transfer`, kept so that `refine` can plan again.
    options: tuple[tuple[str, Any], ...] = eqx.field(static=True, default=())
    # False for the word of a deep transfer, which the maps do not describe.
    on_maps: bool = eqx.field(static=True, default=True)

    def path(self, controls: Controls | None = None) -> Path:
        """Follow the word on the fitted maps. It is differentiable in `controls`, by default the plan's own."""
        controls = self.controls if controls is None else controls
        burning = namespace(controls.burn_size) is jnp or bool(np.any(controls.burn_size))
        path = to_host(follow(self.program(burning), pad_controls(controls)))
        return to_device(trim_path(path, len(self.word) + 1))

    def with_controls(self, controls: Controls) -> "Plan":
        return eqx.tree_at(lambda plan: plan.controls, self, controls)

    def map_indices(self) -> list[int]:
        numbers = [fit.channel for fit in self.maps]
        return [numbers.index(channel) for _, channel in self.word]

    def burn_centres(self) -> Float[np.ndarray, "stages"]:
        return np.array([*(burn_centre(self.maps[index]) for index in self.map_indices()), np.pi / 2])

    def program(self, burning: bool) -> Program:
        if not self.on_maps:
            raise InputError("the maps do not describe a deep transfer's word: read its Trajectory instead")
        turns = _pad(np.array([*(turns for turns, _ in self.word), self.final_turns]))
        series, details = (
            _stack([fit.series for fit in self.maps]),
            _stack([fit.orbit_details() for fit in self.maps]),
        )
        burns = burn_model(self.nhim) if burning else None
        return Program(self.nhim.level, series, details, burns, turns, _pad(np.array([*self.map_indices(), -1]), -2))


def burn_centre(fit: ScatteringMap) -> float:
    """The planar phase nearest to y₋ at which the planar speed peaks."""
    return np.pi / 2 + np.pi * np.floor(max(end_phases(fit)[0], 0) / np.pi)


def _stack(series: list[AnnulusSeries]) -> AnnulusSeries:
    shape = max(len(one.mean) for one in series), max(one.waves.shape[2] for one in series)
    return jax.tree.map(lambda *leaves: np.stack(leaves), *(one.padded(*shape) for one in series))


def _pad(values: Tensor, fill: int = 0) -> Tensor:
    return namespace(values).pad(values, (0, -len(values) % _STAGE_BLOCK), constant_values=fill)


def pad_controls(controls: Controls) -> Controls:
    return controls._replace(burn_phase=_pad(controls.burn_phase), burn_size=_pad(controls.burn_size))


def trim_path(path: Path, stages: int) -> Path:
    return Path._make(field[:stages] if field.shape[:1] == path.burn_time.shape else field for field in path)


@jax.jit
def follow(program: Program, controls: Controls) -> Path:
    level = program.level

    def turn(point: Float[Array, "3"], turns: Array | int) -> Float[Array, "3"]:
        return point + 2 * np.pi * turns * jnp.array([0, *level.shift(point[0])])

    def burn(point: Float[Array, "3"], planar_phase: Array, size: Array, index: Array) -> Float[Array, "3"]:
        assert program.burns is not None
        action, phase, delay = program.burns.apply(level, point[0], point[1], planar_phase, size, index >= 0)
        return jnp.array([action, phase, point[2] + delay])

    def jump(point: Float[Array, "3"], index: Array) -> tuple[Float[Array, "3"], Float[Array, "6"]]:
        series, details = jax.tree.map(lambda leaf: leaf[index], (program.series, program.details))
        source = (
            within(point[0], series.domain[0], series.domain[1], "the action", "the map's domain"),
            turn(point, 1)[1],
        )
        facts = details(*source)
        image = turn(jnp.array([*apply_series(series, *source), 0.0]), 1)
        return image.at[2].set(point[2] + facts[0]), facts

    no_jump = jnp.array([0, 0, 0, 0, jnp.inf, jnp.inf])

    def stage(point: Float[Array, "3"], turns: Array, index: Array, planar_phase: Array, size: Array) -> Any:
        ready = turn(point, turns)
        source = ready if program.burns is None else burn(ready, planar_phase, size, index)
        image, facts = jax.lax.cond(index >= 0, jump, lambda point, _: (point, no_jump), source, index)
        return image, (ready, source, image, ready[2] + planar_phase * level.shift(ready[0])[1], facts)

    def stage_or_padding(point: Float[Array, "3"], inputs: Any) -> Any:
        return jax.lax.cond(
            inputs[1] >= -1, stage, lambda *_: (point, (point, point, point, point[2], no_jump)), point, *inputs
        )

    start = jnp.array([controls.start_action, controls.start_phase, 0.0])
    inputs = program.turns, program.index, controls.burn_phase, controls.burn_size
    end, (ready, source, image, burn_time, facts) = jax.lax.scan(stage_or_padding, start, inputs)
    last = (program.index >= 0).sum()
    elapsed = jnp.where(controls.burn_size[last] == 0, end[2], burn_time[last] + COAST)
    paper_clock = elapsed + (facts[:, 1] - facts[:, 0]).sum()
    closest, delta_v = jnp.exp(facts[:, 4:].min(axis=0)), abs(controls.burn_size).sum()
    return Path(ready, source, image, burn_time, closest, elapsed, paper_clock, end[0], end[1] % (2 * np.pi), delta_v)
