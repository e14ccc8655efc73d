"""Runs a BIDS App once per participant, and brings its output into a store."""
