"""The interactive plot: one point per scan, with HoloViews."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import holoviews as hv
import holoviews.plotting.bokeh
import numpy as np
import pandas as pd
import panel as pn
from bokeh.models import HoverTool

from brainlake.dashboards.figures.style import INK, LINE, MUTED

_NEAR = 0.03  # of the plot's size


@dataclass(frozen=True, eq=False)
class Marks:
    points: pd.DataFrame  # subject, x, y, colour, alpha
    lines: Sequence[tuple[str, np.ndarray]]  # colour, (x, y) rows


def _span(values: np.ndarray) -> tuple[float, float]:
    low, high = (float(values.min()), float(values.max())) if len(values) else (0.0, 1.0)
    margin = 0.07 * (high - low) or 0.05 * abs(high) or 1
    return low - margin, high + margin


class PointPlot:
    """Its axes are fixed when it is made; `show` then sends only new points to the browser."""

    def __init__(
        self,
        marks: Marks,
        labels: tuple[str, str],
        levels: Sequence[str],
        height: int,
        on_tap: Callable[[str], None],
        on_box: Callable[[list[str]], None] | None = None,
    ) -> None:
        self._marks, self._labels, self._levels, self._height = marks, labels, levels, height
        self._on_tap, self._on_box = on_tap, on_box
        self._pipe = hv.streams.Pipe(marks)
        plot = hv.DynamicMap(self._draw, streams=[self._pipe])
        self._streams: list[Any] = [hv.streams.SingleTap(source=plot)]
        self._streams[0].add_subscriber(self._tapped)
        if on_box:
            self._streams.append(hv.streams.BoundsXY(source=plot))
            self._streams[1].add_subscriber(self._boxed)
        self.pane = pn.pane.HoloViews(
            plot,
            backend="bokeh",
            sizing_mode="stretch_width",
            height=height,
            margin=0,
            linked_axes=False,
        )

    def show(self, marks: Marks) -> None:
        if marks is not self._marks:
            self._marks = marks
            self._pipe.send(marks)

    def _limits(self) -> tuple[tuple[float, float], tuple[float, float]]:
        points = self._marks.points
        across = (-0.6, len(self._levels) - 0.4) if self._levels else _span(points["x"].to_numpy())
        return across, _span(points["y"].to_numpy())

    def _draw(self, data: Marks) -> hv.Points:
        xlim, ylim = self._limits()
        box = ["box_select"] if self._on_box else []
        ticks = {"xticks": list(enumerate(self._levels))} if self._levels else {}
        crowded = sum(map(len, self._levels)) > (
            130 if self._on_box and len(self._levels) > 14 else 45
        )
        return hv.Points(data.points, ["x", "y"], ["subject", "colour", "alpha"]).opts(
            backend="bokeh",
            color="colour",
            fill_alpha="alpha",
            line_alpha=0,
            size=7 if len(data.points) < 400 else 4,
            xlabel=self._labels[0],
            ylabel=self._labels[1],
            xlim=xlim,
            ylim=ylim,
            xrotation=40 if crowded else 0,
            default_tools=[],
            tools=[HoverTool(tooltips=[("scan", "@subject"), ("value", "@y")]), *box],
            active_tools=box,
            toolbar=None,
            responsive=True,
            height=self._height,
            framewise=True,
            hooks=[self._finish],
            **ticks,
        )

    def _finish(self, plot: Any, element: Any) -> None:
        """Lines are added here because an overlay would take twice as long to update."""
        figure, lines = plot.state, self._marks.lines
        data = {
            "xs": [xy[:, 0] for _, xy in lines],
            "ys": [xy[:, 1] for _, xy in lines],
            "ink": [colour for colour, _ in lines],
        }
        if "lines" in plot.handles:
            plot.handles["lines"].data_source.data = data
            return
        points = plot.handles["glyph_renderer"]
        points.nonselection_glyph = points.selection_glyph = None
        width = 1 if self._on_box else 2
        plot.handles["lines"] = figure.multi_line(
            "xs", "ys", color="ink", line_width=width, source=data
        )
        for tool in figure.tools:
            tool.renderers = [points]
        figure.outline_line_color = figure.axis.minor_tick_line_color = None
        figure.axis.axis_line_color = figure.axis.major_tick_line_color = LINE
        figure.axis.axis_label_text_font_style = "normal"
        figure.axis.axis_label_text_color = INK
        figure.axis.major_label_text_color = MUTED

    def _tapped(self, x: float | None, y: float | None) -> None:
        points, (across, up) = self._marks.points, self._limits()
        if x is not None and y is not None and len(points):
            apart = np.hypot((points["x"] - x) / np.ptp(across), (points["y"] - y) / np.ptp(up))
            if apart.min() < _NEAR:
                self._on_tap(points["subject"].iloc[int(np.argmin(apart))])

    def _boxed(self, bounds: tuple[float, float, float, float] | None) -> None:
        if bounds and self._on_box:
            points, (left, bottom, right, top) = self._marks.points, bounds
            inside = points["x"].between(left, right) & points["y"].between(bottom, top)
            self._on_box(points["subject"][inside].tolist())
