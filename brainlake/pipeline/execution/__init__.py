"""Runs tasks on threads or a Dask cluster, within a memory budget, and reports their progress."""
