"""Readers and writers of files, which know nothing of a store.

`registry` chooses a file's reader and `writers` a space's format; `image` is what readers return,
and `labels` reads atlases. `images/` holds the formats with a geometry, `arrays/` those without,
`side_files/` what lies beside a scan, and `text/` cells and tables. The other modules hold what
these share, and TheVirtualBrain's export (`tvb`).
"""
