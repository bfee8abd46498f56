"""`ringside top`, in a real terminal emulator."""
import re
import shlex
import subprocess

import pytest

from harness import BINARY, tool, wait_until


class Terminal:
    """A tmux server of its own, with one shell."""

    def __init__(self, folder):
        self._command = [tool("tmux"), "-S", folder / "tmux.sock", "-f", "/dev/null"]
        self.tmux("new-session", "-d", "-x", "120", "-y", "20", "env PS1='prompt> ' sh -i")
        self.wait_for("prompt>")

    def tmux(self, *arguments):
        return subprocess.check_output([*self._command, *arguments], text=True)

    def keys(self, *keys):
        self.tmux("send-keys", *keys)

    def screen(self):
        return self.tmux("capture-pane", "-p")

    def wait_for(self, pattern, meanwhile=lambda: None):
        def look():
            meanwhile()
            return re.search(pattern, self.screen(), re.M)
        wait_until(look, lambda: f"{pattern!r} in\n{self.screen()}")


@pytest.fixture
def top(hosting, scratch):
    terminal = Terminal(scratch)
    command = [BINARY, "top", "--interval", "0.2", "--control", hosting.edge.control_path]
    try:
        terminal.keys(shlex.join(map(str, command)), "Enter")
        terminal.wait_for("q quits")
        yield terminal
        # A hang-up during LeakSanitizer's check at exit would leave the process spinning.
        if "q quits" in terminal.screen():
            terminal.keys("q")
            terminal.wait_for("^prompt>$")
    finally:
        terminal.tmux("kill-server")


def test_top_shows_live_rates_and_the_ring(hosting, origin, top):
    origin.serve("/a")
    top.wait_for(r"ZONE\n +[1-9]\S* .* 100\.0% .* shop$", lambda: hosting.get("shop", "/a"))
    top.wait_for(r"ZONE\n +[1-9]\S* .* blog\n +0 .* shop$", lambda: hosting.get("blog", "/a"))
    top.wait_for(rf"^[-=.]*>[-=.>]* .* {hosting.edge.store_path}$")


def test_top_fits_a_resized_window(top):
    top.tmux("resize-window", "-x", "30", "-y", "5")
    top.wait_for(r"\ARingside on .*\n0 requests/s.*\n\nRING.*\nq quits\n\Z")


def test_top_outlasts_a_restart_of_the_node(hosting, top):
    hosting.edge.stop()
    top.wait_for("no node answers")
    hosting.edge.start()
    top.wait_for(": ready")


@pytest.mark.parametrize("key", ["q", "C-c", "C-z"])
def test_top_gives_the_terminal_back(top, key):
    top.keys(key)
    top.wait_for(r"^prompt>$")
    assert top.tmux("display", "-p", "#{alternate_on} #{cursor_flag}") == "0 1\n"
    top.keys("stty -a | grep -o ' icanon .* echo '", "Enter")
    top.wait_for(r"^ icanon .* echo$")
    if key == "C-z":
        top.keys("fg", "Enter")
        top.wait_for("q quits")


def test_without_a_terminal_top_prints_once(edge):
    result = edge.cli("top", "--interval", "0.1")
    assert result.returncode == 0
    assert result.stdout.count("requests/s") == 1 and "\x1b" not in result.stdout
