"""Reads and writes measures: their scans, their values, and how those are cut into files."""
