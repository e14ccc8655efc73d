"""Readers of files that hold numbers without any geometry."""
