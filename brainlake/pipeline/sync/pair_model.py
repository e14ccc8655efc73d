"""The design of a pairwise test, and the permutations of subjects that it allows."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from brainlake.errors import ModelError, listed
from brainlake.pipeline.analysis.scans import covariate_table
from brainlake.stats.design.formula import INTERCEPT, ParsedFormula, parse_formula
from brainlake.stats.design.matrix import Design, build_design, level_text
from brainlake.stats.permutation.exchangeability import Exchangeability
from brainlake.stats.permutation.shuffles import MAX_PERMUTATIONS, Shuffles
from brainlake.stats.sync.pair_test import DistanceRegression, PairCorrelation, PairTest
from brainlake.stats.whole_numbers import whole_number

METHODS: dict[str, type[PairTest]] = {"correlation": PairCorrelation, "mdmr": DistanceRegression}
Columns = str | Sequence[str]
# tests/sync/test_nulls.py measures the error rates where covariates predict about a third.
_WELL_PREDICTED = 0.2


@dataclass
class PairModel:
    table: pd.DataFrame  # sorted by label, so that the order of ingestion has no effect
    formula: ParsedFormula
    term: str
    permutations: int
    seed: int
    blocks: list[str]
    whole_blocks: list[str]

    @classmethod
    def of(
        cls,
        data: xr.DataArray,
        formula: str,
        test: str | None,
        permutations: int,
        seed: int,
        blocks: Columns,
        whole_blocks: Columns,
    ) -> Self:
        if not permutations:
            raise ModelError(
                "--permutations cannot be 0: pairs are not independent, so only permuting "
                "subjects gives a valid p."
            )
        permutations = whole_number("permutations", permutations, 1, MAX_PERMUTATIONS)
        table = covariate_table(data).sort_index()
        parsed = parse_formula(str(formula), list(table.columns), str(data.name))
        term = parsed.find_term(None if test is None else str(test))
        if term == INTERCEPT or INTERCEPT not in parsed.terms:
            raise ModelError(
                "A pairwise test relates distances to differences between scans, so it needs a "
                "variable to test, such as 'score + age' with --test score, and no '0 +' or '- 1'."
            )
        within, whole = (
            [c] if isinstance(c, str) else list(c or ()) for c in (blocks, whole_blocks)
        )
        return cls(table, parsed, term, permutations, seed, within, whole)

    def __post_init__(self) -> None:
        self.design: Design = build_design(self.formula, self.table)
        used = self.table.iloc[self.design.kept]
        allowed = Exchangeability.of(used, self.blocks, self.whole_blocks)
        self._check_repeats(used)
        if not allowed.can_change(self._columns(self.term)):
            raise ModelError(
                f"No permutation that these blocks allow changes {self.term}, so it cannot be "
                "tested. A variable that is constant within blocks needs --whole-blocks."
            )
        self.shuffles = Shuffles.of(
            self.design.matrix, False, self.permutations, self.seed, allowed
        )

    def _check_repeats(self, used: pd.DataFrame) -> None:
        people = used["participant"] if "participant" in used else used.index.to_series()
        repeated = people[people.duplicated()].unique()
        # A block of its own for each person, or a whole block around them, keeps their scans apart
        # from those of others.
        own = any(people.groupby(used[c]).nunique().max() == 1 for c in self.blocks)
        around = any(used[c].groupby(people).nunique().max() == 1 for c in self.whole_blocks)
        mixed = set(self.blocks) & set(self.whole_blocks)
        if len(repeated) and not (own or (around and not mixed)):
            raise ModelError(
                f"Some participants have several scans ({listed(repeated, 5)}), which cannot be "
                "permuted freely. Keep one each with --where, or give --whole-blocks participant "
                "for a variable of the person, or --blocks participant for one of the scan."
            )

    def without(self, labels: Collection[str]) -> "PairModel":
        if not labels:
            return self
        options = self.permutations, self.seed, self.blocks, self.whole_blocks
        return PairModel(self.table.drop(index=list(labels)), self.formula, self.term, *options)

    @property
    def labels(self) -> list[str]:
        return list(self.design.table.index)

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys([*self.formula.columns, *self.blocks, *self.whole_blocks]))

    def notes(self, method: str) -> list[str]:
        if self.blocks or self._two_groups() is None:
            return self.design.notes
        if (share := self._share_predicted()) < _WELL_PREDICTED:
            return self.design.notes
        effect = "a little too small" if method == "mdmr" else "too large"
        return [
            *self.design.notes,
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
        """`pairs` index `labels`."""
        others = [self._columns(t) for t in self.design.terms if t not in (self.term, INTERCEPT)]
        return METHODS[method](pairs, self._columns(self.term), others, self.shuffles)

    def _two_groups(self) -> pd.Series | None:
        columns = [column for factor in self.formula.terms[self.term] for column in factor]
        values = self.design.table[columns[0]]
        return values if len(columns) == 1 and values.nunique() == 2 else None

    def pairings(self, pairs: np.ndarray) -> dict[str, np.ndarray]:
        """For a term of two groups, flags of the pairs within each and between them."""
        if (values := self._two_groups()) is None:
            return {}
        codes, levels = pd.factorize(values, sort=True)
        low, high = map(level_text, levels)
        names, kinds = (f"within {low}", "between", f"within {high}"), codes[pairs].sum(axis=1)
        return {name: kinds == kind for kind, name in enumerate(names) if (kinds == kind).any()}

    def record(self, method: str) -> dict[str, Any]:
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
            "permutations": self.permutations,
            "blocks": self.blocks,
            "whole_blocks": self.whole_blocks,
        }
