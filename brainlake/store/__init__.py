"""The Zarr store: where things lie in it, and how each kind of group is read and written.

`layout`, `access` and `disk` deal in paths, files and commits. `measures`, `results`,
`participants`, `spaces`, `attachments`, `qc`, `pairs` and `run_records` each keep one kind of
content, and `jobs` the working files of running commands. `selection`, `provenance`, `summary` and
`verify` read across them.
"""
