"""CIFTI's subcortical structures, and resampling that keeps within each of them."""

import itertools

import numpy as np
from scipy import sparse
from scipy.spatial import cKDTree

from brainlake.spaces.base import ABSENT, VolumePart, lookup

# By FreeSurfer's label numbers, in the order of the standard 91,282 grayordinates.
STRUCTURES = {
    26: "ACCUMBENS_LEFT",
    58: "ACCUMBENS_RIGHT",
    18: "AMYGDALA_LEFT",
    54: "AMYGDALA_RIGHT",
    16: "BRAIN_STEM",
    11: "CAUDATE_LEFT",
    50: "CAUDATE_RIGHT",
    8: "CEREBELLUM_LEFT",
    47: "CEREBELLUM_RIGHT",
    28: "DIENCEPHALON_VENTRAL_LEFT",
    60: "DIENCEPHALON_VENTRAL_RIGHT",
    17: "HIPPOCAMPUS_LEFT",
    53: "HIPPOCAMPUS_RIGHT",
    13: "PALLIDUM_LEFT",
    52: "PALLIDUM_RIGHT",
    12: "PUTAMEN_LEFT",
    51: "PUTAMEN_RIGHT",
    10: "THALAMUS_LEFT",
    49: "THALAMUS_RIGHT",
}
_REACH_MM = 10.0


def within_structures(
    source: VolumePart, labels: np.ndarray, target: VolumePart, target_labels: np.ndarray
) -> sparse.csr_array:
    """Return trilinear (target voxels, source voxels) weights, on voxels of the same label only.

    A source label is ABSENT where there are no data. A target amid data of other labels takes
    the nearest voxel of its own.
    """
    places = target.grid.millimetres(target.grid_index)
    exact = source.grid.fractional_ijk(places)
    # On the same grid a voxel is copied, however the two headers were rounded.
    exact = np.where(np.abs(exact - exact.round()) < 1e-3, exact.round(), exact)
    entries, amid_data = [], np.zeros(len(places), bool)
    for corner in itertools.product((0, 1), repeat=3):
        ijk = np.floor(exact).astype(np.int64) + corner
        share = (1 - np.abs(exact - ijk)).prod(axis=1)
        rows = np.flatnonzero((share > 0) & ((ijk >= 0) & (ijk < source.grid.shape)).all(axis=1))
        columns = lookup(source.grid.index(ijk[rows].T), source.grid_index)
        found = np.where(columns == ABSENT, ABSENT, labels[columns])
        amid_data[rows[found != ABSENT]] = True
        same = found == target_labels[rows]
        entries.append((share[rows[same]], rows[same], columns[same]))

    amid_data[np.concatenate([rows for _, rows, _ in entries])] = False
    for label in np.intersect1d(target_labels[amid_data], labels):
        rows = np.flatnonzero(amid_data & (target_labels == label))
        own = np.flatnonzero(labels == label)
        tree = cKDTree(source.grid.millimetres(source.grid_index[own]))
        apart, nearest = tree.query(places[rows])
        near = apart <= _REACH_MM
        entries.append((np.ones(near.sum()), rows[near], own[nearest[near]]))
    shares, rows, columns = map(np.concatenate, zip(*entries, strict=True))
    return sparse.csr_array((shares, (rows, columns)), (len(places), len(labels)))
