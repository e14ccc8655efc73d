import shutil

import numpy as np
import pandas as pd
import pytest

from brainlake.cli.main import main
from brainlake.spaces.regions import EdgeSpace, RegionSpace
from brainlake.store.attachments.confounds import CONFOUNDS, attached_to, confounds_item
from brainlake.store.attachments.items import save_items
from brainlake.store.attachments.pictures import PICTURES, picture_item
from brainlake.store.attachments.stages import STAGES, stages_item
from brainlake.store.identifiers import Entities
from tests.support.browser import Visitor, chromium
from tests.support.cohorts import store_scans
from tests.support.files import label, save_table, save_volume, simulated_volume

N = 16
SVG = b"""<svg xmlns="http://www.w3.org/2000/svg" width="40" height="20">
<script>window.ran = true</script><rect width="40" height="20" fill="teal"/></svg>"""


@pytest.fixture(scope="session")
def small_study(tmp_path_factory):
    """Simulated. sub-005's `gm` is rescaled, sub-002 moves, and a site's name is HTML."""
    folder, random = tmp_path_factory.mktemp("small"), np.random.default_rng(0)
    store, age = folder / "small.zarr", np.linspace(20, 65, N)
    for number in range(N):
        scan = 20 * simulated_volume(99) + simulated_volume(number)
        save_volume(folder / f"{label(number)}.nii", scan * (1.5 if number == 5 else 1))
    regions = RegionSpace(tuple(f"{side}_{name}" for side in ("lh", "rh") for name in "abc"))
    thickness = np.arange(6) + random.normal(3, 0.1, (N, 6))
    thickness[:, 4] -= 0.03 * age
    store_scans(store, "roi", list(thickness), regions)
    store_scans(store, "rest", list(random.normal(100, 1, (N, 30, 6))), regions)
    edges = EdgeSpace(regions, np.flatnonzero(np.triu(np.ones((6, 6)), 1)), directed=False)
    store_scans(
        store, "fc", list(np.linspace(-0.3, 0.6, 15) + random.normal(0, 0.1, (N, 15))), edges
    )
    sites = ["north", "<img src=x onerror=window.ran=true>"] * (N // 2)
    people = {"participant_id": map(label, range(N)), "age": age, "site": sites}
    motion = pd.DataFrame({"framewise_displacement": np.full(30, 0.9)})
    save_items(store, CONFOUNDS, [confounds_item(Entities("sub-002"), attached_to("rest"), motion)])
    picture = picture_item(Entities("sub-005"), "test", "bse", SVG, "Skull strip", "image/svg+xml")
    save_items(store, PICTURES, [picture])
    save_items(store, STAGES, [stages_item(Entities("sub-005"), "test", "CCE" + "N" * 29)])
    for words in (
        ["ingest", store, f"{folder}/{{subject}}.nii", "--name", "gm"],
        ["participants", store, save_table(folder / "people.tsv", people)],
        ["glm", store, "gm", "age", "--name", "gm_age"],
        ["glm", store, "roi", "age + site", "--test", "age", "--name", "roi_age"],
        ["glm", store, "fc", "age + site", "--test", "site", "--name", "fc_site"],
        ["qc", store],
    ):
        if words[0] == "qc":  # It and the app work from the store alone.
            for scan in folder.glob("*.nii"):
                scan.unlink()
        assert main([str(word) for word in words]) == 0
    return store


@pytest.fixture
def study(small_study, tmp_path):
    """A copy to write to."""
    return shutil.copytree(small_study, tmp_path / "small.zarr")


@pytest.fixture(scope="module")
def browser(find_tool):
    with chromium(find_tool("chromium")) as launched:
        yield launched


@pytest.fixture
def visit(browser):
    """Opens a page as a new person. The test fails on any console error or outside request."""
    visitors = []

    def open_page(server, page="", /, **query):
        visitors.append(Visitor.of(browser, server.base))
        return visitors[-1].open(server.url(page, **query))

    yield open_page
    faults = [fault for visitor in visitors for fault in visitor.faults]
    for visitor in visitors:
        visitor.page.context.close()
    assert not faults
