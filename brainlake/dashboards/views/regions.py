"""Views of locations that have no shape: named bars, matrices and plain rows of cells."""

import math
from dataclasses import replace
from itertools import pairwise

import numpy as np

from brainlake.dashboards.views.colours import Scale
from brainlake.dashboards.views.view import Box, Caption, View, placed
from brainlake.spaces.base import ABSENT
from brainlake.spaces.regions import EdgeSpace

MOST_BARS = 480
_ROW, _EMPTY, _AXIS = 248, 215, 150
_CHARACTER = 0.56  # a letter's usual width, as a share of its height


def bars_view(names: tuple[str, ...], values: np.ndarray, scale: Scale, width: int) -> View:
    """Draw a bar for each region, in their stored order, down one column after another."""
    labels = _shortened(names)
    pitch, size = (
        (22, 13.0) if len(names) <= 40 else (15, 11.5) if len(names) <= 100 else (14, 10.5)
    )
    text_width = int(min(max(map(len, labels)), 30) * size * _CHARACTER) + 8
    n_columns = max(1, min(width // (text_width + 75), math.ceil(len(names) / 24)))
    n_rows, each = math.ceil(len(names) / n_columns), width // n_columns
    # An even number of columns keeps the hemispheres apart.
    if n_columns == 3 and len(names) <= 100:
        n_rows, each = math.ceil(len(names) / 2), width // 2
    view = View.of(np.full((n_rows * pitch, width), ABSENT))

    # Bars start at 0 even where the colours do not.
    low, high = min(scale.low, 0), max(scale.high, 0)

    def pixel(value: float) -> int:
        share = np.clip((value - low) / (high - low), 0, 1)
        return text_width + round(share * (each - text_width - 24))

    captions, base = [], pixel(0)
    for position, (label, value) in enumerate(zip(labels, values, strict=True)):
        x, y = each * (position // n_rows), pitch * (position % n_rows)
        view.index[y : y + pitch, x : x + each - 20] = position
        view.backdrop[y + 1 : y + pitch - 1, x : x + each - 20] = _ROW
        view.backdrop[y : y + pitch, x + base] = _AXIS
        if not np.isnan(value):
            start, stop = sorted((base, pixel(value)))
            bar = slice(y + 2, y + pitch - 2), slice(x + start, x + stop + 1)
            view.inked[bar], view.backdrop[bar] = True, _EMPTY
        captions.append(Caption(x + text_width - 5, y + pitch / 2, label, "right", size=size))
    return view.captioned(*captions)


def without_ending(names: tuple[str, ...]) -> list[str]:
    """Return the names without an ending that all share, such as `_thickness`."""
    endings = {name.rpartition("_")[2] if "_" in name else "" for name in names}
    cut = len(endings.pop()) + 1 if len(endings) == 1 < len(names) and all(endings) else 0
    return [name[: len(name) - cut] for name in names]


def _shortened(names: tuple[str, ...]) -> list[str]:
    kept = without_ending(names)
    return [name if len(name) <= 30 else f"{name[:16]}…{name[-13:]}" for name in kept]


def matrix_view(space: EdgeSpace, side: int, labelled: bool = True) -> View:
    """Draw edges as a matrix about `side` pixels wide, with the regions' names if `labelled`."""
    cells = np.nan_to_num(space.matrix(np.arange(space.size)), nan=ABSENT)
    n = len(cells)
    # With labels it is the main view, in which no edge may fall between pixels.
    side = math.ceil(side / n) * n if labelled and n > side / 8 else side
    picked = np.arange(side) * n // side
    view = View.of(cells[np.ix_(picked, picked)], 240)
    if not labelled:
        return view
    size = 11 * max(1, side / 600)
    step = math.ceil(1.15 * size * n / side)
    if step > 2 and all(name.isdecimal() for name in space.regions.names):
        step = math.ceil(step / 5) * 10
    labels = _shortened(space.regions.names)
    margin = int(max(map(len, labels)) * size * _CHARACTER) + 12
    captions = []
    for region in range(step - 1, n, step):
        middle = (region + 0.5) * side / n
        captions.append(Caption(margin - 5, middle, labels[region], "right", size=size))
        captions.append(Caption(margin + middle, side + 5, labels[region], "right", True, size))
    sheet = placed([(view, margin, 0)], side + margin, side + margin)
    # A panel for each row, or one mark would span both places of a symmetric edge.
    tops = np.searchsorted(picked, np.arange(n + 1))
    rows = tuple(Box(margin, top, side, bottom - top) for top, bottom in pairwise(tops))
    return replace(sheet, panels=rows).captioned(*captions)


def cells_view(positions: np.ndarray, width: int, height: int) -> View:
    """Draw locations as cells in reading order, for want of anatomy."""
    cell = max(1, int(math.sqrt(width * height / len(positions))))
    per_row = width // cell
    grid = np.full(math.ceil(len(positions) / per_row) * per_row, ABSENT)
    grid[: len(positions)] = positions
    index = grid.reshape(-1, per_row).repeat(cell, axis=0).repeat(cell, axis=1)
    return View.of(index, np.where(index == ABSENT, 255, _EMPTY))
