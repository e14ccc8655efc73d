"""Null distributions by shuffling, and the p-values that follow from them."""
