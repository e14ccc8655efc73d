"""Writes results and measures as files that other viewers open."""

import json
import re
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from brainlake.errors import BrainlakeError, StoreError, unknown_name, warn
from brainlake.formats.paths import PathLike, Paths, as_path, as_paths
from brainlake.formats.text.tables import write_table
from brainlake.formats.writers import TABULAR, check_fits_dfs, write_as_dfs, write_values
from brainlake.ingest.loading.plans import with_meshes
from brainlake.pipeline.analysis.blocks import BlockSource, block_source
from brainlake.pipeline.analysis.variables import is_p
from brainlake.pipeline.execution.runner import Runner
from brainlake.pipeline.export.output_folder import file_names, write_together
from brainlake.pipeline.export.tvb import tvb_writer
from brainlake.pipeline.maps.atlases import AtlasSource
from brainlake.pipeline.study import Study
from brainlake.spaces.base import Space
from brainlake.spaces.coordinates import SPACES
from brainlake.spaces.regions import RegionSpace
from brainlake.store import layout
from brainlake.store.disk.groups import as_attrs
from brainlake.store.spaces import space_of

_OPERATORS = {"-": "minus", "+": "plus", "*": "times", "/": "over", ":": "by", ";": "and"}


@dataclass(frozen=True)
class _Style:
    write: Callable[..., None] = write_values
    meshes: Sequence[Path] = ()

    def space(self, data: xr.Dataset | xr.DataArray) -> Space:
        space = with_meshes(space_of(data), self.meshes) if self.meshes else space_of(data)
        if self.write is write_as_dfs:
            check_fits_dfs(space, "time" in data.dims)
        return space


def export(
    store: PathLike,
    name: str,
    folder: PathLike,
    *,
    where: str | None = None,
    format: str | None = None,
    mesh: Paths | None = None,
    lengths: str | None = None,
    series: str | None = None,
    atlas: AtlasSource | None = None,
    centres: PathLike | None = None,
    overwrite: bool = False,
    memory: str | int | None = None,
    workers: int | None = None,
) -> list[Path]:
    """Write a result or a measure as NIfTI, GIFTI, CIFTI or TSV, and return the files.

    Parameters
    ----------
    name
        If a result and a measure both have it, write ``results/<name>`` or ``measures/<name>``.
    folder
        Made if need be. It gets all of the files or, after an error, none.
    where
        Chooses among the scans of a measure.
    format
        "dfs" writes surface maps for BrainSuite instead. "tvb" writes a measure of connection
        weights as TheVirtualBrain's zip, for each scan and for their mean.
    mesh
        For "dfs": the surface to write the maps on, one file per hemisphere.
    lengths, series
        For "tvb": measures of tract lengths and of the regions' time series. Without
        ``lengths``, the distances between the regions' centres stand in.
    atlas, centres
        For "tvb": where the centres come from, an atlas or a table.
    """
    for_tvb: dict[str, Any] = {
        "lengths": lengths,
        "series": series,
        "atlas": atlas,
        "centres": centres,
    }
    _check_format(format, {"dfs": {"mesh": mesh}, "tvb": for_tvb})
    style = _Style(write_as_dfs if format == "dfs" else write_values, as_paths(mesh))
    study, target, runner = Study(store), as_path(folder), Runner(memory, workers)
    parent, name = _find(study, name)
    if parent == layout.RESULTS and (where or format == "tvb"):
        flag = "--where" if where else "--format tvb"
        raise BrainlakeError(f"{flag} needs the scans of a measure, but {name!r} is a result.")
    if study.path in (target.resolve(), *target.resolve().parents):
        raise BrainlakeError(f"{target} lies inside the store. Export to another folder.")

    write: Callable[[Path], None]
    if parent == layout.RESULTS:
        write = partial(write_result, study.result(name), name=name, style=style)
    elif format == "tvb":
        write = tvb_writer(study, study.measure(name, where=where), runner, **for_tvb)
    else:
        write = partial(
            _write_measure, study.measure(name, where=where), style=style, runner=runner
        )
    return write_together(target, write, overwrite)


def _check_format(format: str | None, options: dict[str, dict[str, Any]]) -> None:
    if format is not None and format not in options:
        raise BrainlakeError(
            f"--format takes {' or '.join(options)}, not {format!r}. Without it, voxels go out "
            "as NIfTI, vertices as GIFTI, grayordinates as CIFTI, and regions and edges as TSV."
        )
    for owner, given in options.items():
        for name, value in given.items():
            if value is not None and owner != format:
                raise BrainlakeError(f"--{name} goes with --format {owner}.")


def _find(study: Study, name: str) -> tuple[str, str]:
    known = [(layout.MEASURES, n) for n in study.measures]
    known += [(layout.RESULTS, n) for n in study.results]
    found = [entry for entry in known if name in (entry[1], "/".join(entry))]
    if len(found) > 1:
        raise StoreError(f"{name!r} names two things. Write measures/{name} or results/{name}.")
    if not found:
        raise StoreError(unknown_name("result or measure", name, (n for _, n in known)))
    return found[0]


def write_result(result: xr.Dataset, folder: Path, name: str, style: _Style | None = None) -> None:
    """Write a result into `folder`: its maps, its tables, and its attributes as JSON."""
    style = style or _Style()
    located = [n for n, variable in result.data_vars.items() if SPACES.keys() & set(variable.dims)]
    if located:
        _write_located(result[located].assign_attrs(result.attrs), folder, name, style)
    _write_other_variables(result.drop_vars(located), folder, name)
    record = json.dumps(as_attrs(result.attrs), indent=1, ensure_ascii=False)
    (folder / f"{name}.json").write_text(record + "\n", encoding="utf-8")


def _write_located(result: xr.Dataset, folder: Path, name: str, style: _Style) -> None:
    space = style.space(result)
    series = [n for n, v in result.data_vars.items() if set(v.dims) == {"time", space.dim}]
    for key, part in zip(series, file_names([str(key) for key in series]), strict=True):
        values = result[key].transpose("time", space.dim).values
        style.write(folder, f"{name}_{part}", space, values, result.attrs.get("tr"))
    maps = dict(_maps(result.drop_vars(series), space.dim))
    if isinstance(space, TABULAR) and maps:
        keys = space.coordinate_names or (space.dim,)
        columns = {key: result[key].values for key in keys}
        columns |= {"_".join(labels): values for labels, values in maps.items()}
        write_table(folder / f"{name}.tsv", list(columns), zip(*columns.values(), strict=True))
        return
    parts = file_names(["_".join([variable, *map(_in_words, rest)]) for variable, *rest in maps])
    for part, ((variable, *_), values) in zip(parts, maps.items(), strict=True):
        if is_p(variable):
            # In float32 a very small p would become 0.
            values = np.maximum(values, np.finfo(np.float32).tiny)
        style.write(folder, f"{name}_{part}", space, values)


def _in_words(contrast: str) -> str:
    """Spell a contrast for a file name.

    `site[B] - site[A]` becomes site-B_minus_site-A, and `age:C(sex)` age_by_sex.
    """

    def spelled(token: re.Match[str]) -> str:
        return f"-{token[1]} " if token[1] else f" {_OPERATORS[token[0]]} "

    plain = re.sub(r"\bC\(([^(),]+)[^()]*\)", r"\1", contrast)
    words = re.sub(r"(?<=\S)\[(?:T\.)?([^]]+)\]|[-+*/:;]", spelled, plain)
    return "_".join(re.findall(r"[\w.-]+", words))


def _write_other_variables(result: xr.Dataset, folder: Path, name: str) -> None:
    """Write the variables without locations: a table per set of dims, such as `subject`."""
    by_dims: dict[tuple[str, ...], list[Hashable]] = defaultdict(list)
    for key, variable in result.data_vars.items():
        by_dims[tuple(sorted(map(str, variable.dims)))].append(key)
    for dims, keys in by_dims.items():
        chosen = result[keys] if dims else result[keys].expand_dims("row")
        table = chosen.to_dataframe().reset_index(drop=not dims)
        (part,) = file_names(["_".join(dims) or "summary"])
        write_table(folder / f"{name}_{part}.tsv", list(table), table.itertuples(index=False))


def _maps(result: xr.Dataset, dim: str) -> Iterator[tuple[tuple[str, ...], np.ndarray]]:
    """Yield every map, named by its variable and its labels along the other dims."""
    for name, variable in result.data_vars.items():
        variable = variable.transpose(..., dim)
        for index in np.ndindex(variable.shape[:-1]):
            one = variable[index]
            yield (str(name), *(str(one[d].item()) for d in variable.dims[:-1])), one.values


def _write_measure(data: xr.DataArray, folder: Path, style: _Style, runner: Runner) -> None:
    space, labels = style.space(data), list(data["subject"].values)
    source = block_source(data, np.arange(len(labels)), runner)
    if isinstance(space, RegionSpace) and "time" not in data.dims:
        keys = {"participant_id": data["participant"].values}
        for entity in ("session", "task", "run", "qualifier"):
            if data[entity].values.any():
                keys["session_id" if entity == "session" else entity] = data[entity].values
        values = source.read(slice(None))
        rows = ([*ids, *row] for *ids, row in zip(*keys.values(), values, strict=True))
        write_table(folder / f"{data.name}.tsv", [*keys, *space.names], rows)
        return
    if data.attrs.get("orientation") == "guessed":
        warn(f"The files of {data.name} stated no orientation. These state one, which is a guess.")
    if space.dim == "grayordinate" and "time" in data.dims and np.isnan(data["tr"].values).any():
        warn("CIFTI needs a TR, so 1 s is written where none is known. `ingest --tr` sets it.")
    trs = np.nan_to_num(data["tr"].values) if "time" in data.dims else np.zeros(len(labels))
    stems = [f"{name}_{data.name}" for name in file_names(labels)]
    tasks = list(zip(range(len(labels)), stems, trs.tolist(), strict=True))
    volume = space.volume()
    values_per_scan = max(space.size, volume.grid.size if volume and space.dim == "voxel" else 0)
    task_bytes = 12 * values_per_scan * data.sizes.get("time", 1)
    writer = _ScanWriter(source, space, folder.absolute(), style.write)
    runner.map(writer, tasks, "Exporting", task_bytes)


@dataclass(frozen=True)
class _ScanWriter:
    source: BlockSource
    space: Space
    folder: Path
    write: Callable[..., None]

    def __call__(self, task: tuple[int, str, float]) -> None:
        position, stem, tr = task
        self.write(self.folder, stem, self.space, self.source.read_scan(position), tr or None)
