"""Writes the Python reference from signatures and NumPy-style docstrings."""

import inspect
import re
import textwrap
from collections.abc import Iterator
from typing import Any

import brainlake
import brainlake.derive

MARK = "<!-- generated: api -->"
_HEADING = re.compile(r"^(\w[\w ]*)\n-{3,}$", re.MULTILINE)
_TERM = re.compile(r"^(\S.*)\n {4}(?=\S)", re.MULTILINE)
COMMAND = re.compile(r"options\s+are\s+those\s+of\s+``brainlake\s+([a-z ]+)``")


def public() -> Iterator[tuple[str, Any]]:
    """Yield every public object under its name, with a class's or module's members after it."""
    for name in sorted(
        brainlake.__all__, key=lambda name: (name not in ("open", "Study"), name[0].isupper(), name)
    ):
        item = getattr(brainlake, name)
        yield name, item
        if inspect.ismodule(item):
            yield from ((f"{name}.{member}", getattr(item, member)) for member in item.__all__)
        elif inspect.isclass(item):
            members = vars(item).items()
            yield from ((f"{name}.{key}", value) for key, value in members if key[0] != "_")


def signature(item: Any) -> inspect.Signature | None:
    """Return a signature without its annotations, most of which are private aliases."""
    if not callable(item) or (inspect.isclass(item) and issubclass(item, Exception)):
        return None
    parameters = inspect.signature(item).parameters.values()
    kept = [p.replace(annotation=p.empty) for p in parameters if p.name != "self"]
    return inspect.Signature(kept)


def _term(match: re.Match[str]) -> str:
    term = match[1] if "`" in match[1] else ", ".join(f"`{word}`" for word in match[1].split(", "))
    return f"\n{term}\n:   "


def _markdown(docstring: str) -> str:
    text = _TERM.sub(_term, _HEADING.sub(r"**\1**\n", docstring))
    link = r"options are those of [`brainlake \1`](commands.md#\1)"
    return COMMAND.sub(lambda match: match.expand(link), text)


def _section(name: str, item: Any) -> Iterator[str]:
    yield f"{'#' * (2 + name.count('.'))} {name} {{#{name.replace('.', '-').lower()}}}\n"
    if (parameters := signature(item)) is not None:
        owner = name.lower() if name.startswith("Study.") else f"brainlake.{name}"
        call = textwrap.fill(
            f"{owner}{parameters}", 84, subsequent_indent="    ", break_on_hyphens=False
        )
        yield f"```python\n{call}\n```\n"
    yield f"{_markdown(inspect.getdoc(item) or '')}\n"


def reference() -> str:
    return "\n".join(line for name, item in public() for line in _section(name, item))


def on_page_markdown(markdown: str, **_: object) -> str:
    return markdown.replace(MARK, reference()) if MARK in markdown else markdown
