"""docs/recipes/package-mirror.md, with apt and pip."""
import hashlib
import os
import subprocess
import sys
import zipfile

import pytest

from harness import PATIENCE_S, authority, tool
from harness.dns import NameServer
from recipe import blocks, recipe

pytestmark = [pytest.mark.lengthy, pytest.mark.release_only]


@pytest.fixture
def files(make_origin):
    return make_origin()


@pytest.fixture
def mirror(make_edge, origin, files):
    """`origin` is the archive and the index."""
    with NameServer() as dns:
        dns.records["deb.test"] = [origin.host]
        yield make_edge(config=recipe("package-mirror", {
            "192.0.2.53": dns.address, "http://*": f"http://*:{origin.port}",
            "deb.example.org": "deb.test", "10.0.0.0/8": "127.0.0.0/8",
            "pypi.example.com": "127.0.0.1", "files.example.org": "localhost",
            "https://index.example.org": origin.url, "https://files.example.org": files.url}))


def run(*command, **options):
    result = subprocess.run(command, text=True, stdout=subprocess.PIPE, stderr=subprocess.STDOUT,
                            timeout=PATIENCE_S, **options)
    assert result.returncode == 0, result.stdout


def publish(origin, version):
    """An archive with one package. Its lists claim a lifetime that would make them disagree."""
    package = f"the package, in version {version}".encode()
    origin.serve(f"/debian/pool/tool_{version}*", package, {"Cache-Control": None})
    listing = (f"Package: tool\nVersion: {version}\nArchitecture: all\nSize: {len(package)}\n"
               f"Filename: pool/tool_{version}~a+b_all.deb\n"
               f"SHA256: {hashlib.sha256(package).hexdigest()}\n").encode()
    release = ("Suite: stable\nComponents: main\nArchitectures: all\n"
               f"Date: Mon, 01 Jan 2024 00:00:0{version} UTC\nSHA256:\n"
               f" {hashlib.sha256(listing).hexdigest()} {len(listing)} main/binary-all/Packages\n")
    origin.serve("/debian/dists/stable/Release", release, etag=f'"{version}"')
    origin.serve("/debian/dists/stable/main/binary-all/Packages", listing, etag=f'"{version}"')
    return package


def apt_download(edge, machine):
    """As a machine that has nothing yet, and none of this one's settings."""
    for folder in ("etc/apt/apt.conf.d", "etc/apt/preferences.d", "var/lib/apt/lists/partial",
                   "var/cache/apt/archives/partial"):
        (machine / folder).mkdir(parents=True)
    (machine / "status").touch()
    (machine / "etc/apt/sources.list").write_text(
        "deb [trusted=yes] http://deb.test/debian stable main\n")
    (machine / "etc/apt/apt.conf.d/02cache").write_text(
        blocks("package-mirror", "apt")[0].replace("http://cache.example.com:3142", edge.url("")))
    (machine / "apt.conf").write_text(
        f'Dir "{machine}"; Dir::State::status "{machine}/status"; APT::Sandbox::User "root";\n'
        'APT::Update::Error-Mode "any";\n')
    for words in (["update"], ["download", "tool"]):
        run(tool("apt-get"), *words, cwd=machine,
            env={"PATH": os.environ["PATH"], "APT_CONFIG": machine / "apt.conf"})
    [package] = machine.glob("*.deb")
    return package.read_bytes()


def test_apt_gets_each_package_once_and_new_lists_at_once(origin, mirror, scratch):
    package = publish(origin, 1)
    assert apt_download(mirror, scratch / "a") == apt_download(mirror, scratch / "b") == package
    assert len([request for request in origin.seen() if "/pool/" in request.path]) == 1

    package = publish(origin, 2)
    assert apt_download(mirror, scratch / "c") == package
    assert mirror.get("/", {"Host": "other.test"}).status == 421


def make_wheel(path, name):
    with zipfile.ZipFile(path, "w") as wheel:
        wheel.writestr(f"{name}.py", "")
        info = f"{name}-1.0.dist-info"
        wheel.writestr(f"{info}/METADATA", f"Metadata-Version: 2.1\nName: {name}\nVersion: 1.0\n"
                       + "Requires-Dist: helper\n" * (name == "example"))
        wheel.writestr(f"{info}/WHEEL", "Wheel-Version: 1.0\nRoot-Is-Purelib: true\n")
        wheel.writestr(f"{info}/RECORD", "")
    return path.read_bytes()


def test_pip_gets_each_file_once_by_either_kind_of_link(origin, files, mirror, scratch):
    by_name = f"https://localhost:{mirror.address('tls')[1]}"
    for name, start in [("example", "../.."), ("helper", by_name)]:
        path = f"/packages/ab/{name}-1.0-py3-none-any.whl"
        wheel = make_wheel(scratch / "wheel", name)
        files.serve(path, wheel, {"Cache-Control": None})
        link = f"{start}{path}#sha256={hashlib.sha256(wheel).hexdigest()}"
        origin.serve(f"/simple/{name}/", f'<!DOCTYPE html><a href="{link}">{name}</a>',
                     {"Content-Type": "text/html", "Vary": "Accept"})
    command = blocks("package-mirror", "sh")[0].replace(
        "https://pypi.example.com", mirror.url("", "tls")).split()

    def install(machine):
        run(sys.executable, "-m", *command, "--cert", authority().cert, "--target", machine,
            "--no-cache-dir", "--disable-pip-version-check", "--no-compile",
            env={"PIP_CONFIG_FILE": os.devnull})
        assert sorted(file.name for file in machine.glob("*.py")) == ["example.py", "helper.py"]

    install(scratch / "a")
    install(scratch / "b")
    assert files.count() == 2
