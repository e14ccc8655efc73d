import subprocess

import pytest


@pytest.fixture
def mrtrix(find_tool, tmp_path):
    def run(program, *words):
        command = [find_tool(program), *map(str, words), "-quiet", "-force", "-nthreads", "0"]
        done = subprocess.run(command, capture_output=True, text=True, cwd=tmp_path)
        assert done.returncode == 0, done.stderr

    return run
