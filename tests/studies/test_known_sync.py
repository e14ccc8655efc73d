"""BrainSync on ABIDE's parcel time series."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import brainlake
from brainlake.errors import BrainlakeWarning
from brainlake.pipeline.sync.aligned import sync
from brainlake.pipeline.sync.pairwise import sync_pairwise
from tests.support.resting import kept_distances, pair_distance, resting_study, unit

pytestmark = pytest.mark.realdata


@pytest.mark.parametrize(
    ("first", "second", "before", "after"),
    [
        ("NYU_0050952", "NYU_0050954", 0.0358, 0.6966),
        ("OHSU_0050142", "OHSU_0050143", 0.0312, 0.5757),
    ],
)
def test_abide_pairs(real_data, first, second, before, after):
    folder = real_data / "studies/abide/rois_cc200"
    reference, scan = (np.loadtxt(folder / f"{name}_rois_cc200.1D") for name in (first, second))
    with pytest.warns(BrainlakeWarning, match="too few"):
        moved = sync(scan, reference)
    found = [(series * unit(reference)).sum(axis=0).mean() for series in (unit(scan), moved)]
    assert found == pytest.approx([before, after], abs=5e-5)


def test_an_abide_site_through_the_command_line(cli, real_data, store):
    pattern = f"{real_data}/studies/abide/rois_cc200/OHSU_{{subject}}_rois_cc200.1D"
    cli("ingest", store, pattern, "--name", "rest")
    assert "too few" in cli("sync", "pairwise", store, "rest", "--name", "pairs")
    distance = brainlake.open(store).result("pairs").distance.sortby(["subject_a", "subject_b"])
    assert "50142" in distance.subject_a[0].item() and "50143" in distance.subject_b[1].item()
    assert 1 - distance[0, 1].item() ** 2 / 2 == pytest.approx(0.5757, abs=5e-5)


def test_the_low_rank_path_on_filtered_scans_of_several_sites(real_data, store):
    folder = real_data / "studies/abide/rois_cc200"
    sites = ("NYU", "UCLA", "USM")
    files = [path for site in sites for path in sorted(folder.glob(f"{site}_*"))[:3]]
    scans = [np.loadtxt(path, np.float32) for path in files]
    with pytest.warns(BrainlakeWarning):
        result = sync_pairwise(resting_study(store, scans).measure("rest"))
    assert result.attrs["frames"] == 116 and result.attrs["temporal_rank"][1] < 80
    for (a, b), values in kept_distances(store, result).items():
        assert_allclose(values, pair_distance(scans[a][:116], scans[b][:116]), atol=1e-4)
