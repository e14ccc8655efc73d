import pytest
import xarray as xr

from brainlake.errors import GeometryError
from brainlake.pipeline.analysis.masks import resolve_mask


def test_a_list_of_flags_is_a_mask():
    data = xr.DataArray([[1.0, 2.0, 3.0]], dims=("subject", "region"))
    assert resolve_mask([True, False, 1], data)[0].tolist() == [True, False, True]
    with pytest.raises(GeometryError, match="one value per region"):
        resolve_mask([True], data)
