"""Turns a formula and a table of covariates into a design matrix and its contrasts."""
