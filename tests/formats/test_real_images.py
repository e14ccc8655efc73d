import numpy as np
import pytest
from numpy.testing import assert_array_equal

from brainlake.formats.image import ReadOptions
from brainlake.formats.registry import open_image

pytestmark = pytest.mark.realdata


@pytest.mark.parametrize(
    ("pattern", "options", "shape", "first"),
    [
        ("hcp/Q1-Q6*.dscalar.nii", {}, (1, 59_412), 1.343128),
        ("hcp/conte69/*Thickness*.dtseries.nii", {}, (2, 60_951), 1.321855),
        ("hcp/conte69/*Thickness*.dscalar.nii", {"map": "2"}, (1, 60_951), 3.195882),
        ("ciftify/cvs_*.dlabel.nii", {}, (1, 59_412), 10),
        ("ciftify/weighted*", {}, (1, 64_984), 0.029626),
        ("ciftify/*_meants.csv", {"layout": "region-by-time"}, (152, 68), 706.187),
        ("freesurfer/lh.curv*.mgz", {}, (1, 163_842), -0.111941),
        ("gifti/task.func.gii", {}, (10, 642), 545.4326),
        ("gifti/rh.shape.curv.gii", {}, (1, 133_764), -0.578116),
    ],
)
def test_real_files_give_their_known_values(real_data, pattern, options, shape, first):
    (path,) = (real_data / "formats").glob(pattern)
    values = open_image(path, ReadOptions(**options)).values()
    assert values.shape == shape
    assert values[0, 0] == pytest.approx(first, rel=1e-6, abs=1e-6)


def test_cifti_1_equals_its_cifti_2_twin(real_data):
    folders = "ciftify/cifti1", "hcp"
    old, new = (
        open_image(real_data / "formats" / f / "91282_Greyordinates.dscalar.nii") for f in folders
    )
    assert old.space.key == new.space.key
    assert_array_equal(old.values(), new.values())
    assert old.values().mean(dtype=np.float64) == pytest.approx(10.611555)
