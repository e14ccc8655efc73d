"""Finds scans and loads them into a store."""
