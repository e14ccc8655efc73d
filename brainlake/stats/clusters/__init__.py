"""Connected locations: clusters and threshold-free cluster enhancement."""
