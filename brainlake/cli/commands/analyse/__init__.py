"""The commands that compute new measures and results."""
