"""Usage: collect.py JSON

Given a list of argument lists, prints a list of the tests that pytest selects for each. One process
for all of them imports the scenarios only once.
"""
import contextlib
import json
import sys

import pytest


class Selection:
    def pytest_collection_finish(self, session):
        # pytest 8 escapes a parameter's backslashes once more with each collection.
        self.names = [item.nodeid.replace("\\", "") for item in session.items]


def select(arguments):
    selection = Selection()
    with contextlib.redirect_stdout(sys.stderr):
        if pytest.main(["--collect-only", "-qqq", "--assert=plain", *arguments], [selection]):
            sys.exit(f"pytest selects nothing for {arguments}")
    return selection.names


if __name__ == "__main__":
    json.dump([select(arguments) for arguments in json.loads(sys.argv[1])], sys.stdout)
