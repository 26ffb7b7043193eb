"""Optimal transfers between two orbits: the search for guesses, their meshes, and the results."""
