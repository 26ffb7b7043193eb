"""Figures. Each function takes an optional matplotlib `ax` and returns it."""

from .maps import (
    action_gain,
    fourier_decay,
    image_curves,
    inner_shift,
    invariant_curves,
    omega,
    phase_portrait,
    phase_shift,
    twist,
)
from .space import connection_curves, connection_ends, connections, family, orbits, tori
from .transfers import action_history, delta_v_curve, drift_orbit, height, plan_path, segments, trajectory

__all__ = [
    "action_gain",
    "action_history",
    "connection_curves",
    "connection_ends",
    "connections",
    "delta_v_curve",
    "drift_orbit",
    "family",
    "fourier_decay",
    "height",
    "image_curves",
    "inner_shift",
    "invariant_curves",
    "omega",
    "orbits",
    "phase_portrait",
    "phase_shift",
    "plan_path",
    "segments",
    "tori",
    "trajectory",
    "twist",
]
