"""Errors, input checks, batching and Newton's method, shared by every other part."""
