import pytest

from .common import edge_config


@pytest.fixture
def zone(make_edge, origin):
    """Starts an edge in front of `origin`. Arguments are zone keys; `reach` has its origin's."""
    return lambda reach=None, **keys: make_edge(config=edge_config([origin.url], reach, **keys))
