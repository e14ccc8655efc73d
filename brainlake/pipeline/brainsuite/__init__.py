"""BrainSuite model specifications, run on a store and written under the original names."""
