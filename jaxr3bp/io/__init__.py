"""Stored results, tables and the cache."""
