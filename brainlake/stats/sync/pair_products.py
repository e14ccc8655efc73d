"""The two passes over locations that give many pairs' distances at once.

Scans are held as (scans, tiles, rank, tile width). A tile stays in the processor's nearest
caches, and BLAS multiplies such small matrices without copying them first.
"""

import ctypes
from typing import Any

import numba
import numpy as np
from numba.extending import get_cython_function_address

# SciPy's SGEMM, because NumPy's product cannot add to its output.
_SGEMM = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 13)(
    get_cython_function_address("scipy.linalg.cython_blas", "sgemm")
)
_CACHE_LINE_VALUES = 16
_LARGEST_SMALL_RANK = 112


def tile_room(n_scans: int, rank: int, width: int) -> np.ndarray:
    """Allocate (scans, tiles, rank, tile width) zeros, to hold one strip of each scan."""
    tile = 64 if rank <= _LARGEST_SMALL_RANK else 256
    return _aligned(n_scans * rank * width).reshape(n_scans, width // tile, rank, tile)


@numba.njit(nogil=True, cache=True)
def _aligned(size: int) -> np.ndarray:
    """Allocate float32 zeros that start on a cache line."""
    room = np.zeros(size + _CACHE_LINE_VALUES, np.float32)
    start = -(np.int64(room.ctypes.data) // 4) % _CACHE_LINE_VALUES
    return room[start : start + size]


@numba.njit(nogil=True, cache=True)
def fill_tiles(strip: np.ndarray, tiles: np.ndarray) -> None:
    """Copy a strip into one scan's tiles. Rows past those of the strip become 0."""
    width = tiles.shape[2]
    for tile in range(len(tiles)):
        for i in range(len(strip)):
            row, target = strip[i, tile * width : (tile + 1) * width], tiles[tile, i]
            for j in range(width):
                target[j] = row[j]
        tiles[tile, len(strip) :] = 0


def add_crosses(scans: np.ndarray, pairs: np.ndarray, crosses: np.ndarray) -> None:
    """Add each pair's cross-product over one strip, second @ first.T, to `crosses`."""
    _add_crosses(_SGEMM, scans, pairs, crosses)


@numba.njit(nogil=True, cache=True)
def _add_crosses(sgemm: Any, scans: np.ndarray, pairs: np.ndarray, crosses: np.ndarray) -> None:
    _, n_tiles, rank, width = scans.shape
    padded = -(-rank // _CACHE_LINE_VALUES) * _CACHE_LINE_VALUES
    turned = _aligned(n_tiles * width * padded).reshape(n_tiles, width, padded)
    product = _aligned(rank * padded).reshape(rank, padded)
    plain, scales = np.array([ord("N")], np.uint8), np.array([0, 1], np.float32)
    sizes = np.array([padded, rank, width], np.int32)
    m, n, k, one = sizes[0:].ctypes, sizes[1:].ctypes, sizes[2:].ctypes, scales[1:].ctypes
    for pair in range(len(pairs)):
        first, second = pairs[pair]
        if pair == 0 or first != pairs[pair - 1, 0]:
            for tile in range(n_tiles):
                source, target = scans[first, tile], turned[tile]
                for j in range(width):
                    for i in range(rank):
                        target[j, i] = source[i, j]
        for tile in range(n_tiles):
            a, b, keep = turned[tile].ctypes, scans[second, tile].ctypes, scales[min(tile, 1) :]
            flag = plain.ctypes
            sgemm(flag, flag, m, n, k, one, a, m, b, k, keep.ctypes, product.ctypes, m)
        for i in range(rank):
            row, total = product[i], crosses[pair, i]
            for j in range(rank):
                total[j] += row[j]


@numba.njit(nogil=True, cache=True, fastmath=True)
def strip_distances(
    scans: np.ndarray, pairs: np.ndarray, rotations: np.ndarray, out: np.ndarray
) -> None:
    """Write 2 - 2r for each pair and location of a strip into `out`.

    Each pair's first scan is rotated to its second.
    """
    _, n_tiles, rank, width = scans.shape
    moved, r = _aligned(rank * width).reshape(rank, width), _aligned(width)
    for pair in range(len(pairs)):
        first, second = pairs[pair]
        for tile in range(n_tiles):
            np.dot(rotations[pair], scans[first, tile], moved)
            other = scans[second, tile]
            r[:] = 0
            for i in range(0, rank - 3, 4):
                for j in range(width):
                    r[j] += (moved[i, j] * other[i, j] + moved[i + 1, j] * other[i + 1, j]) + (
                        moved[i + 2, j] * other[i + 2, j] + moved[i + 3, j] * other[i + 3, j]
                    )
            for i in range(rank - rank % 4, rank):
                for j in range(width):
                    r[j] += moved[i, j] * other[i, j]
            target = out[pair, tile * width : (tile + 1) * width]
            for j in range(width):
                target[j] = max(np.float32(2) - np.float32(2) * r[j], np.float32(0))
