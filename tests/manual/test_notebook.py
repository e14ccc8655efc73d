"""The example notebook runs in a real kernel, and gives the outputs that it was saved with."""

from pathlib import Path

import nbformat
import pytest
from jupyter_client import KernelManager
from nbclient import NotebookClient

ROOT = Path(__file__).parents[2]


def outputs(notebook):
    """Text as it is, and of a figure only that there is one."""
    found = (output for cell in notebook.cells for output in cell.get("outputs", ()))
    return [
        output.get("text") or "image/png" in output.data or output.data["text/plain"]
        for output in found
    ]


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted(ROOT.glob("docs/*/*.ipynb")), ids=lambda path: path.name)
def test_a_notebook_gives_its_saved_outputs(path, demo_store, tmp_path, monkeypatch):
    (tmp_path / "brainlake-demo").symlink_to(demo_store.parent)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path))
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbformat.read(path, 4)
    saved = outputs(notebook)
    kernel = KernelManager(transport="ipc", ip="kernel")
    NotebookClient(notebook, kernel, timeout=300).execute(cleanup_kc=True)
    assert saved and outputs(notebook) == saved
