"""A few seeds of the property test. `make trials` runs more."""
import pytest

from .trial import Trial


@pytest.mark.time_limit(180)
@pytest.mark.parametrize("seed", [1, 2, 3, 4])
def test_every_response_is_one_versions_bytes_for_its_user(seed):
    trial = Trial(seed)
    assert trial.run(), trial.report()
