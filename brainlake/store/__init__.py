"""The Zarr layout, its commits and locks, participants and provenance."""
