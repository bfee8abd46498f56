"""The real daemon as a child process. $RINGSIDE names the binary."""
import json
import os
import re
import shutil
import signal
import subprocess
import sys
import threading
from pathlib import Path

import yaml

from .certificates import certificate
from .client import Client, RawClient
from .host import PATIENCE_S, ROOT, scratch_folder, wait_until

BINARY = Path(os.environ.get("RINGSIDE", ROOT / "build/release/ringside")).resolve()

_SANITIZER_REPORT = re.compile(r"(?:ERROR|WARNING|FATAL): \w+Sanitizer|: runtime error: ")
_SAMPLE = re.compile(r'^(\w+)(?:\{(.*)\})? (\S+)$', re.MULTILINE)
_LABEL = re.compile(r'(\w+)="((?:\\.|[^"\\])*)"')


def ringside(*arguments, **options):
    """Runs a subcommand to its end. Returns a CompletedProcess with text output."""
    result = subprocess.run([BINARY, *map(str, arguments)], **{
        "capture_output": True, "text": True, "timeout": PATIENCE_S, **options})
    assert not _SANITIZER_REPORT.search(str(result.stderr)), result.stderr
    return result


class Edge:
    """`ringside serve`. Flags override the file, so pass None for what `config` should decide.

    origin       an Origin or a URL
    config       a dict, or the text or bytes of a file
    store        a size, for a file in `folder`; or a list of PATH[:SIZE]
    listen       ADDR:PORT, or a list of them; listen_tls likewise
    identity     the Certificate for listen_tls
    arguments    more flags
    environment  more variables
    prefix       a command that executes the daemon, such as ["prlimit", "--nofile=64"]

    Each is also an attribute, which may be changed before a restart. Further:

    folder, config_path, store_path, control_path, pid
    listeners    (scheme, host, port) of each, as printed
    log          the lines of standard error and output since the last start
    """

    echoes_log = True  # pytest shows it when a test fails

    def __init__(self, origin=None, config=None, *, store="256M", workers=2, listen="127.0.0.1:0",
                 listen_tls="127.0.0.1:0", identity=None, arguments=(), environment=None,
                 prefix=(), binary=BINARY):
        self.origin, self.store, self.workers, self.identity = origin, store, workers, identity
        self.listen, self.listen_tls, self.arguments = listen, listen_tls, arguments
        self.environment, self.prefix, self.binary = environment or {}, prefix, binary
        self.folder = scratch_folder()
        self.config_path = self.folder / "ringside.yaml"
        self.store_path = self.folder / "store"
        self.control_path = self.folder / "control.sock"
        self.process = None
        self.listeners = []
        self.log = []
        self._clients = []
        if config is not None:
            self.write_config(config)

    # ---- Life ----

    def write_config(self, config):
        if isinstance(config, dict):
            config = yaml.safe_dump(json.loads(json.dumps(config, default=str)), sort_keys=False)
        draft = self.config_path.with_suffix(".new")
        draft.write_bytes(config.encode() if isinstance(config, str) else config)
        draft.replace(self.config_path)

    def command(self):
        identity = (self.identity or certificate()) if self.listen_tls else (None, None)
        flags = {
            "--config": self.config_path if self.config_path.exists() else None,
            "--origin": getattr(self.origin, "url", self.origin),
            "--listen": self.listen,
            "--listen-tls": self.listen_tls,
            "--cert": identity[0],
            "--key": identity[1],
            "--store": f"{self.store_path}:{self.store}" if type(self.store) is str else self.store,
            "--workers": self.workers,
            "--control": self.control_path,
        }
        words = [*self.prefix, self.binary, "serve"]
        for flag, values in flags.items():
            for value in values if isinstance(values, list) else [values]:
                words += [] if value is None else [flag, value]
        return [str(word) for word in [*words, *self.arguments]]

    def start(self):
        """Returns itself, when the daemon is ready."""
        self._spawn()
        try:
            self.wait_for_log(r"^ringside: ready$")
        except AssertionError:
            self.process.kill()
            self.process.wait()
            self.process = None  # so that teardown does not report it again
            raise
        found = re.findall(r"^ringside: listening on (\w+)://\[?(\S+?)\]?:(\d+)$",
                           "\n".join(self.log), re.MULTILINE)
        self.listeners = [(scheme, host, int(port)) for scheme, host, port in found]
        return self

    def fail_to_start(self, status=1):
        """Expects the daemon to refuse to start, and returns what it printed."""
        self._spawn()
        self.wait_for_exit(status)
        return "\n".join(self.log)

    def signal(self, number):
        self.process.send_signal(number)

    def wait_for_exit(self, status=0):
        """Requires that exit status, and no sanitizer report."""
        process, self.process = self.process, None
        try:
            process.wait(PATIENCE_S)
        finally:
            process.kill()
            process.wait()
            self._reader.join(PATIENCE_S)
        text = "\n".join(self.log)
        if _SANITIZER_REPORT.search(text) or process.returncode != status:
            raise AssertionError(f"exit status {process.returncode}, expected {status}:\n{text}")

    def stop(self):
        """Closes its clients, sends SIGTERM and requires a clean exit."""
        self._close_clients()
        self.signal(signal.SIGTERM)
        self.wait_for_exit()

    def kill(self):
        """kill -9"""
        self.signal(signal.SIGKILL)
        self.wait_for_exit(-signal.SIGKILL)
        self._close_clients()

    def restart(self):
        """stop() and start(), on the same store. Ports change, so make new clients."""
        self.stop()
        return self.start()

    def sighup(self, config=None):
        """Writes `config`, if given, and sends SIGHUP. It does not wait: see wait_for_log()."""
        if config is not None:
            self.write_config(config)
        self.signal(signal.SIGHUP)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        try:
            if self.process:
                self.stop()
        finally:
            self._close_clients()
            shutil.rmtree(self.folder)

    @property
    def pid(self):
        return self.process.pid

    def own_memory(self):
        """Resident bytes that are not the page cache's."""
        status = Path(f"/proc/{self.pid}/status").read_text()
        return 1024 * sum(map(int, re.findall(r"^Rss(?:Anon|Shmem):\s*(\d+)", status, re.M)))

    # ---- Requests ----

    def address(self, protocol="http1"):
        """(host, port) of the first listener for the protocol."""
        scheme = "http" if protocol == "http1" else "https"
        return next(listener[1:] for listener in self.listeners if listener[0] == scheme)

    def url(self, target="/", protocol="http1"):
        """For other programs, which trust TLS through authority().cert."""
        host, port = self.address(protocol)
        host = f"[{host}]" if ":" in host else host
        return f"{'http' if protocol == 'http1' else 'https'}://{host}:{port}{target}"

    def client(self, protocol="http1", **options):
        return self._keep(Client(self.address(protocol), protocol, **options))

    def raw(self, protocol="http1", **options):
        return self._keep(RawClient(self.address(protocol), protocol, **options))

    def request(self, method, target, headers=None, body=None, protocol="http1", **options):
        """One request on a connection of its own, from any thread."""
        with Client(self.address(protocol), protocol, **options) as client:
            return client.request(method, target, headers, body)

    def get(self, target, headers=None, **options):
        return self.request("GET", target, headers, **options)

    # ---- Control ----

    def control(self, method, target, body=None, headers=None):
        """One call on the control socket. A dict or a list is sent as JSON."""
        if isinstance(body, (dict, list)):
            body = json.dumps(body)
            headers = {"Content-Type": "application/json", **(headers or {})}
        with Client(self.control_path) as client:
            return client.request(method, target, headers, body)

    def cli(self, *arguments, **options):
        """Runs a subcommand against this daemon."""
        return ringside(*arguments, "--control", self.control_path, **options)

    def metric(self, name, labels=None, default=None):
        """The sum of the series that have these labels. If there is none: `default`, or fail."""
        response = self.control("GET", "/v1/metrics")
        assert response.status == 200
        wanted = {(key, str(value)) for key, value in (labels or {}).items()}
        values = [float(value) for found, text, value in _SAMPLE.findall(response.text)
                  if found == name and wanted <= set(_LABEL.findall(text))]
        assert values or default is not None, f"there is no metric {name} {labels or ''}"
        return sum(values) if values else default

    def wait_for_metric(self, name, labels=None, at_least=1, equals=None):
        def reached():
            value = self.metric(name, labels, default=0)
            return value >= at_least if equals is None else value == equals
        wait_until(reached, lambda: f"{name} {labels or ''}, now {self.metric(name, labels)}")

    def wait_for_log(self, pattern, count=1):
        """Waits until `count` lines match the regular expression; returns the last Match."""
        def find():
            running = self._reader.is_alive()
            matches = [match for line in list(self.log) if (match := re.search(pattern, line))]
            if len(matches) >= count:
                return matches[count - 1]
            if not running:
                raise AssertionError(f"exited without {pattern!r}:\n" + "\n".join(self.log))
        return wait_until(find, f"{pattern!r} in the log")

    def _spawn(self):
        assert not self.process, "it is running already"
        self.log = []
        self.process = subprocess.Popen(
            self.command(), cwd=self.folder, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT, text=True, errors="replace",
            env={"UBSAN_OPTIONS": "print_stacktrace=1", **os.environ, **self.environment})
        self._reader = threading.Thread(target=self._read_log, args=[self.process.stdout, self.log],
                                        daemon=True)
        self._reader.start()

    def _read_log(self, output, log):
        with output:
            for line in output:
                log.append(line.rstrip("\n"))
                if self.echoes_log:
                    sys.stderr.write(line)

    def _keep(self, client):
        self._clients.append(client)
        return client

    def _close_clients(self):
        while self._clients:
            self._clients.pop().close()
