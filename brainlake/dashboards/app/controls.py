"""Buttons and fields. Each carries the message that static/shell.js sends when it is used."""

import json
from collections.abc import Iterable, Mapping
from typing import Any

from markupsafe import Markup

from brainlake.dashboards.markup import address, tag


def message(action: str, **content: Any) -> str:
    """Return the JSON that makes a page run its method `on_<action>`."""
    return json.dumps({"action": action, **content})


def setting(name: str, value: object) -> str:
    """Return the message that gives one of a page's settings this value."""
    return message("set", name=name, value=str(value))


def slot(name: str) -> Markup:
    """Return the place in a page's skeleton where the piece of that name goes."""
    return tag("div", data_slot=name)


def select(
    label: str, name: str, options: Iterable[str] | Mapping[str, str], chosen: str
) -> Markup:
    texts = options if isinstance(options, Mapping) else {option: option for option in options}
    entries = (tag("option", text, value=v, selected=v == chosen) for v, text in texts.items())
    box = tag(
        "select", entries, name=name, data_send=message("set", name=name), aria_label=label or name
    )
    return tag("label.field", label, box)


def field(
    label: str, name: str, value: str, send: str = "", key: str | None = None, **attributes: Any
) -> Markup:
    """Return a text field that sets `name`, or sends `send`. `key` is its shortcut."""
    attributes = {"type": "text", "autocomplete": "off", "spellcheck": "false"} | attributes
    send = send or message("set", name=name)
    box = tag("input", name=name, value=value, data_send=send, data_key=key, **attributes)
    return tag("label.field", tag("span", label, key and [" ", tag("kbd", key)]), box)


def switch(label: str, name: str, on: bool, key: str | None = None) -> Markup:
    send = message("set", name=name)
    box = tag("input", type="checkbox", name=name, checked=on, data_send=send, data_key=key)
    return tag("label.switch", box, label, key and tag("kbd", key))


def button(
    label: Any,
    send: str,
    key: str | None = None,
    pressed: bool | None = None,
    style: str = "",
    **attributes: Any,
) -> Markup:
    """Return a button that sends the message `send`. `key` is its shortcut."""
    state = None if pressed is None else str(pressed).lower()
    hint = key and tag("kbd", f"⇧{key}" if key.isupper() else key)
    return tag(
        f"button.{style}",
        label,
        hint,
        data_send=send,
        data_key=key,
        aria_pressed=state,
        **attributes,
    )


def download(label: str, what: str, style: str = "button", /, **query: Any) -> Markup:
    """Return a link to the route `download/<what>`."""
    return tag(f"a.{style}", label, href=address(f"download/{what}", **query), download=True)
