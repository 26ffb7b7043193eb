"""Orbits as samples that are close enough to draw and to interpolate."""

import dataclasses
import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ..core.arrays import Tensor
from ..core.errors import SolveError
from ..flow.propagation import propagate_on_host
from ..model.rtbp import RTBP
from .chain import Chain
from .patches import Patches

MAX_SAMPLE_SPACING = 0.05
# Samples are also this close in the angle seen from the nearer primary, so that fly-bys draw smoothly.
_MAX_SAMPLE_ANGLE = 0.12
# Samples this close, in units of the time to pass a body, interpolate to centimetres.
_SAMPLE_SHARE = 0.1
_FEWEST_SAMPLES = 9  # of a segment, so that any reader can interpolate it
_MOST_HALVINGS = 60  # more than a float's digits allow
_PATCH_SPACING = 0.4
# Patch points keep this far from the smaller primary, in local lengths: the flow is far from linear near it.
_PATCH_CLEARANCE = 0.4

# (times, states) -> the time that each takes to pass the nearest body.
Pace = Callable[[np.ndarray, np.ndarray], Float[np.ndarray, "samples"]]


class Arcs(NamedTuple):
    """Pieces of orbit. Arc k covers `edges[k]` to `edges[k + 1]`, and passes its anchor state at its anchor time."""

    anchors: Float[np.ndarray, "arcs 6"]
    anchor_times: Float[np.ndarray, "arcs"]
    edges: Float[np.ndarray, "arcs+1"]
    segment: Int[np.ndarray, "arcs"]


def chain_arcs(chain: Patches) -> Arcs:
    edges = chain.times
    return Arcs(chain.states[:-1], edges[:-1], edges, np.zeros(len(chain.durations), dtype=int))


def leg_arcs(ends: Float[np.ndarray, "2 6"], leg_times: Float[np.ndarray, "2"]) -> Arcs:
    """The two legs of a connection, each anchored at its far end from the section."""
    middle, end = np.cumsum(leg_times)
    return Arcs(ends, np.array([0.0, end]), np.array([0.0, middle, end]), np.zeros(2, dtype=int))


class Samples(NamedTuple):
    times: Float[np.ndarray, "samples"]
    states: Float[np.ndarray, "samples 6"]
    segment: Int[np.ndarray, "samples"]

    def checked(self, system: RTBP, solver: Any = None) -> tuple[Float[np.ndarray, ""], Float[np.ndarray, "2"]]:
        """The largest defect when each sample is propagated to the next of its segment, and the closest approaches."""
        joined = np.diff(self.segment) == 0
        check = propagate_on_host(system, self.states[:-1][joined], np.diff(self.times)[joined], solver=solver)
        return abs(check.state - self.states[1:][joined]).max(), check.closest.min(axis=0)


def samples_along(system: RTBP, arcs: Arcs, *, solver: Any = None, spacing: float = MAX_SAMPLE_SPACING) -> Samples:
    counts = np.ceil(np.diff(arcs.edges) / spacing + 1e-6).astype(int)
    arc = np.repeat(np.arange(len(counts)), counts + 1)
    times = np.concatenate([np.linspace(arcs.edges[k], arcs.edges[k + 1], count + 1) for k, count in enumerate(counts)])

    def states_on(arc: np.ndarray, times: np.ndarray) -> np.ndarray:
        return propagate_on_host(system, arcs.anchors[arc], times - arcs.anchor_times[arc], solver=solver).state

    def turn_too_far(samples: Samples) -> Bool[np.ndarray, "samples-1"]:
        rates = np.linalg.norm(samples.states[:, 3:], axis=1) / system.distances(samples.states).min(axis=1)
        return np.diff(samples.times) * np.maximum(rates[1:], rates[:-1]) > _MAX_SAMPLE_ANGLE

    even = Samples(times, states_on(arc, times), arc)
    times, states, arc = with_middles(
        even, turn_too_far, lambda samples, before, at: states_on(samples.segment[before], at)
    )
    # Where two arcs of one segment meet, one sample is enough.
    kept = np.append((np.diff(arc) == 0) | (np.diff(arcs.segment[arc]) > 0), True)
    return Samples(times[kept], states[kept], arcs.segment[arc[kept]])


def samples_between_burns(chain: Chain, longest: float, passing_times: Pace) -> Samples:
    """Samples along a closed chain of any model, at most `longest` apart. They end before the last arc's burn."""
    times, burns = np.asarray(chain.times), np.asarray(chain.burns)
    cuts, parts = [0, *(np.flatnonzero(burns[:-1].any(axis=1)) + 1), len(times) - 1], []
    for number, (first, last) in enumerate(itertools.pairwise(cuts)):
        rows = slice(first, last + 1)
        piece = dataclasses.replace(
            chain, nodes=chain.nodes[rows], times=times[rows], burns=np.zeros((last - first, 3))
        )
        samples = _coast_samples(piece, longest, passing_times)
        samples.states[-1, 3:] -= burns[last - 1]
        parts.append(samples._replace(segment=samples.segment + number))
    return Samples(*map(np.concatenate, zip(*parts)))


def _coast_samples(chain: Chain, longest: float, passing_times: Pace) -> Samples:
    first, last = float(chain.times[0]), float(chain.times[-1])
    times = np.linspace(first, last, max(math.ceil((last - first) / longest) + 1, _FEWEST_SAMPLES))

    def too_wide(samples: Samples) -> Bool[np.ndarray, "samples-1"]:
        if not np.isfinite(samples.states).all():
            raise SolveError("the orbit cannot be propagated between its patch points")
        allowed = _SAMPLE_SHARE * passing_times(samples.times, samples.states)
        return np.diff(samples.times) > np.minimum(allowed[:-1], allowed[1:])

    even = Samples(times, np.array(chain.states(times)), np.zeros(len(times), dtype=int))
    return with_middles(even, too_wide, lambda _, __, middles: chain.states(middles))


def patch_indices(system: RTBP, times: np.ndarray, states: np.ndarray, length: float, required: Any = ()) -> np.ndarray:
    """The indices of the samples that serve as patch points: both ends, the `required` ones, and enough between."""
    clear = system.distances(states)[:, 1] > _PATCH_CLEARANCE * length
    fixed = [0, *required, len(times) - 1]
    samples = []
    for begin, end in zip(fixed, fixed[1:]):
        samples.append(begin)
        for sample in range(begin, end):
            waited = times[sample] - times[samples[-1]]
            if (
                waited > _PATCH_SPACING * (1 if clear[sample] else 4)
                and times[end] - times[sample] > _PATCH_SPACING / 2
            ):
                samples.append(sample)
    return np.array([*samples, fixed[-1]])


def with_middles(
    samples: Samples,
    coarse: Callable[[Samples], Bool[np.ndarray, "samples-1"]],
    states_at: Callable[[Samples, Int[np.ndarray, "n"], Float[np.ndarray, "n"]], Float[Tensor, "n 6"]],
    rounds: int = _MOST_HALVINGS,
) -> Samples:
    """Halve each step that is `coarse` and lies within a segment, until none is.

    `states_at(samples, before, times)` gives the states at these times, each of which follows one of the samples
    `before`.
    """
    for _ in range(rounds):
        if not len(before := np.flatnonzero(coarse(samples) & (np.diff(samples.segment) == 0))):
            break
        times = (samples.times[before] + samples.times[before + 1]) / 2
        middles = times, states_at(samples, before, times), samples.segment[before]
        samples = Samples(*(np.insert(old, before + 1, new, axis=0) for old, new in zip(samples, middles)))
    return samples
