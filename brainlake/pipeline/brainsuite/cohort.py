"""The scans that a specification's table names."""

from dataclasses import astuple, dataclass
from pathlib import Path

import numpy as np
import xarray as xr

from brainlake.errors import BrainlakeError, counted, listed, warn
from brainlake.formats.text.tables import read_table
from brainlake.ingest.participants.tables import add_participants
from brainlake.pipeline.brainsuite.spec import Section
from brainlake.pipeline.study import Study
from brainlake.store.identifiers import entities_of, match_keys


@dataclass(frozen=True)
class Demographics:
    """The table of participants that a section names: its path, IDs and column names."""

    path: Path
    ids: list[str]
    columns: list[str]

    @classmethod
    def of(cls, section: Section) -> "Demographics":
        path = section.input_file("tsv_fname")
        assert path is not None
        table = read_table(path)
        return cls(path, next(iter(table.columns.values())), list(table.columns))

    def column(self, section: Section, key: str, required: bool = False) -> str:
        """Return the column that a key of the section names, or "" if the key is empty."""
        name = section.text(key, required)
        return self.checked(section, key, name) if name else ""

    def checked(self, section: Section, key: str, name: str) -> str:
        """Return `name`, or refuse the key that gave it if it is no usable column."""
        if name not in self.columns[1:] or "`" in name:
            raise section.fault(
                key, f"among the columns of {self.path}: {listed(self.columns[1:])}"
            )
        return name

    def store(self, study: Study) -> None:
        """Add the table to the study's covariates. As in BrainSuite, IDs are its first column."""
        for note in add_participants(study.path, self.path, id_column=self.columns[0]).notes:
            warn(note)

    def scans(self, study: Study, measure: str, conditions: list[str]) -> xr.DataArray:
        """Select the scans of a measure that the table names and that meet every condition."""
        data = study.measure(measure, where=" and ".join(conditions) or None)
        rows = [entities_of(label) for label in self.ids]
        scans = [entities_of(str(label)) for label in data["subject"].values]
        same = match_keys((scan.key[0] for scan in scans), (row.key[0] for row in rows))
        by_participant: dict[str, list[tuple[str, ...]]] = {}
        for row in rows:
            by_participant.setdefault(row.key[0], []).append(astuple(row)[1:])

        def is_listed(key: str, entities: tuple[str, ...]) -> bool:
            own = by_participant.get(same.get(key, ""), [])
            return any(all(a in ("", b) for a, b in zip(r, entities, strict=True)) for r in own)

        chosen = np.array([is_listed(scan.key[0], astuple(scan)[1:]) for scan in scans])
        if not chosen.any():
            raise BrainlakeError(f"{self.path} names none of the scans of {measure}.")
        stored = [*data["subject"].values, *data["subject"].attrs["left_out"]]
        have = match_keys(by_participant, (entities_of(str(label)).key[0] for label in stored))
        if absent := [row.label for row in rows if row.key[0] not in have]:
            count = counted(len(absent), "row")
            warn(f"{measure} has no scan for {count} of {self.path.name}: {listed(absent)}.")
        return data if chosen.all() else data.isel(subject=chosen)


def quoted(column: str) -> str:
    """Put a column's name in backticks, if a formula needs them."""
    return column if column.isidentifier() and column.isascii() else f"`{column}`"


def find_measure_like(study: Study, names: list[str]) -> str:
    """Return the one of these measures that the store has. They differ in their atlas."""
    stored = study.measures
    found = [name for name in names if name in stored]
    if len(found) > 1:
        raise BrainlakeError(f"The specification fits several measures: {listed(found)}.")
    if not found:
        raise BrainlakeError(
            f"The specification needs the measure {names[0]}, but the store has: "
            f"{listed(stored, 30) or 'none'}. Give BrainSuite's output folder with "
            "--derivatives, and check the specification's smoothing."
        )
    return found[0]
