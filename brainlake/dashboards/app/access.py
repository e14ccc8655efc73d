"""Who may visit: whoever has the token, from a page of this server or of an allowed proxy."""

import hmac
import re
import secrets
from collections.abc import Iterable
from typing import Any
from urllib.parse import urlsplit

from tornado.httputil import HTTPHeaders, HTTPServerRequest
from tornado.routing import Matcher, Rule
from tornado.web import Application, OutputTransform, RequestHandler

from brainlake.errors import warn

# The browser itself then refuses any request to another server. BokehJS needs eval.
_POLICY = "default-src 'self' data: blob: 'unsafe-inline' 'unsafe-eval'; frame-ancestors 'self'"
_NO_TOKEN = (
    "This brainlake server needs its token. Open the whole address that `brainlake serve` "
    "printed, with ?token=... at its end. The token changes when the server restarts."
)


class Gate(Matcher):
    """Matches the requests to refuse. It stands before every route, Bokeh's and Panel's too."""

    def __init__(self, prefix: str, origins: Iterable[str]) -> None:
        self.token, self._path = secrets.token_hex(24), prefix or "/"
        self._origins = {_host_of(origin) for origin in origins}
        self._reported: set[str] = set()

    def guard(self, application: Application) -> None:
        """Put the gate before all routes, and add the token's cookie and security headers."""
        is_token = self._is_token
        cookie = f"{self.token}; Path={self._path}; HttpOnly; SameSite=Lax"

        class Headers(OutputTransform):
            def __init__(self, request: HTTPServerRequest) -> None:
                self.admitted = is_token(_token_in_address(request))
                self.cookie_name = _cookie_name(request)

            def transform_first_chunk(
                self, status_code: int, headers: HTTPHeaders, chunk: bytes, finishing: bool
            ) -> tuple[int, HTTPHeaders, bytes]:
                headers.setdefault("Content-Security-Policy", _POLICY)
                headers["X-Content-Type-Options"] = "nosniff"
                headers["Referrer-Policy"] = "same-origin"
                if self.admitted:
                    headers.add("Set-Cookie", f"{self.cookie_name}={cookie}")
                return status_code, headers, chunk

        application.add_handlers(".*", [Rule(self, _Refusal)])
        application.add_transform(Headers)

    def match(self, request: HTTPServerRequest) -> dict[str, Any] | None:
        reason = self._objection(request)
        return {"path_args": [reason.encode()], "path_kwargs": {}} if reason else None

    def _objection(self, request: HTTPServerRequest) -> str | None:
        """Return why a request is refused, or None if it may pass."""
        cookie = request.cookies.get(_cookie_name(request))
        header = request.headers.get("Authorization", "").removeprefix("token ")
        offered = (_token_in_address(request), cookie.value if cookie else "", header)
        if not any(map(self._is_token, offered)):
            return _NO_TOKEN
        origin = _host_of(request.headers.get("Origin", request.host))
        if origin == _host_of(request.host) or origin in self._origins:
            return None
        reason = f"Refused a page from {origin}. If it is your proxy, add --allow-origin {origin}."
        if origin not in self._reported:
            self._reported.add(origin)
            warn(reason)
        return reason

    def _is_token(self, text: str) -> bool:
        return hmac.compare_digest(text.encode(errors="replace"), self.token.encode())


class _Refusal(RequestHandler):
    def prepare(self) -> None:
        self.set_status(403)
        self.set_header("Content-Type", "text/plain; charset=utf-8")
        self.finish(self.path_args[0])


def _cookie_name(request: HTTPServerRequest) -> str:
    """Name the token's cookie after the host and port that the browser asked for.

    Browsers share cookies among a host's ports, and two tunnels may both lead to a port 5006.
    """
    return "brainlake-" + re.sub(r"[^A-Za-z0-9]", "-", request.host)


def _token_in_address(request: HTTPServerRequest) -> str:
    return request.query_arguments.get("token", [b""])[-1].decode(errors="replace")


def _host_of(origin: str) -> str:
    try:
        host = urlsplit(origin if "//" in origin else f"//{origin}").netloc
    except ValueError:
        host = origin
    return host.lower().removesuffix(":443").removesuffix(":80")
