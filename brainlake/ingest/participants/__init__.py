"""Reads tables of covariates, and matches their rows to participants and sessions."""
