import pytest
from lab import Lab, need


@pytest.fixture
def lab(tmp_path):
    need("ip", "ss")
    lab = Lab(tmp_path)
    try:
        lab.build()
        yield lab
    finally:
        lab.close()
