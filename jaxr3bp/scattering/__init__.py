"""The series form of the scattering map, its fits and its dynamics."""
