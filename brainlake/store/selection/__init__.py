"""Selects the scans of a stored measure, and presents them as a lazy array."""
