"""Compiled programs and computed results, kept on disk from one process to the next."""
