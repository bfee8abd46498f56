"""The http-cache-tests suite, judged against expected_failures.yaml. Start it with ./run."""
import json
import os
import subprocess
from pathlib import Path

import pytest
import yaml

from harness import ROOT, free_port

HERE = Path(__file__).resolve().parent
PACKAGE = ROOT / "build/deps/conformance/node_modules/http-cache-tests"
RESULTS = ROOT / "build/conformance.json"
LEAST_OPTIMAL = 85


def node(script, **settings):
    """Arguments for subprocess. The scripts read their settings as `npm run` would pass them."""
    variables = {f"npm_package_config_{name}": str(value) for name, value in settings.items()}
    inherited = {name: value for name, value in os.environ.items() if not name.startswith("npm_")}
    return {"args": ["node", "--no-warnings", script], "cwd": PACKAGE, "text": True,
            "env": {**inherited, **variables}}


@pytest.fixture
def suite_origin(scratch):
    port = free_port()
    command = node("server/server.mjs", protocol="http", port=port, pidfile=scratch / "pid")
    with subprocess.Popen(**command, stdout=subprocess.PIPE) as server:
        try:
            assert server.stdout.readline().startswith("Listening")
            yield f"http://127.0.0.1:{port}"
        finally:
            server.kill()


def find_failure(name, tests, results):
    """Why it failed, or None. As in the suite's own reports, a failed dependency counts."""
    for dependency in tests[name].get("depends_on", []):
        if find_failure(dependency, tests, results):
            return f"depends on {dependency}"
    return None if results[name] is True else ": ".join(results[name])


@pytest.mark.time_limit(300)
def test_conformance(suite_origin, make_edge):
    edge = make_edge(suite_origin)
    output = subprocess.check_output(**node(HERE / "client.mjs", base=edge.url("")))
    RESULTS.write_text(output)
    results = json.loads(output)
    tests = {test["id"]: test for group in json.loads(subprocess.check_output(**node("export.mjs")))
             for test in group["tests"] if not test.get("browser_only")}
    reasons = yaml.safe_load((HERE / "expected_failures.yaml").read_text())
    expected = {name for reason in reasons for name in reason["tests"]}

    passed, failures = {}, {}
    for kind in "required", "optimal":
        names = [name for name, test in tests.items() if test.get("kind", "required") == kind]
        failed = {name: why for name in names if (why := find_failure(name, tests, results))}
        failures.update(failed)
        passed[kind] = len(names) - len(failed)
        print(f"{kind}: {passed[kind]} of {len(names)} passed")

    surprises = [f"{name}: {why}" for name, why in failures.items() if name not in expected]
    surprises += [f"{name}: was expected to fail" for name in sorted(expected - set(failures))]
    if surprises:
        pytest.fail("\n".join([*surprises, f"all results are in {RESULTS}"]), pytrace=False)
    assert passed["optimal"] >= LEAST_OPTIMAL
