"""The note that a GLM gives when an atlas's members were picked by what it tests."""

import numpy as np
import pytest

from brainlake.pipeline.analysis.cautions import model_cautions
from brainlake.pipeline.analysis.derivation import (
    Derivation,
    derived_measure,
    scan_checksums,
    scan_loader,
)
from brainlake.pipeline.analysis.scans import Scans
from brainlake.stats.design.formula import parse_formula
from brainlake.stats.design.matrix import build_design
from brainlake.store.spaces import space_of
from tests.support.resting import resting, resting_study


def is_noted(data, term):
    table = Scans.of(data).table
    design = build_design(parse_formula("score + age + proxy", list(table)), table)
    return bool(model_cautions(data, design, [term], table, []))


@pytest.fixture
def study(store):
    score, random = np.arange(24.0), np.random.default_rng(0)
    age, proxy = random.permutation(24), (score > 15) + random.normal(0, 0.1, 24)
    return resting_study(store, resting(24, 8, 200), score=score, age=age, proxy=proxy)


def test_membership_that_follows_the_tested_term_is_noted(cli, store, study):
    cli("sync", "atlas", store, "rest", "--name", "A", "--where", "score > 15", "--sweeps", 2)
    cli("sync", "distance", store, "rest", "--name", "far")
    far = study.measure("far")
    assert [is_noted(far, term) for term in ("score", "proxy", "age")] == [True, True, False]

    assert "is tied to score" in cli("glm", store, "far", "score", "--name", "fit")
    copy = Derivation("copy", {}, space_of(far), scan_loader(far), scan_checksums(far))
    study.save("copied", derived_measure(far, copy))
    assert is_noted(study.measure("copied"), "score")

    cli("sync", "distance", store, "rest", "--name", "held", "--members", "drop")
    assert not is_noted(study.measure("held"), "score")


def test_an_atlas_of_everyone_is_not_noted(cli, store, study):
    cli("sync", "atlas", store, "rest", "--name", "A", "--sweeps", 2)
    cli("sync", "distance", store, "rest", "--name", "far")
    assert not is_noted(study.measure("far"), "score")
