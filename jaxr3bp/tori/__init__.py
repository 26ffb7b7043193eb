"""Invariant tori around a libration point."""
