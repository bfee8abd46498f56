import pytest

from harness.dns import NameServer


@pytest.fixture
def dns():
    with NameServer() as server:
        yield server
