"""Type checkers and editors see every public name, although `import brainlake` loads none."""

import pickle
import subprocess
import sys
from pathlib import Path

import pytest

import brainlake

ROOT = Path(brainlake.__file__).parents[1]
NAMES = [
    *(name for name in brainlake.__all__ if name != "derive"),
    *(f"derive.{name}" for name in brainlake.derive.__all__),
]
MISTAKES = """
study = brainlake.open("study.zarr")
brainlake.glmm
brainlake.derive.smoothe
brainlake.glm(study.measure("fa"), "age", permutation=5)
study.measure("fa", were="age > 20")
"""


@pytest.mark.slow
def test_mypy_knows_every_name_and_reports_mistakes(tmp_path):
    api = pytest.importorskip("mypy.api")
    revealing = "".join(f"reveal_type(brainlake.{name})\n" for name in NAMES)
    (tmp_path / "user.py").write_text(f"import brainlake\n{revealing}{MISTAKES}")
    (tmp_path / "mypy.ini").write_text(f"[mypy]\nmypy_path = {ROOT}\nfollow_imports = silent\n")
    words = [f"--config-file={tmp_path}/mypy.ini", f"--cache-dir={tmp_path}", f"{tmp_path}/user.py"]
    lines = api.run(words)[0].splitlines()

    types = [line.partition("Revealed type is ")[2] for line in lines if "Revealed" in line]
    assert len(types) == len(NAMES)
    assert [n for n, found in zip(NAMES, types, strict=True) if not found.startswith('"def')] == []
    errors = [line for line in lines if ": error: " in line]
    for word, error in zip(("glmm", "smoothe", "permutation", "were"), errors, strict=True):
        assert f'"{word}"' in error


def test_importing_loads_nothing_that_is_public():
    script = "import sys, brainlake; dir(brainlake), dir(brainlake.derive); print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], cwd=ROOT, text=True).split()
    assert not {"numpy", "brainlake.pipeline"} & set(loaded)


@pytest.mark.parametrize("module", [brainlake, brainlake.derive])
def test_public_names_are_listed_documented_and_pickle(module):
    assert set(module.__all__) <= set(dir(module))
    for name in set(module.__all__) - {"derive"}:
        found = getattr(module, name)
        assert found.__name__ == name and found.__doc__
        assert pickle.loads(pickle.dumps(found)) is found
    with pytest.raises(AttributeError, match="has no attribute 'glmm'"):
        module.glmm  # noqa: B018
