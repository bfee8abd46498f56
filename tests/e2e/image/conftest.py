"""`make test-image`: the package and the image, as they were built."""
import pytest

from box import Box
from harness.network import Network


@pytest.fixture
def network():
    with Network() as made:
        yield made


@pytest.fixture
def make_box(scratch, network):
    return lambda **options: Box(network, scratch, **options)


@pytest.fixture
def record(capsys):
    """Prints a figure, whether or not the test passes."""
    def show(text):
        with capsys.disabled():
            print(f"\n{text}")
    return show
