"""Builds HTML for pages and reports. Whatever is not already Markup is escaped on its way in."""

import base64
from collections.abc import Iterable, Mapping
from functools import cache, lru_cache
from importlib.resources import files
from typing import Any
from urllib.parse import urlencode

import numpy as np
import pandas as pd
from markupsafe import Markup, escape
from matplotlib.figure import Figure

from brainlake.dashboards.figures.style import MEDIA_TYPES, figure_bytes
from brainlake.dashboards.views.colours import Layer, Scale, paint, png_bytes
from brainlake.dashboards.views.view import Box, View

_VOID = ("img", "input", "meta", "br", "wbr", "link")


@cache
def static_text(name: str) -> str:
    return (files("brainlake.dashboards") / "static" / name).read_text("utf-8")


def joined(*parts: Any) -> Markup:
    """Join text, markup and nested lists of them. None and False stand for nothing."""

    def one(part: Any) -> str:
        if part is None or part is False:
            return ""
        return (
            joined(*part)
            if isinstance(part, Iterable) and not isinstance(part, str)
            else escape(part)
        )

    return Markup("".join(map(one, parts)))


def tag(selector: str, /, *children: Any, **attributes: Any) -> Markup:
    """Return an element with its classes and attributes: `tag("div.card", ..., data_key="j")`."""
    name, *classes = selector.split(".")
    written = "".join(
        f' {key.replace("_", "-")}="{"" if value is True else escape(value)}"'
        for key, value in {"class": " ".join(classes).strip() or None, **attributes}.items()
        if value is not None and value is not False
    )
    rest = "" if name in _VOID else f"{joined(*children)}</{name}>"
    return Markup(f"<{name}{written}>{rest}")


def address(page: str, /, **query: Any) -> str:
    """Return the URL of a page with a query. It is relative, so that it holds behind any proxy."""
    given = urlencode({key: value for key, value in query.items() if value not in ("", None)})
    return f"./{page}?{given}" if given else f"./{page}"


def card(title: Any, *content: Any, aside: Any = None) -> Markup:
    return tag("section.card", title and tag("header", tag("h2", title), aside), content)


def notice(text: Any, level: str = "") -> Markup:
    return tag(f"p.notice.{level}", text)


def empty(title: str, advice: Any, command: str = "") -> Markup:
    """Return what a page shows in place of content: a title, advice and perhaps a command."""
    return tag("div.empty", tag("h2", title), tag("p", advice), command and tag("pre", command))


def badge(text: str, level: str = "") -> Markup:
    return tag(f"span.badge.{level}", text)


def legend(colours: Mapping[str, str]) -> list[Any]:
    """Return a swatch of each colour, followed by its name. One without a name is left out."""
    return [[tag("i.swatch", style=f"background:{c}"), name] for name, c in colours.items() if name]


def breakable(name: str) -> Markup:
    """Return a name as HTML that, if it is long, may wrap after its underscores."""
    return Markup("_<wbr>" if len(name) > 16 else "_").join(name.split("_"))


def cell_text(value: Any) -> Any:
    """Format a number or a truth value for a table. NaN is blank, and other values pass through."""
    if isinstance(value, float | np.floating):
        if np.isnan(value):
            return ""
        size = abs(float(value))
        whole = (size.is_integer() or size >= 999.5) and size < 1e9
        return f"{value + 0:,.0f}" if whole else f"{value:.3g}"
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    return f"{value:,}" if isinstance(value, int | np.integer) else value


def scrolling_table(headings: Any, rows: Any, style: str = "") -> Markup:
    """Return a table, from its `th` and its `tr` tags, in a box that scrolls."""
    head = tag("thead", tag("tr", headings))
    return tag("div.scroll", tag(f"table.{style}", head, tag("tbody", rows)))


def table(
    frame: pd.DataFrame,
    most: int | None = None,
    rows: list[dict[str, Any]] | None = None,
    total: int = 0,
) -> Markup:
    """Return a data frame as a table of at most `most` rows, and say how many more there are.

    `rows` gives each row's attributes, and `total` their number if `frame` is only the top.
    """
    # Cells that are Markup need the dtype `object`: pandas' own text type would make them plain.
    styles = [".number" if kind.kind in "fiu" else "" for kind in frame.infer_objects().dtypes]
    head = (tag(f"th{s}", str(name)) for s, name in zip(styles, frame, strict=True))
    body = (
        tag(
            "tr",
            (tag(f"td{style}", cell_text(value)) for style, value in zip(styles, row, strict=True)),
            **(rows[number] if rows else {}),
        )
        for number, row in enumerate(frame[:most].itertuples(index=False))
    )
    rest = (total or len(frame)) - len(frame[:most])
    return joined(scrolling_table(head, body), rest > 0 and tag("p.muted", f"and {rest:,} more"))


def definitions(entries: Mapping[Any, Any]) -> Markup:
    return tag("dl", ([tag("dt", k), tag("dd", cell_text(v))] for k, v in entries.items()))


def data_address(content: bytes, media_type: str) -> str:
    """Return a `data:` URL that holds the content itself."""
    return f"data:{media_type};base64,{base64.b64encode(content).decode()}"


def png_address(image: np.ndarray) -> str:
    return data_address(png_bytes(image), "image/png")


def figure_image(figure: Figure, description: str, form: str = "svg") -> Markup:
    source = data_address(figure_bytes(figure, form, dpi=130), MEDIA_TYPES[form])
    return tag("img.figure", src=source, alt=description)


# Cached, because a click on a surface moves only the mark and leaves the image as it is.
@lru_cache(maxsize=2)
def _painted(view: View, layer: Layer) -> str:
    return png_address(paint(view, layer))


def picture(view: View, layer: Layer, name: str, marks: Iterable[Box] = ()) -> Markup:
    """Return a view painted with a layer, with boxes around `marks` and a colour bar.

    Its captions are text, and the app reports the pointer's place under `name`.
    """

    def place(x: float, y: float) -> str:
        return f"left:{100 * x / view.width:.2f}%;top:{100 * y / view.height:.2f}%;"

    def size(pixels: float) -> str:
        return f"{100 * pixels / view.width:.2f}cqw"

    captions = (
        tag(
            f"span.{text.align}{'.upright' if text.upright else ''}",
            text.text,
            style=f"{place(text.x, text.y)}--size:{size(text.size)}",
        )
        for text in view.captions
    )
    boxes = (
        tag("i.mark", style=f"{place(b.x, b.y)}width:{size(b.width)};height:{size(b.height)}")
        for b in marks
    )
    image = tag(
        "img", src=_painted(view, layer), alt=f"{name}: {layer.scale.label}", draggable="false"
    )
    shape = f"--width:{view.width};--height:{view.height}"
    wordy = ".wordy" if len(view.captions) > 30 and view.width > 900 else ""
    return joined(
        tag(f"div.picture{wordy}", image, captions, boxes, data_picture=name, style=shape),
        colour_bar(layer.scale),
    )


def colour_bar(scale: Scale) -> Markup:
    source = png_address(scale.bar()[None])
    ticks = (
        tag("span", f"{t:g}", style=f"left:{100 * (t - scale.low) / (scale.high - scale.low):.1f}%")
        for t in scale.ticks()
    )
    return tag(
        "div.colourbar", tag("b", scale.label), tag("div", tag("img", src=source, alt=""), ticks)
    )
