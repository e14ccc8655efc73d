"""BrainSync: comparing time series after one orthogonal transform of time."""
