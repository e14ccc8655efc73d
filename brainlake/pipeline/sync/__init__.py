"""BrainSync analyses of a time-series measure."""
