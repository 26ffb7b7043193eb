"""The Birkhoff normal form at a collinear point."""
