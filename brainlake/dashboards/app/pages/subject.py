"""The page that shows one scan at a time, to be rated from the keyboard."""

from concurrent.futures import Future, ThreadPoolExecutor, wait
from dataclasses import replace
from typing import Any

import numpy as np
from markupsafe import Markup

from brainlake.dashboards.app import controls
from brainlake.dashboards.app.controls import button, download, message, select, slot
from brainlake.dashboards.app.files import picture_address
from brainlake.dashboards.app.page import Message, Page
from brainlake.dashboards.markup import card, cell_text, joined, notice, tag
from brainlake.dashboards.qc import listing
from brainlake.dashboards.qc import subject_sections as sections
from brainlake.dashboards.qc.scan import pipeline_pictures, row_of
from brainlake.errors import DamagedStoreError
from brainlake.pipeline.qc.rating import rating_of_participant, rating_of_scan
from brainlake.store.qc.ratings import CLEARED, MAX_NOTE, MAX_RATER, Rating, add_ratings

_AHEAD = ThreadPoolExecutor(1, "ahead")
_KEYS = {"pass": "p", "unsure": "u", "fail": "f"}


class SubjectPage(Page):
    route = "subject"
    parameters = ("measure", "subject", *listing.ORDERING, "surface", "outline", "advance")
    # A rating that waits for the rater's name.
    _pending: Message | None = None
    # The next scan is drawn while this one is looked at.
    _ahead: tuple[Any, Future[Any]] | None = None

    def skeleton(self) -> Markup:
        side = tag("div.stack.pinned", map(slot, ("rating", "metrics", "about")))
        scan = tag("div.stack", slot("scan"), slot("pipeline"))
        return joined(slot("controls"), tag("div.split.narrow", scan, side))

    def _order(self) -> np.ndarray:
        """Return the rows to step through.

        They are fixed while the user rates, so that "not rated" does not shift under their hands.
        """
        name = self.chosen_measure()
        found = self.store.assessment(name)
        key = found, *(self.get(setting) for setting in listing.ORDERING)

        def list_rows() -> np.ndarray:
            rows = listing.listed_rows(found, self.store.verdicts(name), self.settings)
            return rows if len(rows) else found.worst_first

        return self.remember("order", key, list_rows)

    def _row(self) -> int:
        measure = self.store.measure(self.chosen_measure())
        return (
            row_of(measure, self.get("subject")) if self.get("subject") else int(self._order()[0])
        )

    def _place(self) -> int:
        """Return the shown scan's place in the order, or -1 if the filter leaves it out."""
        return int(next(iter(np.flatnonzero(self._order() == self._row())), -1))

    def render(self) -> dict[str, Any]:
        store, name, row = self.store, self.chosen_measure(), self._row()
        scan, place, order = store.measure(name).scans.iloc[row], self._place(), self._order()
        self.settings["subject"] = scan["subject"]
        look = self.get("surface"), self.get("outline")
        if self._ahead and self._ahead[0] == (name, row, *look):
            wait([self._ahead[1]])
        try:
            self._drawn = sections.drawn_scan(store, name, row, *look)
        except DamagedStoreError as error:
            # A damaged scan can still be rated and stepped over.
            self._drawn = sections.DrawnScan(notice(str(error), "fail"), {})
        pictures = pipeline_pictures(store, scan["participant"], scan["session"])
        pieces = {
            "controls": self._controls(name, scan, place, len(order)),
            "scan": self._drawn.html,
            "pipeline": sections.pictures_card(pictures, picture_address),
            "rating": self._rating_card(name, scan),
            "metrics": tag("div.short", sections.metrics_card(store, name, row)),
            "about": tag("div.short", sections.covariates_card(store, name, row)),
        }
        if self.is_shown and place + 1 < len(order):
            following = name, int(order[place + 1]), *look
            if not self._ahead or self._ahead[0] != following:
                self._ahead = following, _AHEAD.submit(sections.drawn_scan, store, *following)
        return pieces

    def _controls(self, name: str, scan: Any, place: int, count: int) -> Markup:
        anatomy = self.store.anatomy(self.store.measure(name).space)
        order = f"by {sort.removeprefix('-')}" if (sort := self.get("sort")) else "worst first"
        among = f", {listing.FILTERS[self.get('only')]}" if self.get("only") else ""
        position = f"{place + 1:,} of {count:,}{among}, {order}" if place >= 0 else ""
        outline = button(f"Outline: {self.get('outline', 'none')}", message("outline"), "o")
        return tag(
            "div.controls",
            select("Measure", "measure", self.store.measures, name),
            controls.field("Go to", "find", "", message("find"), "g", size=9, placeholder="ID"),
            button("Previous", message("step", by=-1), "k"),
            button("Next", message("step", by=1), "j"),
            tag(
                "div.line",
                tag("h1", scan["subject"]),
                tag("span.muted.place", position),
                style="margin-left:10px",
            ),
            tag(
                "div.controls.push",
                bool(anatomy.outlines) and outline,
                bool(anatomy.shapes) and select("", "surface", anatomy.shapes, self.get("surface")),
                download("PNG", "figure", **self.settings),
                download("Report", "report", subject=scan["participant"]),
            ),
        )

    def _own(self, name: str, label: str) -> Rating | None:
        """Return this rater's standing rating of a scan, if any."""
        held = self.store.verdicts(name).get(label, [])
        return next((r for r in held if r.rater.casefold() == self.rater.casefold()), None)

    def _rating_card(self, name: str, scan: Any) -> Markup:
        label = scan["subject"]
        held, own = self.store.verdicts(name).get(label), self._own(name, label)
        history = self.store.histories(name).get(label, [])
        verdicts = (
            button(
                v.capitalize(), message("rate", verdict=v), key, bool(own and own.verdict == v), v
            )
            for v, key in _KEYS.items()
        )
        clear = "Set aside every rater's verdict"
        form = [
            tag("div.verdicts", verdicts),
            controls.field(
                "Note", "note", own.note if own else "", message("note"), "n", maxlength=MAX_NOTE
            ),
            controls.field(
                "Your name", "rater", self.rater, message("rater"), "r", maxlength=MAX_RATER
            ),
            tag(
                "div.controls",
                button("Fail all measures", message("rate", verdict="fail", everywhere=True), "F"),
                button("Clear", message("rate", verdict=CLEARED), "X", title=clear),
            ),
            controls.switch("Go on after rating", "advance", bool(self.get("advance")), "a"),
        ]
        return card(
            "Rating",
            tag("p.muted", "This server is read-only.") if self.read_only else form,
            sections.history_list(history, name, scan["values_checksum"]),
            aside=tag(
                "span.verdict", listing.verdict_badge(held) or tag("span.muted", "not rated")
            ),
        )

    def tip(self, picture: str, x: float, y: float) -> str:
        if picture in self._drawn.pictures:
            space, view, layer = self._drawn.pictures[picture]
            if (position := view.location_at(x, y)) is not None:
                return f"{space.label(position)}\n{cell_text(layer.values[position]) or 'no value'}"
        return ""

    def on_set(self, message: Message) -> Message | None:
        if message["name"] != "measure":
            return super().on_set(message)
        scan = self.store.measure(self.get("measure")).scans.iloc[self._row()]
        other = self.store.measure(str(message["value"]))
        self.settings = {"measure": other.name, "advance": self.get("advance")}
        for column in ("subject", "participant"):
            if (other.scans[column] == scan[column]).any():
                self.settings["subject"] = scan[column]
                return None
        return {"toast": f"{scan['participant']} has no scan of {other.name}."}

    def on_find(self, message: Message) -> None:
        self.settings["subject"] = str(message["value"]).strip() or self.get("subject")

    def on_step(self, message: Message) -> Message | None:
        place, order, self._pending = self._place() + int(message["by"]), self._order(), None
        if not 0 <= place < len(order):
            return {"toast": f"This is the {'first' if place < 0 else 'last'} scan."}
        self.settings["subject"] = self.store.scans(self.get("measure"))["subject"].iloc[
            order[place]
        ]
        return None

    def on_outline(self, message: Message) -> None:
        space = self.store.measure(self.get("measure")).space
        cycle = ["", *self.store.anatomy(space).outlines]
        now = cycle.index(self.get("outline")) if self.get("outline") in cycle else 0
        self.settings["outline"] = cycle[(now + 1) % len(cycle)]

    def on_rater(self, message: Message) -> Message:
        self.rater = " ".join(str(message["value"]).split())
        pending, self._pending = self._pending, None
        return {"rater": self.rater} | (self.on_rate(pending) if pending and self.rater else {})

    def on_note(self, message: Message) -> Message:
        """Save a note. By itself it makes a scan unsure, so that it is never left unsaved."""
        own = self._own(self.get("measure"), self.get("subject"))
        everywhere = bool(own and not own.measure and own.verdict == "fail")
        verdict = own.verdict if own else "unsure"
        return self.on_rate(
            message | {"verdict": verdict, "note": str(message["value"]), "everywhere": everywhere}
        )

    def on_rate(self, message: Message) -> Message:
        """Save a rating of the shown scan, or hold it until the rater has given a name.

        Messages are answered in order, so keys that are typed ahead reach the right scan.
        """
        self.check_writable()
        message = {"measure": self.get("measure"), "subject": self.get("subject")} | message
        if not self.rater:
            self._pending = (self._pending or {}) | message
            return {
                "toast": "Type your name and press Enter to save this rating.",
                "focus": "rater",
            }
        measure, verdict = self.store.measure(message["measure"]), message["verdict"]
        own = self._own(measure.name, message["subject"])
        note = message.get("note", own.note if own and verdict != CLEARED else "")
        rating = rating_of_scan(
            measure, row_of(measure, message["subject"]), verdict, self.rater, note
        )
        if message.get("everywhere"):
            whole = rating_of_participant(rating.participant, rating.session)
            rating = replace(whole, verdict=verdict, rater=self.rater, note=note)
        add_ratings(self.store.root, [rating])
        if self.get("advance") and message["action"] == "rate" and verdict != CLEARED:
            self.on_step({"by": 1})
        return {"toast": f"Saved: {rating.subject} {verdict}"}
