"""Simulated cohorts that were scanned more than once."""

import numpy as np

from tests.support.cohorts import cohort
from tests.support.files import label


def retest_table(n, k, size, seed=0, signal=1.0):
    """(participants, sessions, locations), with a shift between sessions."""
    random = np.random.default_rng(seed)
    people = signal * random.normal(size=(n, 1, size)) * random.uniform(0.3, 2, size)
    return 5 + people + 0.4 * random.normal(size=(1, k, size)) + random.normal(size=(n, k, size))


def retest_cohort(table, space=None, **covariates):
    """The table as a measure. Each covariate has one value per participant."""
    n, k, size = table.shape
    people, sessions = np.repeat([label(i) for i in range(n)], k), np.tile(np.arange(1, k + 1), n)
    columns = {name: np.repeat(values, k) for name, values in covariates.items()}
    data = cohort(
        table.reshape(-1, size), space, participant=people, session=sessions.astype(str), **columns
    )
    labels = [f"{who}_ses-{when}" for who, when in zip(people, sessions, strict=True)]
    return data.assign_coords(subject=labels)
