"""Finds scans, covariates and what lies beside them, and loads them into a store.

`finders` (by pattern or table) and `producers` (by pipeline) describe files in the terms of `scans`
and `attachments`. `listing` is what producers search, and `folders` sums up what they say.
`loading` and `participants` check the descriptions and write them.
"""
