import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from brainlake.errors import StoreError
from brainlake.store.attachments.confounds import (
    CONFOUNDS,
    attached_to,
    confounds_item,
    find_confounds,
)
from brainlake.store.attachments.items import save_items
from brainlake.store.attachments.metrics import METRICS, metrics_for, metrics_item
from brainlake.store.attachments.pictures import (
    PICTURES,
    list_pictures,
    picture_item,
    read_picture,
)
from brainlake.store.attachments.stages import STAGES, read_stages, stages_item
from brainlake.store.identifiers import Entities


def picture(who, content):
    return picture_item(Entities(who), "brainsuite", "bse", content, "Skull", "image/png")


def test_adding_a_picture_shares_the_others_bytes(store, cli):
    first, second = np.random.default_rng(0).bytes(2_500_000), b"small"
    save_items(store, PICTURES, [picture("sub-1", first)])
    held = list_pictures(store).iloc[0]
    chunk = store / "qc/pictures/values/c/1"
    before = chunk.stat().st_ino
    save_items(store, PICTURES, [picture("sub-2", second)])
    assert chunk.stat().st_ino == before
    assert read_picture(store, held) == first

    plain = xr.open_zarr(store, group="qc/pictures", consolidated=False)
    start, length = int(plain["start"][1]), int(plain["length"][1])
    assert plain["values"][start : start + length].values.tobytes() == second
    cli("verify", store)
    chunk.write_bytes(chunk.read_bytes()[:-1])
    assert "qc/pictures" in cli.refuses("verify", store)


def test_replaced_pictures_do_not_pile_up(store):
    save_items(store, PICTURES, [picture("sub-1", b"a" * 100), picture("sub-2", b"b")])
    held = list_pictures(store).iloc[1]
    for letter in b"cdefghij":
        save_items(store, PICTURES, [picture("1", bytes([letter]) * 100)])
    found = [read_picture(store, row) for _, row in list_pictures(store).iterrows()]
    assert found == [b"j" * 100, b"b"]
    assert xr.open_zarr(store, group="qc/pictures", consolidated=False).sizes["value"] < 400
    with pytest.raises(StoreError, match="rebuilt"):
        read_picture(store, held)


def test_confounds_attached_to_one_measure_never_serve_another(store):
    one, two = Entities("sub-1"), Entities("sub-2", task="rest")
    table = pd.DataFrame({"trans_x": [0.1, 0.2, 0.3], "dvars": [np.nan, 1, 2]})
    items = [confounds_item(one, attached_to("rest"), table), confounds_item(two, "bfp", 2 * table)]
    save_items(store, CONFOUNDS, items)
    found = pickle.loads(pickle.dumps(find_confounds(store, "rest", [Entities("1"), two])))
    pd.testing.assert_frame_equal(found[0].read(), table)
    pd.testing.assert_frame_equal(found[1].read(), 2 * table)
    assert find_confounds(store, "faces", [one]) == [None]


def test_metrics_reach_the_scans_that_they_can_only_belong_to(store):
    runs = [Entities("sub-1", task="rest", run=run) for run in "12"]
    items = [metrics_item(who, "mriqc", "bold", {"fd_mean": n}) for n, who in enumerate(runs)]
    items.append(metrics_item(Entities("sub-1"), "mriqc", "T1w", {"cjv": 0.3}))
    save_items(store, METRICS, items)
    table = metrics_for(store, [runs[1], Entities("sub-1"), Entities("sub-2")])
    np.testing.assert_array_equal(table["mriqc_bold_fd_mean"], [1, np.nan, np.nan])
    np.testing.assert_array_equal(table["mriqc_T1w_cjv"], [0.3, 0.3, np.nan])


def test_stage_codes_are_replaced(store, cli):
    assert read_stages(store).empty
    for codes in ("CLQ", "CCE"):
        save_items(store, STAGES, [stages_item(Entities("sub-1"), "brainsuite", codes)])
    assert read_stages(store)["codes"].tolist() == ["CCE"]
    assert xr.open_datatree(store, engine="zarr", consolidated=False)["qc/stages"]["codes"] == "CCE"
    cli("verify", store)
