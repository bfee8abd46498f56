"""The .deb and `make install` in a fresh Debian root, and what the image is made of."""
import hashlib
import re
import shutil
import subprocess
from urllib.parse import urlsplit

import pytest

from box import BUILT, run
from harness import MIB, ROOT, wait_until

pytestmark = [pytest.mark.needs_root, pytest.mark.time_limit(1800)]

PACKAGE = BUILT / "ringside.deb"


@pytest.fixture
def root(scratch):
    run(ROOT / "image/bootstrap", scratch / "root", "--variant=apt", "--skip=cleanup", "--quiet")
    return scratch / "root"


def inside(root, *command):
    """The mount ends with the command."""
    return ["unshare", "--mount", "sh", "-c",
            'mount -t proc proc "$0/proc" && exec chroot "$0" "$@"',
            root, "env", "-i", "PATH=/usr/local/bin:/usr/sbin:/usr/bin",
            "DEBIAN_FRONTEND=noninteractive", *command]


def check_that_it_serves(network, root, example):
    """With the example configuration, pointed at an origin and made small."""
    host = network.host("server")
    origin = host.origin("127.0.0.1")
    origin.serve("/a", b"from a fresh root")
    (root / "ringside.yaml").write_text((root / example).read_text().replace("10GiB", "64MiB")
                                        .replace("https://origin.example.com", origin.url))
    with (root / "log").open("w") as log:
        daemon = host.spawn(*inside(root, "ringside", "serve", "--config", "/ringside.yaml"),
                            stderr=log)
    wait_until(lambda: "ringside: ready" in (root / "log").read_text(), (root / "log").read_text)
    with host.client(("127.0.0.1", 80), host="www.example.com") as client:
        first, second = client.get("/a"), client.get("/a")
    assert first.body == second.body == b"from a fresh root" and origin.count("/a") == 1
    assert run("ps", "-o", "uid=", "-p", daemon.pid).split() == run(
        *inside(root, "id", "-u", "ringside")).split()
    daemon.terminate()
    assert daemon.wait() == 0


def test_lintian_finds_nothing():
    run("lintian", "--fail-on", "error,warning", "--allow-root", PACKAGE)


def test_the_package_installs_serves_and_purges(root, network):
    shutil.copy(PACKAGE, root)
    run(*inside(root, "apt-get", "install", "-qqy", "--no-install-recommends", "/ringside.deb"))

    check_that_it_serves(network, root, "etc/ringside/ringside.yaml")

    assert (root / "usr/share/man/man1/ringside.1.gz").exists()
    assert (root / "usr/share/bash-completion/completions/ringside").exists()
    run(*inside(root, "dpkg", "--purge", "ringside"))
    assert not [*root.glob("etc/ringside"), *root.glob("var/*/ringside")]


@pytest.mark.slow
def test_make_install_from_a_clone_serves(root, network):
    run("git", "clone", "-q", "--no-hardlinks", ROOT, root / "clone")
    run(*inside(root, "sh", "-ec", """
        apt-get install -qqy --no-install-recommends make systemd-standalone-sysusers
        make -C /clone install
        systemd-sysusers
        install -d -o ringside /var/cache/ringside"""))

    check_that_it_serves(network, root, "usr/local/share/ringside/ringside.yaml")


def test_the_image_is_small_and_comes_with_checksums_and_a_package_list(record):
    image = next(path for path in ROOT.glob("build/ringside-*.img.zst")
                 if path.samefile(BUILT / "disk.img.zst"))
    name = str(image).removesuffix(".img.zst")

    record(f"image: {image.stat().st_size / MIB:.0f} MiB compressed")
    assert image.stat().st_size <= 400 * MIB
    assert hashlib.sha256(image.read_bytes()).hexdigest() in run("cat", f"{name}.sha256")
    for package in "linux-image-6.12", "ringside", "bird2", "etcd-server", "bpftool":
        assert re.search(f"^{package}", run("cat", f"{name}.packages"), re.MULTILINE)


def test_the_image_holds_no_secret_and_nothing_of_its_build_host(scratch):
    root = scratch / "root"
    run("unsquashfs", "-quiet", "-no-progress", "-dest", root, BUILT / "root.squashfs",
        "etc", "var", "root")
    addresses = run("apt-get", "indextargets", "--format", "$(REPO_URI)").split() + re.findall(
        r'Proxy\S* "(\w+://.*)"', run("apt-config", "dump"))
    names = {urlsplit(address).hostname for address in addresses} - {None, "localhost", "127.0.0.1"}

    found = subprocess.run(["grep", "-rlF", "-f", "-", root], text=True, stdout=subprocess.PIPE,
                           input="\n".join([*names, "PRIVATE KEY-----"]))

    assert found.stdout == ""
    assert not [*root.glob("etc/apt"), *root.glob("etc/machine-id")]
    for account in (root / "etc/shadow").read_text().splitlines():
        assert account.split(":")[1][0] in "*!"
