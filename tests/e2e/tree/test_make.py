"""What a newcomer types: make, make run and make install."""
import contextlib
import os
import re
import shutil
import signal
import subprocess

import pytest

from harness import PATIENCE_S, ROOT, ringside, tool
from trees import ENVIRONMENT, copy_of, output_of, run, script

# The first of these may have to link build/ringside.
pytestmark = [pytest.mark.release_only, pytest.mark.time_limit(600)]


@pytest.fixture(scope="module")
def binary():
    output_of("flock", "Makefile", "make")
    return ROOT / "build/ringside"


@contextlib.contextmanager
def make_run(*variables):
    """Gives the curl command that it suggests; ends it as Ctrl-C would."""
    with subprocess.Popen(["make", "run", "LISTEN=127.0.0.1:0", *variables], cwd=ROOT, text=True,
                          env=ENVIRONMENT, stdout=subprocess.PIPE, start_new_session=True) as make:
        try:
            printed = "".join(iter(lambda: make.stdout.readline() or pytest.fail("it ended"),
                                   "Ctrl-C stops it.\n"))
            curl = re.search(r"^ +(curl .*)", printed, re.MULTILINE)[1].split()
            yield curl
        finally:
            os.killpg(make.pid, signal.SIGINT)
            make.communicate(timeout=PATIENCE_S)
    assert not os.path.exists(re.search(r"--control (\S+)/", printed)[1])
    assert subprocess.run(curl, capture_output=True).returncode != 0


def test_make_run_suggests_a_curl_line_that_hits_the_second_time(binary):
    with make_run() as curl:
        first, second = output_of(*curl), output_of(*curl)

    assert "Ringside; fwd=uri-miss" in first
    assert "Ringside; hit" in second and "Ringside demo" in second


def test_make_run_fronts_a_given_origin(binary, origin):
    origin.serve("/", b"from a real origin")

    with make_run(f"ORIGIN={origin.url}") as curl:
        assert output_of(*curl).endswith("from a real origin")


def test_make_install_gives_a_working_daemon_and_its_files(binary, make_edge, origin, scratch):
    output_of("make", "install", f"DESTDIR={scratch}/staging area", "PREFIX=/opt/cdn")

    prefix = scratch / "staging area/opt/cdn"
    for name in ("man/man1/ringside.1", "man/man5/ringside.yaml.5", "ringside/alerts.yml",
                 "bash-completion/completions/ringside", "doc/ringside/configuration.md",
                 "doc/ringside/recipes/README.md"):
        assert (prefix / "share" / name).stat().st_size
    assert ringside("check", prefix / "share/ringside/ringside.yaml").returncode == 0
    origin.serve("/a", b"installed")
    assert make_edge(origin, binary=prefix / "bin/ringside").get("/a").body == b"installed"


def test_the_binary_is_hardened(binary):
    elf = output_of("readelf", "--wide", "--segments", "--dynamic", "--dyn-syms", binary)

    assert re.search(r"FLAGS_1.*NOW PIE", elf) and "GNU_RELRO" in elf
    assert re.search(r"GNU_STACK.* RW ", elf)
    assert "__stack_chk_fail" in elf and "__snprintf_chk" in elf


def test_an_exported_tree_knows_the_version_that_git_gives(scratch):
    def version(tree):
        output_of("make", "-o", "build/deps/build.stamp", "build/generated/version.h", cwd=tree)
        return (tree / "build/generated/version.h").read_text().split('"')[1]

    def git(*arguments):
        return output_of(tool("git"), "-c", "user.name=Test", "-c", "user.email=test@example.com",
                         "-c", "commit.gpgsign=false", "-c", "tag.gpgsign=false", *arguments,
                         cwd=clone)
    clone, export = scratch / "clone", scratch / "export"
    for tree in clone, export:
        (tree / "build/deps").mkdir(parents=True)
        (tree / "build/deps/build.stamp").touch()
    for name in "Makefile", ".gitattributes", ".version":
        shutil.copy(ROOT / name, clone)
    if "$Format" not in (clone / ".version").read_text():
        pytest.skip("this tree is itself an export")
    git("init", "-q")
    git("add", "Makefile", ".gitattributes", ".version")
    git("commit", "-qm", "First")
    assert version(clone) == "0.0+g" + git("log", "--format=%h").strip()

    git("tag", "v1.2.3")
    git("archive", "-o", scratch / "export.tar", "HEAD")
    shutil.unpack_archive(scratch / "export.tar", export)

    assert version(clone) == version(export) == "1.2.3"


@pytest.mark.parametrize("source, target", [
    ("userspace/careless.c", "build/release/userspace/careless.o"),
    ("bpf/careless.c", "build/bpf/careless.debug.o"),
])
def test_a_warning_stops_the_build_in_ci_and_nowhere_else(scratch, source, target):
    tree = copy_of(scratch, "Makefile", "bpf/rules.mk", ".ci/run")
    (tree / "userspace").mkdir()
    (tree / source).write_text("int answer(void) { int unused; return 42; }\n")
    script(tree / "bin/make", f"exec {shutil.which('make')} {target}")

    in_ci = run(".ci/run", cwd=tree, PATH=f"{tree}/bin:{os.environ['PATH']}")
    assert in_ci.returncode != 0 and "error: unused variable" in in_ci.stdout

    # Hosted builders set CI for everyone, also for those who only want the binary.
    for_a_user = run("make", target, cwd=tree, WERROR=None, CI="true")
    assert for_a_user.returncode == 0 and "warning: unused variable" in for_a_user.stdout


def test_a_first_build_needs_no_root_when_its_packages_are_installed(scratch):
    tree = copy_of(scratch, "tests/setup.sh")
    script(tree / "bin/sudo", "echo sudo >>$CALLS")
    script(tree / "bin/apt-cache", "test $1 = show")
    script(tree / "bin/apt-get", "echo $1 >>$CALLS; touch package.deb")
    script(tree / "bin/dpkg-deb", "true")
    (calls := tree / "calls").touch()

    result = run("tests/setup.sh", "build", cwd=tree, CALLS=calls,
                 PATH=f"{tree}/bin:{os.environ['PATH']}")

    assert result.returncode == 0, result.stdout
    assert set(calls.read_text().split()) <= {"download"}
