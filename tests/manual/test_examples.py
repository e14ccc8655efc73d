"""Every example of the README and the manual works as it is written."""

import os
import shutil
import sys
from contextlib import chdir
from pathlib import Path

import pytest

from tests.manual import example_files as files
from tests.manual.examples import blocks_of, parse, run_page

pytestmark = pytest.mark.filterwarnings("ignore::brainlake.BrainlakeWarning")

ROOT = Path(__file__).parents[2]
_TEXTS = {
    path.relative_to(ROOT).as_posix().removeprefix("docs/"): path.read_text("utf-8")
    for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
}
PAGES = {name: text for name, text in _TEXTS.items() if blocks_of(text)}
# Its examples are the benchmarks themselves, which need an idle machine.
ONLY_PARSED = {"benchmarks.md"}

_PEOPLE = "participants study.zarr participants.tsv"
_STUDY = [
    "ingest study.zarr 'maps/{subject}_gm.nii.gz' --name gm",
    "ingest study.zarr 'fs/{subject}/surf/{hemi}.thickness.fsaverage5.mgh' --name thickness",
    "ingest study.zarr 'rest/{subject}.dtseries.nii' --name rest --confounds 'rest/{subject}.tsv'",
    _PEOPLE,
]
_AGE = "glm study.zarr thickness age --name thickness_age"
_FC = [
    files.connectomes,
    *(
        f"ingest study.zarr '{n}/{{subject}}_ses-{{session}}.txt' --name {n}"
        for n in ("fc", "fc_gsr")
    ),
]
# What a page needs: functions that write files, and commands.
WITHOUT_A_STORE = {
    "README.md": [],
    "tutorial.md": [],
    "how-to/own-data.md": [files.fmriprep, files.stack, files.odd_sources],
    "how-to/from-brainsuite.md": [files.brainsuite],
    "how-to/from-nilearn.md": [],
    "how-to/from-randomise.md": [files.stack],
    "how-to/prep.md": [files.bids_app],
    "how-to/run.md": [files.fmriprep],
    "methods/diffusion.md": [files.diffusion],
    "methods/project.md": [files.surfaces, "ingest study.zarr 'bold/{subject}.nii.gz' --name bold"],
}
BESIDE_THE_STUDY = {
    "how-to/atlases.md": [files.atlases],
    "how-to/export.md": [
        _AGE,
        files.connectomes,
        "ingest study.zarr 'sc/{subject}.txt' --name sc",
        "ingest study.zarr 'sc/{subject}.txt' --name tract_lengths",
        "derive parcellate study.zarr rest --atlas yeo7 --name regional",
    ],
    "how-to/reports.md": [_AGE, "qc study.zarr"],
    "methods/comparing.md": [
        *_FC,
        "reliability study.zarr fc --where \"site == 'A'\" --name icc_site_a",
        "reliability study.zarr fc --where \"site == 'B'\" --name icc_site_b",
        "link other.zarr study.zarr",
        "reliability other.zarr fc_gsr --name icc",
    ],
    "methods/connectivity-and-activity.md": [
        "derive clean study.zarr rest --detrend 1 --name clean"
    ],
    "methods/gpdf.md": [
        "derive clean study.zarr rest --where 'reference == 1' --detrend 1 --name clean"
    ],
    "methods/pls.md": [
        "qc study.zarr rest",
        f"qc study.zarr rest --fail {' '.join(files.IDS[:8])} --pass {' '.join(files.IDS[8:])}",
    ],
    "methods/reliability.md": _FC,
    "methods/repeated-scans.md": _FC,
}


def prepare(steps):
    for step in steps:
        step() if callable(step) else run_page(f"```sh\nbrainlake {step}\n```")


@pytest.fixture(scope="module")
def example_folder(tmp_path_factory):
    with chdir(folder := tmp_path_factory.mktemp("manual")):
        prepare([files.common, *_STUDY])
    return folder


@pytest.mark.parametrize("page", PAGES)
def test_every_example_parses(page):
    for block in blocks_of(PAGES[page]):
        parse(block)


@pytest.mark.slow
@pytest.mark.xdist_group("manual")
@pytest.mark.parametrize("page", [page for page in PAGES if page not in ONLY_PARSED])
def test_every_example_runs(page, example_folder, tmp_path, monkeypatch, request):
    def demo():
        built = request.getfixturevalue("demo_store").with_name("simulated-files")
        shutil.copytree(built, Path("brainlake-demo", built.name), copy_function=os.link)

    unwanted = shutil.ignore_patterns("study.zarr") if page in WITHOUT_A_STORE else None
    shutil.copytree(example_folder, tmp_path, ignore=unwanted, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    prepare((WITHOUT_A_STORE | BESIDE_THE_STUDY).get(page, []))
    run_page(PAGES[page], demo)


@pytest.mark.parametrize(
    ("page", "fault"),
    [
        ("```sh\nbrainlake info nowhere.zarr\n```", "failed: brainlake info"),
        ("```sh\nfalse\n```", "line 1"),
        ("```python\nimport brainlake\nbrainlake.open('nowhere.zarr')\n```", "nowhere.zarr"),
        ("```python\nprint(1)\n```\n```text\n2\n```", "line 4: quoted"),
        ("```python\nprint('1\\n2')\n```\n```text\n1\n```", "quoted"),
        ("<!-- not run: why -->\n```sh\nbrainlake info a.zarr --jason\n```", "line 1: 2"),
        ("<!-- not run: why -->\n```python\nbrainlake.glm(a, b, tfc=1)\n```", "'tfc'"),
        ("```bash\ntrue\n```", "cannot run"),
        ("```sh\ntrue", "unread"),
    ],
)
def test_a_broken_example_fails(page, fault, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(AssertionError, match=fault):
        run_page(page)
