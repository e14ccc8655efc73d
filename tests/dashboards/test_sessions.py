"""Pages behind a real proxy, over a slow line, and after their visitors have left."""

import gc
import queue
import secrets
import threading
import time
from urllib.parse import urlsplit

import pytest
from playwright.sync_api import expect

from brainlake.dashboards.app import server
from brainlake.dashboards.app.page import Page
from tests.support.browser import Served, Visitor, plotted, serving
from tests.support.proxy import proxying

pytestmark = pytest.mark.slow
PREFIX = "/node/n1/5006"


@pytest.mark.parametrize("strip", [False, True], ids=["prefix passed on", "prefix taken off"])
def test_behind_a_proxy_with_a_login_of_its_own(small_study, browser, monkeypatch, strip):
    # As people set them for Dask's dashboard and for notebooks.
    monkeypatch.setenv("BOKEH_ALLOW_WS_ORIGIN", "other.invalid")
    monkeypatch.setenv("BOKEH_RESOURCES", "cdn")
    with (
        proxying(PREFIX, strip) as proxy,
        serving(small_study, "--allow-origin", proxy.host, "--prefix", PREFIX * (not strip)) as app,
    ):
        proxy.target, home = urlsplit(app.base).port, f"http://{proxy.host}{PREFIX}/"
        visitor = Visitor.of(browser, home)
        logins = [{"name": n, "value": secrets.token_urlsafe(2600), "url": home} for n in "ab"]
        visitor.page.context.add_cookies(logins)
        page = visitor.open(f"{home}qc/?measure=gm&gallery=values&token={app.token}")
        assert page.url == f"{home}qc?measure=gm&gallery=values"
        assert len(plotted(page)["subject"]) == 16
        expect(page.locator(".gallery img").first).not_to_have_js_property("naturalWidth", 0)
        with page.expect_download() as download:
            page.get_by_role("link", name="Metrics").click()
        assert download.value.path().read_text().startswith("subject\tscore")
        visitor.open(f"{home}results")  # by the cookie alone
        page.context.close()
        assert not visitor.faults


def test_a_refused_websocket_is_explained_in_the_page_and_the_terminal(small_study, browser):
    with proxying(PREFIX) as proxy, serving(small_study, "--prefix", PREFIX) as app:
        proxy.target, home = urlsplit(app.base).port, f"http://{proxy.host}{PREFIX}/"
        page = Visitor.of(browser, home).page
        page.goto(f"{home}?token={app.token}")
        expect(page.get_by_text("may need --allow-origin")).to_be_visible(timeout=30_000)
        assert f"add --allow-origin {proxy.host}" in app.printed()
        page.context.close()


@pytest.fixture
def impatient(small_study, monkeypatch):
    """A server in this process, which ends a session as soon as nobody is connected to it."""
    get_server, started = server.get_server, queue.Queue()

    def hurried(*arguments, **options):
        options |= {"unused_session_lifetime_milliseconds": 1}
        started.put(
            made := get_server(*arguments, check_unused_sessions_milliseconds=500, **options)
        )
        return made

    monkeypatch.setattr(server, "get_server", hurried)
    arguments = small_study, lambda url, _: started.put(url)
    (thread := threading.Thread(target=server.serve, args=arguments, kwargs={"port": 0})).start()
    running, url = started.get(timeout=60), started.get(timeout=60)
    yield Served(*url.split("?token="), None), running
    running.io_loop.add_callback(running.io_loop.stop)
    thread.join()


def wait_until(holds):
    deadline = time.monotonic() + 30
    while not holds():
        assert time.monotonic() < deadline
        time.sleep(0.5)


def test_a_slow_page_asks_no_cdn_and_a_closed_one_is_forgotten(impatient, browser, caplog):
    caplog.set_level("WARNING", "panel")  # Captured records would hold on to pages.
    app, running = impatient

    def after_the_session_has_ended(request):
        wait_until(lambda: not running.get_sessions())
        request.continue_()

    def pages():
        gc.collect()
        return sum(type(thing) in Page.__subclasses__() for thing in gc.get_objects())

    before = pages()
    for route in ("qc", "results"):
        visitor = Visitor.of(browser, app.base)
        visitor.page.route("**/bokeh.min.js*", after_the_session_has_ended)
        plotted(visitor.open(app.url(route)))
        assert pages() > before and not visitor.faults
        visitor.page.context.close()
    wait_until(lambda: pages() == before)
