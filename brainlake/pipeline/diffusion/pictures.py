"""QC pictures as PNG. Slices have the participant's left on the left."""

import io

import nibabel as nib
import numpy as np
from matplotlib import colormaps
from PIL import Image, ImageDraw
from scipy import ndimage

from brainlake.spaces.grid import Grid

CAPTIONS = {
    "colour_fa": "Colour FA: red left-right, green back-front, blue down-up",
    "registration": "FA on the template, with the template's outlines in red",
    "regions": "The regions that were tracked between, on FA",
    "connectome": "Connection weights (log10) and tract lengths (mm); grey where there is none",
}
_TILE = 220
_CUTS = (0.2, 0.35, 0.5, 0.65, 0.8)


def colour_fa(fa: np.ndarray, direction: np.ndarray, grid: Grid) -> bytes:
    """Draw FA coloured by the main `direction`, which is in RAS."""
    rgb = np.nan_to_num(np.abs(direction) * fa[..., None] / 0.8)
    return _sheet(_tiles(rgb, grid, np.isfinite(fa), order=0))


def registration(fa: np.ndarray, template: np.ndarray, inside: np.ndarray, grid: Grid) -> bytes:
    """Draw FA on the template's grid, with the outlines of the template and of `inside`."""
    level = np.percentile(template[inside], [2, 98]).mean()
    layers = np.stack([np.nan_to_num(fa) / 0.8, inside, template], axis=-1)
    tiles = []
    for tile in _tiles(layers, grid, inside, order=1):
        rgb = np.repeat(tile[..., :1], 3, axis=2)
        for area in (tile[..., 1] > 0.5, tile[..., 2] > level):
            rgb[area & ~ndimage.binary_erosion(area)] = 1, 0.15, 0.1
        tiles.append(rgb)
    return _sheet(tiles)


def regions(fa: np.ndarray, labels: np.ndarray, grid: Grid) -> bytes:
    """Draw the labelled regions in colour over FA."""
    rgb = np.repeat(np.nan_to_num(fa)[..., None] / 0.8, 3, axis=3)
    hues = colormaps["hsv"](labels[labels > 0] * 0.618 % 1)[:, :3]
    rgb[labels > 0] = 0.4 * rgb[labels > 0] + 0.6 * hues
    return _sheet(_tiles(rgb, grid, np.isfinite(fa), order=0))


def connectome(weights: np.ndarray, lengths: np.ndarray) -> bytes:
    """Draw the matrices of weights and of lengths side by side."""
    side, margin = 480, 24
    sheet = Image.new("RGB", (2 * side + 3 * margin, side + 2 * margin), "white")
    logs = np.log10(np.where(weights > 0, weights, np.nan))
    colours = colormaps["viridis"].with_extremes(bad="#d8d8d8")
    # The same scales for every scan, so that pictures can be compared.
    panels = ("log10 weight, -4 to 0", logs / 4 + 1), ("length, 0 to 200 mm", lengths / 200)
    for number, (title, matrix) in enumerate(panels):
        left = margin + number * (side + margin)
        picture = Image.fromarray(colours(matrix.clip(0, 1), bytes=True)[..., :3])
        sheet.paste(picture.resize((side, side), Image.Resampling.NEAREST), (left, margin))
        ImageDraw.Draw(sheet).text((left, 6), f"{title} (dark to bright)", "black")
    return _png(sheet)


def _tiles(layers: np.ndarray, grid: Grid, inside: np.ndarray, order: int) -> list[np.ndarray]:
    """Return axial, coronal and sagittal cuts through `inside`, with square pixels."""
    turn = nib.io_orientation(grid.affine)
    layers, inside = (nib.apply_orientation(volume, turn) for volume in (layers, inside))
    voxel_mm, corners = grid.voxel_mm[np.argsort(turn[:, 0])], np.argwhere(inside)
    low, high = corners.min(axis=0), corners.max(axis=0)
    offsets = np.linspace(-0.53, 0.53, _TILE) * ((high - low + 1) * voxel_mm).max()
    tiles = []
    for normal, across, up in ((2, 0, 1), (1, 0, 2), (0, 1, 2)):
        ijk = np.empty((3, _TILE, _TILE))
        ijk[across] = (low + high)[across] / 2 + offsets / voxel_mm[across]
        ijk[up] = (low + high)[up] / 2 - offsets[:, None] / voxel_mm[up]
        for share in _CUTS:
            ijk[normal] = np.rint(low + share * (high - low))[normal]
            cuts = [
                ndimage.map_coordinates(layers[..., n], ijk, np.float32, order, "grid-constant")
                for n in range(layers.shape[3])
            ]
            tiles.append(np.stack(cuts, axis=-1))
    return tiles


def _sheet(tiles: list[np.ndarray]) -> bytes:
    rows = [np.hstack(tiles[n : n + len(_CUTS)]) for n in range(0, len(tiles), len(_CUTS))]
    sheet = Image.fromarray((255 * np.vstack(rows).clip(0, 1)).astype(np.uint8))
    for row, side in enumerate("LLP"):
        ImageDraw.Draw(sheet).text((3, row * _TILE + 3), side, "white")
    return _png(sheet)


def _png(picture: Image.Image) -> bytes:
    file = io.BytesIO()
    picture.save(file, "png")
    return file.getvalue()
