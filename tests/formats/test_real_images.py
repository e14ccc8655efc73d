import numpy as np
import pytest
from numpy.testing import assert_array_equal

from brainlake.formats.registry import open_image

pytestmark = pytest.mark.realdata


def test_cifti_1_equals_its_cifti_2_twin(real_data):
    folders = "ciftify/cifti1", "hcp"
    old, new = (
        open_image(real_data / "formats" / f / "91282_Greyordinates.dscalar.nii") for f in folders
    )
    assert old.space.key == new.space.key
    assert_array_equal(old.values(), new.values())
    assert old.values().mean(dtype=np.float64) == pytest.approx(10.611555)
