"""The built site stands alone."""

import re
import subprocess
import sys
from pathlib import Path

import pytest


@pytest.mark.slow
def test_the_site_is_whole_and_loads_nothing_from_outside(tmp_path):
    command = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", tmp_path]
    subprocess.run(command, cwd=Path(__file__).parents[2], check=True)
    outside = r"""(?:\bsrc=|<link[^>]*href=|url\(|@import )["']?(?:https?:)?//"""
    for path in (*tmp_path.rglob("*.html"), *tmp_path.rglob("*.css")):
        assert not re.search(outside, path.read_text("utf-8")), path
    searched = (tmp_path / "search/search_index.json").read_text("utf-8")
    for place in ("commands.html#derive-smooth", "api.html#derive-smooth", "queries.html#time"):
        assert place in searched
    assert (tmp_path / "how-to/queries.ipynb").exists()
