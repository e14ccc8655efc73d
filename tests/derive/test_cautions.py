"""Cautions are recorded and inherited, and found for measures that were stored without them."""

import json

import numpy as np
import pytest

import brainlake
from brainlake import derive
from brainlake.errors import BrainlakeWarning
from brainlake.pipeline.analysis.cautions import Cautions, cautions_of, prediction_cautions
from brainlake.pipeline.derive.per_scan import per_scan
from tests.support.cohorts import store_scans

SERIES = list(np.random.default_rng(0).normal(size=(9, 60, 12)).astype(np.float32))


def strip_cautions(study):
    """Leave the measures as release 0.1.0 stores them."""

    def stripped(node):
        return {key: value for key, value in node.items() if key != "cautions"}

    for path in study.path.glob("measures/**/zarr.json"):
        path.write_text(json.dumps(json.loads(path.read_text(), object_hook=stripped)))


def copy(data, **cautions):
    return per_scan(data, "copy", {}, lambda values, _: values, cautions=Cautions(**cautions))


def steps(study):
    """Yield measures by name, each derived from the stored one before it."""
    yield "cut", derive.clean(study.measure("m"), drop=2, band=(0.01, 0.2))
    yield "shorter", derive.clean(study.measure("cut"), drop=3)
    yield "alff", derive.alff(study.measure("shorter"))
    sited = study.measure("alff").assign_coords(site=("subject", list("xxxxyyyy")))
    yield "even", derive.harmonize(sited)
    yield "last", copy(study.measure("even"))


@pytest.fixture
def study(store):
    store_scans(store, "m", SERIES[:8], tr=2.0)
    return brainlake.open(store)


@pytest.mark.filterwarnings("ignore:Sites of under")
@pytest.mark.parametrize("recorded", [True, False])
def test_cautions_add_up_along_stored_steps_and_never_cause_computing(study, recorded):
    for name, data in steps(study):
        study.save(name, data)
    if not recorded:
        strip_cautions(study)
    last = study.measure("last")
    expected = {"harmonised_by": ["site"], "dropped_frames": 5, "filtered": True}
    assert last.attrs.get("cautions") == (expected if recorded else None)
    assert cautions_of(last).record() == copy(last).attrs["cautions"] == expected
    assert "harmonised on all scans" in prediction_cautions(last, "last", "age")[0]
    with pytest.warns(BrainlakeWarning, match="band-passed"):
        derive.alff(study.measure("shorter"), fractional=True)
    for name, data in steps(study):
        assert len(study.save(name, data).unchanged) == 8


def test_a_measure_without_the_record_gains_it_with_its_next_scan(study):
    study.save(*next(steps(study)))
    strip_cautions(study)
    store_scans(study.path, "m", SERIES, tr=2.0)
    report = study.save(*next(steps(study)))
    assert (len(report.added), len(report.unchanged)) == (1, 8)
    assert study.measure("cut").attrs["cautions"] == {"dropped_frames": 2, "filtered": True}


@pytest.mark.filterwarnings("ignore:12 regions are too few")
@pytest.mark.parametrize("recorded", [True, False])
def test_the_members_of_an_atlas_are_known_to_measures_derived_from_the_distances(study, recorded):
    atlas = brainlake.sync_atlas(study.measure("m")[:3])
    study.save("far", brainlake.sync_distance(study.measure("m"), atlas))
    study.save("once", copy(study.measure("far")))
    study.save("twice", copy(study.measure("once")))
    if not recorded:
        strip_cautions(study)
    members = study.measure("m").subject.values[:3].tolist()
    assert cautions_of(study.measure("twice")).atlas_members == members


def test_any_method_can_declare_a_caution_and_none_is_stored_without_need(study):
    data = study.measure("m")
    assert "cautions" not in copy(data).attrs
    assert cautions_of(copy(copy(data, filtered=True))).filtered
    assert cautions_of(data.assign_attrs(cautions={"unheard_of": 1})) == Cautions()
