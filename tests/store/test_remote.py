import os
import shutil

import pytest
import s3fs
from moto.server import ThreadedMotoServer
from numpy.testing import assert_array_equal

import brainlake
from brainlake.store.disk.links import link
from tests.support.browser import Visitor, chromium, serving
from tests.support.cohorts import store_scans
from tests.support.jobs import voxel_study

ADDRESS = "s3://lab/study.zarr"


@pytest.fixture(scope="module")
def bucket(tmp_path_factory):
    """A study in a mock S3 on loopback, and its local original."""
    server = ThreadedMotoServer("127.0.0.1", port=0, verbose=False)
    server.start()
    settings = {
        "AWS_ENDPOINT_URL": f"http://127.0.0.1:{server.get_host_and_port()[1]}",
        "AWS_ACCESS_KEY_ID": "dummy",
        "AWS_SECRET_ACCESS_KEY": "dummy",
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_CONFIG_FILE": os.devnull,
        "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
        "NO_PROXY": "127.0.0.1",
    }
    with pytest.MonkeyPatch.context() as patch:
        for name in [name for name in os.environ if name.startswith(("AWS_", "FSSPEC_"))]:
            patch.delenv(name)
        for name, value in settings.items():
            patch.setenv(name, value)
        s3fs.S3FileSystem.clear_instance_cache()
        original = voxel_study(tmp_path_factory.mktemp("s3") / "study.zarr", (20, 20, 12))
        original.save("age", brainlake.glm(original.measure("m"), "age", permutations=50))
        files = s3fs.S3FileSystem(use_listings_cache=False)
        files.mkdir("lab")
        files.put(f"{original.path}/", ADDRESS, recursive=True)
        yield files, original
    server.stop()


def test_a_store_on_s3_reads_like_its_original(cli, bucket, tmp_path):
    study, original = brainlake.open(ADDRESS), bucket[1]
    assert study.info() | {"path": ""} == original.info() | {"path": ""}
    assert_array_equal(study.measure("rest")[3], original.measure("rest")[3])
    assert brainlake.glm(study.measure("m"), "age", permutations=50).equals(original.result("age"))
    assert "OK" in cli("verify", ADDRESS)
    assert "age_t.nii.gz" in cli("export", ADDRESS, "age", tmp_path)


def test_results_of_a_store_on_s3_go_to_a_linked_local_one(cli, bucket, store):
    files, original = bucket
    before, glm = files.find(ADDRESS), ("m", "age", "--permutations", 50, "--name", "mine")
    assert f"brainlake link local.zarr {ADDRESS}" in cli.refuses("glm", ADDRESS, *glm)
    cli("link", store, ADDRESS)
    cli("glm", store, *glm)
    linked = brainlake.open(store)
    assert linked.results == ["age", "mine"]
    assert linked.result("mine").equals(original.result("age"))
    assert files.find(ADDRESS) == before


def test_a_missing_object_is_damage_and_a_wrong_address_is_explained(cli, bucket):
    files, original = bucket
    files.put(f"{original.path}/", "s3://lab/damaged.zarr", recursive=True)
    files.rm("s3://lab/damaged.zarr/measures/m/m/c/1/0")
    assert "m/c/1/0 is missing" in cli.refuses("verify", "s3://lab/damaged.zarr")
    assert "no store at" in cli.refuses("info", "s3://lab/absent.zarr")
    assert "no store at" in cli.refuses("info", "s3://absent/study.zarr")


def test_changing_a_linked_measure_leaves_the_base_alone(cli, tmp_path, store):
    base = voxel_study(tmp_path / "base.zarr", (2, 2, 2))
    before = base.measure("rest").compute()
    link(store, base)
    store_scans(store, "rest", [2 * before.values[0]])
    assert_array_equal(brainlake.open(store).measure("rest")[:2], before[:2] * [[[2]], [[1]]])
    assert_array_equal(base.measure("rest"), before)
    shutil.rmtree(base.path)
    assert "base.zarr" in cli.refuses("info", store)


def test_a_store_on_s3_is_served(bucket, find_tool):
    with serving(ADDRESS) as served, chromium(find_tool("chromium")) as browser:
        visitor = Visitor.of(browser, served.base)
        visitor.page.goto(served.url("results", result="age"))
        visitor.page.get_by_text("values rise with age").first.wait_for()
        assert not visitor.faults
