"""One module per pipeline. Each has a TITLE, `detect(tree)` and `describe(tree)`.

`detect` gives the name to show if the tree holds that pipeline's output. Of two producers with
a measure of the same name, the earlier one keeps it.
"""

from importlib import import_module

_NAMES = (
    *("brainsuite", "bfp", "hcp", "phipipe", "tvb_ukbb"),
    *("fmriprep", "freesurfer", "xcp_d", "qsirecon", "mriqc", "fsl", "cat12"),
)
PRODUCERS = {name: import_module(f"{__name__}.{name}") for name in _NAMES}
