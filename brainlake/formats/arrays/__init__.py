"""Readers of numbers without a geometry: text, MATLAB, NumPy and TheVirtualBrain's zips."""
