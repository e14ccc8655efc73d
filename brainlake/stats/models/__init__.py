"""Linear models beyond ordinary least squares on complete data."""
