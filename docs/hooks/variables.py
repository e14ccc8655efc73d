"""Writes the reference of result variables from their declaration."""

from collections.abc import Iterator, Mapping

from brainlake.pipeline.analysis import variables

MARK = "<!-- generated: variables -->"


def _section(
    title: str,
    arrays: Mapping[str, variables.Variable],
    attributes: Mapping[str, variables.Attribute],
) -> Iterator[str]:
    yield f"\n## {title}\n\n| Variable | Dims | Meaning |\n|---|---|---|"
    for name, variable in arrays.items():
        yield f"| `{name}` | {', '.join(variable.dims)} | {variable.meaning} |"
    if attributes:
        yield "\n| Attribute | Meaning |\n|---|---|"
        yield from (f"| `{name}` | {found.meaning} |" for name, found in attributes.items())


def reference() -> str:
    lines = list(_section("In several kinds", variables.SHARED, variables.ATTRIBUTES))
    for kind, arrays in variables.BY_KIND.items():
        lines += _section(kind, arrays, variables.ATTRIBUTES_BY_KIND.get(kind, {}))
    return "\n".join(lines)


def on_page_markdown(markdown: str, **_: object) -> str:
    return markdown.replace(MARK, reference()) if MARK in markdown else markdown
