"""Reads and writes the values of measures."""
