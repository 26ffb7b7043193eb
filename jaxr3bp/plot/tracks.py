"""Orbits sampled for drawing: closely where they bend, so that a fast pass of a body shows no corners."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ..flow.propagation import propagate_on_host
from ..model.rtbp import RTBP

_FIRST_SAMPLES = 64
_HALVINGS = 14
# The most that a chord may stray from the direction of motion at either end, in radians.
_BEND = 0.03


class Tracks(NamedTuple):
    """The samples of several orbits, one orbit after another."""

    orbit: Int[np.ndarray, "samples"]
    time: Float[np.ndarray, "samples"]
    state: Float[np.ndarray, "samples 6"]

    def with_breaks(self) -> Float[np.ndarray, "rows 6"]:
        """The states, with a row of NaN between orbits, where a line lifts its pen."""
        return np.insert(self.state, np.flatnonzero(np.diff(self.orbit)) + 1, np.nan, axis=0)


def sample_tracks(system: RTBP, starts: Float[np.ndarray, "orbits 6"], times: Float[np.ndarray, "orbits"]) -> Tracks:
    """Each start flown for its time, which may be negative. The bodies stop no orbit here."""
    masses = RTBP(system.mu)
    orbit = np.repeat(np.arange(len(starts)), _FIRST_SAMPLES)
    time = np.outer(times, np.linspace(0, 1, _FIRST_SAMPLES)).ravel()
    tracks = Tracks(orbit, time, propagate_on_host(masses, starts[orbit], time).state)
    for _ in range(_HALVINGS):
        coarse = _coarse_steps(tracks)
        if not coarse.size:
            break
        half = np.diff(tracks.time)[coarse] / 2
        states = propagate_on_host(masses, tracks.state[coarse], half).state
        middles = Tracks(tracks.orbit[coarse], tracks.time[coarse] + half, states)
        tracks = Tracks(*(np.insert(old, coarse + 1, new, axis=0) for old, new in zip(tracks, middles)))
    return tracks


def _coarse_steps(tracks: Tracks) -> Int[np.ndarray, "steps"]:
    """The samples after which the orbit bends too much for one straight line."""
    positions, velocities = np.hsplit(tracks.state, 2)
    chords = np.diff(positions, axis=0) * np.sign(np.diff(tracks.time))[:, None]
    ends = np.stack([velocities[:-1], velocities[1:]])
    aligned = np.linalg.norm(chords, axis=-1) * np.linalg.norm(ends, axis=-1)
    bent = ((chords * ends).sum(axis=-1) < np.cos(_BEND) * aligned).any(axis=0)
    return np.flatnonzero(bent & (np.diff(tracks.orbit) == 0))
