import threading
from contextlib import closing

import pytest
from broker import Mosquitto
from cluster import until


@pytest.fixture
def mosquitto(tmp_path):
    """It has not been started."""
    with closing(Mosquitto(tmp_path)) as broker:
        yield broker


@pytest.fixture(autouse=True)
def _no_thread_is_left():
    yield
    until(lambda: not [thread for thread in threading.enumerate() if thread.name.startswith("hopsight ")], 10)
