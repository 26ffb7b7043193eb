"""Ephemeris files: OEM, SPK and Horizons."""
