"""Turns values into colours, and a view and its colours into an image."""

import io
from dataclasses import dataclass

import numpy as np
from matplotlib import colormaps
from matplotlib.ticker import MaxNLocator
from PIL import Image

from brainlake.dashboards.views.view import WHITE, View

_LEVELS = 256
_FAINT = 0.4
_OUTLINE = (255, 72, 40)
# Their darkest ends cannot be told from anatomy.
_USED_RANGE = {"RdBu_r": (0.05, 0.95), "YlOrRd": (0.08, 0.92), "gray": (0.05, 0.9)}


@dataclass(frozen=True)
class Scale:
    """A range of values, with the colour map and the label that it is shown with."""

    low: float
    high: float
    colormap: str
    label: str
    # Values of a smaller size are below the threshold.
    cut: float = 0.0

    @classmethod
    def fitting(
        cls, values: np.ndarray, label: str, colormap: str = "viridis", trim: float = 0.0
    ) -> "Scale":
        """Return a scale that spans the values, symmetric about 0 if both signs matter.

        `trim` percent at each end may saturate.
        """
        finite = values[np.isfinite(values)]
        if trim and finite.any():
            finite = finite[finite != 0]
        low, high = np.percentile(finite, [trim, 100 - trim]) if finite.size else (0.0, 1.0)
        if colormap == "RdBu_r" or (low < 0 and -low > 0.1 * high and high > 0.1 * -low):
            size = float(max(-low, high)) or 1.0
            return cls(-size, size, "RdBu_r", label)
        return cls(
            float(low), float(high if high > low else low + (abs(low) or 1)), colormap, label
        )

    @property
    def table(self) -> np.ndarray:
        levels = np.linspace(*_USED_RANGE.get(self.colormap, (0, 1)), _LEVELS)
        return colormaps[self.colormap](levels, bytes=True)[:, :3]

    def bar(self) -> np.ndarray:
        """Return the colours from low to high, faint below the threshold."""
        below = np.abs(np.linspace(self.low, self.high, _LEVELS)) < self.cut
        faint = _FAINT * self.table + (1 - _FAINT) * 225
        return np.where(below[:, None], faint, self.table).astype(np.uint8)

    def ticks(self) -> list[float]:
        ticks = MaxNLocator(6, steps=[1, 2, 5, 10]).tick_values(self.low, self.high)
        return [float(tick) + 0 for tick in ticks if self.low <= tick <= self.high]

    def colours(self, values: np.ndarray) -> np.ndarray:
        share = np.nan_to_num((values - self.low) / (self.high - self.low)).clip(0, 1)
        return self.table[np.rint(share * (_LEVELS - 1)).astype(np.intp)]


@dataclass(frozen=True, eq=False)
class Layer:
    """One value per location, and how to colour it. NaN is never drawn."""

    values: np.ndarray
    scale: Scale
    passing: np.ndarray | None = None
    faint: bool = False  # draw what does not pass faintly, rather than not at all


def paint(view: View, layer: Layer) -> np.ndarray:
    """Colour a view with a layer's values, and return the image as (height, width, RGB)."""
    pixels = np.flatnonzero(view.inked)
    where = view.index.ravel()[pixels]
    opacity = (~np.isnan(layer.values[where])).astype(np.float32)
    if layer.passing is not None:
        opacity[~layer.passing[where]] *= _FAINT * layer.faint
    drawn = np.flatnonzero(opacity)
    pixels, where, opacity = pixels[drawn], where[drawn], opacity[drawn]
    lit = opacity * view.light.ravel()[pixels] / WHITE
    under = (1 - opacity) * view.backdrop.ravel()[pixels]
    image = np.repeat(view.backdrop[..., None], 3, axis=2)
    colours = layer.scale.colours(layer.values[where])
    image.reshape(-1, 3)[pixels] = colours * lit[:, None] + under[:, None]
    image[view.outline] = _OUTLINE
    return image


def png_bytes(image: np.ndarray) -> bytes:
    file = io.BytesIO()
    Image.fromarray(image).save(file, "png", compress_level=1)
    return file.getvalue()
