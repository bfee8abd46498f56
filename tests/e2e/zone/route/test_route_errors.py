"""What `check` says of routes that cannot work."""
import pytest

from harness import ringside

pytestmark = pytest.mark.release_only


@pytest.mark.parametrize("route, cause", [
    ("{path: /a}", 'did you mean "paths"'),
    ("{cahce: bypass}", 'did you mean "cache"'),
    ("{hosts: a.test}", '"hosts" cannot be set here'),
    ("{routes: [{}]}", '"routes" cannot be set here'),
    ("{cache: never}", "normal, bypass, force"),
    ("{when: {}}", "give a condition"),
    ("{when: {cookies: []}}", "the list is empty"),
    ("{when: {cookies: 'a, b'}}", "write several as [a, b]"),
    ("{when: {countries: Germany}}", "two letters"),
    ("{when: {countries: DE}}", 'add "country_database"'),
    ("{respond: 301}", 'needs "redirect"'),
    ("{respond: {status: 404, redirect: /a}}", "a redirect has the status"),
    ("{respond: {status: 204, body: a}}", "cannot have a body"),
    ("{respond: 404, origin: 'http://127.0.0.1:2'}", "asks no origin"),
    ("{strip_prefix: /a/*}", "not a folder"),
    ("{request_headers: {set: {A: {variable: remote_addr}}}}", "not one of client, host"),
    ("{request_headers: {set: {A: {variable: outcome}}}}", "only a response"),
    ("{request_headers: {set: {A: [b, c]}}}", 'several values as "a, b"'),
    ("{error_pages: {status: 200, body: a}}", "400 or more"),
])
def test_the_error_has_the_line_and_the_cause(scratch, route, cause):
    file = scratch / "node.yaml"
    file.write_text("zones:\n  site:\n    hosts: a.test\n    origin: http://127.0.0.1:1\n"
                    f"    routes:\n      - {{paths: /first}}\n      - {route}\n")
    result = ringside("check", file)
    assert result.returncode == 1 and f"{file}:7: " in result.stderr and cause in result.stderr
