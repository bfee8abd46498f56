"""The image that `make image` built, running under QEMU in a namespace with no route out."""
import re
import shutil
import subprocess
import time
from pathlib import Path

import yaml

from harness import ROOT, certificate, tool, wait_until

BUILT = ROOT / "build/image"
FIRMWARE = Path("/usr/share/OVMF")
FIRMWARE_CODE = FIRMWARE / "OVMF_CODE_4M.fd"
SITE_ADDRESS, BOX_ADDRESS, SERVICE_ADDRESS = "10.0.0.1", "10.0.0.2", "192.0.2.1"
MAC = "52:54:00:00:00:02"
BOOT_PATIENCE_S = 600
# The features of newer processors, which programs prefer, are the slowest to emulate.
CPU = "qemu64,+aes,+pclmulqdq,+ssse3,+sse4.1,+sse4.2"


def run(*command, **options):
    return subprocess.run([tool(str(command[0])), *map(str, command[1:])], check=True, text=True,
                          stdout=subprocess.PIPE, **options).stdout


def make_key(path):
    run("ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", path)
    return path


def blank_disk(path, size=512 << 20):
    with open(path, "wb") as file:
        file.truncate(size)
    return path


class Box:
    """`site` is the namespace at the other end of its one network port."""

    def __init__(self, network, folder, firmware="uefi"):
        self.folder, self.firmware = folder, firmware
        self.site = network.host("site")
        self.site.ip("tuntap add tap0 mode tap")
        self.site.configure("tap0", f"{SITE_ADDRESS}/24")
        self.key, self.update_key = make_key(folder / "key"), make_key(folder / "update-key")
        self.drive = folder / "drive"
        run("zstd", "-qd", "--sparse", BUILT / "disk.img.zst", "-o", self.drive)
        (folder / "console").touch()
        with self.drive.open("r+b") as drive:
            drive.truncate(4 << 30)
        shutil.copy(FIRMWARE / "OVMF_VARS_4M.fd", folder / "variables")
        self.disks = {}
        self._qemu = None
        self._read_bytes = 0

    def machine(self, **more):
        """A `machine` section that lets the test in."""
        return {"hostname": "edge1",
                "network": {"interface": MAC, "addresses": f"{BOX_ADDRESS}/24"},
                "ssh_keys": self.key.with_suffix(".pub").read_text().strip(),
                "update_keys": self.update_key.with_suffix(".pub").read_text().strip(), **more}

    def set_up(self, settings, volume=None, name="ringside.yaml", files=None):
        """Saves the file as Notepad would, with site.pem and site.key beside it."""
        text = settings if isinstance(settings, str) else yaml.safe_dump(settings, sort_keys=False)
        source = self.folder / name
        source.write_bytes(text.replace("\n", "\r\n").encode("utf-8-sig"))
        files = {name: source, "site.pem": certificate().cert, "site.key": certificate().key,
                 **(files or {})}
        for target, path in files.items():
            run("mcopy", "-o", "-i", volume or f"{self.drive}@@1M", path, f"::{target}")

    def add_disk(self, serial):
        """It is /dev/disk/by-id/virtio-SERIAL in the box."""
        self.disks[serial] = blank_disk(self.folder / serial)
        return self.disks[serial]

    def power_on(self):
        self.forget_console()
        self.started_at = time.monotonic()
        self._start_qemu()

    def _start_qemu(self):
        # A warm reset can stall in emulation, so a reset ends QEMU, and wait() starts it again.
        command = [tool("qemu-system-x86_64"), "-machine", "q35", "-no-reboot",
                   "-accel", "tcg", "-cpu", CPU,
                   "-m", "1G", "-nodefaults", "-display", "none", "-device", "virtio-rng",
                   "-chardev", f"file,id=console,append=on,path={self.folder}/console",
                   "-serial", "chardev:console",
                   "-netdev", "tap,id=port,ifname=tap0,script=no,downscript=no",
                   "-device", f"virtio-net,netdev=port,mac={MAC},addr=2,romfile="]
        if self.firmware == "uefi":
            command += ["-drive", f"if=pflash,format=raw,readonly=on,file={FIRMWARE_CODE}",
                        "-drive", f"if=pflash,format=raw,file={self.folder}/variables"]
        for serial, path in {"boot": self.drive, **self.disks}.items():
            # One firmware boots from virtio and the other from SATA.
            kind = "ide-hd" if (serial, self.firmware) == ("boot", "bios") else "virtio-blk"
            command += ["-drive", f"if=none,id={serial},format=raw,cache=unsafe,file={path}",
                        "-device", f"{kind},drive={serial},serial={serial}"
                        + ",bootindex=0" * (serial == "boot")]
        self._qemu = self.site.spawn(*command)

    def cut_power(self):
        self._qemu.kill()
        self._qemu.wait()

    def console(self):
        """What the serial port has shown since forget_console()."""
        shown = (self.folder / "console").read_bytes()[self._read_bytes:]
        return shown.decode(errors="replace").replace("\r", "")

    def forget_console(self):
        self._read_bytes = (self.folder / "console").stat().st_size

    def wait(self, condition, what):
        def check():
            if self._qemu.poll() is not None:
                assert self._qemu.returncode == 0, "QEMU has failed"
                self._start_qemu()
            return condition() or time.sleep(0.5)
        return wait_until(check, lambda: f"{what}; the console shows:\n{self.console()[-4000:]}",
                          BOOT_PATIENCE_S)

    def wait_for_screen(self, *patterns):
        """The first whole screen that has all of them."""
        def find():
            screens = re.findall(r"^Ringside on .*\n(?:  .*\n)*?  Host key .*\n", self.console(),
                                 re.MULTILINE)
            return next((screen for screen in screens
                         if all(re.search(pattern, screen) for pattern in patterns)), None)
        return self.wait(find, patterns)

    def ssh_command(self, command):
        """The first host key is remembered, and any other refused."""
        return [*self.site.prefix, "ssh", "-F", "none", "-i", self.key, "-o", "BatchMode=yes",
                "-o", "IdentityAgent=none", "-o", "StrictHostKeyChecking=accept-new",
                "-o", f"UserKnownHostsFile={self.folder}/hosts", "-o", "LogLevel=error",
                "-o", "KexAlgorithms=curve25519-sha256", f"root@{BOX_ADDRESS}", command]

    def attempt(self, command, **options):
        return subprocess.run(self.ssh_command(command), capture_output=True, text=True,
                              timeout=BOOT_PATIENCE_S, **{"stdin": subprocess.DEVNULL, **options})

    def ssh(self, command, **options):
        result = self.attempt(command, **options)
        assert result.returncode == 0, f"{command}: {result.stdout}{result.stderr}"
        return result.stdout

    def metric(self, series):
        metrics = self.ssh("curl -fs --unix-socket /run/ringside/control.sock localhost/v1/metrics")
        return float(re.search(f"^{re.escape(series)} (.*)", metrics, re.MULTILINE)[1])

    def wait_for_sendfile(self, path, body, address=BOX_ADDRESS):
        """Downloads until the body is on a disk, and goes from there through kernel TLS."""
        def download():
            self.get(path, address).check(body)
            return self.metric('ringside_sent_bytes_total{path="ktls_sendfile"}') >= len(body) / 2
        self.wait(download, "a download by sendfile")

    def get(self, path, address=BOX_ADDRESS):
        with self.site.client((address, 443), "tls") as client:
            return client.get(path)
