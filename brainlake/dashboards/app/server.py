"""Starts the app."""

import asyncio
import errno
import logging
import re
import socket
import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, cast

import panel as pn
from panel.io.server import get_server
from tornado.ioloop import IOLoop
from tornado.websocket import WebSocketClosedError

from brainlake.dashboards.app.access import Gate
from brainlake.dashboards.app.files import FILES, FileHandler
from brainlake.dashboards.app.page import Page
from brainlake.dashboards.app.pages.group import GroupPage
from brainlake.dashboards.app.pages.overview import OverviewPage
from brainlake.dashboards.app.pages.results import ResultsPage
from brainlake.dashboards.app.pages.subject import SubjectPage
from brainlake.dashboards.app.shell import NAVIGATION, Shell
from brainlake.dashboards.library import Library
from brainlake.dashboards.results.clusters import findings
from brainlake.dashboards.results.maps import choose_map
from brainlake.errors import BrainlakeError, warn
from brainlake.store import layout
from brainlake.store.spaces import space_of

DEFAULT_PORT = 5006
_LOOPBACK = ("127.0.0.1", "localhost", "::1")


def serve(
    root: Path,
    announce: Callable[[str], None],
    *,
    port: int | None = None,
    host: str = "127.0.0.1",
    prefix: str = "",
    origins: Sequence[str] = (),
    read_only: bool = False,
) -> None:
    """Serve until interrupted. `announce` gets the address, with its token, once it listens."""
    prefix = f"/{prefix.strip('/')}".rstrip("/")
    if not re.fullmatch(r"(/[\w.@~-]+)*", prefix, re.ASCII):
        raise BrainlakeError(f"--prefix {prefix} is no plain path. Write it like /node/n1/5006.")
    if not 0 <= (port or 0) < 2**16 or not host:
        raise BrainlakeError("--port must be from 0 to 65535, and --host cannot be empty.")
    # The gate judges origins, so Bokeh's warning that it allows all of them would mislead.
    for name in ("bokeh.server.util", "bokeh.server.views.ws", "tornado.access"):
        logging.getLogger(name).setLevel(logging.ERROR)
    asyncio.set_event_loop(loop := asyncio.new_event_loop())
    loop.set_exception_handler(_unless_closed)
    library = Library(root)
    server = _listen(library, read_only or layout.is_remote(root), port, host, prefix)
    gate = Gate(server.port, prefix, origins)
    gate.guard(server._tornado)
    if host not in _LOOPBACK:
        warn("Other machines can reach this server, and its traffic is not encrypted.")
    name = (
        socket.gethostname() if host in ("0.0.0.0", "::") else f"[{host}]" if ":" in host else host
    )
    server.start()
    threading.Thread(target=_warm_up, args=[library], daemon=True).start()
    announce(f"http://{name}:{server.port}{prefix}/?token={gate.token}")
    with suppress(KeyboardInterrupt):
        server.io_loop.start()
    server.stop(wait=False)


def _unless_closed(loop: asyncio.AbstractEventLoop, context: dict[str, Any]) -> None:
    """Leaving a page while it is being answered is no error."""
    if not isinstance(context.get("exception"), WebSocketClosedError):
        loop.default_exception_handler(context)


def _listen(library: Library, read_only: bool, port: int | None, host: str, prefix: str) -> Any:
    def opener(page: type[Page]) -> Callable[[], Shell]:
        def open_page() -> Shell:
            # Panel's own icon is not served under a prefix.
            cast(Any, pn.state.curdoc).template_variables["app_favicon"] = "data:,"
            given = pn.state.session_args.items()
            settings = {k: v[-1].decode(errors="replace") for k, v in given if k != "token"}
            return Shell(page(library, settings, read_only))

        return open_page

    pages = (OverviewPage, GroupPage, SubjectPage, ResultsPage)
    try:
        return get_server(
            {f"/{page.route}": opener(page) for page in pages},
            title={f"/{route}": f"{title} · brainlake" for route, title in NAVIGATION.items()},
            port=DEFAULT_PORT if port is None else port,
            address=host,
            prefix=prefix,
            websocket_origin="*",
            location=False,
            loop=IOLoop.current(),
            extra_patterns=[(f"/({'|'.join(FILES)})", FileHandler, {"library": library})],
        )
    except OSError as error:
        if port is None and error.errno == errno.EADDRINUSE:
            return _listen(library, read_only, 0, host, prefix)
        raise BrainlakeError(
            f"Cannot listen on {host}, port {port or DEFAULT_PORT}: {error.strerror}. "
            "Choose another --port or --host."
        ) from None


def _warm_up(library: Library) -> None:
    """Read templates and draw views while the user is still finding the browser."""
    with suppress(BrainlakeError, OSError):
        for name in library.measures:
            library.assessment(name)
        for name in library.measures[:4]:
            space = library.measure(name).space
            if space.surfaces() or space.volume():
                library.anatomy(space).prepare()
    with suppress(BrainlakeError, OSError):
        for name in library.results[:1]:
            # Finding clusters loads a compiled kernel.
            result = library.result(name)
            findings(choose_map(result, {}), space_of(result))
