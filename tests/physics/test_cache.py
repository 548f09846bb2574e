"""Numba's cache on a disk that has no room."""

import os
import subprocess
import sys

import pytest

FULL_DISK = """
import resource, numpy as np
from iesenv.physics import friction
resource.setrlimit(resource.RLIMIT_FSIZE, (0, 0))
flow = np.ones((1, 1))
friction.fill_drops(np.array([(0, 1, 0, 1, 0, 0)], friction.PIPE), flow)
print(flow.item())
"""


@pytest.mark.skipif(sys.platform == "win32", reason="it has no limit on the size of a process's files")
def test_a_full_cache_folder_gives_a_warning_and_stops_nothing(tmp_path):
    env = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path), "PYTHONDONTWRITEBYTECODE": "1"}
    done = subprocess.run([sys.executable, "-c", FULL_DISK], env=env, capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (0, "64.0\n"), done.stderr  # The laminar friction factor is 64 / Re.
    assert "could not be cached" in done.stderr and "NUMBA_CACHE_DIR" in done.stderr
    assert not [path for path in tmp_path.rglob("*") if path.is_file()]
