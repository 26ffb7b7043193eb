"""Station-keeping: the dates of its burns, its laws, one run, and the Monte Carlo of many."""
