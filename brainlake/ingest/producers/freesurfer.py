"""FreeSurfer: each subject's stats files and fsaverage maps, and group tables of the stats."""

import re
from collections import defaultdict
from dataclasses import replace
from functools import partial
from pathlib import Path

from brainlake.errors import FormatError
from brainlake.formats.images.freesurfer import SURFACE_COLUMNS, read_stats, region_name
from brainlake.formats.text.decoding import first_letters
from brainlake.formats.text.tables import Table, parse_table
from brainlake.ingest.attachments import metrics
from brainlake.ingest.finders.region_tables import scans_in_tables
from brainlake.ingest.listing.descriptions import (
    NATIVE,
    Descriptions,
    LeftOut,
    Measure,
    Odd,
    ScanOf,
    both_hemispheres,
    leave_out,
    named,
    scan_of,
    smoothing_label,
)
from brainlake.ingest.listing.tree import Tree, owner_of
from brainlake.ingest.participants.summaries import summary_name
from brainlake.store.identifiers import Entities

TITLE = "FreeSurfer"
_SEGMENTS = r"(?P<atlas>aseg|wmparc)\.stats"
_PARCELS = r"[lr]h\.(?P<atlas>aparc(\.(?!pial)[^.]+)?|BA_exvivo|Schaefer.+)\.stats"
_MAPS = r"[lr]h\.(?P<what>.+?)(\.fwhm(?P<mm>\d+))?\.(?P<space>fsaverage\d?)\.mg[hz]"
_TABLE_HEADING = re.compile(
    r"\W*([lr]h\.(?P<atlas>[\w.-]+)\.(?P<what>\w+)|Measure:(?P<of>\w+))[\s,;\"]"
)
_UNITS = {"thickness": "mm", "area": "mm^2", "volume": "mm^3", "meancurv": "1/mm", "curv": "1/mm"}
_TABLE_DEPTH = 3


def detect(tree: Tree) -> str | None:
    found = tree.any("stats", _SEGMENTS) or tree.any("stats", _PARCELS) or tree.any("surf", _MAPS)
    return TITLE if found or tree.any("surf", r"lh\.thickness") or _group_tables(tree) else None


def describe(tree: Tree) -> Descriptions:
    homes = (path.parents[1].name for path, _ in tree.find("stats|surf", r"aseg\.stats|lh\..+"))
    bases = {name.partition(".long.")[2] for name in homes}
    for path, _ in tree.find("stats|surf", ".+"):
        home = path.parents[1].name
        if home.startswith("fsaverage") or home in bases:
            yield LeftOut(path, "of a template, not of a scan")
        else:
            yield from _of_subject(tree, path)
    for measure, paths in _group_tables(tree).items():
        yield from _of_tables(tree, measure, paths)
    yield from leave_out(tree, "surf|mri|mri/orig|label", r"[lr]h\..+|.+\.mgz", NATIVE)


def _who(tree: Tree, home: Path) -> tuple[Entities, str]:
    """Return whose folder it is, and "long" for a time point of the longitudinal stream or ""."""
    if home.name.lower() == "freesurfer":  # Inside another pipeline's folder for one participant.
        home = home.parent
        if f"{home}/stats" in tree.folders and not home.name.startswith(("sub-", "ses-")):
            home = home.parent  # PhiPipe's t1_proc
    name, long, _ = home.name.partition(".long.")
    return owner_of(home.with_name(name)), long.strip(".")


def _of_subject(tree: Tree, path: Path) -> Descriptions:
    name, home = path.name, path.parents[1]
    if match := re.fullmatch(_SEGMENTS, name):
        who, stream = _who(tree, home)
        yield scan_of(Measure(named("volume", match["atlas"], stream), "mm^3"), who, path)
    elif match := re.fullmatch(_PARCELS, name):
        who, stream = _who(tree, home)
        for column, what in SURFACE_COLUMNS.items():
            measure = Measure(named(what, match["atlas"], stream), _UNITS[what])
            yield both_hemispheres(tree, measure, who, *_pair(path), variable=column)
    elif match := re.fullmatch(_MAPS, name):
        who, stream = _who(tree, home)
        what, space = match["what"].removesuffix(".mgh"), match["space"]
        mesh = _pair(home.parent / space / "surf" / "lh.white")
        has_mesh = all(map(tree.has, mesh))
        title = named(what, space, smoothing_label(match["mm"]), stream)
        measure = Measure(title, _UNITS.get(what, ""), space, mesh=mesh if has_mesh else ())
        yield both_hemispheres(tree, measure, who, *_pair(path))
    if name in ("aseg.stats", "lh.aparc.stats", "rh.aparc.stats") and not stream:
        yield metrics(who, path.stem.replace(".", "_"), path, partial(_totals, path), covariate=str)


def _pair(path: Path) -> tuple[Path, Path]:
    """Return the left and the right file, given either."""
    return path.with_name(f"l{path.name[1:]}"), path.with_name(f"r{path.name[1:]}")


def _totals(path: Path) -> dict[str, float]:
    """Read the totals of a stats file.

    A hemisphere's file repeats the totals of aseg.stats, so only its own are taken.
    """
    stats = read_stats(path)
    prefix = f"{stats.hemisphere}_" if stats.hemisphere else ""
    names = ((summary_name(prefix + name), value) for name, value in stats.summaries.items())
    return {name: value for name, value in names if name and name.startswith(prefix)}


def _group_tables(tree: Tree) -> dict[Measure, list[Path]]:
    """Find the tables of aparcstats2table and asegstats2table, by measure.

    They may have any name, but those tools mark the first cell.
    """
    tables = defaultdict(list)
    for path, _ in tree.find("", r"(?!sub-).+\.(tsv|csv|txt|table|dat)"):
        if len(path.parts) - len(tree.root.parts) > _TABLE_DEPTH or not path.is_file():
            continue
        if match := _TABLE_HEADING.match(start := first_letters(path, 4096)):
            what = match["what"] or match["of"]
            atlas = match["atlas"] or ("wmparc" if "wm-lh-" in start else "aseg")
            tables[Measure(named(what, atlas), _UNITS.get(what, ""))].append(path)
    return tables


def _read_table(path: Path) -> Table:
    table = parse_table(path)
    (_, ids), *regions = table.columns.items()
    if not regions:
        raise FormatError("has no columns of regions")
    # Tables made from paths, or by the longitudinal stream, have more than the ID there.
    ids = [cell.rstrip("/").rpartition("/")[2].partition(".long.")[0] for cell in ids]
    columns = {"participant_id": ids} | {region_name(name): cells for name, cells in regions}
    return replace(table, columns=columns)


def _of_tables(tree: Tree, measure: Measure, paths: list[Path]) -> Descriptions:
    tables = [table for path in paths if (table := tree.peek(path, _read_table))]
    found = tree.peek(tables[0].path, lambda _: scans_in_tables(tables)) if tables else None
    if not found:
        return
    yield from (ScanOf(measure, scan, rank=1) for scan in found.scans)
    for name, reason in found.odd.items():
        yield Odd(measure, found.whose[name], (Path(name),), reason)
    totals: dict[Entities, dict[str, float]] = defaultdict(dict)
    for who, values in found.summaries:
        totals[who] |= values
    for who, values in totals.items():
        row = metrics(who, measure.name, paths[0], partial(dict, values), covariate=str)
        yield replace(row, files=tuple(paths))
