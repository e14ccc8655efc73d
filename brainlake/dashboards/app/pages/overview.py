"""The first page: what the store holds, and which jobs are working on it."""

import time
from collections import Counter
from collections.abc import Hashable
from typing import Any

import pandas as pd
from markupsafe import Markup

from brainlake.dashboards.app.controls import download, slot
from brainlake.dashboards.app.page import Message, Page
from brainlake.dashboards.markup import address, badge, card, joined, notice, table, tag
from brainlake.dashboards.qc import study_sections as sections
from brainlake.dashboards.results.description import headline
from brainlake.errors import counted, listed
from brainlake.store.jobs.prep_status import Progress, read_prep
from brainlake.store.jobs.status import Job, read_jobs

_STYLES = {
    "running": "busy",
    "done": "pass",
    "failed": "fail",
    "interrupted": "warn",
    "lost": "warn",
}
_FINISHED_SHOWN, _PREPARED_SHOWN = 5, 100
_URGENCY = {"failed": 0, "running": 1, "stopped": 2, "queued": 3}
_SLOTS = (
    "tiles",
    "running",
    "preprocessing",
    "completeness",
    "stages",
    "people",
    "measures",
    "results",
    "finished",
)


class OverviewPage(Page):
    route = ""

    def skeleton(self) -> Markup:
        return joined(map(slot, _SLOTS))

    def watched(self) -> Hashable:
        root = self.store.root
        return self.store.state(), repr(read_jobs(root)), repr(read_prep(root))

    def render(self) -> dict[str, Any]:
        jobs = read_jobs(self.store.root)
        running = [job for job in jobs if job.state == "running"]
        finished = jobs[len(running) :][:_FINISHED_SHOWN]
        # The last job stays on top if it went wrong, unless it was refused before it began.
        if (
            finished
            and finished[0].state != "done"
            and (finished[0].state != "failed" or finished[0].step)
        ):
            running.append(finished.pop(0))
        return {
            "running": bool(running) and card("Jobs", map(_job, running)),
            "finished": bool(finished) and card("Recent jobs", map(_job, finished)),
            "preprocessing": _preprocessing(read_prep(self.store.root)),
            **self.remember("contents", self.store.state(), self._contents),
        }

    def _contents(self) -> dict[str, Any]:
        store = self.store
        pieces: dict[str, Any] = {
            "stages": sections.stages_card(store.stages()),
            "people": sections.demographics(store.participants()),
            "results": self._results(),
        }
        if not store.measures:
            return pieces | {"tiles": self.no_scans().html, "completeness": "", "measures": ""}
        self._completeness = sections.Completeness.of(store)
        title = (
            tag("h1", store.root.name),
            tag("span.push", download("QC report", "report")),
        )
        return pieces | {
            "tiles": [tag("div.line", title), sections.tiles(store, self._completeness)],
            "completeness": self._completeness.html(),
            "measures": sections.measures_card(store, link=True),
        }

    def _results(self) -> Markup:
        rows = []
        for name in self.store.results:
            stale = self.store.why_stale(name)
            state = (
                joined(badge("stale", "warn"), " ", stale) if stale else badge("current", "pass")
            )
            link = tag("a", name, href=address("results", result=name))
            rows.append((link, headline(self.store.result_attrs(name)), state))
        listing = table(pd.DataFrame(rows, columns=["result", "analysis", "state"], dtype=object))
        return card("Results", listing) if rows else Markup()

    def tip(self, picture: str, x: float, y: float) -> str:
        return ": ".join(self._completeness.at(picture, x))

    def on_point(self, message: Message) -> Message:
        measure = message["picture"]
        participant, state = self._completeness.at(measure, message["x"])
        if state == "missing":
            return {"toast": f"{participant} has no scan of {measure}."}
        return self.on_open({"measure": measure, "subject": participant})


def _job(job: Job) -> Markup:
    started = time.strftime("%Y-%m-%d %H:%M", time.localtime(job.started))
    facts = f"{job.host}, {started}, {job.updated - job.started:,.0f} s"
    command = job.command if len(job.command) < 110 else f"{job.command[:50]} … {job.command[-55:]}"
    progress = [
        tag("progress", value=job.done, max=job.total),
        f"{job.step}: {job.done:,} of {job.total:,}",
    ]
    lost = "It stopped reporting, so it was probably killed. Running it again completes it."
    notes = tag(
        "details", tag("summary.muted", counted(len(job.notes), "note")), map(notice, job.notes)
    )
    state = badge(job.state, _STYLES.get(job.state, ""))
    return tag(
        "div.stack.job",
        tag(
            "div.line",
            state,
            tag("code", command, title=job.command),
            tag("span.muted.push", facts),
        ),
        job.state == "running" and tag("div.line", progress),
        job.state == "lost" and notice(lost, "warn"),
        (notice(error, "fail") for error in job.errors[-5:]),
        # A running job is redrawn every few seconds, which would fold its notes away.
        map(notice, job.notes[-3:]) if job.state == "running" else bool(job.notes) and notes,
    )


def _preprocessing(people: list[Progress]) -> Markup:
    if not people:
        return Markup()
    people = sorted(people, key=lambda one: _URGENCY.get(one.state, len(_URGENCY)))
    rows = [
        {
            "participant": one.participant,
            "app": one.app,
            "state": badge(one.state, _STYLES.get(one.state, "")),
            "step": one.step,
            "attempts": one.attempts,
            "minutes": round(((one.ended or time.time()) - one.started) / 60)
            if one.started
            else "",
            "": one.message and tag("pre", one.message, title=one.log),
        }
        for one in people
    ]
    counts = Counter((one.app, one.state) for one in people)
    summary = listed((f"{app}: {n:,} {state}" for (app, state), n in counts.items()), 20)
    body = table(pd.DataFrame(rows, dtype=object), _PREPARED_SHOWN)
    content = card("Preprocessing", body, aside=tag("span.muted", summary))
    return tag("div.short", content, data_keep_scroll=True)
