"""A statistic is one function, as the architecture page says. The rest follows from its record."""

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose
from scipy import stats

import brainlake
from brainlake.pipeline.analysis.masks import resolve_mask
from brainlake.pipeline.analysis.scans import Scans
from brainlake.pipeline.analysis.sweep import Outputs, sweep_complete
from brainlake.pipeline.analysis.variables import as_result
from brainlake.pipeline.execution.runner import Runner
from tests.support.cohorts import store_scans


def skewness(data):
    scans, runner = Scans.of(data), Runner(None, None)
    inside = resolve_mask(None, scans.data)[0]
    source = scans.source(runner)
    found = sweep_complete(
        lambda b: Outputs({"skew": stats.skew(b)}), source, inside, runner, "Skew"
    )
    result = as_result("skewness", found.maps, data)
    return result.assign_attrs(scans.record("skewness", locations=found.count_locations()))


def test_it_is_saved_exported_shown_and_turns_stale(cli, store, tmp_path):
    values = np.random.default_rng(0).exponential(size=(12, 5)).astype(np.float32)
    store_scans(store, "m", values)
    study = brainlake.open(store)
    study.save("skewed", skewness(study.measure("m")))

    cli("export", store, "skewed", tmp_path)
    assert_allclose(pd.read_table(tmp_path / "skewed.tsv")["skew"], stats.skew(values), 1e-4)
    cli("report", store, "skewed", "--out", tmp_path / "report.html")
    assert "<img" in (tmp_path / "report.html").read_text()
    assert not study.info()["results"]["skewed"]["stale_reason"]
    store_scans(store, "m", values[:1] + 1)
    assert study.info()["results"]["skewed"]["stale_reason"]
