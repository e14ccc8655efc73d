"""Spaces, which say what a location is: a voxel, vertex, grayordinate, region or edge.

`base` holds the interface, and `voxels`, `structures` and `regions` its kinds, built on `grid` and
`mesh`. `coordinates` carries them in xarray. `anatomy` gives sizes and neighbours, `templates` and
`atlases` standard brains and their regions, and `weights/` smoothing and resampling.
"""
