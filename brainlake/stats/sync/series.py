"""Time series as points on a sphere, in strips of locations and in their own temporal basis.

A scan is cut along its locations into strips of one width, each (frames or components, width)
float32. Its last strip is padded with 0.
"""

from collections.abc import Sequence

import numba
import numpy as np

from brainlake.stats.signal.missing import kept_frames

Strips = np.ndarray | Sequence[np.ndarray]
# Fixed, so that sums are taken in the same order whatever the memory and the workers.
_WIDEST_STRIP, _STRIP_MULTIPLE = 1024, 256
# The share of a location's variance that the exact path may lose: what float32 can resolve.
_ROUNDING = 1e-6
# Directions below that share are kept down to these limits. A scan of higher rank can match them,
# so leaving one out shifts a distance by the square root of its share.
_FAINTEST, _ABOVE_FLOOR = 1e-10, 30
# A series whose spread is below this share of its mean varies by rounding alone.
_FLAT = 6e-8


def strip_width(n_locations: int) -> int:
    """Return the locations per strip: a multiple of 256, and at most 1,024."""
    return min(_WIDEST_STRIP, -(-n_locations // _STRIP_MULTIPLE) * _STRIP_MULTIPLE)


def as_strips(values: np.ndarray) -> np.ndarray:
    """Cut (..., locations) values into (strips, ..., width), padding the last strip with 0."""
    size, width = values.shape[-1], strip_width(values.shape[-1])
    strips = np.zeros((-(-size // width), *values.shape[:-1], width), values.dtype)
    for number, strip in enumerate(strips):
        part = values[..., number * width : (number + 1) * width]
        strip[..., : part.shape[-1]] = part
    return strips


def from_strips(strips: Strips, n_locations: int) -> np.ndarray:
    """Join strips into (..., locations) values, without the padding."""
    return np.concatenate(list(strips), axis=-1)[..., :n_locations]


def usable_frames(scan: np.ndarray) -> np.ndarray:
    """Return the numbers of the frames that are not censored."""
    return np.flatnonzero(kept_frames(scan))


@numba.njit(nogil=True, cache=True, error_model="numpy")
def unit_strip(
    scan: np.ndarray, frames: np.ndarray, start: int, length: int, live: np.ndarray
) -> np.ndarray:
    """Return the strip that starts at location `start`, as centred series of unit length.

    Only `frames` are used, and rows of 0 pad them to `length`.

    `live` flags the locations wanted. Those that are constant or lack a value are struck
    from it, and all that it does not flag come back as 0.
    """
    count = min(len(live), scan.shape[1] - start)
    out = np.empty((length, len(live)), np.float32)
    out[len(frames) :], out[:, count:] = 0, 0
    first = scan[frames[0], start : start + count].astype(np.float64)
    total, squares = np.zeros(count), np.zeros(count)
    for frame in frames:
        row = scan[frame, start : start + count]
        for j in range(count):
            shifted = row[j] - first[j]
            total[j] += shifted
            squares[j] += shifted * shifted
    mean = first + total / len(frames)
    squares -= total * total / len(frames)
    scale = 1 / np.sqrt(squares)
    for n, frame in enumerate(frames):
        row, target = scan[frame, start : start + count], out[n]
        for j in range(count):
            target[j] = (row[j] - mean[j]) * scale[j]
    for j in range(count):
        if not (live[j] and len(frames) * (_FLAT * mean[j]) ** 2 < squares[j] < np.inf):
            live[j] = False
            out[:, j] = 0
    return out


@numba.njit(nogil=True, cache=True)
def column_products(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the dot product at each location of a strip, summed in float64."""
    total = np.zeros(first.shape[1])
    for i in range(len(first)):
        a, b = first[i], second[i]
        for j in range(len(total)):
            total[j] += np.float64(a[j]) * np.float64(b[j])
    return total


def cross_product(first: Strips, second: Strips) -> np.ndarray:
    """Multiply every row of one scan with every row of another, adding strips up in float64."""
    total = np.zeros((len(first[0]), len(second[0])))
    for a, b in zip(first, second, strict=True):
        total += a @ b.T
    return total


class ExactBasis:
    """The directions in time that a scan uses, found as its strips go by.

    Band-passed data use few, and distances between coordinates equal those between series.
    """

    def __init__(self, length: int) -> None:
        self.rows = np.empty((0, length))
        self._rows32 = self.rows.astype(np.float32)

    def coordinates(self, strip: np.ndarray, live: np.ndarray) -> np.ndarray:
        """Return the coordinates of a strip of unit series, extending the basis if it must.

        They are 0 along any direction that a later strip adds.
        """
        found = self._rows32 @ strip
        lost = live & (1 - column_products(found, found) > _ROUNDING)
        if lost.any() and self._extend(strip[:, lost].astype(np.float64)):
            found = self._rows32 @ strip
        return found

    def _extend(self, series: np.ndarray) -> bool:
        """Add the directions that these series need, and tell whether they needed any."""
        rest = series - self.rows.T @ (self.rows @ series)
        if (rest**2).sum(axis=0).max() <= _ROUNDING / 4:
            return False
        strengths, columns = np.linalg.eigh(rest @ rest.T)
        directions = columns.T
        # Eigenvalues ascend, so these are the losses from leaving out the weakest 1, 2...
        losses = np.cumsum((directions @ rest) ** 2, axis=0)
        needed = losses.max(axis=1) > _ROUNDING / 4
        # A filter's faint skirt is kept down to the input's rounding, whose spectrum is flat.
        floor = np.median(strengths[~needed]) if not needed.all() else 0
        needed |= (strengths > _ABOVE_FLOOR * floor) & (losses.mean(axis=1) > _FAINTEST)
        added = directions[needed][::-1]
        added = np.linalg.qr((added - added @ self.rows.T @ self.rows).T)[0].T
        self.rows = np.vstack([self.rows, added])
        self._rows32 = np.ascontiguousarray(self.rows, np.float32)
        return True


def in_own_basis(strips: np.ndarray, live: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return an exact basis for unit series, and their coordinates in it.

    `strips` is set to 0 outside `live`.
    """
    basis = ExactBasis(strips.shape[1])
    for strip, flags in zip(strips, live, strict=True):
        strip[:, ~flags] = 0
        basis.coordinates(strip, flags)
    return basis.rows, basis.rows.astype(np.float32) @ strips


def to_unit_length(strips: np.ndarray) -> np.ndarray:
    """Scale each location's series to length 1, in place. A series of zeros stays so."""
    for strip in strips:
        strip /= np.maximum(np.sqrt(column_products(strip, strip)), _ROUNDING).astype(np.float32)
    return strips


def leading_basis(strips: Strips, rank: int) -> tuple[np.ndarray, float]:
    """Return a centred scan's strongest directions as rows, and their share of its variance."""
    gram = cross_product(strips, strips)
    total = np.trace(gram)
    # Puts the constant, which no centred series uses, behind every other direction.
    strengths, directions = np.linalg.eigh(gram - (total + 1) / len(gram))
    kept = slice(None, -1 - min(rank, len(gram) - 1), -1)
    share = strengths[kept].sum() / total if total else 1.0
    return np.ascontiguousarray(directions[:, kept].T), min(float(share), 1.0)


def completed(rows: np.ndarray, rank: int) -> np.ndarray:
    """Extend orthonormal rows with further centred ones, to make `rank` in all."""
    length = rows.shape[1]
    taken = np.vstack([rows, np.ones(length)])
    others = np.linalg.qr(taken.T, mode="complete")[0].T[len(taken) :]
    return np.vstack([rows, others])[:rank]
