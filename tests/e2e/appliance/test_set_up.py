"""The appliance's set-up file, disks and updates, as far as they can be tested without booting."""
import contextlib
import io
import os
import re
import shutil
import subprocess
import sys
import tarfile

import pytest
import yaml

from harness import BINARY, MIB, ROOT, Seeded, authority, certificate, ringside, tool

sys.path.append(str(ROOT / "image/appliance"))
from ringside_appliance import disks, machine, setup, slots  # noqa: E402
from ringside_appliance.plan import Plan  # noqa: E402
from ringside_appliance.system import Fault, run  # noqa: E402

pytestmark = pytest.mark.release_only

TEMPLATE = (ROOT / "image/appliance/ringside.yaml").read_text()
ZONES = "zones:\n  site:\n    hosts: example.com\n    origin: http://127.0.0.1:1\n"


@pytest.fixture(autouse=True)
def programs(monkeypatch):
    monkeypatch.setenv("PATH", f"{BINARY.parent}:{os.environ['PATH']}:/usr/sbin:/sbin")


def make_key(path):
    run(tool("ssh-keygen"), "-q", "-t", "ed25519", "-N", "", "-f", path)
    return path.with_suffix(".pub").read_text().strip()


@pytest.fixture
def plan(tmp_path):
    shutil.copy(certificate().cert, tmp_path / "site.pem")
    shutil.copy(certificate().key, tmp_path / "site.key")

    def make(content, name="ringside.yaml"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return Plan(tmp_path)
    return make


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n"])
def test_the_file_is_read_however_it_was_saved(plan, encoding, line_end):
    text = "# Zürich\nmachine:\n  hostname: edge1\n" + ZONES

    result = plan(text.replace("\n", line_end).encode(encoding))

    assert (result.problems, result.machine.hostname) == ([], "edge1")


def test_the_template_is_no_set_up_until_its_lines_are_uncommented(plan, tmp_path):
    assert plan(TEMPLATE).file is None
    body = re.sub(r"^# ", "", TEMPLATE[TEMPLATE.index("# machine:"):], flags=re.MULTILINE)

    result = plan(re.sub(r"ssh-ed25519 AAAA\.\.\.", make_key(tmp_path / "key"), body))

    assert result.problems == []
    assert "0.0.0.0:443" in yaml.safe_load(result.configuration([]))["listen_tls"]


def test_a_copy_that_notepad_renamed_is_found_beside_the_template(plan):
    plan(TEMPLATE)

    assert plan(ZONES, "Ringside.yaml.TXT").file.name == "Ringside.yaml.TXT"


@pytest.fixture
def partition(tmp_path, monkeypatch):
    """A folder in place of the set-up partition, on a box whose node is not running."""
    folder = tmp_path / "partition"
    folder.mkdir()
    monkeypatch.setattr(setup, "_mounted", lambda device, options: contextlib.nullcontext(folder))
    monkeypatch.setattr(setup, "succeeds", lambda *command: False)
    return folder


def test_the_file_that_is_shown_is_the_one_in_use(partition):
    (partition / "ringside.yaml").write_text(TEMPLATE)
    assert setup.saved_file().decode() == TEMPLATE

    (partition / "ringside.yaml.txt").write_text(ZONES)
    assert setup.saved_file().decode() == ZONES


def test_a_new_file_is_checked_in_place_of_one_whose_name_differs_in_case(partition, tmp_path):
    (partition / "Ringside.yaml").write_text(ZONES)
    new = tmp_path / "ringside.yaml"
    new.write_text(ZONES + "    orign: x\n")
    with pytest.raises(Fault, match="orign"):
        setup.install([new])

    new.write_text(ZONES + "# changed\n")
    setup.install([new])
    assert [path.read_text() for path in partition.iterdir()] == [new.read_text()]


@pytest.mark.parametrize("content, problem", [
    ("machine:\n\thostname: a\n", "line 2: .*indent with spaces"),
    ("{\\rtf1\\ansi zones:}", "save it as plain text"),
    ("\n# Zürich\n".encode("latin-1"), "line 2: .*UTF-8"),
    ("just words", "line 1: expected keys"),
    ("[" * 5000, "nested too deeply"),
    (ZONES + ZONES, 'line 5: "zones" is given twice'),
    (ZONES + "machine:\n  hostnam: a\n", 'line 6: unknown key "hostnam"; did you mean "hostname"'),
    (ZONES + "machine: {hostname: 'a b'}", "line 5: .* is not a host name"),
    (ZONES + "machine: {ssh_keys: ssh-ed25519 AAAAC3Nz}", "line 5: expected a public SSH key"),
    (ZONES + "machine: {network: {interface: a, addresses: 10.0.0.1}}", "prefix length"),
    (ZONES + 'machine: {network: {interface: "a\\nDHCP=no"}}', "is not an interface's name"),
    (ZONES + "machine: {disks: sdb}", "is not a path under /dev"),
    (ZONES + "machine: {etcd: {members: {ringside: 10.0.0.1}}}", "needs the cluster section"),
    (ZONES + "user: root", 'line 5: remove "user"'),
    ("machine:\n  hostname: a\n\n# A comment\n" + ZONES + "\n    grace: soon\n", "line 10: .*soon"),
    ("\n\n\n" + ZONES + "    orign: x\n", "line 8: .*orign"),
    (ZONES + "    certificates: {chain: lost.pem, key: site.key}", "lost.pem"),
    ("machine: {hostname: a}", "zone"),
], ids=lambda value: str(value)[-24:])
def test_a_mistake_is_named_with_its_line_in_the_operators_file(plan, content, problem):
    problems = plan(content).problems

    assert len(problems) == 1 and re.match(f"ringside.yaml: .*{problem}", problems[0])


def test_a_mistake_leaves_the_keys_that_let_the_operator_in(plan, tmp_path):
    key = make_key(tmp_path / "key")

    result = plan(f"machine:\n  hostname: A_B\n  ssh_keys: {key}\nzones: 3\n")

    assert len(result.problems) == 2 and key.startswith(result.machine.ssh_keys[0])


def test_values_reach_ringside_as_written_and_disks_follow_the_files_stores(plan):
    result = plan("stores: ram:1G\n" + ZONES.replace("site:", "0123: &all") +
                  "    response_headers: {set: {A: 1:30, B: no, C: 1.10}}\n"
                  "  other: {<<: *all, hosts: example.org}\n")

    written = yaml.load(result.configuration([{"path": "/dev/a"}]), yaml.BaseLoader)
    assert result.problems == []
    assert written["zones"]["0123"]["response_headers"]["set"] == {
        "A": "1:30", "B": "no", "C": "1.10"}
    assert written["stores"] == ["ram:1G", {"path": "/dev/a"}]


def test_a_cluster_member_is_named_after_the_machine(plan):
    member = certificate("edge1", "10.0.0.2")

    result = plan(ZONES + f"""machine: {{hostname: edge1, etcd: {{members: {{edge1: 10.0.0.2}}}}}}
cluster:
  listen: 10.0.0.2:7470
  etcd: https://10.0.0.2:2379
  ca: {authority().cert}
  certificate: {{chain: {member.cert}, key: {member.key}}}
""")

    assert result.problems == [] and str(result.cluster_files()["key"]) == member.key
    assert "CLUSTER=edge1=https://10.0.0.2:2380\n" in machine.etcd_environment(result.machine, "")


def test_ports_are_static_or_ask_dhcp(plan):
    result = plan(ZONES + "machine:\n  name_servers: 192.0.2.53\n  network:\n"
                  "    - {interface: '52:54:00:00:00:02', gateways: [192.0.2.1, 'fe80::1'],\n"
                  "       addresses: [192.0.2.9/24, '2001:db8::9/64'], mtu: 9000}\n"
                  "    - {interface: eno2}\n")

    static, dynamic = map(str.split, machine.network_files(result.machine).values())
    assert {"PermanentMACAddress=52:54:00:00:00:02", "DHCP=no", "Address=2001:db8::9/64",
            "Gateway=fe80::1", "DNS=192.0.2.53", "MTUBytes=9000"} <= set(static)
    assert {"Name=eno2", "DHCP=yes"} <= set(dynamic)


def test_every_key_is_documented():
    manual = (ROOT / "docs/appliance.md").read_text()

    assert [key for key in machine.KEYS if f"| `{key}" not in manual] == []


@pytest.fixture
def attach(tmp_path):
    """Makes a loop device of a new file, which `prepare` may write to first."""
    with contextlib.ExitStack() as stack:
        def make(prepare=None):
            file = tmp_path / f"disk{len(list(tmp_path.iterdir()))}"
            with file.open("wb") as stream:
                stream.truncate(16 * MIB)
            if prepare:
                prepare(file)
            device = run("losetup", "--find", "--show", file).strip()
            stack.callback(run, "losetup", "--detach", device)
            return device, file
        yield make


def write_in_the_middle(file):
    with file.open("r+b") as stream:
        os.pwrite(stream.fileno(), b"someone's data", 9 * MIB)


@pytest.mark.needs_root
@pytest.mark.parametrize("prepare, holds", [
    (lambda file: run("mkfs.ext4", "-q", file), "ext4"),
    (lambda file: run(tool("sfdisk"), file, given=b"label: gpt\n"), "gpt"),
    (write_in_the_middle, "data"),
], ids=["file system", "partition table", "bytes"])
def test_a_disk_with_anything_on_it_is_untouched_even_when_listed(attach, prepare, holds):
    device, file = attach(prepare)
    before = file.read_bytes()
    settings = machine.Machine(disks=[machine.ListedDisk(device, "ssd")], take_blank_disks=True)

    for settings.encrypt.tiers in [], ["ssd"]:
        stores, notes = disks.open_stores(settings, [device])
        assert stores == [] and f"it holds {holds} and is left alone" in notes[0]
    assert file.read_bytes() == before


@pytest.mark.needs_root
def test_a_blank_disk_is_taken_only_when_asked_for_and_then_kept(attach):
    (listed, _), (other, file) = attach(), attach()
    settings = machine.Machine(disks=[machine.ListedDisk(listed, "hdd"),
                                      machine.ListedDisk("/dev/disk/by-id/gone")])

    stores, notes = disks.open_stores(settings, [listed, other])
    assert stores == [{"path": listed, "tier": "hdd"}] and len(notes) == 2
    assert file.read_bytes() == bytes(16 * MIB)

    made = ringside("store", "inspect", listed).stdout
    settings.take_blank_disks = True
    assert len(disks.open_stores(settings, [listed, other])[0]) == 2
    assert "identity" in made and ringside("store", "inspect", listed).stdout == made

    settings.encrypt.tiers = ["hdd"]
    assert "not encrypted" in disks.open_stores(settings, [listed])[1][0]


class Slot:
    """A slot with an old root in it, and the key that its box trusts."""
    OLD, NEW = b"old!" * MIB, bytes(Seeded(2 * MIB + 4096))

    def __init__(self, folder):
        self.folder, self.device, self.keys = folder, folder / "slot", folder / "keys"
        self.device.write_bytes(self.OLD)
        self.keys.write_text(f"operator {make_key(folder / 'trusted')}\n")
        make_key(folder / "stranger")

    def update(self, key="trusted", root=NEW):
        (self.folder / "root").write_bytes(root)
        return subprocess.check_output([ROOT / "image/appliance/sign-update", self.folder / "root",
                                        "2.0", self.folder / key, "-"])

    def write(self, update):
        return slots.write_update(io.BytesIO(update), self.keys, self.device, lambda: None)


@pytest.fixture
def slot(tmp_path):
    return Slot(tmp_path)


def test_a_signed_update_is_written_whole(slot):
    assert slot.write(slot.update()).version == "2.0"
    assert slot.device.read_bytes().startswith(Slot.NEW)


def without_signature(update):
    result = io.BytesIO()
    with tarfile.open(fileobj=io.BytesIO(update)) as source, \
            tarfile.open(fileobj=result, mode="w") as target:
        for name in "manifest", "root.squashfs":
            target.addfile(source.getmember(name), source.extractfile(name))
    return result.getvalue()


@pytest.mark.parametrize("make, reason", [
    (lambda slot: slot.update("stranger"), "signature"),
    (lambda slot: slot.update().replace(b'"2.0"', b'"3.0"'), "signature"),
    (lambda slot: without_signature(slot.update()), "not a whole"),
    (lambda slot: Slot.NEW, "not a whole"),
    (lambda slot: b"", "not a whole"),
    (lambda slot: slot.update(root=Slot.OLD + b"more"), "larger than a slot"),
    (lambda slot: slot.keys.unlink() or slot.update(), "machine.update_keys"),
], ids=["other key", "changed manifest", "unsigned", "no archive", "empty", "large", "no key"])
def test_a_refused_update_writes_nothing(slot, make, reason):
    with pytest.raises(Fault, match=reason):
        slot.write(make(slot))

    assert slot.device.read_bytes() == Slot.OLD


@pytest.mark.parametrize("damage", [
    lambda update: update[:-MIB],
    lambda update: update[:MIB // 2] + b"changed" + update[MIB // 2 + 7:],
    lambda update: update[:2 * MIB] + b"changed" + update[2 * MIB + 7:],
], ids=["cut short", "changed early", "changed late"])
def test_a_damaged_root_leaves_a_slot_that_cannot_be_booted(slot, damage):
    with pytest.raises(Fault):
        slot.write(damage(slot.update()))

    assert slot.device.read_bytes()[:MIB] == bytes(MIB)
