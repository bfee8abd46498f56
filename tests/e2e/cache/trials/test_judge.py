"""The property test's judge can convict."""
import random

import pytest

from .judge import Judge
from .server import Site
from .trial import CALM, Trial
from .visitors import Visitor


@pytest.mark.release_only
@pytest.mark.parametrize("habits, complaint", [
    ({}, None),
    ({"ranges": "part-as-200"}, "a 200 with a Content-Range"),
    ({"ranges": "one-byte-short"}, "a part is not its version's"),
    ({"ranges": "widened"}, "more than was asked"),
    ({"codings": "always-gzip"}, "which the client does not take"),
])
def test_the_judge_convicts_an_odd_origin_that_has_no_edge_before_it(habits, complaint):
    trial = Trial(1, habits, plain=True)
    files = trial.files[:2]
    for file in files:
        file.is_text, file.cache_control = True, "max-age=60"
    with Site(random.Random(1), trial.plan, files, trial.record) as site:
        site.act = CALM
        Visitor(random.Random(1), "guest", Judge(site), ["http1"]).browse(
            ("127.0.0.1", site.origins[0].port), files, [0], 40, False)
    complaints = [text for _, text, _ in trial.record.faults]
    assert any(complaint in text for text in complaints) if complaint else not complaints
