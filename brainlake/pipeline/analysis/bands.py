"""Serves maps one scan at a time without decoding their band of scans for each."""

import threading
from dataclasses import dataclass

import numpy as np

from brainlake.store.measures.reading import ScanReader

# A band is written by threads that end with it, and so let go of what they read.
_LAST = threading.local()


@dataclass(frozen=True)
class BandLoader:
    """From a position to that scan's map. Quick for positions in order."""

    reader: ScanReader

    def __call__(self, position: int) -> np.ndarray:
        loader, start, band = getattr(_LAST, "band", (None, 0, ()))
        if loader is not self or not start <= position < start + len(band):
            height = self.reader.chunk_shape[0]
            start = position - position % height
            band = self.reader[start : start + height, :]
            _LAST.band = self, start, band
        return band[position - start].copy()
