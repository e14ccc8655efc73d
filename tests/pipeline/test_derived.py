import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import brainlake
from brainlake.errors import BrainlakeError, StoreError
from brainlake.pipeline.analysis.derivation import (
    Derivation,
    derived_measure,
    scan_checksums,
    scan_loader,
)
from brainlake.store.identifiers import Entities
from brainlake.store.spaces import space_of
from tests.support.cohorts import store_scans
from tests.support.commands import with_flags

SERIES = [np.random.default_rng(n).random((n, 4), np.float32) for n in (5, 3, 6, 4)]
WHO = [Entities("sub-a", "1", qualifier="acq-x"), *map(Entities, "bcd")]


def scaled(data, factor, computed, joint=False):
    load = scan_loader(data)

    def compute(position):
        computed.append(position)
        if factor < 0 and position == 1:
            raise BrainlakeError("has too few frames")
        return factor * load(position)

    fields = space_of(data), compute, scan_checksums(data), data.n_frames.values
    return derived_measure(data, Derivation("scale", {"factor": factor}, *fields, joint=joint))


@pytest.fixture
def study(store):
    store_scans(store, "m", SERIES[:3], entities=WHO[:3])
    return brainlake.open(store)


def test_derivations_chain_lazily_and_save_what_they_compute(study):
    computed = []
    twice = scaled(scaled(study.measure("m"), 2, computed), 3, [])
    assert not computed
    assert_allclose(twice, 6 * study.measure("m"), 1e-6)
    study.save("six", twice)
    assert_array_equal(study.measure("six"), twice)
    assert list(study.measure("six").subject) == ["sub-a_ses-1_acq-x", "b", "c"]
    assert [step["factor"] for step in study.measure("six").attrs["history"]] == [2, 3]


@pytest.mark.parametrize(("joint", "expected"), [(False, [1, 3]), (True, [0, 1, 2, 3])])
def test_saving_again_computes_only_what_changed(study, joint, expected):
    study.save("two", scaled(study.measure("m"), 2, [], joint))
    store_scans(study.path, "m", SERIES[2:], entities=[WHO[1], WHO[3]])
    computed = []
    for _ in range(2):
        study.save("two", scaled(study.measure("m"), 2, computed, joint))
    assert sorted(computed) == expected
    assert_array_equal(study.measure("two"), 2 * study.measure("m"))


def test_a_measure_made_another_way_needs_overwrite(study):
    study.save("two", scaled(study.measure("m"), 2, []))
    for name in ("two", "m"):
        with pytest.raises(StoreError, match="--overwrite"):
            with_flags(study.save)(study, name, scaled(study.measure("m"), 3, []))


def test_a_scan_that_cannot_be_computed_is_named_or_skipped(study):
    with pytest.raises(BrainlakeError, match="b: has too few frames"):
        study.save("bad", scaled(study.measure("m"), -1, []))
    report = study.save("bad", scaled(study.measure("m"), -1, []), skip_bad=True)
    assert (list(report.skipped), study.measure("bad").sizes["subject"]) == (["b"], 2)


def test_a_users_own_array_is_saved_as_a_measure(study):
    study.save("mean", study.measure("m").mean("time"))
    assert_allclose(study.measure("mean"), [scan.mean(axis=0) for scan in SERIES[:3]], 1e-6)
    study.save("late", study.measure("m").isel(time=slice(2, None)))
    assert_array_equal(study.measure("late").n_frames, [3, 1, 4])
