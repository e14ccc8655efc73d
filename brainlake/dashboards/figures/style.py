"""The house style of figures, and figures as files.

Matplotlib is imported by the first figure, since the command line reads this and draws none.
"""

import io
import threading
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

INK, MUTED, LINE, ACCENT = "#1c2733", "#66727f", "#c9d0d8", "#1f6fb2"
FAIL, WARN = "#c8372d", "#d98a00"
# Okabe and Ito's colours, which people with colour-vision deficiency can tell apart.
PALETTE = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#555555")
MEDIA_TYPES = {"png": "image/png", "svg": "image/svg+xml", "pdf": "application/pdf"}
# Matplotlib's settings and font objects are shared by all threads.
_DRAWING = threading.Lock()


def blank_figure(width: float, height: float, layout: Any = "constrained") -> "Figure":
    """Make a white figure without axes. Sizes are in inches."""
    from brainlake.dashboards.figures.inline import InlineFigure

    return InlineFigure(figsize=(width, height), layout=layout, facecolor="white")


def new_figure(width: float = 4.6, height: float = 3.0) -> tuple["Figure", "Axes"]:
    """Make a figure with one pair of axes in the house style. Sizes are in inches."""
    figure = blank_figure(width, height)
    return figure, styled(figure.add_subplot())


def styled(axes: "Axes") -> "Axes":
    """Give axes the house style, and return them."""
    axes.spines[["top", "right"]].set_visible(False)
    axes.spines[["left", "bottom"]].set_color(MUTED)
    axes.tick_params(labelsize=8, color=MUTED, labelcolor=INK, length=3)
    axes.set_prop_cycle(color=PALETTE)
    for label in (axes.xaxis.label, axes.yaxis.label):
        label.set(fontsize=9, color=INK)
    return axes


def plain(text: object) -> str:
    """Escape text so that Matplotlib does not read it as mathematics."""
    return str(text).replace("$", r"\$")


def figure_bytes(figure: "Figure", form: str, dpi: int = 200) -> bytes:
    """Render a figure as a file of one of the MEDIA_TYPES. An SVG's text stays editable."""
    import matplotlib

    file = io.BytesIO()
    bare = dict.fromkeys(("Creator", "Date", "Format", "Type")) if form == "svg" else None
    with _DRAWING, matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "brainlake"}):
        figure.savefig(file, format=form, dpi=dpi, metadata=bare)
    return file.getvalue()
