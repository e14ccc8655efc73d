"""The class of every figure that brainlake draws."""

from matplotlib.figure import Figure

from brainlake.dashboards.figures.style import figure_bytes


class InlineFigure(Figure):
    """A figure that shows itself in a notebook, which Matplotlib does only for those of pyplot."""

    def _repr_png_(self) -> bytes:
        return figure_bytes(self, "png", dpi=110)
