"""The interactive plot: one point per scan, with HoloViews."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import holoviews as hv
import holoviews.plotting.bokeh
import numpy as np
import pandas as pd
import panel as pn
from bokeh.events import SelectionGeometry, Tap
from bokeh.models import BoxSelectTool, HoverTool

from brainlake.dashboards.figures.style import INK, LINE, MUTED

_NEAR = 0.03  # of the plot's size
_COLUMNS = ("x", "y", "subject", "colour", "alpha")


@dataclass(frozen=True, eq=False)
class Marks:
    """What a plot shows: a point per scan, and lines such as box plots or a fit."""

    points: pd.DataFrame  # _COLUMNS
    lines: Sequence[tuple[str, np.ndarray]]  # colour, (x, y) rows


def _span(values: np.ndarray) -> tuple[float, float]:
    low, high = (float(values.min()), float(values.max())) if len(values) else (0.0, 1.0)
    margin = 0.07 * (high - low) or 0.05 * abs(high) or 1
    return low - margin, high + margin


class PointPlot:
    """A Bokeh plot with a point per scan, which reports taps and dragged boxes.

    Its labels are fixed when it is made; `show` then sends only the columns that changed.
    """

    def __init__(
        self,
        marks: Marks,
        labels: tuple[str, str],
        levels: Sequence[str],
        size: tuple[int, int],
        on_tap: Callable[[str], None],
        on_box: Callable[[list[str]], None] | None = None,
    ) -> None:
        """Make the plot. `size` is the expected width, to fit the levels in, and the height."""
        self._marks, self._levels, self._on_tap, self._on_box = marks, levels, on_tap, on_box
        # Slanted labels take their room from the points.
        levels = [name if len(name) <= 14 else f"{name[:8]}…{name[-5:]}" for name in levels]
        crowded = 6.5 * max(map(len, levels), default=0) * len(levels) > size[0] - 60
        points = hv.Points(marks.points[:1], list(_COLUMNS[:2]), list(_COLUMNS[2:])).opts(
            backend="bokeh",
            size=7 if len(marks.points) < 400 else 4,
            xlabel=labels[0],
            ylabel=labels[1],
            xrotation=40 if crowded else 0,
            default_tools=[],
            toolbar=None,
            responsive=True,
            height=size[1],
            **({"xticks": list(enumerate(levels))} if levels else {}),
        )
        # HoloViews keeps its streams, hooks and tools in caches of its own, and with them every
        # page that was ever opened. So the figure gets those only once HoloViews has let go.
        rendered = hv.renderer("bokeh").get_plot(points)
        self._figure: Any = rendered.state
        rendered.cleanup()
        self._finish()
        self.pane = pn.pane.Bokeh(
            self._figure, sizing_mode="stretch_width", height=size[1], margin=0
        )

    def show(self, marks: Marks) -> None:
        if marks is not self._marks:
            self._marks = marks
            self._send()

    def _limits(self) -> tuple[tuple[float, float], tuple[float, float]]:
        points = self._marks.points
        across = (-0.6, len(self._levels) - 0.4) if self._levels else _span(points["x"].to_numpy())
        return across, _span(points["y"].to_numpy())

    def _send(self) -> None:
        """Write the marks straight to Bokeh's models. A DynamicMap takes a third of a click."""
        points, lines = self._marks.points, self._marks.lines
        source, line_source = (renderer.data_source for renderer in self._figure.renderers)
        columns = {name: points[name].to_numpy() for name in _COLUMNS}
        changed = {
            k: v for k, v in columns.items() if not np.array_equal(source.data.get(k, ()), v)
        }
        source.data.update(changed)
        line_source.data = {
            "xs": [xy[:, 0] for _, xy in lines],
            "ys": [xy[:, 1] for _, xy in lines],
            "ink": [colour for colour, _ in lines],
        }
        for axis, (start, end) in zip(("x_range", "y_range"), self._limits(), strict=True):
            getattr(self._figure, axis).update(start=start, end=end)

    def _finish(self) -> None:
        """Add the lines, tools, events and style that HoloViews must not hold on to."""
        figure, (points,) = self._figure, self._figure.renderers
        points.data_source.data = {name: [] for name in _COLUMNS}
        points.glyph.update(fill_color="colour", fill_alpha="alpha", line_color=None)
        points.nonselection_glyph = points.selection_glyph = points.hover_glyph = None
        nothing: dict[str, list[Any]] = {"xs": [], "ys": [], "ink": []}
        figure.multi_line(
            "xs", "ys", color="ink", line_width=1 if self._on_box else 2, source=nothing
        )
        tips = [("scan", "@subject"), ("value", "@y")]
        figure.add_tools(HoverTool(tooltips=tips, renderers=[points]))
        figure.on_event(Tap, self._tapped)
        if self._on_box:
            figure.add_tools(box := BoxSelectTool(renderers=[points]))
            figure.toolbar.active_drag = box
            figure.on_event(SelectionGeometry, self._boxed)
        figure.yaxis.formatter.power_limit_high = 8  # Volumes in mm3 reach millions.
        figure.outline_line_color = figure.axis.minor_tick_line_color = None
        figure.axis.axis_line_color = figure.axis.major_tick_line_color = LINE
        figure.axis.axis_label_text_font_style = "normal"
        figure.axis.axis_label_text_color = INK
        figure.axis.major_label_text_color = MUTED
        self._send()

    def _tapped(self, event: Any) -> None:
        points, (across, up), x, y = self._marks.points, self._limits(), event.x, event.y
        if x is not None and y is not None and len(points):
            apart = np.hypot((points["x"] - x) / np.ptp(across), (points["y"] - y) / np.ptp(up))
            if apart.min() < _NEAR:
                self._on_tap(points["subject"].iloc[int(np.argmin(apart))])

    def _boxed(self, event: Any) -> None:
        points, box = self._marks.points, event.geometry
        if event.final and box["type"] == "rect" and self._on_box:
            across, up = (sorted([box[f"{axis}0"], box[f"{axis}1"]]) for axis in "xy")
            inside = points["x"].between(*across) & points["y"].between(*up)
            self._on_box(points["subject"][inside].tolist())
