"""Plans, pseudo-orbits and true orbits between tori."""
