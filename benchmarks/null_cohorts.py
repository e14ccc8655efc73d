"""Cohorts in which the tested term `x` has no effect: simulated ones, and real ones relabelled."""

import os
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, partial
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
import pandas as pd

SIZES, LOCATIONS = (30, 60, 180, 480), 300
STUDIES = Path(os.environ.get("BRAINLAKE_TEST_DATA", "../shared/data"), "studies")
# Values, and their covariates by name.
Cohort = tuple[np.ndarray, dict[str, np.ndarray]]
Random = np.random.Generator
# With mean 0 and variance 1.
LAWS = {
    "normal": lambda random, size: random.normal(size=size),
    "skewness 0.7": lambda random, size: (random.gamma(8, size=size) - 8) / 8**0.5,
    "skewness 2": lambda random, size: random.exponential(size=size) - 1,
    "log-normal": lambda random, size: (random.lognormal(0, 0.7, size) - 1.27762) / 1.01594,
}


@dataclass(frozen=True)
class Case:
    """One row of the table of error rates."""

    draw: Callable[[Random, int], Cohort]
    formula: str = "x + z + w"
    options: dict[str, Any] = field(default_factory=dict)
    sizes: tuple[int, ...] = SIZES
    real: bool = False


def _with_covariates(random: Random, x: np.ndarray, errors: np.ndarray, **more: Any) -> Cohort:
    """`z` is a confounder: it follows `x`, and drives the values."""
    z = 0.6 * x / x.std() + random.normal(size=len(x))
    return errors + z[:, None], {"x": x, "z": z, "w": random.normal(size=len(x)), **more}


def groups(random: Random, n: int, sd: float = 1, law: str = "normal", where: float = 1) -> Cohort:
    """A quarter are patients, with `sd` times the others' SD at a share `where` of locations."""
    x, errors = (np.arange(n) < n // 4) * 1.0, LAWS[law](random, (n, LOCATIONS))
    errors[x == 1, : int(where * LOCATIONS)] *= sd
    return _with_covariates(random, x, errors)


def two_sites(random: Random, n: int, ratio: float = 3) -> Cohort:
    site = np.arange(n) % 2
    x = (np.arange(n) // 2 < np.where(site, n / 20, n / 4)) * 1.0
    errors = random.normal(size=(n, LOCATIONS)) * np.where(site, 1, ratio)[:, None]
    return _with_covariates(random, x, errors, site=site.astype(str))


def fanning(random: Random, n: int, slope: float = 0.35) -> Cohort:
    x = random.normal(size=n)
    errors = random.normal(size=(n, LOCATIONS)) * np.exp(slope * x)[:, None]
    return _with_covariates(random, x, errors)


def three_groups(random: Random, n: int) -> Cohort:
    level = np.repeat([0, 1, 2], [n // 5, n // 3, n - n // 5 - n // 3])
    errors = LAWS["skewness 0.7"](random, (n, LOCATIONS)) * np.array([2, 1.4, 1])[level, None]
    values, table = _with_covariates(random, level * 1.0, errors)
    return values, table | {"x": level.astype(str)}


def holes(random: Random, n: int) -> Cohort:
    """Patients lack a tenth of their values, and the others a fiftieth."""
    values, table = groups(random, n, 2, "skewness 0.7")
    values[random.random(values.shape) < 0.02 + 0.08 * table["x"][:, None]] = np.nan
    return values, table


def one_sample(random: Random, n: int, law: str = "normal") -> Cohort:
    return LAWS[law](random, (n, LOCATIONS)), {}


@cache
def _thickness(study: str) -> tuple[np.ndarray, pd.DataFrame]:
    """Regional thickness, and each person's age and site, the noisiest site being number 0."""
    if study == "fcon1000":
        table = pd.read_csv(STUDIES / "fcon1000_thickness/fcon1000.csv")
    else:
        people = pd.read_csv(STUDIES / "abide/Phenotypic_V1_0b_preprocessed1.csv")
        table = people.rename(columns={"SITE_ID": "site", "AGE_AT_SCAN": "age"})
        for file in sorted((STUDIES / "abide/freesurfer6").glob("*aparc*thickness*")):
            side = pd.read_table(file)
            regions = side.filter(like="_thickness").assign(FILE_ID=side.iloc[:, 0])
            table = table.merge(regions, on="FILE_ID")
    values = table.filter(regex=r"^[lr]h_(?!Mean).*_thickness$")
    noise = values.groupby(table["site"]).std().mean(axis=1).rank(ascending=False, method="first")
    covariates = pd.DataFrame({"age": table["age"], "site": table["site"].map(noise) - 1})
    return values.to_numpy(), covariates


def noisy_sites(random: Random, n: int, study: str) -> Cohort:
    """Half the scans are from the noisiest sites, with half "patients", and half from the quietest,
    with a tenth."""
    values, table = _thickness(study)
    site, rows, x = table["site"].to_numpy(), [], []
    for order, share in ((site, 0.5), (-site, 0.1)):
        # Whole sites, until they hold enough scans to draw from.
        pool = np.flatnonzero(order <= np.sort(order)[max(n // 2, 40)])
        rows.append(random.choice(np.setdiff1d(pool, rows), n // 2, replace=False))
        x.append(np.arange(n // 2) < share * (n // 2))
    chosen = table.iloc[np.concatenate(rows)]
    columns = {"x": np.concatenate(x) * 1.0, "age": chosen["age"], "site": chosen["site"]}
    return values[chosen.index], {name: np.asarray(column) for name, column in columns.items()}


def random_sixth(random: Random, n: int) -> Cohort:
    values = _thickness("fcon1000")[0]
    return random.choice(values, n, replace=False), {"x": (np.arange(n) < n // 6) * 1.0}


@cache
def _wager() -> np.ndarray:
    files = sorted((STUDIES / "wager2008_reappraisal").glob("con_*.img"))
    maps = np.array([nib.load(file).get_fdata().ravel() for file in files])
    return maps[:, np.isfinite(maps).all(axis=0)][:, ::50]


def wager_covariate(random: Random, n: int) -> Cohort:
    return _wager(), {"x": random.lognormal(size=n)}


def wager_groups(random: Random, n: int) -> Cohort:
    return _wager(), {"x": (random.permutation(n) < 5) * 1.0}


_SITES, _BY_GROUP = "x + age + C(site)", {"variance_groups": "x"}
NULLS = {
    "Two sites, SDs 3 to 1, half and a tenth patients": Case(two_sites, "x + z + w + site"),
    "A quarter patients, SD x 1.25": Case(partial(groups, sd=1.25)),
    "A quarter patients, SD x 2": Case(partial(groups, sd=2)),
    "SD x 2, skewness 0.7": Case(partial(groups, sd=2, law="skewness 0.7")),
    "SD x 2, skewness 2": Case(partial(groups, sd=2, law="skewness 2")),
    "SD x 2 at a tenth of the locations": Case(partial(groups, sd=2, where=0.1)),
    "SD x 1.25, `--variance-groups`": Case(partial(groups, sd=1.25), options=_BY_GROUP),
    "SD x 2, `--variance-groups`": Case(partial(groups, sd=2), options=_BY_GROUP),
    "SD x 2, skewness 0.7, missing values": Case(holes, options={"min_coverage": 0.5}),
    "F of three groups, SDs 2, 1.4 and 1, skewness 0.7": Case(three_groups),
    "SD grows with a continuous term": Case(fanning),
    "Equal variances, skewness 2": Case(partial(groups, law="skewness 2")),
    **{f"One sample, {law}": Case(partial(one_sample, law=law), "1") for law in list(LAWS)[1:]},
    **{
        f"{name}, patients in the noisiest sites{flag}": Case(
            partial(noisy_sites, study=name.lower()), _SITES, options, real=True
        )
        for flag, options in (("", {}), (", `--blocks site`", {"blocks": "site"}))
        for name in ("FCON1000", "ABIDE")
    },
    "FCON1000, a random sixth, `--variance-groups`": Case(random_sixth, "x", _BY_GROUP, real=True),
    "Wager, a log-normal covariate": Case(wager_covariate, "x", sizes=(30,), real=True),
    "Wager, random groups of 5 and 25": Case(wager_groups, "x", sizes=(30,), real=True),
}
# With normal errors of one variance, where the classical test is the best there is.
CLASSICAL = {
    "A quarter patients": Case(groups),
    "Two sites": Case(partial(two_sites, ratio=1), "x + z + w + site"),
    "A continuous term": Case(partial(fanning, slope=0)),
    "One sample": Case(one_sample, "1"),
}
