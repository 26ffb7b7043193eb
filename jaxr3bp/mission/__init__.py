"""Everything in the ephemeris: orbits, transfers and station-keeping."""
