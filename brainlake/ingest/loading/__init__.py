"""Checks scans that a finder has described, and writes them into a measure."""
