"""BrainSync: comparing time series after one orthogonal transform of time.

Scans are held in strips, which `series` defines.
"""
