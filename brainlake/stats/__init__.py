"""Statistics on arrays. Nothing here knows of files, Zarr or Dask."""
