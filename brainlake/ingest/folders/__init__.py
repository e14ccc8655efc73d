"""Sums up what the producers find in a folder, narrows it to the user's choices, and names it.

The covariates that a folder brings along are stored here too.
"""
