"""Imports each public name on first use, because xarray, SciPy and Panel take seconds to load."""

from collections.abc import Callable
from functools import cache
from importlib import import_module
from types import FunctionType
from typing import Any


def lazy_exports(namespace: dict[str, Any]) -> tuple[Callable[[str], Any], Callable[[], list[str]]]:
    """Return `__getattr__` and `__dir__` for the module that has these globals.

    Its public names, which also make its `__all__`, are those that its stub imports. Functions
    are handed out wrapped, so that their errors name keywords.
    """
    module, stub = namespace["__name__"], namespace["__file__"] + "i"

    def find(name: str) -> Any:
        sources = _imports_of(stub)
        if name == "__all__":
            return sorted(sources)
        if name not in sources:
            raise AttributeError(f"module {module!r} has no attribute {name!r}")
        if sources[name] == ".":
            return import_module(f"{module}.{name}")
        found = getattr(import_module(sources[name]), name)
        if isinstance(found, FunctionType):
            from brainlake.keywords import naming_keywords

            found = naming_keywords(found)
            found.__module__ = module  # Pickle looks for the wrapper there.
        return namespace.setdefault(name, found)

    return find, lambda: [*find("__all__"), *namespace.keys() & {"__version__"}]


@cache
def _imports_of(stub: str) -> dict[str, str]:
    """Return the module that a stub takes each name from: `from MODULE import NAME as NAME`."""
    import re

    with open(stub, encoding="utf-8") as file:  # noqa: PTH123 (pathlib is slow to import)
        found = re.findall(r"^from (\S+) import [(\s]*(\w+)", file.read(), re.MULTILINE)
    return {name: source for source, name in found}
