"""What every later release must do with the stores of earlier ones. Never change an archive."""

import json
import pkgutil
import re
import subprocess
import sys
from fnmatch import fnmatchcase
from pathlib import Path
from urllib.parse import unquote

import numpy as np
import pytest
import xarray as xr
import zarr
from numpy.testing import assert_allclose, assert_array_equal

import brainlake
from brainlake.dashboards import kinds
from brainlake.spaces.coordinates import SPACES
from brainlake.store import layout
from brainlake.store.attachments.confounds import find_confounds
from brainlake.store.attachments.items import entities_in
from brainlake.store.attachments.metrics import read_metrics
from brainlake.store.attachments.pictures import list_pictures, read_picture
from brainlake.store.attachments.stages import read_stages
from brainlake.store.disk.commit import drafting
from brainlake.store.disk.groups import Group, read_group
from brainlake.store.jobs.prep_status import read_prep
from brainlake.store.jobs.status import read_jobs
from brainlake.store.qc.ratings import read_ratings
from brainlake.store.spaces import space_of
from tests.archive.contents import ARCHIVES, arrays_in, summary_of, texts_in, unpack
from tests.archive.make import ANALYSES, commands_of
from tests.archive.simulation import SHAPE, write_files
from tests.support.commands import leaf_commands
from tests.support.files import save_volume, simulated_volume
from tests.support.trees import PNG

pytestmark = pytest.mark.filterwarnings("ignore:Left out .* that failed QC")


@pytest.fixture(scope="module", params=ARCHIVES, ids=lambda path: path.name)
def archive(request):
    return request.param


@pytest.fixture(scope="module")
def recorded(archive):
    return json.loads(archive.with_suffix("").with_suffix(".json").read_text("utf-8"))


@pytest.fixture(scope="module")
def study(archive, tmp_path_factory):
    """Only to be read."""
    return brainlake.open(unpack(tmp_path_factory.mktemp("déplacé ici"), archive))


@pytest.fixture
def own(archive, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return brainlake.open(unpack(tmp_path, archive))


def groups_of(recorded):
    return sorted({path.rpartition("/")[0] for path in recorded})


def test_brainlake_reads_the_recorded_values(study, recorded):
    for group in groups_of(recorded):
        if not group.startswith("measures/"):
            arrays, _ = read_group(study.path, group, Group.plain)
            nodes = {
                Path(p).name: held for p, held in recorded.items() if Path(p).parent == Path(group)
            }
            found = {name: summary_of(values) for name, values in arrays.items()}
            assert found == {unquote(node): held for node, held in nodes.items()}
    for name in study.measures:
        values = study.measure(name, include_failed=True)
        for node in (name, "subject", "values_checksum", values.dims[-1]):
            held = values if node == name else values[node]
            assert summary_of(held) == recorded[f"measures/{name}/{node}"]
    for name in study.results:
        for variable, values in study.result(name).items():
            assert summary_of(values) == recorded[f"results/{name}/{variable}"]


def test_plain_xarray_reads_the_recorded_values(study, recorded):
    script = f"""
import json, sys, warnings, xarray as xr
from contents import summary_of
warnings.simplefilter("error")
tree = xr.open_datatree({str(study.path)!r}, engine="zarr", consolidated=False)
print(json.dumps({{
    f"{{node.path[1:]}}/{{name}}": summary_of(variable.values)
    for node in tree.subtree for name, variable in node.to_dataset().variables.items()
}}))
one = xr.open_zarr({str(study.path / "measures/rest")!r})
assert list(one.data_vars) == ["rest"] and "brainlake" not in sys.modules
"""
    command = [sys.executable, "-c", script]
    done = subprocess.run(command, cwd=Path(__file__).parent, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout) == recorded


@pytest.mark.slow
def test_zarrs_reads_the_recorded_numbers(study, recorded):
    """It has no text. `strict` keeps it from handing the work back to zarr-python."""
    numeric = [path for path, array in arrays_in(study.path) if array.dtype.kind != "T"]
    pipeline = {"codec_pipeline.path": "zarrs.ZarrsCodecPipeline", "codec_pipeline.strict": True}
    with zarr.config.set(pipeline):
        for path in numeric:
            array = zarr.open_array(study.path / path, mode="r")
            assert type(array.async_array.codec_pipeline).__module__.startswith("zarrs")
            assert summary_of(array[...]) == recorded[path], path


def test_it_verifies_and_nothing_is_stale(cli, study):
    assert "OK" in cli("verify", study.path)
    info = study.info()
    everything = (info["measures"] | info["results"]).values()
    assert [entry["stale_reason"] for entry in everything] == [None] * len(everything)
    assert [entry["pairs"] for entry in info["pairs"].values()] == [28]
    assert next(iter(info["pairs"])) in cli("info", study.path)


def test_what_lies_beside_the_scans_keeps_its_meaning(study):
    root, bold = study.path, study.measure("bold_clean")
    motion = find_confounds(root, "bold_clean", entities_in(bold))[0].read()
    assert motion["trans_x"].round().tolist() == [0] * 7 + [1] * 9
    assert bold.n_frames.values.tolist() == [16, 17, 16, 16, 17, 16, 17, 16]
    assert np.isnan(bold[0]).all("grayordinate").values.nonzero()[0].tolist() == [7, 16]
    assert read_picture(root, list_pictures(root).iloc[0]) == PNG
    assert read_metrics(root)["mriqc_T1w"]["cnr"].between(2, 4).sum() == 18
    assert read_stages(root)["codes"][0].startswith("CCLQ")
    assert [(r.subject, r.verdict, r.note) for r in read_ratings(root)] == [
        ("sub-003", "fail", "flou, bougé"),
        ("sub-004_ses-1", "pass", ""),
    ]
    assert study.measure("gm").sel(subject="sub-000_ses-2").site == "Genève"
    assert len(space_of(study.result("thickness_pls")).surfaces()["left"].own_mesh.triangles) == 36
    assert [(one.participant, one.state) for one in read_prep(root)] == [("sub-001", "done")]
    assert {job.state for job in read_jobs(root)} == {"done"}


@pytest.mark.parametrize("name", ["gm_age", "thickness_terms", "fc_mixed", "volume_change"])
@pytest.mark.slow
def test_a_glm_repeats_from_what_its_result_records(study, name):
    stored = study.result(name)
    data = study.measure(stored.attrs["measure"], where=stored.attrs["where"])
    fit = brainlake.glm(
        data, stored.attrs["formula"], **{"errors": "equal"} | stored.attrs["options"]
    )
    assert fit.attrs["inputs"][0]["fingerprint"] == stored.attrs["inputs"][0]["fingerprint"]
    for variable in stored:
        assert_allclose(fit[variable], stored[variable], 1e-4, 1e-8, err_msg=variable)


@pytest.mark.slow
def test_nothing_is_computed_again_that_it_already_holds(cli, own, tmp_path):
    write_files(tmp_path)
    for words in commands_of(ANALYSES):
        if words[0] == "derive" and words[1] != "harmonize":
            assert "0 scans added, 0 replaced" in cli(*words, "--include-failed")
    assert "gm_second is up to date" in cli("run", own.path, "study.json")
    cli("sync", "pairwise", own.path, "bold", "sex", "--permutations", 20, "--name", "again")
    assert own.result("again").attrs["pairs_reused"]


@pytest.mark.slow
def test_scans_can_be_appended_and_then_results_turn_stale(cli, own, tmp_path):
    before = own.measure("gm").compute()
    inside = np.zeros(SHAPE, bool)
    inside[before.i, before.j, before.k] = True
    volume = simulated_volume(0, SHAPE) * inside
    save_volume(tmp_path / "new/sub-100_1.nii", volume)
    cli("ingest", own.path, "new/{subject}_{session}.nii", "--name", "gm")
    after = xr.open_zarr(own.path / "measures/gm")["gm"]
    assert_array_equal(after.sel(subject=before.subject), before)
    assert_array_equal(after.sel(subject="sub-100_ses-1"), volume[before.i, before.j, before.k])
    smooth = "derive", "smooth", own.path, "gm", "--fwhm", 4, "--name", "gm_smooth"
    assert "1 scan added, 0 replaced" in cli(*smooth)
    results = own.info()["results"]
    assert [name for name in results if results[name]["stale"]] == ["gm_age", "gm_agreement"]


@pytest.mark.slow
def test_every_report_renders(study, tmp_path):
    pages = {name: {"result": name} for name in study.results}
    for name, what in (pages | {"gm": {}, "sub-001": {"subject": "sub-001"}}).items():
        page = brainlake.report(study.path, **what, out=tmp_path / f"{name}.html").read_text()
        assert name in page and "data:image/" in page


@pytest.mark.slow
def test_it_is_small_and_names_no_machine_or_module(archive, study):
    assert archive.stat().st_size < 500_000
    unwanted = re.compile(r'["\s=]/(?!simulated/)\w+/|"host": "(?!simulated")|brainlake\.[a-z]')
    assert [place for place, text in texts_in(study.path) if unwanted.search(text)] == []


def test_the_archives_hold_every_kind_that_the_product_knows(tmp_path):
    """If this fails, add an archive, such as format-1b.tar.xz, that has what is new."""
    assert f"format-{layout.FORMAT}.tar.xz" in [archive.name for archive in ARCHIVES]
    groups, dims, results = set(), set(), []
    for archive in ARCHIVES:
        root = unpack(tmp_path / archive.name, archive)
        for path in root.rglob("zarr.json"):
            group, metadata = path.parent.relative_to(root), json.loads(path.read_text())
            groups.add(group.as_posix())
            dims |= set(metadata.get("dimension_names", ()) if "measures" in group.parts else ())
            results += [metadata["attributes"]] * (group.parent.name == "results")
    assert [p for p in layout.GROUPS if not any(fnmatchcase(g, p) for g in groups)] == []
    assert dims >= SPACES.keys()
    shown = {module.name for module in pkgutil.iter_modules(kinds.__path__)}
    assert {attrs["kind"].replace("-", "_") for attrs in results} >= shown
    makers = [w for w, p in leaf_commands().items() if "to call the result" in p.format_help()]
    made = [attrs["command"].split()[1:] for attrs in results]
    assert makers and [w for w in makers if not any(tuple(m[: len(w)]) == w for m in made)] == []


def test_a_kind_of_group_that_is_not_listed_cannot_be_published(store):
    with drafting(store, "qc/new") as draft, pytest.raises(ValueError, match="GROUPS"):
        draft.publish({})
