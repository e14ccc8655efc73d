"""Formats of volumes, surfaces and grayordinates, and FreeSurfer's statistics by region.

Readers and writers of files that say where their values lie in the brain.
"""
