"""The one multiple-shooting problem: its constraints, Newton's method, the optimiser, and their derivatives."""
