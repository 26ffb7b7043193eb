"""Homoclinic and heteroclinic orbits, and their channels."""
