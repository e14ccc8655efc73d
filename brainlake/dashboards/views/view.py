"""Views, which are images of location indices. Drawing a map on one is one table look-up."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from brainlake.spaces.base import ABSENT

WHITE = 255


@dataclass(frozen=True)
class Caption:
    """A piece of text at a place in a view, in pixels from its top left."""

    x: float
    y: float  # of the text's middle
    text: str
    align: str = "center"
    upright: bool = False  # reads from bottom to top
    size: float = 13.5  # pixels of the view


@dataclass(frozen=True)
class Box:
    x: float
    y: float
    width: float
    height: float


@dataclass(frozen=True, eq=False)
class View:
    """An image in which each pixel holds a location's index, with its shading and captions."""

    index: np.ndarray  # (height, width): the location at each pixel, or ABSENT
    backdrop: np.ndarray  # grey, shown where nothing is drawn
    light: np.ndarray  # how brightly a colour is lit, from 0 to WHITE
    inked: np.ndarray  # the pixels that take their location's colour
    outline: np.ndarray
    captions: tuple[Caption, ...] = ()
    panels: tuple[Box, ...] = ()

    @classmethod
    def of(cls, index: np.ndarray, backdrop: np.ndarray | int = WHITE) -> "View":
        """Return a view of one evenly lit panel, inked wherever a pixel has a location."""
        height, width = index.shape
        return cls(
            index.astype(np.int32),
            np.broadcast_to(backdrop, index.shape).astype(np.uint8),
            np.full(index.shape, WHITE, np.uint8),
            index != ABSENT,
            np.zeros(index.shape, bool),
            panels=(Box(0, 0, width, height),),
        )

    @property
    def width(self) -> int:
        return self.index.shape[1]

    @property
    def height(self) -> int:
        return self.index.shape[0]

    def captioned(self, *captions: Caption) -> "View":
        return replace(self, captions=(*self.captions, *captions))

    def titled(self, text: str) -> "View":
        """Return this view with a line of text below it."""
        taller = placed([(self, 0, 0)], self.width, self.height + 22)
        return taller.captioned(Caption(self.width / 2, self.height + 10, text))

    def location_at(self, across: float, down: float) -> int | None:
        """Return the location at a point, if any. Both numbers are fractions of the view's size."""
        if not (0 <= across < 1 and 0 <= down < 1):
            return None
        position = int(self.index[int(down * self.height), int(across * self.width)])
        return None if position == ABSENT else position

    def marks(self, position: int, least: float = 13) -> list[Box]:
        """Return a box around a location in each panel that shows it."""
        rows, columns = np.divmod(np.flatnonzero(self.index == position), self.width)
        boxes = []
        for panel in self.panels:
            inside = (columns >= panel.x) & (columns < panel.x + panel.width)
            inside &= (rows >= panel.y) & (rows < panel.y + panel.height)
            if inside.any():
                x, y = columns[inside], rows[inside]
                width, height = (max(float(np.ptp(axis)) + 3, least) for axis in (x, y))
                left = (x.min() + x.max() + 1 - width) / 2
                top = (y.min() + y.max() + 1 - height) / 2
                boxes.append(Box(left, top, width, height))
        return boxes


def placed(parts: Sequence[tuple[View, int, int]], width: int, height: int) -> View:
    """Put views at their (x, y) on a white sheet."""
    sheet = View.of(np.full((height, width), ABSENT, np.int32))
    captions: list[Caption] = []
    panels: list[Box] = []
    for view, x, y in parts:
        for layer in ("index", "backdrop", "light", "inked", "outline"):
            getattr(sheet, layer)[y : y + view.height, x : x + view.width] = getattr(view, layer)
        captions += [replace(text, x=text.x + x, y=text.y + y) for text in view.captions]
        panels += [replace(box, x=box.x + x, y=box.y + y) for box in view.panels]
    return replace(sheet, captions=tuple(captions), panels=tuple(panels))


def beside(views: Sequence[View], gap: int = 8) -> View:
    """Join views in a row, with their lower edges level."""
    starts = np.cumsum([0, *(view.width + gap for view in views)])
    height = max(view.height for view in views)
    parts = [(view, int(x), height - view.height) for view, x in zip(views, starts, strict=False)]
    return placed(parts, int(starts[-1]) - gap, height)


def above(views: Sequence[View], gap: int = 8) -> View:
    """Join views in a column, centred."""
    starts = np.cumsum([0, *(view.height + gap for view in views)])
    width = max(view.width for view in views)
    parts = [(v, (width - v.width) // 2, int(y)) for v, y in zip(views, starts, strict=False)]
    return placed(parts, width, int(starts[-1]) - gap)
