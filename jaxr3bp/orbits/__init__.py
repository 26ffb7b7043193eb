"""Invariant objects: the NHIM, periodic orbits and their manifolds."""
