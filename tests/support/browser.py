"""A served store, and headless Chromium that can reach nothing else."""

import re
import signal
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from dataclasses import dataclass, field
from urllib.parse import urlencode

LAPTOP = {"width": 1366, "height": 768}
_FLAGS = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--no-pings",
    "--no-proxy-server",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
]


@dataclass
class Served:
    base: str
    token: str
    log: object

    def url(self, page="", /, **query):
        return f"{self.base}{page}?{urlencode(query | {'token': self.token})}"

    def printed(self):
        self.log.seek(0)
        return self.log.read()


@contextmanager
def serving(store, *flags):
    command = [sys.executable, "-m", "brainlake", "serve", str(store), "--port", "0", *flags]
    with (
        tempfile.TemporaryFile("a+") as log,
        subprocess.Popen(command, stdout=subprocess.PIPE, stderr=log, text=True) as process,
    ):
        try:
            pattern = r"(http://127\.0\.0\.1\S+/)\?token=(\w+)"
            found = next(filter(None, (re.search(pattern, line) for line in process.stdout)), None)
            served = Served(*(found.groups() if found else ("", "")), log)
            assert found, served.printed()
            yield served
        finally:
            process.send_signal(signal.SIGINT)
            try:
                process.wait(20)
            finally:
                process.kill()
        assert not re.search("Traceback|Interrupted", served.printed()), served.printed()


@contextmanager
def chromium(executable):
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=executable, args=_FLAGS)
        yield browser
        browser.close()


@dataclass
class Visitor:
    """One person's browser, which notes every error and every request to another place."""

    page: object
    home: str
    faults: list = field(default_factory=list)

    @classmethod
    def of(cls, browser, home, **options):
        page = browser.new_context(**{"viewport": LAPTOP} | options).new_page()
        page.set_default_timeout(60_000)
        visitor = cls(page, home)
        page.on("pageerror", lambda error: visitor.faults.append(str(error)))
        page.on(
            "console",
            lambda m: m.type == "error" and visitor.faults.append(f"{m.text} {m.location}"),
        )
        page.on("request", visitor._check)
        return visitor

    def _check(self, request):
        if not request.url.startswith((self.home, "data:", "blob:")):
            self.faults.append(f"outside request: {request.url}")

    def open(self, url):
        self.page.goto(url)
        self.page.wait_for_selector(".brainlake.ready")
        return self.page


def plotted(page, number=0):
    """The columns of the points in a page's Bokeh plot, with where they lie on the screen."""
    script = """number => {
        const views = [...Bokeh.index.query(view => view.model.type === "Figure")]
        const view = views[number]
        if (!view?.frame?.bbox.width) return null
        const data = view.model.renderers[0].data_source.data, box = view.el.getBoundingClientRect()
        return {
            subject: [...data.subject], x: [...data.x], y: [...data.y], alpha: [...data.alpha],
            left: [...data.x].map(x => box.left + view.frame.x_scale.compute(x)),
            top: [...data.y].map(y => box.top + view.frame.y_scale.compute(y)),
        }
    }"""
    return page.wait_for_function(script, arg=number).json_value()


def click_picture(page, across, down):
    picture = page.locator(".picture").first
    box = picture.bounding_box()
    picture.click(position={"x": across * box["width"], "y": down * box["height"]})
