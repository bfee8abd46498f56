"""What the package's script does to a running node, of a release or of today.

systemd's commands are stand-ins that note their arguments, in a private /run.
"""
import subprocess

import pytest

from harness import BINARY, PATIENCE_S, ROOT
from harness.upgrading import install, serving_pid, start_replaceable

pytestmark = pytest.mark.needs_root

RESTART = "deb-systemd-invoke try-restart ringside.service ringside-announce.service"


def configure(edge):
    """Runs it as for an upgrade. Returns what it printed, with the calls of the stand-ins."""
    tools = edge.folder / "tools"
    if not tools.exists():
        tools.mkdir()
        (tools / "ringside").symlink_to(BINARY)
        for name in "systemctl", "deb-systemd-invoke", "getent":
            (tools / name).write_text(f'#!/bin/sh\necho {name} "$@" >&2\n')
            (tools / name).chmod(0o755)
    return subprocess.run(
        ["unshare", "--mount", "sh", "-ec", """
            mount -t tmpfs tmpfs /run
            [ ! -e /usr/sbin/policy-rc.d ] || mount --bind /bin/true /usr/sbin/policy-rc.d
            mkdir -p /run/systemd/system /run/ringside
            ln -s "$0" /run/ringside/control.sock
            PATH=$1:$PATH exec sh "$2" configure 1.0""",
         edge.control_path, tools, ROOT / "image/debian/postinst"],
        check=True, text=True, stdout=subprocess.PIPE, stderr=subprocess.STDOUT,
        timeout=PATIENCE_S).stdout


def test_a_node_that_lacks_the_command_is_restarted(make_edge, origin, release):
    assert RESTART in configure(make_edge(origin, binary=release.binary))


def test_any_other_is_upgraded_in_place_or_left_serving(make_edge, origin, release):
    edge = start_replaceable(make_edge(origin, start=False))
    install(edge, f'exec "{release.binary}" "$@"')
    printed = configure(edge)
    assert "a release without `ringside upgrade` needs a restart" in printed
    assert "still serves" in printed and RESTART not in printed and serving_pid(edge) == edge.pid

    install(edge)
    printed = configure(edge)
    assert "upgraded in" in printed and RESTART not in printed and serving_pid(edge) != edge.pid
