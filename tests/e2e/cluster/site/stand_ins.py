#!/usr/bin/python3
"""ssh, scp, apt and systemctl for the machines of test_site_page.py, by the name it is called.

$MACHINES has a folder for each machine, with its `home` and the `pid` of its first process.
"""
import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

MACHINES, TREE = Path(os.environ["MACHINES"]), Path(os.environ["TREE"])
RUNNING = Path("/run/services")


def machine(login):
    return MACHINES / login.removeprefix("root@").removesuffix(":")


def ssh(login, *words):
    command = f"cd {machine(login)}/home && {' '.join(words)}"
    os.execvp("nsenter", ["nsenter", "--target", (machine(login) / "pid").read_text(), "--mount",
                          "--net", "--pid", "sh", "-c", command])


def scp(*words):
    subprocess.run(["cp", "--remove-destination", *words[:-1], machine(words[-1]) / "home"],
                   check=True)


def apt(*words):
    """A .deb is the bare program here, but the package's own script runs."""
    for package, user in ("etcd-server", "etcd"), ("bird2", "bird"):
        if package in words and subprocess.run(["id", user], capture_output=True).returncode:
            subprocess.run(["useradd", "--system", "--user-group", "--no-log-init", user],
                           check=True)
            Path("/run", user).mkdir()
    program = Path("/usr/local/bin/ringside")
    former = ["1"] if program.exists() else []
    program.unlink(missing_ok=True)
    shutil.copy(next(word for word in words if word.endswith(".deb")), program)
    subprocess.run(["sh", TREE / "image/debian/postinst", "configure", *former], check=True)


def start(unit):
    environment, user = dict(os.environ), None
    if unit == "etcd":
        environment |= re.findall(r"(\w+)=(.*)", Path("/etc/default/etcd").read_text())
        command, user = ["/usr/local/sbin/etcd"], "etcd"
    elif unit == "bird":
        command = ["bird", "-f", "-c", "/etc/bird/bird.conf", "-s", "/run/bird/bird.ctl"]
    else:
        text = (TREE / f"image/systemd/{unit}.service").read_text()
        command = shlex.split(re.search(r"^ExecStart=!?(.*)", text, re.M)[1])
        subprocess.run(["install", "-d", "-o", "ringside", "/run/ringside"], check=True)
    with open(f"/var/log/{unit}.log", "a") as log:
        subprocess.Popen(command, env=environment, user=user, group=user, cwd="/", stdout=log,
                         stderr=log, stdin=subprocess.DEVNULL, start_new_session=True)
    (RUNNING / unit).touch()


def systemctl(*words):
    """Only what a first start needs; a change to a running service would fail the test."""
    verb, *units = (word.removesuffix(".service") for word in words if word[0] != "-")
    RUNNING.mkdir(exist_ok=True)
    for unit in units:
        is_running = (RUNNING / unit).exists()
        if verb == "is-active":
            sys.exit(not is_running)
        elif (verb == "restart" or "--now" in words) and not is_running:
            start(unit)
        elif verb == "restart" or (verb == "try-restart" and unit == "ringside"):
            sys.exit(f"{unit} would be restarted")


{"ssh": ssh, "scp": scp, "apt": apt, "systemctl": systemctl,
 "deb-systemd-invoke": systemctl}[Path(sys.argv[0]).name](*sys.argv[1:])
