"""Jobs: cut blocks, run kernels on them through Dask, gather the results."""
