"""Gives Numba a place for compiled kernels, without which it refuses to load cached ones."""

import os
import sys


def ensure_kernel_cache() -> None:
    """Point Numba at a temporary cache if it can write nowhere else.

    That is so for a shared installation and no home folder, as in a container. Kernels are then
    compiled on every run.
    """
    package = os.path.dirname(__file__)  # noqa: PTH120 (pathlib is slow to import)
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~")  # noqa: PTH111
    if any(os.access(p, os.W_OK) for p in (package, home, os.environ.get("NUMBA_CACHE_DIR", ""))):
        return
    import atexit
    import shutil
    import tempfile

    # Private, because a cache holds code. Workers inherit it with the environment.
    os.environ["NUMBA_CACHE_DIR"] = folder = tempfile.mkdtemp(prefix="brainlake-kernels-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    if numba := sys.modules.get("numba"):
        numba.config.reload_config()
