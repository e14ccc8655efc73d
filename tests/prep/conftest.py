import json
import shlex
import sys
from dataclasses import dataclass
from pathlib import Path

import pytest

from brainlake.store.jobs.prep_status import read_prep
from tests.support import bids_app
from tests.support.files import save_table


@dataclass
class Site:
    """Three participants' BIDS data, and a folder for the test app's output."""

    store: Path
    bids: Path
    out: Path

    @property
    def folders(self):
        return self.store, self.bids, self.out

    @property
    def command(self):
        return "prep", *self.folders, "--app", shlex.join([sys.executable, bids_app.__file__])

    def script(self, number, steps):
        (self.bids / f"sub-0{number}" / "script").write_text(steps)

    def calls(self, number):
        path = self.out / f"sub-0{number}.calls"
        return list(map(json.loads, path.read_text().splitlines())) if path.exists() else []

    def n_calls(self):
        return [len(self.calls(number)) for number in (1, 2, 3)]

    def states(self):
        return [progress.state for progress in read_prep(self.store)]


@pytest.fixture
def site(tmp_path, store, monkeypatch):
    monkeypatch.chdir(tmp_path)
    bids, ids = tmp_path / "raw data", ["sub-01", "sub-02", "sub-03"]
    for name in ids:
        (bids / name).mkdir(parents=True)
    save_table(bids / "participants.tsv", {"participant_id": ids, "age": [30, 40, 50]})
    return Site(store, bids, tmp_path / "out $HOME")
