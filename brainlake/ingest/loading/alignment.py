"""Reads one scan into the locations of its measure."""

import threading
from dataclasses import dataclass
from typing import Any

import numpy as np

from brainlake.formats.faults import explained
from brainlake.ingest.scans import Scan
from brainlake.spaces.base import ABSENT, Space
from brainlake.store.measures.writing import Loaded

_REMEMBERED_SPACES = 4


@dataclass(frozen=True)
class Fit:
    """How well a scan filled its measure's locations."""

    absent: int  # locations of the measure that the scan does not have
    outside: int  # locations with signal that the measure does not have
    blank: bool  # nothing but zeros and NaN


class Aligner:
    def __init__(self, space: Space, count_outside: bool) -> None:
        self.space, self.count_outside = space, count_outside
        self._lock = threading.Lock()
        self._known: dict[str, tuple[np.ndarray, np.ndarray]] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Aligner, (self.space, self.count_outside)

    def load(self, scan: Scan) -> Loaded:
        with explained():
            checksum = scan.checksum()
            image = scan.open()
            positions, absent = self._positions(image.space)
            values = np.empty((image.n_frames, self.space.size), np.float32)
            counting = self.count_outside and not scan.mask
            signal = np.zeros(image.space.size, bool) if counting else None
            start = 0
            for piece in image.read():
                target = values[start : start + len(piece)]
                if piece.dtype == target.dtype:
                    # The default mode would go through a buffer. ABSENT is overwritten below.
                    np.take(piece, positions, axis=1, out=target, mode="clip")
                else:
                    target[:] = np.take(piece, positions, axis=1)
                start += len(piece)
                if signal is not None:
                    signal |= image.space.signal(piece)
            outside = self._mask_outside(scan) if self.count_outside and scan.mask else 0
        values[:, absent] = np.nan
        if signal is not None:
            signal[np.delete(positions, absent)] = False
            outside = int(np.count_nonzero(signal))
            self.space.check_holds(image.space, outside)
        blank = not any((np.abs(part) > 0).any() for part in (values[0, ::64], *values))
        return Loaded(values, checksum, Fit(len(absent), outside, blank))

    def _mask_outside(self, scan: Scan) -> int:
        source, inside = scan.signal()
        inside[np.delete(*self._positions(source))] = False
        return int(np.count_nonzero(inside))

    def _positions(self, source: Space) -> tuple[np.ndarray, np.ndarray]:
        with self._lock:
            if source.key not in self._known:
                if len(self._known) == _REMEMBERED_SPACES:
                    self._known.pop(next(iter(self._known)))
                positions = self.space.positions_in(source)
                self._known[source.key] = positions, np.flatnonzero(positions == ABSENT)
            return self._known[source.key]
