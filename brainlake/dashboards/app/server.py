"""Starts the app's web server."""

import asyncio
import errno
import logging
import re
import signal
import socket
import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, cast

import panel as pn
from bokeh.settings import settings as bokeh_settings
from panel.io.resources import LOCAL_DIST
from panel.io.server import get_server
from tornado.ioloop import IOLoop
from tornado.web import RedirectHandler
from tornado.websocket import WebSocketClosedError

from brainlake.dashboards.app.access import Gate
from brainlake.dashboards.app.files import FILES, FileHandler
from brainlake.dashboards.app.page import Page
from brainlake.dashboards.app.pages.group import GroupPage
from brainlake.dashboards.app.pages.overview import OverviewPage
from brainlake.dashboards.app.pages.results import ResultsPage
from brainlake.dashboards.app.pages.subject import SubjectPage
from brainlake.dashboards.app.shell import NAVIGATION, PageShell
from brainlake.dashboards.cached_store import CachedStore
from brainlake.dashboards.markup import static_text
from brainlake.dashboards.results.clusters import peak_table
from brainlake.dashboards.results.maps import choose_map, mapped_dim
from brainlake.errors import BrainlakeError, warn
from brainlake.store.access import is_writable
from brainlake.store.spaces import space_of

DEFAULT_PORT = 5006
PAGES = (OverviewPage, GroupPage, SubjectPage, ResultsPage)
_LOOPBACK = ("127.0.0.1", "localhost", "::1")


def serve(
    root: Path,
    announce: Callable[[str, bool], None],
    *,
    port: int | None = None,
    host: str = "127.0.0.1",
    prefix: str = "",
    origins: Sequence[str] = (),
    read_only: bool = False,
) -> None:
    """Serve until interrupted.

    Once it listens, `announce` gets the address with its token, and whether it is read-only.
    """
    prefix = f"/{prefix.strip('/')}".rstrip("/")
    if not re.fullmatch(r"(/[\w.@~-]+)*", prefix, re.ASCII):
        raise BrainlakeError(f"--prefix {prefix} is no plain path. Write it like /node/n1/5006.")
    if not 0 <= (port or 0) < 2**16:
        raise BrainlakeError(f"--port must be from 0 to 65535, not {port}.")
    if not host:
        raise BrainlakeError("--host is empty. Give an address, such as 127.0.0.1.")
    # The gate judges origins, so Bokeh's warning that it allows all of them would mislead.
    for name in ("bokeh.server.util", "bokeh.server.views.ws", "tornado.access"):
        logging.getLogger(name).setLevel(logging.ERROR)
    # These outrank BOKEH_* variables that were set for Dask's dashboard or for notebooks.
    bokeh_settings.allowed_ws_origin.set_value(["*"])
    bokeh_settings.resources.set_value("server")
    asyncio.set_event_loop(loop := asyncio.new_event_loop())
    loop.set_exception_handler(_unless_closed)
    store, on_interrupt = CachedStore(root), signal.getsignal(signal.SIGINT)
    read_only = read_only or not is_writable(root)
    server = _listen(store, read_only, port, host, prefix)
    # Bokeh's own hook for logins leaves static files and further routes open, and it has no
    # public name for its Tornado application.
    application, gate = server._tornado, Gate(prefix, origins)
    gate.guard(application)
    # Bokeh also answers at "qc/", where every relative address would lead astray.
    slashed = f"{re.escape(prefix)}/({'|'.join(page.route for page in PAGES if page.route)})/"
    application.add_handlers(".*", [(slashed, RedirectHandler, {"url": "../{0}"})])
    if host not in _LOOPBACK:
        warn("Other machines can reach this server, and its traffic is not encrypted.")
    name = (
        socket.gethostname() if host in ("0.0.0.0", "::") else f"[{host}]" if ":" in host else host
    )
    server.start()
    threading.Thread(target=_warm_up, args=[store], daemon=True).start()
    # Ctrl-C is how serving ends. Some releases of Panel stop the loop on it, and others raise.
    with suppress(KeyboardInterrupt):
        announce(f"http://{name}:{server.port}{prefix}/?token={gate.token}", read_only)
        server.io_loop.start()
    with suppress(ValueError):  # Only the main thread has handlers.
        signal.signal(signal.SIGINT, on_interrupt)
    server.stop(wait=False)


def _unless_closed(loop: asyncio.AbstractEventLoop, context: dict[str, Any]) -> None:
    """Report an error of the event loop, unless a page was left while it was being answered."""
    if not isinstance(context.get("exception"), WebSocketClosedError):
        loop.default_exception_handler(context)


def _listen(store: CachedStore, read_only: bool, port: int | None, host: str, prefix: str) -> Any:
    """Return a Bokeh server on that port. Without one, take the default or else any free one."""

    def opener(page: type[Page]) -> Callable[[], PageShell]:
        def open_page() -> PageShell:
            document = cast(Any, pn.state.curdoc)
            document.template = static_text("page.html")
            # Panel's own icon is not served under a prefix.
            document.template_variables["app_favicon"] = "data:,"
            # Over a slow line a session expires before its page has loaded. Panel then makes
            # another, whose stylesheets it would take from its CDN.
            document.template_variables["dist_url"] = LOCAL_DIST
            given = pn.state.session_args.items()
            settings = {k: v[-1].decode(errors="replace") for k, v in given if k in page.parameters}
            return PageShell(page(store, settings, read_only))

        return open_page

    try:
        return get_server(
            {f"/{page.route}": opener(page) for page in PAGES},
            title={f"/{route}": f"{title} · brainlake" for route, title in NAVIGATION.items()},
            port=DEFAULT_PORT if port is None else port,
            address=host,
            prefix=prefix,
            websocket_origin="*",
            # Bokeh would copy them into the page and into one header of the websocket's request,
            # which a proxy refuses when its own login cookies have made it long.
            include_headers=[],
            include_cookies=[],
            location=False,
            loop=IOLoop.current(),
            extra_patterns=[(f"/({'|'.join(FILES)})", FileHandler, {"store": store})],
        )
    except OSError as error:
        if port is None and error.errno == errno.EADDRINUSE:
            return _listen(store, read_only, 0, host, prefix)
        raise BrainlakeError(
            f"Cannot listen on {host}, port {port or DEFAULT_PORT}: {error.strerror}. "
            "Choose another --port or --host."
        ) from None


def _warm_up(store: CachedStore) -> None:
    """Read templates and draw views while the user is still finding the browser."""
    with suppress(BrainlakeError, OSError):
        for name in store.measures:
            store.assessment(name)
        for name in store.measures[:4]:
            space = store.measure(name).space
            if space.surfaces() or space.volume():
                store.anatomy(space).prepare()
    with suppress(BrainlakeError, OSError):
        for name in store.results[:1]:
            # Finding clusters loads a compiled kernel.
            if mapped_dim(result := store.result(name)):
                peak_table(choose_map(result, {}), space_of(result))
