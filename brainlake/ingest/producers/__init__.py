"""The pipelines whose output folders brainlake knows, one module each.

Each has a TITLE, `detect(tree)` and `describe(tree)`. `detect` returns the name to show if the tree
holds that pipeline's output, and `describe` yields descriptions of its files. Of two producers with
a measure of the same name, the earlier one keeps it.
"""

from importlib import import_module

_NAMES = (
    *("brainsuite", "bfp", "hcp", "phipipe", "tvb_ukbb"),
    *("fmriprep", "freesurfer", "xcp_d", "qsirecon", "mriqc", "fsl", "cat12"),
)
PRODUCERS = {name: import_module(f"{__name__}.{name}") for name in _NAMES}
