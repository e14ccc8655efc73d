"""Turns the patterns and tables that a user gives into scans, and finds what goes with them."""
