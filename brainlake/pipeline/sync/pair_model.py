"""Builds the design of a pairwise test, and the permutations of subjects that it allows."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from brainlake.errors import ModelError, listed
from brainlake.pipeline.analysis.scans import Scans, people_in
from brainlake.stats.design.formula import INTERCEPT, parse_formula
from brainlake.stats.design.matrix import level_text
from brainlake.stats.permutation.exchangeability import Exchangeability
from brainlake.stats.permutation.shuffles import Shuffles
from brainlake.stats.sync.pair_test import DistanceRegression, PairCorrelation, PairTest

METHODS: dict[str, type[PairTest]] = {"correlation": PairCorrelation, "mdmr": DistanceRegression}
# tests/sync/test_nulls.py measures the error rates where covariates predict about a third.
_WELL_PREDICTED = 0.2


class PairShuffling(NamedTuple):
    """How the scans of a pairwise test are permuted. `sync_pairwise` describes each field."""

    permutations: int
    seed: int
    blocks: list[str]
    whole_blocks: list[str]


class PairModel:
    """The design of a test of pair distances, and the permutations of scans that it allows."""

    def __init__(
        self, scans: Scans, formula: str, test: str | None, shuffling: PairShuffling
    ) -> None:
        """Build the design, and drop from `scans` those that lack a covariate."""
        self.formula = parse_formula(str(formula), list(scans.table), str(scans.data.name))
        self.term = self.formula.find_term(None if test is None else str(test))
        if self.term == INTERCEPT or INTERCEPT not in self.formula.terms:
            raise ModelError(
                "A pairwise test relates distances to differences between scans, so it needs a "
                "variable to test, such as 'score + age' with --test score, and no '0 +' or '- 1'."
            )
        self.design, self.shuffling = scans.design(self.formula), shuffling
        scans.depend_on([*shuffling.blocks, *shuffling.whole_blocks])
        used = scans.table
        allowed = Exchangeability.of(used, shuffling.blocks, shuffling.whole_blocks)
        self._check_repeats(used)
        if not allowed.can_change(self._columns(self.term)):
            raise ModelError(
                f"No permutation that these blocks allow changes {self.term}, so it cannot be "
                "tested. A variable that is constant within blocks needs --whole-blocks."
            )
        self.shuffles = Shuffles.of(
            self.design.matrix, False, shuffling.permutations, shuffling.seed, allowed
        )

    def _check_repeats(self, used: pd.DataFrame) -> None:
        people, (_, _, within, whole) = people_in(used), self.shuffling
        repeated = people[people.duplicated()].unique()
        # A person's scans stay apart from those of others in an exchangeability block of their
        # own, or inside one that moves as a whole.
        own = any(people.groupby(used[c]).nunique().max() == 1 for c in within)
        around = any(used[c].groupby(people).nunique().max() == 1 for c in whole)
        mixed = set(within) & set(whole)
        if len(repeated) and not (own or (around and not mixed)):
            raise ModelError(
                f"Some participants have several scans ({listed(repeated, 5)}), which cannot be "
                "permuted freely. Keep one each with --where, or give --whole-blocks participant "
                "for a variable of the person, or --blocks participant for one of the scan."
            )

    def notes(self, method: str) -> list[str]:
        """Return a note if covariates predict two groups so well that p is only approximate."""
        if self.shuffling.blocks or self._two_groups() is None:
            return []
        if (share := self._share_predicted()) < _WELL_PREDICTED:
            return []
        effect = "a little too small" if method == "mdmr" else "too large"
        return [
            f"The covariates predict {share:.0%} of the variance of {self.term}. "
            f"Permuting what is left of two groups is then approximate, and p tends to be {effect}."
            " Permuting within --blocks of matched scans is exact.",
        ]

    def _share_predicted(self) -> float:
        tested = self._columns(self.term)
        others = np.delete(self.design.matrix, self.design.terms[self.term], axis=1)
        left = tested - others @ np.linalg.lstsq(others, tested)[0]
        return float(1 - left.var() / tested.var())

    def _columns(self, term: str) -> np.ndarray:
        return self.design.matrix[:, self.design.terms[term]]

    def test(self, pairs: np.ndarray, method: str) -> PairTest:
        """Return the test of these pairs, which are given as rows of the design."""
        others = [self._columns(t) for t in self.design.terms if t not in (self.term, INTERCEPT)]
        return METHODS[method](pairs, self._columns(self.term), others, self.shuffles)

    def _two_groups(self) -> pd.Series | None:
        """Return the tested term's column if it is one column with two values, else None."""
        columns = [column for factor in self.formula.terms[self.term] for column in factor]
        values = self.design.table[columns[0]]
        return values if len(columns) == 1 and values.nunique() == 2 else None

    def pairings(self, pairs: np.ndarray) -> dict[str, np.ndarray]:
        """Return flags of the pairs within each of two groups and between them, by name.

        There are none unless the tested term has two groups.
        """
        if (values := self._two_groups()) is None:
            return {}
        codes, levels = pd.factorize(values, sort=True)
        low, high = map(level_text, levels)
        names, kinds = (f"within {low}", "between", f"within {high}"), codes[pairs].sum(axis=1)
        return {name: kinds == kind for kind, name in enumerate(names) if (kinds == kind).any()}

    def record(self, method: str) -> dict[str, Any]:
        """Return what a result's attributes say of the test."""
        if method == "mdmr":
            meaning = f"r squared is the share of the scans' spread that {self.term} explains."
        elif self._two_groups() is not None:
            meaning = f"Positive r: scans of different {self.term} lie further apart than others."
        else:
            meaning = f"Positive r: scans that differ more in {self.term} lie further apart."
        return {
            "formula": self.formula.text,
            "test": self.term,
            "method": method,
            "meaning": meaning,
            "design_columns": self.design.columns,
            "permutations": self.shuffling.permutations,
            "blocks": self.shuffling.blocks,
            "whole_blocks": self.shuffling.whole_blocks,
        }
