"""Draws a view of the brain as a figure, with its captions and colour bar."""

from matplotlib.figure import Figure

from brainlake.dashboards.figures.style import INK, MUTED, blank_figure, plain
from brainlake.dashboards.views.colours import Layer, paint
from brainlake.dashboards.views.view import View

_INCHES = 7.2  # the width of a two-column page
_MARGIN, _HEAD, _FOOT = 14, 56, 74


def map_figure(view: View, layer: Layer, title: str, subtitle: str = "") -> Figure:
    """Paint a layer on a view, at the width of a printed page."""
    width, height = max(view.width, 760) + 2 * _MARGIN, view.height + _HEAD + _FOOT
    inch = width / _INCHES
    figure = blank_figure(_INCHES, height / inch, layout=None)
    share = view.width / width
    axes = figure.add_axes(((1 - share) / 2, _FOOT / height, share, view.height / height))
    axes.imshow(paint(view, layer), extent=(0, view.width, view.height, 0), interpolation="none")
    axes.set_axis_off()
    for caption in view.captions:
        axes.text(
            caption.x,
            caption.y,
            plain(caption.text),
            fontsize=0.88 * caption.size * 72 / inch,
            color=INK,
            ha=caption.align,
            va="center",
            rotation=90 * caption.upright,
            rotation_mode="anchor",
        )
    size = min(9, 760 / max(len(title), 1))  # A long formula must still fit.
    figure.text(_MARGIN / width, 1 - 20 / height, plain(title), size=size, weight="bold", c=INK)
    figure.text(_MARGIN / width, 1 - 39 / height, plain(subtitle), fontsize=7.5, color=MUTED)

    scale = layer.scale
    bar = figure.add_axes((0.33, 48 / height, 0.34, 12 / height))
    bar.imshow(scale.bar()[None], extent=(scale.low, scale.high, 0, 1), aspect="auto")
    bar.set_yticks([])
    bar.set_xticks(scale.ticks(), [f"{tick:g}" for tick in scale.ticks()])
    bar.tick_params(labelsize=7, length=2, pad=2, color=MUTED)
    bar.spines[:].set_visible(False)
    bar.set_xlabel(plain(scale.label), fontsize=8, labelpad=2)
    return figure
