"""Rules that flag scans and say why, and the score that puts the worst first."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from brainlake.errors import BrainlakeError, counted
from brainlake.stats.qc import MAD_TO_SD, UNUSUAL, upper_fence
from brainlake.store.qc.metrics import RuleSet
from brainlake.store.selection.where import select_rows


def _log(values: np.ndarray) -> np.ndarray:
    return np.log(np.maximum(values, 1e-6))


def _falling_r(values: np.ndarray) -> np.ndarray:
    return -np.arctanh(values.clip(-0.999999, 0.999999))


# Per metric: a scale on which higher is worse, the least spread that it is credited with, and
# what a high value suggests. The floor keeps a uniform study from flagging trifles.
_ODDITIES: dict[str, tuple[Callable[[np.ndarray], np.ndarray], float, str]] = {
    "coverage": (np.negative, 0.025, "low"),
    "distance": (_log, 0.05, "high"),
    "correlation": (_falling_r, 0.1, "low"),
    "asymmetry": (_falling_r, 0.1, "low: are left and right swapped?"),
    "tsnr": (lambda values: -_log(values), 0.1, "low"),
    "dvars": (_log, 0.1, "high"),
    "mean_fd": (_log, 0.1, ""),  # PhiPipe's rules flag it
}
# Producers' metrics that stand for those of PhiPipe's rules.
_MEAN_FD = re.compile(r"mean_fd|.*_(fd_mean|mean_fd|meanfd)", re.IGNORECASE)
_OUTLIER_RATIO = re.compile(r"(.*_)?outlier_ratio", re.IGNORECASE)
# CAT12 stores a mark, from 0.5 (best) to 10.5, and prints 105 - 10 x mark as a percentage.
_CAT12_MARK = re.compile(r"cat12_.*_IQR")
_CAT12_RATING = re.compile(r"(.*cat12.*|phipipe.*)_(rating|iqr)", re.IGNORECASE)
_DIFFUSION_CNR = re.compile(r".*(dwi|dti|eddy).*cnr.*", re.IGNORECASE)


@dataclass(frozen=True)
class Flag:
    """One reason to look at the scan in a row of the metrics."""

    row: int
    columns: tuple[str, ...]  # the cells to colour
    reason: str


def oddities(metrics: pd.DataFrame) -> pd.DataFrame:
    """Return how many robust SDs worse than the median scan each is, metric by metric."""
    found = {}
    for name, (badness, floor, _) in _ODDITIES.items():
        if name in metrics and metrics[name].notna().any():
            values = badness(metrics[name].to_numpy(np.float64))
            centred = values - np.nanmedian(values)
            found[name] = centred / max(MAD_TO_SD * np.nanmedian(np.abs(centred)), floor)
    return pd.DataFrame(found, metrics.index)


def apply_rules(rules: RuleSet, metrics: pd.DataFrame, covariates: pd.DataFrame) -> list[Flag]:
    """Return the flags that the default rules, if they are on, and the study's own raise."""
    defaults = _flag_unusual, _flag_empty_regions, _flag_as_phipipe, _flag_gradients
    flags = [flag for default in defaults for flag in default(metrics)] if rules.defaults else []
    table, names = rule_table(metrics, covariates), list(map(str, metrics))
    for rule in rules.own:
        try:
            hits = select_rows(table, rule).fillna(False).to_numpy(bool)
        except BrainlakeError:
            continue  # It names a column that only other measures have.
        named = tuple(c for c in names if re.search(rf"(?<!\w){re.escape(c)}(?!\w)", rule))
        flags += [Flag(int(row), named, f"rule: {rule}") for row in np.flatnonzero(hits)]
    return flags


def rule_table(metrics: pd.DataFrame, covariates: pd.DataFrame) -> pd.DataFrame:
    """Join the columns that a rule can name. A metric hides a covariate of the same name."""
    return pd.concat([metrics, covariates.drop(columns=metrics.columns, errors="ignore")], axis=1)


def _flag_unusual(metrics: pd.DataFrame) -> Iterator[Flag]:
    for name, oddity in oddities(metrics).items():
        if direction := _ODDITIES[str(name)][2]:
            for row in np.flatnonzero(oddity > UNUSUAL):
                reason = f"{name} {metrics[name].iloc[row]:.3g} is unusually {direction}"
                yield Flag(int(row), (str(name),), reason)


def _flag_empty_regions(metrics: pd.DataFrame) -> Iterator[Flag]:
    """Flag scans with more empty regions than the median scan.

    One is too few to move the coverage, yet it takes that region out of every analysis.
    """
    if (counts := metrics.get("empty_regions")) is not None:
        for row in np.flatnonzero(counts > counts.median()):
            reason = f"no value in {counted(int(counts.iloc[row]), 'region')}"
            yield Flag(int(row), ("empty_regions",), reason)


def _flag_gradients(metrics: pd.DataFrame) -> Iterator[Flag]:
    for name in map(str, metrics):
        if name.endswith("_bvecs_flipped"):
            for row in np.flatnonzero(metrics[name] > 0):
                yield Flag(int(row), (name,), "the b-vectors look flipped or swapped")


def _flag_as_phipipe(metrics: pd.DataFrame) -> Iterator[Flag]:
    """Flag scans by PhiPipe's limits for motion, CAT12's rating and diffusion contrast."""

    def beyond(name: str, sign: int, limit: float, what: str = "") -> Iterator[Flag]:
        values, word = metrics[name].to_numpy(), "above" if sign > 0 else "below"
        for row in np.flatnonzero(sign * values > sign * limit):
            yield Flag(int(row), (name,), f"{name} {values[row]:.3g} is {word} {limit:.3g}{what}")

    def first(pattern: re.Pattern[str]) -> list[str]:
        return [name for name in map(str, metrics) if pattern.fullmatch(name)][:1]

    for name in first(_MEAN_FD):
        fence = upper_fence(metrics[name].to_numpy())
        yield from beyond(name, 1, *((fence, " (Q3 + 1.5 IQR)") if fence < 0.5 else (0.5, " mm")))
    for name in first(_OUTLIER_RATIO):
        yield from beyond(name, 1, 0.2)
    for name in first(_CAT12_RATING):
        if _CAT12_MARK.fullmatch(name):
            yield from beyond(name, 1, 2.5, " (a rating of 80%)")
        else:
            yield from beyond(name, -1, 80 if metrics[name].median() > 10 else 0.8)
    for name in filter(_DIFFUSION_CNR.fullmatch, map(str, metrics)):
        yield from beyond(name, -1, -upper_fence(-metrics[name].to_numpy()), " (Q1 - 1.5 IQR)")
