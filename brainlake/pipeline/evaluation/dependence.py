"""Finds which scans of a prediction belong together: by participant, by family and by site."""

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from brainlake.errors import ModelError, counted
from brainlake.pipeline.analysis.scans import Scans, as_text
from brainlake.stats.permutation.exchangeability import Exchangeability
from brainlake.stats.permutation.shuffles import Shuffles

# What columns are called, in the order of preference.
_SITE_WORDS = ("site", "cent(?:er|re)", "scanner", "(?:device)?serial", "institution", "batch")
_FAMILY_WORDS = (
    "fam(?:ily)?|fid|pedigree|kin(?:ship)?|household",
    "(?:twins?|sib(?:lings?|ship)?)(?:pair)?|pair|mother|father|parent|litter",
)
# What may stand around such a word. Anything else, as in mother_age, makes it another thing.
_BEFORE = "id|rel|mri?|info|scan(?:ning)?|imaging|acq(?:uisition)?|study|data|assessment|ukb"
_AFTER = "id(?:entifier)?|name|code|label|key|index|no|nr|num(?:ber)?|group|l|[0-9]"
# Families are many and small, unlike the levels of a column that says who is a twin.
_FEWEST_FAMILIES, _LARGEST_MEAN_FAMILY = 5, 6
# With fewer shuffles than this, no p is as low as 0.05.
_FEWEST_SHUFFLES = 20


def units_of(scans: Scans, groups: str | None) -> np.ndarray:
    """Label the scans so that those of one participant, or of one of `groups`, share a label.

    A participant who is in two groups joins them into one.
    """
    if groups is None:
        return scans.participants.to_numpy(str)
    people, own = (
        pd.factorize(column, sort=True)[0]
        for column in (scans.participants, as_text(scans.table[groups]))
    )
    links = sparse.csr_array((np.ones(len(own)), (own, people)))
    return connected_components(links @ links.T, directed=False)[1][own]


def note_families(scans: Scans, fold_of: np.ndarray, shuffled: bool) -> None:
    """Add a note if a column seems to name families, which the folds or shuffles divide."""
    table = pd.DataFrame({"person": scans.participants, "fold": fold_of})
    for column in _named_like(scans, _FAMILY_WORDS):
        families = table.groupby(_levels(scans, column).replace("", None)).nunique()
        sizes = families["person"]
        if len(sizes) < _FEWEST_FAMILIES or sizes.mean() > _LARGEST_MEAN_FAMILY:
            continue
        if divided := int((sizes > 1).sum() if shuffled else (families["fold"] > 1).sum()):
            scans.notes.append(
                f"{column} looks like a column of families, and {divided:,} of its {len(sizes):,} "
                f"are divided by the {'folds or shuffles' if shuffled else 'folds'}. A model can "
                f"then score by recognising relatives. Keep them together with --groups {column}."
            )
            return


def find_sites(
    scans: Scans, target: str, site: str | None, folds: int | str
) -> tuple[str, np.ndarray] | tuple[None, None]:
    """Return the column of sites, `site` or else one named like it, and each scan's number in it.

    A column that was not asked for costs no scan: those without a value count as one more site.
    """
    if site == target:
        raise ModelError(f"{target} is the target, so it cannot be --site too.")
    # Folds such as cohorts are sites too, by any name: shuffles must not cross them.
    likely = [*_named_like(scans, _SITE_WORDS), *([folds] if isinstance(folds, str) else [])]
    for column in likely if site is None else [site]:
        levels = _levels(scans, column)
        count = levels[levels != ""].nunique()
        if column != target and 2 <= count <= len(levels) / 2:
            scans.depend_on([column])
            return column, pd.factorize(levels, sort=True)[0]
        if site is not None:
            raise ModelError(
                f"--site needs two sites or more, with several scans each, but {site} has "
                f"{counted(count, 'value')} in {len(levels):,} scans."
            )
    return None, None


def target_shuffles(
    scans: Scans,
    observed: np.ndarray,
    units: np.ndarray,
    sites: np.ndarray | None,
    count: int,
    seed: int,
) -> Shuffles:
    """Plan shuffles of the target in which units move as wholes, and no value leaves its site.

    Two units may swap if they match, scan for scan, in their participants and sites.
    """
    table = pd.DataFrame(
        {
            "unit": units,
            "site": 0 if sites is None else sites,
            "person": scans.participants.to_numpy(),
            "label": scans.labels,
        }
    )
    table["n_scans"] = table.groupby("person")["label"].transform("size")
    table = table.sort_values(["unit", "n_scans", "site", "person", "label"])
    table["place"] = table["site"].astype(str) + "/" + table["n_scans"].astype(str)
    table["shape"] = table["unit"].map(table.groupby("unit")["place"].agg(" ".join))
    # Exchangeability matches the scans of two units in the order of the index.
    table = table.assign(order=np.arange(len(table))).sort_index().set_index("order")
    allowed = Exchangeability.of(table, within=["shape"], whole=["unit"])
    shuffles = Shuffles.of(observed[:, None], False, count, seed, allowed)
    alone = int((table.groupby("shape")["unit"].transform("nunique") == 1).sum())
    rule = "Participants and --groups swap only with others of the same size and site"
    if shuffles.exhaustive and shuffles.count < _FEWEST_SHUFFLES:
        scans.notes.append(
            f"{rule}, which leaves {counted(shuffles.count, 'order')} of the target. So p cannot "
            f"be under {1 / shuffles.count:.2g}, however good the model is."
        )
    elif alone > len(table) / 2:
        scans.notes.append(
            f"{rule}, so {alone:,} of {len(table):,} scans never move. p is valid, but can miss "
            "a real effect."
        )
    return shuffles


def _named_like(scans: Scans, words: tuple[str, ...]) -> Iterator[str]:
    """Yield the columns that are called by one of these words, whatever the case or separators."""
    for word in words:
        for column in scans.table:
            bare = re.sub("[^a-z0-9]", "", column.lower())
            if re.fullmatch(f"(?:{_BEFORE})*(?:{word})(?:{_AFTER})*", bare):
                yield column


def _levels(scans: Scans, column: str) -> pd.Series:
    """Return a column as text, which is empty where a scan has no value."""
    values = scans.table[column].astype(object)
    return as_text(values).where(values.notna(), "")
