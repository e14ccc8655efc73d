"""The Panel component that keeps a page and its browser in step."""

import logging
from typing import Any, ClassVar

import param
from markupsafe import Markup
from panel.custom import Child, JSComponent

from brainlake.dashboards.app.controls import slot
from brainlake.dashboards.app.page import Message, NothingToShow, Page
from brainlake.dashboards.markup import address, empty, joined, static_text, tag
from brainlake.errors import BrainlakeError

NAVIGATION = {"": "Overview", "qc": "Group QC", "subject": "Subject", "results": "Results"}


class PageShell(JSComponent):
    """Passes a browser's messages to its page, and sends back the pieces of HTML that changed."""

    skeleton = param.String()
    slots = param.Dict()
    address = param.String()
    plot = Child()

    _esm = static_text("shell.js")
    _stylesheets: ClassVar[Any] = [static_text("style.css") + static_text("app.css")]

    def __init__(self, page: Page) -> None:
        watched, shown = page.watched(), _render(page)
        super().__init__(
            skeleton=str(_frame(page)),
            slots=shown,
            address=address(page.route, **page.settings),
            plot=page.plot,
            sizing_mode="stretch_width",
            margin=0,
        )
        self._page, self._watched, self._shown = page, watched, shown
        page.dispatch = self._handle_msg

    def _handle_msg(self, data: Message) -> None:
        self._send_msg(self._reply_to(data))

    def _reply_to(self, message: Message) -> Message:
        page, action = self._page, message.get("action")
        before = dict(page.settings)
        try:
            if action == "hover":
                return {"tip": page.tip(message["picture"], message["x"], message["y"])}
            if action == "poll" and page.watched() == self._watched:
                return {}
            answer = getattr(page, f"on_{action}", None)
            reply = (answer and answer(message)) or {}
            if "open" in reply:
                return reply
            self._watched = page.watched()
            pieces = _render(page, strict=action not in ("poll", "ready"))
        except Exception as error:
            # Sending every piece again also puts a field with a refused value back.
            page.settings, self._shown = before, {}
            reply = {"toast": _explain(error), "failed": True, "tip": ""}
            pieces = _render(page)
        changed = {name: html for name, html in pieces.items() if self._shown.get(name) != html}
        self._shown = self._shown | pieces
        return reply | {"slots": changed, "address": address(page.route, **page.settings)}


def _render(page: Page, strict: bool = False) -> dict[str, str]:
    """Return a page's pieces as text. Unless `strict`, an error takes the place of the page."""
    try:
        pieces = {"problem": "", **page.render()}
    except NothingToShow as nothing:
        pieces = {"problem": nothing.html}
    except Exception as error:
        if strict:
            raise
        again = tag("a", "Start this page afresh.", href=address(page.route))
        pieces = {"problem": empty("This cannot be shown", [_explain(error), " ", again])}
    pieces["navigation"] = _navigation(page)
    return {name: str(joined(html)) for name, html in pieces.items()}


def _explain(error: Exception) -> str:
    if isinstance(error, BrainlakeError):
        return str(error)
    if isinstance(error, OSError):
        return f"The store could not be read or written: {error.strerror or error}."
    logging.getLogger(__name__).error("A page failed.", exc_info=error)
    return "This is a fault in brainlake. The terminal that runs it shows the details."


def _navigation(page: Page) -> Markup:
    def link(route: str, title: str) -> Markup:
        target = address(route, measure=page.get("measure") if route in ("qc", "subject") else "")
        return tag("a", title, href=target, aria_current="page" if route == page.route else None)

    name = tag("span.push", page.store.root.name, page.read_only and " (read-only)")
    return joined(tag("b", "brainlake"), (link(*entry) for entry in NAVIGATION.items()), name)


def _frame(page: Page) -> Markup:
    offline = "The server is not answering, so nothing is being saved. If this lasts, reload."
    return tag(
        "div.brainlake",
        tag("nav", slot("navigation")),
        slot("problem"),
        tag("main", page.skeleton()),
        tag("div.tip", hidden=True),
        tag("div.toast", hidden=True, role="status"),
        tag("div.offline", offline, hidden=True, role="alert"),
    )
