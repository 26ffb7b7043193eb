"""Tables of numbers: maps, points, and JPL's catalogue."""
