"""BrainSync alignment of a group: each member in turn is synced to the sum of the others."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Self

import numpy as np

from brainlake.stats.sync.rotation import procrustes
from brainlake.stats.sync.series import column_products, cross_product

# Called with a member, its first strip to read, and a (strips, rank, width) array to fill.
Reader = Callable[[int, int, np.ndarray], None]
# The built-in `map`, or that of a pool of threads.
Mapper = Callable[..., Iterable]
# A thread takes this many strips at a time. Fixed, so that the number of threads does not
# change the order of a sum.
_STRIPS_PER_PORTION = 4


@dataclass(frozen=True)
class Alignment:
    """A group's state of alignment: each member's rotation, and the sum of the synced members."""

    total: np.ndarray  # (strips, rank, width): the sum of the synced members
    rotations: np.ndarray  # (members, rank, rank)
    grams: np.ndarray  # each member's cross-product with itself

    @classmethod
    def to_member(
        cls, reference: int, n_members: int, shape: tuple[int, ...], read: Reader, mapper: Mapper
    ) -> Self:
        """Sync every member to one of them."""
        square = n_members, shape[1], shape[1]
        state = cls(np.zeros(shape, np.float32), np.zeros(square), np.empty(square))
        target, scan = np.empty(shape, np.float32), np.empty(shape, np.float32)
        read(reference, 0, target)
        for member in range(n_members):
            cross = _read_and_cross(member, scan, target, read, mapper)
            state.grams[member] = sum(
                mapper(lambda portion: cross_product(scan[portion], scan[portion]), _portions(scan))
            )
            rotation = np.eye(shape[1]) if member == reference else procrustes(cross)[0]
            state._turn(member, scan, rotation, mapper)
        return state

    def swept(self, read: Reader, mapper: Mapper) -> "Alignment":
        """Return the alignment after each member in turn is synced to the sum of the others."""
        state = Alignment(self.total.copy(), self.rotations.copy(), self.grams)
        scan = np.empty_like(state.total)
        for member, gram in enumerate(state.grams):
            cross = _read_and_cross(member, scan, state.total, read, mapper)
            rotation = procrustes(cross - state.rotations[member] @ gram)[0]
            state._turn(member, scan, rotation, mapper)
        return state

    @property
    def cost(self) -> float:
        """The summed squared distance of the synced members from their mean."""
        of_sum = sum(column_products(strip, strip).sum() for strip in self.total)
        return max(float(np.einsum("mii->", self.grams) - of_sum / len(self.grams)), 0.0)

    def _turn(self, member: int, scan: np.ndarray, rotation: np.ndarray, mapper: Mapper) -> None:
        """Give a member a new rotation, and update the total in place."""
        change = (rotation - self.rotations[member]).astype(np.float32)
        self.rotations[member] = rotation

        def add(portion: slice) -> None:
            self.total[portion] += change @ scan[portion]

        list(mapper(add, _portions(scan)))


def _portions(strips: np.ndarray) -> list[slice]:
    starts = range(0, len(strips), _STRIPS_PER_PORTION)
    return [slice(start, start + _STRIPS_PER_PORTION) for start in starts]


def _read_and_cross(
    member: int, scan: np.ndarray, target: np.ndarray, read: Reader, mapper: Mapper
) -> np.ndarray:
    """Read a member into `scan`, and return the cross-product of `target` with it."""

    def one(portion: slice) -> np.ndarray:
        read(member, portion.start, scan[portion])
        return cross_product(target[portion], scan[portion])

    return np.asarray(sum(mapper(one, _portions(scan))))
