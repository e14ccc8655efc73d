"""BrainSync on ABIDE's parcel time series."""

import numpy as np
import pytest

import brainlake
from brainlake.errors import BrainlakeWarning
from brainlake.pipeline.sync.aligned import sync
from tests.support.resting import unit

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
