"""Reads a model specification, and keeps account of which of its keys were used."""

import math
from collections.abc import Collection
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from brainlake.errors import FormatError, listed, unknown_name
from brainlake.formats.paths import as_path
from brainlake.formats.side_files.sidecars import as_number, as_word

KEYS = {
    "Structural": (
        *("tsv_fname", "measure", "test", "main_effect", "covariates", "corr_var", "group_var"),
        *("paired", "smooth", "mult_comp", "pvalue", "niter", "roiid", "hemi", "maskfile"),
        *("atlas", "roimeas", "dbameas", "exclude_col", "out_dir"),
    ),
    "Functional": (
        *("tsv_fname", "file_ext", "lentime", "matchT", "stat_test", "pw_pairs", "pw_fdr"),
        *("pw_perm", "outname", "sig_alpha", "smooth_iter", "save_surfaces", "save_figures"),
        *("atlas_groupsync", "atlas_fname", "test_all", "colvar_main", "colvar_reg1"),
        *("colvar_reg2", "colvar_exclude", "colvar_atlas", "out_dir"),
    ),
}
_FLAGS = {"0": False, "1": True, "false": False, "true": True}


@dataclass
class Section:
    """The Structural or Functional section of a specification, read key by key.

    Asking for a key checks its value and marks it as honoured.
    """

    name: str
    values: dict[str, Any]
    file: Path
    used: set[str] = field(default_factory=set)

    def fault(self, key: str, expected: str) -> FormatError:
        """Make the error for a key whose value is not as `expected`."""
        found = self.values.get(key)
        return FormatError(f"{self.file}: {self.name}.{key} is {found!r}, but must be {expected}.")

    def _raw(self, key: str) -> Any:
        self.used.add(key)
        if key not in self.values:
            raise FormatError(f"{self.file}: {self.name} lacks the key {key}.")
        return self.values[key]

    def text(self, key: str, required: bool = False) -> str:
        value = self._raw(key)
        if not isinstance(value, str | None) or (required and not (value or "").strip()):
            raise self.fault(key, "a name" if required else "text")
        return (value or "").strip()

    def choice(self, key: str, choices: Collection[str], default: str | None = None) -> str:
        folded = {choice.lower(): choice for choice in choices}
        if (value := (self.text(key) or default or "").lower()) not in folded:
            raise self.fault(key, f"one of {listed(choices)}")
        return folded[value]

    def number(self, key: str, low: float = 0, high: float = math.inf) -> float:
        value = as_number(self._raw(key))
        if value is None or not low <= value < high:
            upper = f" to {high:g}" if high < math.inf else ""
            raise self.fault(key, f"a number from {low:g}{upper}")
        return value

    def count(self, key: str, low: int = 0) -> int:
        if not (value := self.number(key, low)).is_integer():
            raise self.fault(key, "a whole number")
        return int(value)

    def flag(self, key: str) -> bool:
        if (value := as_word(self._raw(key)).lower()) not in _FLAGS:
            raise self.fault(key, "0 or 1")
        return _FLAGS[value]

    def texts(self, key: str) -> list[str]:
        value = self._raw(key)
        items = value if isinstance(value, list) else [value]
        if not all(isinstance(item, str | int | float) for item in items):
            raise self.fault(key, "a list of names or numbers")
        return [text for item in items if (text := as_word(item))]

    def input_file(self, key: str) -> Path | None:
        """Return the file that a key names, or None if the key is empty.

        A relative path is looked for in the working folder, then beside the specification.
        """
        if not (text := self.text(key)):
            return None
        for path in (as_path(text), self.file.parent / text):
            if path.is_file():
                return path
        raise self.fault(key, "a file that exists")

    def not_applicable(self) -> list[str]:
        """List the keys that were given but never asked for."""
        return [key for key in KEYS[self.name] if key in self.values and key not in self.used]


def read_sections(content: dict[str, Any], file: Path) -> list[Section]:
    """Return the sections that name a table. A section that names none is not run."""
    found = content["BrainSuite"]
    if not isinstance(found, dict) or not all(isinstance(v, dict) for v in found.values()):
        raise FormatError(f"{file}: BrainSuite must hold the blocks {listed(KEYS)}.")
    for name, values in found.items():
        if name not in KEYS:
            raise FormatError(f"{file}: {unknown_name('block', name, KEYS)}")
        for key in values.keys() - set(KEYS[name]):
            raise FormatError(f"{file}: {unknown_name(f'{name} key', key, KEYS[name])}")
    sections = [Section(name, found[name], file) for name in KEYS if name in found]
    if not (wanted := [section for section in sections if section.text("tsv_fname")]):
        raise FormatError(f"{file} asks for nothing: tsv_fname is empty in every block.")
    return wanted
