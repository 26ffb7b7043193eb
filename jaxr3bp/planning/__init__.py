"""Everything on the maps: goals, moves, plans and their planners."""
