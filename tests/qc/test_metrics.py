import shutil

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import ndimage, stats

from brainlake.pipeline.qc.assessment import qc
from brainlake.pipeline.qc.rules import apply_rules
from brainlake.spaces.grid import Grid
from brainlake.spaces.regions import EdgeSpace, RegionSpace
from brainlake.spaces.templates import mni152
from brainlake.spaces.voxels import VoxelSpace
from brainlake.stats.qc import SeriesSummary, median_and_spread
from brainlake.store.attachments.confounds import CONFOUNDS, attached_to, confounds_item
from brainlake.store.attachments.items import save_items
from brainlake.store.attachments.metrics import METRICS, metrics_item
from brainlake.store.disk.commit import version_of
from brainlake.store.identifiers import Entities
from brainlake.store.qc.metrics import RuleSet
from tests.support.cohorts import store_scans
from tests.support.files import label

random = np.random.default_rng(0)
FAULTS = {
    "flipped left to right": lambda v: v[::-1],
    "flipped front to back": lambda v: v[:, ::-1],
    "shifted": lambda v: np.roll(v, 1, axis=1),
    "rescaled": lambda v: 1.3 * v,
    "half zeros": lambda v: np.where(np.arange(v.shape[2]) < v.shape[2] // 2, 0, v),
    "half missing": lambda v: np.where(np.arange(v.shape[2]) < v.shape[2] // 2, np.nan, v),
}


def by_subject(table):
    return table.set_index("subject").sort_index()


def test_planted_faults_come_out_on_top(store):
    anatomy, fine = mni152()
    anatomy = anatomy[2::6, ::6, ::6]
    shift = np.array([[6, 0, 0, 2], [0, 6, 0, 0], [0, 0, 6, 0], [0, 0, 0, 1]])
    space = VoxelSpace(Grid.of(anatomy.shape, fine.affine @ shift)).keeping(anatomy.ravel("F") > 0)

    def noise(size):
        return size * ndimage.gaussian_filter(random.standard_normal(anatomy.shape), 1)

    # The template is symmetric, and real brains are not.
    anatomy = anatomy * (1 + noise(0.2))
    scans = [anatomy * (1 + noise(0.5)) for _ in range(30)]
    scans[: len(FAULTS)] = [
        fault(scan) for fault, scan in zip(FAULTS.values(), scans, strict=False)
    ]
    store_scans(store, "t1", [scan.ravel("F")[space.index] for scan in scans], space)
    table = qc(store)
    assert set(table["subject"][: len(FAULTS)]) == set(map(label, range(len(FAULTS))))
    assert list(table["flags"] != "") == [True] * len(FAULTS) + [False] * (30 - len(FAULTS))
    flags = by_subject(table)["flags"]
    assert "left and right swapped" in flags.iloc[0] and "coverage" in flags.iloc[5]
    shutil.rmtree(store / "qc/scores.t1")
    pd.testing.assert_frame_equal(qc(store, memory="1MB", workers=1), table)


@pytest.mark.realdata
def test_the_16th_wager_image_is_the_worst(cli, real_data, store):
    folder = real_data / "studies/wager2008_reappraisal"
    cli("ingest", store, f"{folder}/con_{{subject}}.*", "--name", "con")
    sixteenth = sorted(folder.glob("*.img"))[15]
    assert np.nanmean(nib.load(sixteenth).get_fdata()) < -0.5
    worst = cli("qc", store).splitlines()[2]
    assert sixteenth.stem.removeprefix("con_") in worst and "unusually" in worst


def test_maps_match_scipy_and_plain_xarray_reads_them(store):
    values = np.float32(random.normal(5, 1, (11, 40)) + np.arange(40) / 10)
    values[3, :10] = np.nan
    store_scans(store, "m", list(values))
    found = by_subject(qc(store))
    centre = np.nanmedian(values, axis=0)
    spread = stats.median_abs_deviation(values, scale="normal", nan_policy="omit")
    assert_allclose(median_and_spread(values), [centre, spread], 1e-4)
    assert_allclose(
        found["distance"], np.nanmean(((values - centre) / spread) ** 2, 1) ** 0.5, 1e-4
    )
    assert_allclose(found["correlation"], pd.DataFrame(values.T).corrwith(pd.Series(centre)), 1e-5)
    assert list(found["coverage"][2:5]) == [1, 0.75, 1]
    assert_allclose(xr.open_zarr(store / "qc/scores.m")["distance"], found["distance"])


def test_time_series_with_motion_and_a_producers_metrics(store):
    scans = [np.float32(random.normal(100, 2, (n, 9))) for n in (20, 30, 30, 25)]
    scans[1][:, 0] = 7
    store_scans(store, "rest", scans)
    fd = pd.DataFrame({"framewise_displacement": [np.nan] + [0.1] * 14 + [0.8] * 5})
    save_items(store, CONFOUNDS, [confounds_item(Entities(label(0)), attached_to("rest"), fd)])
    save_items(store, METRICS, [metrics_item(Entities(label(2)), "mriqc", "bold", {"aqi": 0.5})])
    found = by_subject(qc(store))
    scans[1] = scans[1][:, 1:]
    assert_allclose(found["tsnr"], [np.median(1 / stats.variation(s, ddof=1)) for s in scans], 1e-5)
    rms = [np.linalg.norm(s[1:] - s[:-1], axis=1).mean() / s.shape[1] ** 0.5 for s in scans]
    assert_allclose(found["dvars"], rms, 1e-5)
    assert_allclose(found.iloc[0][["mean_fd", "outlier_ratio"]].astype(float), [5.4 / 20, 0.25])
    assert "outlier_ratio 0.25 is above 0.2" in found["flags"].iloc[0]
    assert (found["coverage"].iloc[1], found["mriqc_bold_aqi"].iloc[2]) == (8 / 9, 0.5)
    whole, cut = SeriesSummary.of([scans[0]]), SeriesSummary.of(np.split(scans[0], [2, 3], axis=1))
    assert_allclose(cut.dvars, whole.dvars)


def test_only_changed_measures_are_scored_again(store):
    def versions():
        qc(store, rule="coverage < 1")
        return np.array([str(version_of(store, f"qc/scores.{name}")) for name in ("a", "b")])

    scans = list(random.normal(100, 2, (5, 20, 9)))
    for name in ("a", "b"):
        store_scans(store, name, scans)
    first = versions()
    assert (versions() == first).all()
    store_scans(store, "b", [2 * scans[0]])
    assert list((second := versions()) != first) == [False, True]
    fd = pd.DataFrame({"framewise_displacement": np.full(20, 0.1)})
    save_items(store, CONFOUNDS, [confounds_item(Entities(label(0)), attached_to("a"), fd)])
    assert list(versions() != second) == [True, False]
    assert qc(store, "b")["subject"][0] == label(0) and "mean_fd" in qc(store, "a")


def test_demeaned_series_have_no_tsnr(store):
    store_scans(store, "rest", list(random.standard_normal((4, 20, 9))))
    assert "tsnr" not in qc(store)


def test_connectome_summaries(store):
    regions = RegionSpace(("L_a", "L_b", "R_a", "R_b"))
    space = EdgeSpace(regions, np.flatnonzero(np.triu(np.ones((4, 4)), 1)), directed=False)
    store_scans(store, "sc", [np.array([10, 1000, 0, 1, 0, 0.0])], space)
    store_scans(store, "fc", [np.array([-0.5, 0.8, 0, 0.1, 0.6, 0.2])], space)
    fc, sc = (row for _, row in qc(store).iterrows())
    names = [
        "edge_min",
        "edge_max",
        "edge_mean",
        "zero_fraction",
        "empty_regions",
        "homotopic_mean",
    ]
    assert_allclose(sc[names].astype(float), [0, 3, 4 / 3, 0.5, 1, 3])
    assert_allclose(fc[names].astype(float), [-0.5, 0.8, 0.2, 1 / 6, 0, 0.7], 1e-6)
    assert fc["negative_fraction"] == 1 / 6


def test_one_empty_region_is_flagged_but_not_a_zero_that_is_usual(store):
    values = random.normal(2.5, 0.1, (20, 200)) + np.arange(200) / 100
    values[:, 0] = np.arange(20)
    values[3, 7], values[4, 8] = 0, np.nan
    series = random.normal(100, 1, (5, 30, 200))
    series[2, :, 9] = 0
    store_scans(store, "m", list(values))
    store_scans(store, "rest", list(series))
    table = qc(store)
    empty = table[table["flags"].str.contains("no value in 1 region")]
    assert sorted(empty["measure"] + empty["subject"]) == ["msub-003", "msub-004", "restsub-002"]


def test_phipipes_rules():
    metrics = pd.DataFrame(
        {
            "mriqc_bold_fd_mean": [0.10, 0.11, 0.12, 0.13, 0.14, 0.15, 0.3, np.nan],
            "cat12_T1w_rating": [0.79, 0.8, *[0.9] * 6],
            "qsiprep_dwi_cnr": [3, 3.1, 0.5, 3.2, 3.3, 3, 3.1, 9],
        }
    )
    flags = apply_rules(RuleSet(), metrics, metrics[[]])
    assert [(f.row, f.reason.split(" is ")[1]) for f in flags] == [
        (6, "above 0.19 (Q3 + 1.5 IQR)"),
        (0, "below 0.8"),
        (2, "below 2.66 (Q1 - 1.5 IQR)"),
    ]
    assert not apply_rules(RuleSet(defaults=False), metrics, metrics[[]])


def test_cat12s_own_marks_are_bad_when_high():
    metrics = pd.DataFrame({"cat12_T1w_IQR": [2, 2.5, 5.5, 0.7]})
    assert [flag.row for flag in apply_rules(RuleSet(), metrics, metrics[[]])] == [2]


def test_censored_frames_are_passed_over(store):
    scans = (100 + np.arange(9) + random.normal(size=(6, 30, 9))).astype(np.float32)
    scans[0, [7, 20]] = np.nan
    store_scans(store, "rest", scans)
    found, kept = by_subject(qc(store)).iloc[0], np.delete(scans[0], [7, 20], axis=0)
    assert found["coverage"] == 1
    assert found["tsnr"] == pytest.approx(np.median(1 / stats.variation(kept, ddof=1)), 1e-4)
    steps = np.linalg.norm(np.diff(scans[0], axis=0), axis=1) / 3
    assert found["dvars"] == pytest.approx(np.nanmean(steps), 1e-4)


def test_own_rules_are_checked_kept_and_can_fail_scans(cli, store, tmp_path):
    values = random.normal(5, 1, (8, 20)) + np.arange(20)
    values[2, 0] = np.nan
    store_scans(store, "m", list(values))
    assert "Did you mean 'coverage'" in cli.refuses("qc", store, "--rule", "coverge < 1")
    assert "cannot be read" in cli.refuses("qc", store, "--rule", "__import__('os').getcwd()")
    cli("qc", store, "--rule", "coverage < 1", "--no-default-rules")
    said = cli("qc", store, "--fail-flagged", "--out", tmp_path / "qc.tsv")
    assert "rule: coverage < 1" in said and "Rated 1 flagged scan" in said
    assert pd.read_csv(tmp_path / "qc.tsv", sep="\t")["subject"][0] == label(2)
    assert "0 flagged, 1 rated as failed" in cli("qc", store, "--rule", "")
    # A person overrules the rules.
    cli("qc", store, "m", "--pass", label(2), "--rater", "one")
    assert by_subject(qc(store))["verdict"].iloc[2] == "pass"
    cli("verify", store)
