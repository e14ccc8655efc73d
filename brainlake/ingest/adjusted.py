"""Scans with something changed as they are read: the names of their regions, or a part."""

import hashlib
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from brainlake.errors import FormatError
from brainlake.formats.image import Image
from brainlake.ingest.scans import Scan
from brainlake.spaces.base import Space
from brainlake.spaces.regions import EdgeSpace, RegionSpace


def adjusted(scan: Scan, change: Callable[[Image], Image]) -> Scan:
    """`change` runs in a task, so it must pickle."""
    return replace(scan, open=partial(_open, scan.open, change))


def _open(plain: Callable[[], Image], change: Callable[[Image], Image]) -> Image:
    return change(plain())


def part_of(image: Image, space: Space, positions: np.ndarray) -> Image:
    return replace(image, space=space, read=lambda: (piece[:, positions] for piece in image.read()))


class RegionNames:
    """A look-up table. Unnamed regions take its names in order, and others by their numbers."""

    def __init__(self, labels: Mapping[int, str]) -> None:
        names = list(labels.values())
        self.labels = {
            str(k): n if names.count(n) == 1 else f"{n} ({k})" for k, n in labels.items()
        }
        self.digest = hashlib.sha256(repr(self.labels).encode()).hexdigest()[:16]

    def applied_to(self, scan: Scan) -> Scan:
        return replace(adjusted(scan, self._rename), recipe=f"{scan.recipe} labels {self.digest}")

    def _rename(self, image: Image) -> Image:
        regions = image.space.regions if isinstance(image.space, EdgeSpace) else image.space
        if not isinstance(regions, RegionSpace):
            raise FormatError(f"holds {regions.plural}, but --labels names regions")
        names = [self.labels.get(name, name) for name in regions.names]
        if regions.numbered:
            names = list(self.labels.values())
            if len(names) != regions.size:
                names = [name for key, name in self.labels.items() if key != "0"]
            if len(names) != regions.size:
                raise FormatError(f"has {regions.size} regions, but its labels name {len(names)}")
        named = RegionSpace(tuple(names))
        return replace(image, space=EdgeSpace(named) if regions is not image.space else named)
