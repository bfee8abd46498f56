"""The caches under test, each with one worker on the server core and 2 GiB of storage.

`confinement` is a command prefix, such as that of a MemoryCgroup.
"""
import os

from harness import Edge, certificate, tool

from .nginx import nginx_command
from .process import ON_SERVER_CORE, Daemon


class Ringside(Edge):
    """Default settings, unless `options` for Edge say otherwise."""

    title = "Ringside"
    protocols = Daemon.protocols
    echoes_log = False

    def __init__(self, origin, confinement=(), **options):
        super().__init__(origin, **{"store": "2G", "workers": 1, **options},
                         prefix=[*confinement, *ON_SERVER_CORE])

    def __enter__(self):
        try:
            return self.start()
        except BaseException:
            self.__exit__()
            raise


class Rival(Daemon):
    def __init__(self, origin, confinement=()):
        super().__init__()
        self.origin = origin
        self.pinning = [*confinement, *ON_SERVER_CORE]


class Nginx(Rival):
    title = "nginx"
    cache_path = "cache"
    file_settings = ""

    def command(self):
        return nginx_command(self, f"""
            proxy_cache_path {self.cache_path} levels=1:2 keys_zone=objects:64m max_size=2g
                inactive=1d use_temp_path=off;
            upstream origin {{
                server 127.0.0.1:{self.origin.port}; keepalive 128; keepalive_requests 1000000000;
            }}
            server {{
                listen 127.0.0.1:{self.port} backlog=4096;
                listen 127.0.0.1:{self.tls_port} backlog=4096 ssl http2;
                ssl_certificate {certificate().cert}; ssl_certificate_key {certificate().key};
                ssl_protocols TLSv1.2 TLSv1.3; http2_chunk_size 16k; output_buffers 2 256k;
                {self.file_settings}
                location / {{
                    proxy_pass http://origin; proxy_http_version 1.1;
                    proxy_set_header Connection "";
                    proxy_cache objects; proxy_cache_key $host$request_uri; proxy_buffers 8 32k;
                }}
            }}""")


class Varnish(Rival):
    title = "Varnish"
    protocols = ("http1",)
    # This version cannot switch its log off, only each kind of line.
    UNLOGGED = """ReqHeader ReqUnset ReqMethod ReqURL ReqProtocol ReqStart ReqAcct RespHeader
        RespUnset RespStatus RespReason RespProtocol BereqHeader BereqUnset BerespHeader BerespUnset
        VCL_call VCL_return Timestamp Hit Filters TTL Begin End Link BereqMethod BereqURL
        BereqProtocol BereqAcct BerespProtocol BerespStatus BerespReason BackendOpen BackendClose
        Storage Fetch_Body Length""".split()

    def command(self):
        # Not streaming a miss saves hand-overs between threads, and a tenth of the CPU.
        rules = self.write("rules.vcl", f"""vcl 4.1;
            backend origin {{ .host = "127.0.0.1"; .port = "{self.origin.port}"; }}
            sub vcl_backend_response {{ set beresp.do_stream = false; }}""")
        return [tool("varnishd"), "-F", "-j", "none", "-n", self.folder / "work", "-T", "none",
                "-a", f"127.0.0.1:{self.port}", "-f", rules,
                "-s", "malloc,2G", "-p", "thread_pools=1", "-p", "thread_pool_min=200",
                "-p", "vsl_mask=" + ",".join(f"-{tag}" for tag in self.UNLOGGED)]


class TrafficServer(Rival):
    title = "Traffic Server"
    storage = None  # a device, in place of a file
    records = {}

    def command(self):
        records = {
            "admin.user_id": "nobody" if os.geteuid() == 0 else "#-1",
            "http.server_ports": f"{self.port}:ip-in=127.0.0.1 {self.tls_port}:ssl:ip-in=127.0.0.1",
            "exec_thread.autoconfig": 0, "exec_thread.limit": 1, "exec_thread.affinity": 0,
            "body_factory.template_sets_dir": "body_factory",
            "accept_threads": 0, "task_threads": 1, "crash_log_helper": "NULL",
            "http.wait_for_cache": 2, "cache.ram_cache.size": 1 << 30,
            "cache.ram_cache.use_seen_filter": 0, "log.logging_enabled": 0,
            "http.insert_request_via_str": 0, "dns.nameservers": f"127.0.0.1:{self.origin.port}",
            "dns.resolv_conf": "NULL", "http2.max_settings_frames_per_minute": 1000,
            **self.records,
        }
        self.write("records.config", "".join(
            f"CONFIG proxy.config.{name} {'INT' if isinstance(value, int) else 'STRING'} {value}\n"
            for name, value in records.items()))
        self.write("remap.config", f"map http://localhost/ {self.origin.url}/\n"
                                   f"map https://localhost/ {self.origin.url}/\n")
        self.write("storage.config", f"{self.storage}\n" if self.storage else f"{self.folder} 2G\n")
        self.write("ssl_multicert.config", f"dest_ip=* ssl_cert_name={certificate().cert} "
                                           f"ssl_key_name={certificate().key}\n")
        self.write("ip_allow.yaml",
                   "ip_allow: [{apply: in, ip_addrs: 127.0.0.1, action: allow, methods: ALL}]\n")
        (self.folder / "body_factory").mkdir()
        places = ("prefix", "exec_prefix", "bindir", "sbindir", "sysconfdir", "datadir", "libdir",
                  "libexecdir", "includedir", "localstatedir", "runtimedir", "logdir", "cachedir")
        layout = self.write("runroot.yaml", "".join(f"{key}: {self.folder}\n" for key in places))
        return [tool("traffic_server"), f"--run-root={layout}"]


SERVERS = {"ringside": Ringside, "nginx": Nginx, "varnish": Varnish, "trafficserver": TrafficServer}
