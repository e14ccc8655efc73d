"""The page that shows a result: its map, the values at a location, and how it was made."""

from collections.abc import Hashable
from typing import Any

import xarray as xr
from markupsafe import Markup

from brainlake.dashboards import markup
from brainlake.dashboards.app import controls
from brainlake.dashboards.app.controls import download, select, slot
from brainlake.dashboards.app.page import Message, NothingToShow, Page
from brainlake.dashboards.app.plots import Marks, PointPlot
from brainlake.dashboards.cached_store import measure_group
from brainlake.dashboards.figures.models import group_colours
from brainlake.dashboards.figures.style import INK
from brainlake.dashboards.kinds import kind_of
from brainlake.dashboards.markup import card, cell_text, joined, tag
from brainlake.dashboards.plotting import chosen_position
from brainlake.dashboards.results import sections
from brainlake.dashboards.results.adjusted import SubjectValues
from brainlake.dashboards.results.clusters import peak_table
from brainlake.dashboards.results.description import headline
from brainlake.dashboards.results.diagnostics import influence_card, residuals_card
from brainlake.dashboards.results.maps import NONE, VIEW, ResultMap, choose_map, mapped_dim
from brainlake.dashboards.views.anatomy import Anatomy
from brainlake.errors import BrainlakeError
from brainlake.pipeline.analysis.variables import CORRECTIONS
from brainlake.store import layout
from brainlake.store.spaces import space_of

_MOST_ROWS = 100
_MAP_SLOTS = ("map", "location", "remark", "findings", "diagnostics")


class ResultsPage(Page):
    route = "results"
    parameters = ("result", *VIEW)

    def skeleton(self) -> Markup:
        side = tag("section.card", slot("location"), tag("div", data_plot=True), slot("remark"))
        return joined(
            slot("controls"),
            slot("choice"),
            slot("warnings"),
            slot("summary"),
            tag("div.split.fitted", slot("map"), side),
            slot("findings"),
            slot("diagnostics"),
            slot("own"),
            slot("details"),
        )

    def render(self) -> dict[str, Any]:
        store, names = self.store, self.store.results
        if not names:
            example = f"brainlake glm {store.root.name} MEASURE 'age + sex' --test age --name age"
            raise NothingToShow(
                "No results yet", "A result appears here once it is saved.", example
            )
        name = self.settings["result"] = self.get("result") or self._first(names)
        result = store.result(name)
        version = name, result.attrs["commit"]
        pieces: dict[str, Any] = dict.fromkeys(_MAP_SLOTS, "")
        fields = [select("Result", "result", names, name)]
        files = [download("Report", "report", **self.settings)]
        if mapped_dim(result):
            self._anatomy = self.remember(
                "anatomy", version, lambda: store.anatomy(space_of(result))
            )
            key = version, tuple(sorted((k, v) for k, v in self.settings.items() if k != "at"))
            self._map = self.remember("map", key, lambda: choose_map(result, self.settings))
            pieces |= self._map_slots(name, result, key)
            fields += self._fields(self._map, self._anatomy)
            forms = [
                download(f.upper(), "figure", **self.settings, format=f) for f in ("png", "svg")
            ]
            files = [*forms, download("Maps", "maps", result=name), *files]
        else:
            fields.append(tag("h1", tag("span.muted", headline(result.attrs))))
        pieces["controls"] = tag("div.controls", fields, tag("div.controls.push", files))
        pieces["choice"] = sections.choice(result.attrs)
        pieces["warnings"] = sections.warnings_of(result.attrs, store.why_stale(name))
        pieces["summary"] = self.remember("summary", version, lambda: sections.summary(result))
        if self.is_shown:
            pieces["own"] = self.remember("own", version, lambda: sections.own_findings(result))
            pieces["details"] = self.remember(
                "details", version, lambda: sections.details(store, name)
            )
        return pieces

    def _first(self, names: list[str]) -> str:
        """Choose the result to open with: the first GLM by name, or else the first result."""
        return min(names, key=lambda name: not kind_of(self.store.result_attrs(name)).opens_first)

    def _fields(self, shown: ResultMap, anatomy: Anatomy) -> list[Markup]:
        fields = [
            select(levels.dims.capitalize(), option, levels.labels, levels.chosen)
            for option, levels in shown.levels.items()
        ]
        fields.append(select("Statistic", "statistic", shown.statistics, shown.statistic))
        if shown.corrections != [NONE]:
            names = {name: CORRECTIONS.get(name, name) for name in shown.corrections}
            fields.append(
                select(
                    "Correction", "correction", names | {NONE: "no p threshold"}, shown.correction
                )
            )
            off = shown.correction == NONE
            fields.append(
                controls.field("p at most", "alpha", f"{shown.alpha:g}", size=4, disabled=off)
            )
        least = f"|{shown.layer.scale.label}| at least"
        fields.append(controls.field(least, "threshold", f"{shown.threshold:g}", size=4))
        if anatomy.shapes:
            fields.append(select("Surface", "surface", anatomy.shapes, self.get("surface")))
        hint = {"region": "name", "edge": "two regions"}.get(shown.dim, "x y z (mm)")
        fields.append(
            controls.field("Go to", "find", "", controls.message("find"), size=9, placeholder=hint)
        )
        faint = controls.switch("Show subthreshold", "faint", bool(self.get("faint")))
        return [*fields, faint] if shown.is_thresholded else fields

    def _map_slots(self, name: str, result: xr.Dataset, key: Hashable) -> dict[str, Any]:
        """Render the slots that depend on the chosen map and location."""
        shown, anatomy = self._map, self._anatomy
        position = chosen_position(anatomy, shown, self.get("at"))

        def draw() -> Markup:
            self._view = anatomy.around(shown.layer, position, self.get("surface"))
            return markup.picture(self._view, shown.layer, "map", self._view.marks(position))

        stale = self.store.why_stale(name) and markup.badge("stale", "warn")
        drawn = card(
            [name, " ", stale, " ", tag("span.muted", headline(result.attrs, shown.test))],
            self.remember("picture", (key, position), draw),
            tag("p.muted.summary", shown.summary, " ", shown.meaning, " ", anatomy.remark),
        )
        values = shown.values_at(position)
        numbers = (tag("span", tag("span.muted", f"{k} "), cell_text(v)) for k, v in values.items())
        location = [tag("h2.location", anatomy.space.label(position)), tag("div.line", numbers)]
        pieces = {"map": drawn, "location": location}
        if self.is_shown:
            pieces["remark"] = tag("p.muted.remark", self._show_subjects(result, position))
            pieces["findings"] = self._findings(position, key)
            pieces["diagnostics"] = self.remember(
                "diagnostics", key, lambda: self._diagnostics(result)
            )
        return pieces

    def _diagnostics(self, result: xr.Dataset) -> Markup:
        measure, anatomy = result.attrs.get("measure"), self._anatomy
        scans = set(self.store.scans(measure)["subject"]) if measure in self.store.measures else ()

        def link(label: str) -> Any:
            # A paired test's rows are participants, which have no page.
            address = markup.address("subject", measure=measure, subject=label)
            return tag("a", label, href=address) if label in scans else label

        def go_to(position: int) -> Markup:
            at = controls.setting("at", anatomy.name_of(position))
            return tag("button", "Plot the peak", data_send=at)

        influence = influence_card(result, self._map.test, anatomy.space, link, go_to)
        cards = joined(residuals_card(result), influence)
        return tag("div.split.diagnostics", cards) if influence else cards

    def _findings(self, position: int, key: Hashable) -> Markup:
        found = self.remember("findings", key, lambda: peak_table(self._map, self._anatomy.space))
        if not found.count:
            return Markup()
        table = self.remember("rows", key, lambda: found.table(_MOST_ROWS))
        rows = [
            {
                "data_send": controls.setting("at", self._anatomy.name_of(at)),
                "aria_selected": str(at == position).lower(),
            }
            for at in table["position"]
        ]
        body = markup.table(table.drop(columns="position"), rows=rows, total=found.count)
        link = download("TSV", "findings", "", **self.settings)
        return tag("div.short.findings", card(found.title, body, aside=link), data_keep_scroll=True)

    def _show_subjects(self, result: xr.Dataset, position: int) -> Any:
        """Plot the scans' values at a position, and return the caption or why there is no plot."""
        attrs, store, test = result.attrs, self.store, self._map.test
        inputs = store.version([measure_group(str(attrs.get("measure"))), layout.PARTICIPANTS])
        key = attrs["commit"], test, inputs
        try:
            values = self.remember(
                "values", key, lambda: SubjectValues(store, attrs, self._anatomy.space, test)
            )
            points = self.remember("points", (key, position), lambda: values.at(position))
        except BrainlakeError as error:
            self.plot.visible = False
            return str(error)
        colours = group_colours(points)

        def new_marks() -> Marks:
            alpha = 0.7 if len(points.table) < 400 else 0.35
            return Marks(
                points.table.assign(colour=points.table["group"].map(colours), alpha=alpha),
                [(colours[group] if len(colours) > 1 else INK, xy) for group, xy in points.lines()],
            )

        def open_subject(label: str) -> None:
            self.dispatch({"action": "open", "measure": attrs["measure"], "subject": label})

        def new_plot() -> PointPlot:
            plot = PointPlot(
                marks, (points.x_label, points.y_label), points.levels, (370, 340), open_subject
            )
            self.plot[:] = [plot.pane]
            return plot

        marks = self.remember("marks", (key, position), new_marks)
        self.remember("plot", key, new_plot).show(marks)
        self.plot.visible = True
        link = download("SVG", "figure", "", **self.settings, show="subjects", format="svg")
        return [
            f"{len(points.table):,} scans. {points.remark} A click opens a subject. ",
            link,
            markup.legend(colours),
        ]

    def tip(self, picture: str, x: float, y: float) -> str:
        if (position := self._view.location_at(x, y)) is None:
            return ""
        shown, values = self._map, self._map.values_at(position)
        names = [n for n in dict.fromkeys([shown.statistic, shown.correction]) if n in values]
        numbers = ", ".join(f"{name} = {cell_text(values[name])}" for name in names)
        return f"{self._anatomy.space.label(position)}\n{numbers or 'not tested'}"

    def on_set(self, message: Message) -> None:
        # Another result has other maps, and another statistic another scale.
        outdated = {
            "result": list(self.settings),
            "statistic": ["threshold"],
            "contrast": ["statistic", "threshold", "at"],
        }
        for name in outdated.get(message["name"], ()):
            self.settings.pop(name, None)
        if message["name"] == "statistic":
            result = self.store.result(self.get("result"))
            if result[message["value"]].dims != result[self._map.statistic].dims:
                self.settings.pop("level", None)
        super().on_set(message)

    def on_point(self, message: Message) -> None:
        if (position := self._view.location_at(message["x"], message["y"])) is not None:
            self.settings["at"] = self._anatomy.name_of(position)

    def on_find(self, message: Message) -> None:
        if text := str(message["value"]).strip():
            self.settings["at"] = self._anatomy.name_of(self._anatomy.find(text))
