"""Finds the locations that every scan has signal at, and whether they are enough."""

from dataclasses import dataclass, field
from functools import partial

import numpy as np

from brainlake.errors import BrainlakeError, counted, listed
from brainlake.pipeline.execution.runner import Runner
from brainlake.pipeline.sync.cohort import Cohort, Series
from brainlake.spaces.base import Space
from brainlake.stats.sync.rotation import chance_correlation
from brainlake.stats.sync.series import ExactBasis, as_strips, from_strips, leading_basis
from brainlake.store.measures.reading import ScanReader

# Below this, unrelated noise syncs to a correlation of about 0.2 or more.
_FEWEST_LOCATIONS_PER_FRAME = 20


@dataclass
class Coverage:
    """Gathers where each scan has signal. A location without it in one is left out of all."""

    space: Space
    inside: np.ndarray
    n_live: dict[str, int] = field(default_factory=dict)
    ranks: list[int] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.live, self._somewhere = as_strips(self.inside), as_strips(np.zeros_like(self.inside))

    def add(self, label: str, live: np.ndarray, rank: int) -> None:
        """Take in one scan's (strips, width) flags of signal, and its temporal rank."""
        self.live &= live
        self._somewhere |= live
        self.n_live[label] = int(live.sum())
        self.ranks.append(rank)

    @property
    def used(self) -> np.ndarray:
        return from_strips(self.live, self.space.size)

    def counts(self) -> dict[str, int]:
        used, somewhere = int(self.live.sum()), int(self._somewhere.sum())
        return {
            "tested": used,
            "incomplete": somewhere - used,
            "constant": int(self.inside.sum()) - somewhere,
            "masked": int((~self.inside).sum()),
        }

    def checked_notes(self) -> list[str]:
        """Return notes on lost locations and on temporal rank. Refuse if no location is left."""
        counts, plural = self.counts(), self.space.plural
        used, lost = counts["tested"], counts["incomplete"]
        poorest = sorted(self.n_live, key=lambda label: (self.n_live[label], label))
        who = listed(
            (f"{n} ({self.n_live[n]:,})" for n in poorest if self.n_live[n] < used + lost), 3
        )
        if not used:
            advice = f" Fewest with signal: {who}. Leave those out with --where." if who else ""
            raise BrainlakeError(f"None of the {plural} varies over time in every scan.{advice}")
        notes = []
        if lost:
            notes.append(
                f"Left out of every scan, because some have no signal there: {lost:,} of "
                f"{used + lost:,} {plural}. Fewest with signal: {who}."
            )
        low, high = min(self.ranks), max(self.ranks)
        if used < _FEWEST_LOCATIONS_PER_FRAME * high:
            notes.append(
                f"{used:,} {plural} are too few for {counted(high, 'independent frame')}: "
                f"unrelated noise would sync to r = {chance_correlation(high, used):.2f}. Much "
                "of the fit is overfitting, so read distances only against each other."
            )
        if high > 1.1 * low + 1:
            notes.append(
                f"The scans' temporal rank runs from {low:,} to {high:,}, as different filters, "
                "lengths or regressors cause. Rank changes every distance, so check that it is "
                "unrelated to what you test."
            )
        return notes


def approximation_notes(rank: int | None, shares: list[float]) -> list[str]:
    """Return a note if --rank loses variance. `shares` is what each scan keeps of its own."""
    if min(shares) > 1 - 1e-6:
        return []
    return [
        f"--rank {rank} is an approximation: it keeps {100 * min(shares):.1f}% to "
        f"{100 * max(shares):.1f}% of a scan's variance, and the rest counts as unmatched."
    ]


def survey(
    cohort: Cohort, space: Space, inside: np.ndarray, rank: int | None, runner: Runner
) -> np.ndarray:
    """Read every scan, and return flags of the (strips, width) locations that all can use."""
    coverage, shares, labels = Coverage(space, inside), [], cohort.scans.labels

    def gather(position: int, outcome: tuple[np.ndarray, int, float]) -> None:
        coverage.add(labels[position], *outcome[:2])
        shares.append(outcome[2])

    job = partial(_survey_scan, as_strips(inside), rank)
    task_bytes = cohort.task_bytes + (cohort.scan_bytes if rank else 0)
    stored = isinstance(cohort.series[0].source, ScanReader)
    runner.each(job, cohort.series, gather, "Checking scans", task_bytes, resumable=stored)
    cohort.scans.notes += coverage.checked_notes() + approximation_notes(rank, shares)
    return coverage.live


def _survey_scan(
    inside: np.ndarray, rank: int | None, series: Series
) -> tuple[np.ndarray, int, float]:
    """Return where a scan has signal, its temporal rank, and the share of variance kept."""
    live = inside.copy()
    if rank:
        rows, share = leading_basis(list(series.unit_strips(live)), rank)
        return live, len(rows), share
    # The rank serves only a note here, so the first locations are enough to find it.
    basis, seen = ExactBasis(series.length), 0
    for strip, flags in zip(series.unit_strips(live), live, strict=True):
        if seen < 2 * series.length:
            basis.coordinates(strip, flags)
            seen += flags.sum()
    return live, len(basis.rows), 1.0
