"""Propagation, the variational flow and section crossings."""
