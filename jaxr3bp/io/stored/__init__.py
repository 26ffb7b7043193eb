"""Stored results, in versioned NPZ files."""
