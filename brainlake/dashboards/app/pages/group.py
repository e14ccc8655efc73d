"""The page that shows the QC of every scan of a measure: plots, a table and a gallery."""

import base64
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from markupsafe import Markup

from brainlake.dashboards.app import controls
from brainlake.dashboards.app.controls import button, download, select, setting, slot
from brainlake.dashboards.app.files import picture_address
from brainlake.dashboards.app.page import Message, Page
from brainlake.dashboards.app.plots import Marks, PointPlot
from brainlake.dashboards.figures.qc import Grouping
from brainlake.dashboards.figures.style import ACCENT, FAIL, MUTED, WARN
from brainlake.dashboards.markup import address, breakable, joined, legend, notice, tag
from brainlake.dashboards.qc import listing
from brainlake.dashboards.qc.scan import pipeline_pictures, views_of
from brainlake.errors import BrainlakeError, counted, unknown_name
from brainlake.pipeline.qc import exclusions
from brainlake.pipeline.qc.assessment import Assessment
from brainlake.store.qc.ratings import default_rater

_ROWS_PER_PAGE, _PICTURES_PER_PAGE = 50, 24
_PLOTS = ("plot1", "plot2", "plot3")
_UNGROUPED, _PIPELINE = "-", "pipeline:"
_LEGEND = tag(
    "p.muted",
    "Click a point to open its subject; drag a box to list those inside.",
    legend({"flagged": WARN, "failed": FAIL}),
)


class GroupPage(Page):
    route = "qc"
    parameters = ("measure", "by", *_PLOTS, *listing.ORDERING, "gallery", "page")
    # The scans inside a box drawn on a plot. They are too many for an address.
    _boxed: frozenset[str] | None = None

    def skeleton(self) -> Markup:
        plots = tag("section.card.plots", slot("pickers"), tag("div", data_plot=True), _LEGEND)
        return joined(
            slot("controls"),
            slot("warnings"),
            plots,
            tag("section.card", slot("filters"), slot("list")),
        )

    def render(self) -> dict[str, Any]:
        name = self.chosen_measure()
        found, verdicts = self.store.assessment(name), self.store.verdicts(name)
        columns = self.remember("columns", found, lambda: listing.grouping_columns(found.scans))
        by = self.get("by", listing.site_column(columns) or _UNGROUPED)
        if by not in (*columns, _UNGROUPED):
            raise BrainlakeError(unknown_name("column to group by", by, columns))
        grouping = Grouping.by(found.scans, "" if by == _UNGROUPED else by)
        rows = listing.listed_rows(found, verdicts, self.settings)
        if self._boxed is not None:
            rows = rows[found.scans["subject"].isin(self._boxed).to_numpy()[rows]]

        known = listing.metric_names(found)
        count = 3 if len(grouping.levels) <= 6 else 2 if len(grouping.levels) <= 14 else 1
        plotted = list(map(self.get, _PLOTS, known[:count]))
        if unknown := set(plotted) - set(known):
            raise BrainlakeError(unknown_name("metric", unknown.pop(), known))
        if self.is_shown:
            self._draw(name, found, plotted, grouping, rows)
        pickers = [select("", _PLOTS[n], known, metric) for n, metric in enumerate(plotted)]

        gallery = self.get("gallery")
        size = _PICTURES_PER_PAGE if gallery else _ROWS_PER_PAGE
        page = int(text) if (text := self.get("page")).isdecimal() and len(text) < 9 else 1
        page = max(1, min(page, -(-len(rows) // size)))
        shown = rows[(page - 1) * size : page * size]
        body = (
            self._gallery(name, found, shown)
            if gallery
            else self._table(name, found, shown, plotted, grouping)
        )
        command = tag("code", f"brainlake qc {self.store.root.name} {name}")
        without_metrics = [
            f"No metrics yet for {counted(found.without_metrics, 'scan')}. Run ",
            command,
        ]
        return {
            "controls": self._controls(name, columns, by),
            "warnings": found.without_metrics > 0 and notice(without_metrics, "warn"),
            "pickers": bool(plotted) and tag("div.pickers", pickers),
            "filters": self._filters(name, len(rows), page, size),
            "list": body if len(rows) else tag("p.muted", "No scan fits this search."),
        }

    def _controls(self, name: str, columns: list[str], by: str) -> Markup:
        send = controls.message("import", limit=exclusions.MAX_BYTES)
        files = [
            not self.read_only
            and tag("label.button", "Import exclusions", tag("input", type="file", data_send=send)),
            download("Export exclusions", "exclusions"),
            download("Metrics", "metrics", measure=name),
            download("Report", "report"),
        ]
        return tag(
            "div.controls",
            select("Measure", "measure", self.store.measures, name),
            select("Plot by", "by", {_UNGROUPED: "nothing"} | {c: c for c in columns}, by),
            tag("div.controls.push", files),
        )

    def _filters(self, name: str, count: int, page: int, size: int) -> Markup:
        gallery, hint = self.get("gallery"), "Search IDs, sites, flags, notes"
        views = self._views(name)
        first, last = min((page - 1) * size + 1, count), min(page * size, count)
        return tag(
            "div.controls",
            button("Table", setting("gallery", ""), pressed=not gallery),
            button(
                "Gallery", setting("gallery", gallery or next(iter(views))), pressed=bool(gallery)
            ),
            bool(gallery) and select("", "gallery", views, gallery),
            select("", "only", listing.FILTERS, self.get("only")),
            controls.field(
                "", "search", self.get("search"), type="search", size=26, placeholder=hint
            ),
            self._boxed is not None
            and button("Clear the box", controls.message("box", subjects=None)),
            tag(
                "span.muted.push.count",
                f"{first:,} to {last:,} of {count:,}",
                style="line-height:30px",
            ),
            button("Previous", setting("page", page - 1), disabled=page == 1),
            button("Next", setting("page", page + 1), disabled=last == count),
        )

    def _subject_address(self, label: str) -> str:
        kept = {key: self.get(key) for key in ("measure", *listing.ORDERING)}
        return address("subject", **kept, subject=label)

    def _table(
        self, name: str, found: Assessment, rows: np.ndarray, plotted: list[str], grouping: Grouping
    ) -> Markup:
        sort = self.get("sort")

        def heading(column: str) -> Markup:
            arrow = {column: " ▲", f"-{column}": " ▼"}.get(sort, "")
            following = {column: f"-{column}", f"-{column}": ""}.get(sort, column)
            return button([breakable(column), arrow], setting("sort", following))

        def link(label: str) -> dict[str, Any]:
            send = controls.message("open", subject=label)
            return {"href": self._subject_address(label), "data_send": send}

        metrics = listing.table_metrics(found, [*plotted, sort.removeprefix("-")])
        verdicts = self.store.verdicts(name)
        return listing.scan_list(found, verdicts, rows, metrics, grouping.label, heading, link)

    def _views(self, name: str) -> dict[str, str]:
        steps = self.store.pictures()["name"].unique()
        return views_of(self.store, name) | {_PIPELINE + s: f"pipeline: {s}" for s in steps}

    def _gallery(self, name: str, found: Assessment, rows: np.ndarray) -> Markup:
        view, verdicts = self.get("gallery"), self.store.verdicts(name)
        if view not in (views := self._views(name)):
            raise BrainlakeError(unknown_name("gallery", view, views))

        def image(scan: pd.Series) -> Markup:
            source = address("image/scan", measure=name, subject=scan["subject"], view=view)
            if view.startswith(_PIPELINE):
                own = pipeline_pictures(self.store, scan["participant"], scan["session"])
                own = own[own["name"] == view.removeprefix(_PIPELINE)]
                if not len(own):
                    return tag("p.muted", "No such picture.")
                source = picture_address(
                    own.iloc[int((own["subject"] == scan["subject"]).argmax())]
                )
            return tag("img", src=source, alt=scan["subject"], loading="lazy")

        def tile(row: int) -> Markup:
            label, reasons = found.scans["subject"].iloc[row], found.reasons[row]
            return tag(
                "a.flagged" if reasons else "a",
                tag("div.line", tag("b", label), listing.verdict_badge(verdicts.get(label))),
                image(found.scans.iloc[row]),
                tag("span.muted", "; ".join(reasons)),
                href=self._subject_address(label),
            )

        return tag("div.gallery", map(tile, rows))

    def _draw(
        self, name: str, found: Assessment, metrics: list[str], grouping: Grouping, rows: np.ndarray
    ) -> None:
        labels, verdicts = found.scans["subject"].tolist(), self.store.verdicts(name)
        failed = np.array(
            [label in verdicts and verdicts[label][0].verdict == "fail" for label in labels]
        )
        listed = np.isin(np.arange(len(labels)), rows)

        def marks_of(metric: str) -> Marks:
            values = found.metrics[metric].to_numpy()
            odd = np.array([(row, metric) in found.flagged_cells for row in range(len(labels))])
            usual = 0.55 if listed.sum() < 400 else 0.3
            columns = {
                "subject": labels,
                "x": grouping.x,
                "y": values,
                "colour": np.select([failed, odd], [FAIL, WARN], ACCENT),
                "alpha": np.select([~listed, failed | odd | (listed.sum() < 10)], [0.06, 1], usual),
            }
            points = pd.DataFrame(columns)[np.isfinite(values) & np.isfinite(grouping.x)]
            return Marks(points, [(MUTED, line) for line in grouping.boxes(values)])

        def tapped(label: str) -> None:
            self.dispatch({"action": "open", "subject": label})

        def boxed(subjects: list[str]) -> None:
            self.dispatch({"action": "box", "subjects": subjects})

        def new_plots() -> list[PointPlot]:
            size = 1300 // max(len(metrics), 1), 220 if len(grouping.levels) <= 6 else 260
            plots = [
                PointPlot(own, (grouping.label, metric), grouping.levels, size, tapped, boxed)
                for metric, own in zip(metrics, marks, strict=True)
            ]
            self.plot[:] = [plot.pane for plot in plots]
            return plots

        axes = name, *metrics, grouping.label, *grouping.levels
        data = axes, found, failed.tobytes(), listed.tobytes()
        marks = self.remember("marks", data, lambda: list(map(marks_of, metrics)))
        for plot, own in zip(self.remember("plots", axes, new_plots), marks, strict=True):
            plot.show(own)

    def on_set(self, message: Message) -> None:
        if message["name"] == "measure":
            first = next(iter(views_of(self.store, str(message["value"]))))
            self.settings, self._boxed = {"gallery": self.get("gallery") and first}, None
        self.settings.pop("page", None)
        super().on_set(message)

    def on_box(self, message: Message) -> None:
        self._boxed = frozenset(message["subjects"]) if message["subjects"] else None
        self.settings.pop("page", None)

    def on_open(self, message: Message) -> Message:
        return {"open": self._subject_address(message["subject"])}

    def on_import(self, message: Message) -> Message:
        self.check_writable()
        with tempfile.TemporaryDirectory() as folder:
            path, rater = Path(folder, "the file"), self.rater or default_rater()
            path.write_bytes(base64.b64decode(message["value"]))
            try:
                return {"toast": str(exclusions.import_exclusions(self.store.root, path, rater))}
            except BrainlakeError as error:
                raise BrainlakeError(
                    f"Not imported: {str(error).replace(str(path), path.name)}"
                ) from None
