"""Sparse weights that smooth values within a space, or carry them to another."""
