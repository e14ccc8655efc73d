"""Several measures from one computation of each scan."""

import pickle
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import brainlake
from brainlake.errors import BrainlakeError, StoreError
from brainlake.pipeline.analysis.derivation import derivation_of
from brainlake.pipeline.analysis.saving import save_measures
from brainlake.pipeline.derive.per_scan import per_scan
from brainlake.pipeline.execution.runner import Runner
from brainlake.store.identifiers import Entities
from brainlake.store.jobs.checkpoints import Checkpoints
from tests.support.cohorts import store_scans

SERIES = [np.random.default_rng(n).random((n, 4), np.float32) for n in (5, 3, 6, 4, 7)]
WHO = [Entities(name) for name in "abcd"]
BOTH = ("low", "high")


class Extremes:
    def __init__(self, bad=None):
        self.bad, self.calls = bad, []

    def __call__(self, series, position):
        self.calls.append(position)
        if position == self.bad:
            raise BrainlakeError("cannot be fitted")
        return {"low": series.min(axis=0), "high": series.max(axis=0)}


def extremes(study, kernel, names=BOTH):
    data = study.measure("m")
    return {
        name: per_scan(data, "extremes", {"end": name}, kernel, output=name, to_map=True)
        for name in names
    }


def save(study, kernel, names=BOTH, **how):
    return save_measures(study.path, extremes(study, kernel, names), Runner(workers=2), **how)


def assert_stored(study, series):
    assert_array_equal(study.measure("low"), [one.min(axis=0) for one in series])
    assert_array_equal(study.measure("high"), [one.max(axis=0) for one in series])


@pytest.fixture
def study(store):
    store_scans(store, "m", SERIES[:3], entities=WHO[:3])
    return brainlake.open(store)


def test_each_scan_is_computed_once_for_all_outputs(study):
    reports = save(study, kernel := Extremes())
    assert sorted(kernel.calls) == [0, 1, 2]
    assert_stored(study, SERIES[:3])
    assert [reports[name].added for name in BOTH] == [["a", "b", "c"]] * 2
    assert study.measure("low").attrs["history"] == [{"method": "extremes", "end": "low"}]
    assert not list(study.path.glob("*/checkpoints/*"))


def test_an_output_is_an_ordinary_lazy_measure(study):
    high = extremes(study, Extremes())["high"]
    assert_array_equal(high, study.measure("m").max("time"))
    assert_array_equal(pickle.loads(pickle.dumps(derivation_of(high).compute))(1), high[1])
    study.save("high", high)
    reports = save(study, Extremes())
    assert reports["high"].unchanged == reports["low"].added == ["a", "b", "c"]
    assert_stored(study, SERIES[:3])


def test_saving_again_computes_only_the_scans_that_changed(study):
    save(study, Extremes())
    store_scans(study.path, "m", SERIES[3:], entities=[WHO[1], WHO[3]])
    kernel = Extremes()
    first, second = save(study, kernel), save(study, kernel)
    assert sorted(kernel.calls) == [1, 3]
    assert (first["low"].replaced, first["low"].added) == (["b"], ["d"])
    assert len(second["high"].unchanged) == 4
    assert_stored(study, [SERIES[n] for n in (0, 3, 2, 4)])


def test_a_failing_scan_leaves_no_output_and_the_others_are_not_computed_again(study):
    with pytest.raises(BrainlakeError, match=r"b: cannot be fitted.\n.*Nothing was written"):
        save(study, Extremes(bad=1))
    assert study.measures == ["m"]
    reports = save(study, kernel := Extremes(bad=1), skip_bad=True)
    assert kernel.calls == [1]
    assert [reports[name].skipped for name in BOTH] == [{"b": "cannot be fitted"}] * 2
    assert_stored(study, SERIES[:3:2])


@pytest.mark.filterwarnings("ignore:.* is out of date")
def test_a_stored_scan_that_now_fails_stays_in_all_outputs_or_leaves_all(study):
    save(study, Extremes())
    store_scans(study.path, "m", SERIES[3:], entities=[WHO[1], WHO[3]])
    with pytest.raises(BrainlakeError, match="Nothing was written"):
        save(study, Extremes(bad=1))
    assert_stored(study, SERIES[:3])
    save(study, Extremes(bad=1), skip_bad=True)
    for name in BOTH:
        assert sorted(study.measure(name).subject.values) == ["a", "c", "d"]


def test_a_taken_name_or_a_full_disk_stops_all_outputs(study, monkeypatch):
    store_scans(study.path, "low", SERIES[:1])
    with pytest.raises(StoreError, match="'low', made in another way"):
        save(study, kernel := Extremes())
    assert not kernel.calls
    monkeypatch.setattr(Checkpoints, "save", lambda *_: None)
    with pytest.raises(StoreError, match="Is the disk full"):
        save(study, kernel, overwrite=True)
    assert "high" not in study.measures


def test_outputs_of_different_computations_are_not_saved_together(study):
    mixed = extremes(study, Extremes(), ["low"]) | extremes(study, Extremes(), ["high"])
    with pytest.raises(ValueError, match="one computation"):
        save_measures(study.path, mixed, Runner())


def test_memory_does_not_grow_with_the_scans(store):
    peaks = []
    for count in (64, 256):
        store_scans(store, "m", [np.ones((2, 20_000), np.float32)] * count)
        study = brainlake.open(store)
        measures = extremes(study, Extremes())
        tracemalloc.start()
        save_measures(study.path, measures, Runner(workers=1), overwrite=True)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    # The 192 further scans have 31 MB of outputs.
    assert peaks[1] - peaks[0] < 5e6
