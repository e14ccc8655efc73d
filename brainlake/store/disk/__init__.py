"""Zarr groups, arrays and shards as files, and the locks and commits that keep them whole."""
