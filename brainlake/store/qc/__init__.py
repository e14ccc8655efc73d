"""The QC metrics that brainlake computes, and the ratings that people give."""
