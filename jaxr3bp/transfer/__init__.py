"""Everything in the full RTBP: pseudo-orbits, true orbits and the deep search."""
