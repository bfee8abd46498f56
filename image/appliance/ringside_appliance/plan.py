"""From a folder with the set-up file in it to Ringside's configuration. It changes no disk."""
import re
import tempfile
from pathlib import Path

from yaml import MappingNode, Node

from . import document, machine
from .system import Fault, run

# Editors add endings of their own. The last is the name that a NoCloud seed has.
FILE_NAMES = ["ringside.yaml", "ringside.yaml.txt", "ringside.yml", "ringside.txt", "user-data"]
MAX_FILE_BYTES = 4 << 20

# The units and the tools count on these.
FIXED = {"user": "ringside", "state_directory": "/var/lib/ringside"}


def _has_key(node: Node, name: str) -> bool:
    return isinstance(node, MappingNode) and any(key.value == name for key, _ in node.value)


class Plan:
    """file is None without a set-up file. Only a plan without problems may be served."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.file: Path | None = None
        self.machine = machine.Machine()
        self.problems: list[str] = []
        self.settings: dict[str, Node] = {}
        self.bird = ""
        try:
            self._read()
        except Fault as fault:
            self._report(fault)

    def configuration(self, stores: list[dict[str, str]]) -> str:
        """The file's own keys, the appliance's defaults, and these stores after the file's."""
        defaults = FIXED | {"listen": ["0.0.0.0:80", "[::]:80"]}
        if self._has_certificates():
            defaults["listen_tls"] = ["0.0.0.0:443", "[::]:443"]
        settings = self.settings | {name: document.from_value(value)
                                    for name, value in defaults.items()
                                    if name not in self.settings}
        # The system has yet to take its name when the file is checked.
        if isinstance(cluster := settings.get("cluster"), MappingNode) \
                and not _has_key(cluster, "node"):
            settings["cluster"] = named = document.from_value({"node": self.machine.hostname})
            named.value[:0] = cluster.value
        if stores:
            settings["stores"] = added = document.from_value(stores)
            added.value[:0] = document.each(self.settings.get("stores"), lambda node: node)
        return document.dump(settings)

    def cluster_files(self) -> dict[str, Path]:
        """The authority, chain and key that etcd shares with the node."""
        cluster = document.entries(self.settings["cluster"])
        files = {"ca": cluster["ca"], **document.entries(cluster["certificate"])}
        return {name: self.folder / document.text(node) for name, node in files.items()}

    def _has_certificates(self) -> bool:
        zones = self.settings.get("zones")
        return "certificates" in self.settings or (
            isinstance(zones, MappingNode)
            and any(_has_key(zone, "certificates") for _, zone in zones.value))

    def _report(self, fault: Fault) -> None:
        self.problems.append(f"{self.file.name}: {fault}")

    def _find(self) -> MappingNode | None:
        """An editor may save under another name and leave the template, which is all comments."""
        present = {path.name.lower(): path for path in self.folder.iterdir() if path.is_file()}
        for self.file in (present[name] for name in FILE_NAMES if name in present):
            if self.file.stat().st_size > MAX_FILE_BYTES:
                raise Fault(f"it has more than {MAX_FILE_BYTES >> 20} MiB")
            if root := document.parse(self.file.read_bytes()):
                return root
        self.file = None
        return None

    def _read(self) -> None:
        if not (root := self._find()):
            return
        self.settings = document.entries(root)
        self.machine, faults = machine.read(self.settings.pop("machine", None))
        for fault in faults:
            self._report(fault)
        for name in *FIXED, "control":
            if name in self.settings:
                raise document.fault(self.settings[name], f'remove "{name}"; the appliance sets it')
        if self.machine.etcd and "cluster" not in self.settings:
            raise Fault("machine.etcd needs the cluster section, whose certificates it uses")
        self._check(root)

    def _check(self, root: MappingNode) -> None:
        configuration = self.configuration([])
        with tempfile.NamedTemporaryFile("w", dir=self.folder, encoding="utf-8") as file:
            file.write(configuration)
            file.flush()
            try:
                run("ringside", "check", file.name)
                if "anycast" in self.settings:
                    self.bird = run("ringside", "announce", "--config", file.name, "--print-bird")
            except Fault as fault:
                place = re.match(rf"{re.escape(file.name)}(?::(\d+))?(?::\d+)?: ", str(fault))
                line = place and place[1] and document.source_line(root, configuration,
                                                                   int(place[1]))
                cause = str(fault)[place.end() if place else 0:].replace(f"{self.folder}/", "")
                raise Fault(f"line {line}: {cause}" if line else cause) from None
