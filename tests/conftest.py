import os
import signal

os.environ["OPENBLAS_NUM_THREADS"] = "1"  # before NumPy loads: threads only slow small matrices down

import pytest
from hypothesis import settings

# A shell's background job ignores Ctrl-C, and so would every command that a test starts.
signal.signal(signal.SIGINT, signal.default_int_handler)

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
