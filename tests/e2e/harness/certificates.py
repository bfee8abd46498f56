"""Certificates from one throw-away authority, which every Client trusts."""
import atexit
import functools
import ipaddress
import shutil
import subprocess
import uuid
from typing import NamedTuple

from .host import scratch_folder

LOOPBACK_NAMES = ("localhost", "127.0.0.1", "::1")


class Certificate(NamedTuple):
    """Paths of PEM files."""
    cert: str
    key: str


@functools.cache
def _folder():
    folder = scratch_folder()
    atexit.register(shutil.rmtree, folder)
    return folder


def _create(subject, *options, rsa=False):
    cert, key = (_folder() / f"{uuid.uuid4().hex}.{kind}" for kind in ("crt", "key"))
    algorithm = ["rsa:2048"] if rsa else ["ec", "-pkeyopt", "ec_paramgen_curve:P-256"]
    subprocess.run(["openssl", "req", "-x509", "-nodes", "-days", "30", "-newkey", *algorithm,
                    "-subj", f"/CN={subject}", "-out", cert, "-keyout", key, *options],
                   check=True, capture_output=True)
    key.chmod(0o644)  # A daemon that has dropped root reads it again on reload.
    return Certificate(str(cert), str(key))


def _alternative_name(name):
    try:
        return f"IP:{ipaddress.ip_address(name)}"
    except ValueError:
        return f"DNS:{name}"


@functools.cache
def authority():
    """The authority; authority().cert is the CA file to trust."""
    return _create("Ringside test authority", "-addext", "keyUsage=critical,keyCertSign")


@functools.cache
def certificate(*names, trusted=True, rsa=False):
    """A certificate for host names, wildcards and addresses; by default for LOOPBACK_NAMES.

    With trusted=False it is self-signed. The same arguments give the same files.
    """
    names = names or LOOPBACK_NAMES
    signer = ["-CA", authority().cert, "-CAkey", authority().key] if trusted else []
    return _create(names[0], *signer, "-addext", "basicConstraints=CA:FALSE", "-addext",
                   "subjectAltName=" + ",".join(map(_alternative_name, names)), rsa=rsa)
