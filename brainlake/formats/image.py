"""What every reader returns: a checked header, and a way to get the values later."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from brainlake.errors import FormatError, listed
from brainlake.spaces.base import Space

# Far above real use (0.4 mm whole brain: 120 million voxels), far below what a damaged
# header can declare.
MAX_LOCATIONS = 1_000_000_000
MAX_FRAMES = 1_000_000
# For formats that can only be read whole. An hour of grayordinates at 0.72 s has 500 million.
MAX_VALUES = 2_000_000_000
# A TR outside these seconds is one in the wrong unit.
MIN_TR, MAX_TR = 0.01, 100


@dataclass(frozen=True)
class ReadOptions:
    """What the user tells a reader, because a file cannot say it about itself."""

    # For text: "time-by-region", "region-by-time" or "matrix".
    layout: str | None = None
    # Which map of several to take: its name, or its number from 1.
    map: str | None = None
    hemisphere: str | None = None
    # Which array of a MATLAB file or TVB zip, or which column of a FreeSurfer stats file.
    variable: str | None = None
    # Vertices by hemisphere of the meshes given, for arrays that have no geometry of their own.
    mesh_sizes: tuple[tuple[str, int], ...] | None = None


@dataclass(frozen=True)
class Image:
    """An opened file: where its values lie, how many frames it has, and how to read them."""

    space: Space
    # Yields consecutive (frames, locations) pieces, so that a long scan is never held whole.
    read: Callable[[], Iterator[np.ndarray]]
    n_frames: int = 1
    is_series: bool = False
    tr: float | None = None
    map_names: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    # Reads one frame alone, where the format can do so without reading those before it.
    read_frame: Callable[[int], np.ndarray] | None = None

    def values(self) -> np.ndarray:
        """Read all (frames, locations) at once."""
        return np.concatenate(list(self.read()))

    def timed(self, tr: float | None) -> "Image":
        """Return the image with a header's TR, if it is a series.

        An implausible TR gives a note.
        """
        if not (self.is_series and tr):
            return self
        if MIN_TR <= tr < MAX_TR:
            return replace(self, tr=tr)
        note = f"A header's TR of {tr:g} s is implausible and was not used. Give it with --tr."
        return replace(self, notes=(*self.notes, note))

    def choose_map(self, choice: str | None) -> "Image":
        """Reduce the image to one map, unless it is a time series and none was chosen."""
        numbers = [str(number + 1) for number in range(self.n_frames)]
        names = self.map_names or numbers
        if choice is None:
            if self.is_series or self.n_frames == 1:
                return self
            raise FormatError(f"holds {self.n_frames} maps ({listed(names)}). Pick one with --map")
        if names.count(choice) == 1:
            frame = names.index(choice)
        elif choice in numbers:
            frame = numbers.index(choice)
        else:
            raise FormatError(f"has no single map {choice!r}. Its maps are: {listed(names)}")

        def read() -> Iterator[np.ndarray]:
            start = 0
            for piece in self.read():
                if start <= frame < start + len(piece):
                    yield piece[frame - start][None]
                start += len(piece)

        return replace(self, read=read, n_frames=1, is_series=False, tr=None, map_names=())


def held(space: Space, values: np.ndarray) -> Image:
    """Make an image of (locations) or (frames, locations) values that are in memory already."""
    frames = np.atleast_2d(values)
    return Image(space, lambda: iter([frames]), len(frames), len(frames) > 1)


def check_size(location_shape: Sequence[int], n_frames: int) -> None:
    """Refuse a header's sizes before anything is allocated for them."""
    declared = "x".join(str(n) for n in (*location_shape, n_frames))
    if min(*location_shape, n_frames) < 1:
        raise FormatError(f"declares the impossible size {declared}")
    if math.prod(map(int, location_shape)) > MAX_LOCATIONS or n_frames > MAX_FRAMES:
        raise FormatError(
            f"declares the size {declared}, past the limit of {MAX_LOCATIONS:,} locations "
            f"and {MAX_FRAMES:,} frames"
        )
