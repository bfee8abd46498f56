"""Real nginx, Apache and Express, serving a folder with compression on.

Each has it twice: under /stock with its own caching fields, and under /fresh for an hour.
"""
import contextlib
import os
import socket
import subprocess

from harness import ROOT, free_port, tool, unavailable, wait_until


def nginx(folder, port):
    temporary = " ".join(f"{kind}_temp_path {folder}/{kind};"
                         for kind in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi"))
    (folder / "nginx.conf").write_text(f"""
        daemon off; master_process off; pid {folder}/pid; events {{}}
        http {{
            access_log off; {temporary}
            types {{ text/javascript js; video/mp4 mp4; text/html html; }}
            gzip on; gzip_types text/javascript; gzip_vary on; gzip_proxied any;
            server {{
                listen 127.0.0.1:{port};
                location /stock/ {{ alias {folder}/files/; }}
                location /fresh/ {{ alias {folder}/files/; expires 1h; }}
            }}
        }}""")
    return [tool("nginx"), "-p", folder, "-e", "stderr", "-c", folder / "nginx.conf"]


def apache(folder, port):
    modules = "".join(
        f"LoadModule {name}_module {ROOT}/build/deps/apache/usr/lib/apache2/modules/mod_{name}.so\n"
        for name in ("mpm_event", "authz_core", "alias", "dir", "mime", "filter", "deflate",
                     "headers"))
    (folder / "mime.types").write_text("text/javascript js\nvideo/mp4 mp4\ntext/html html\n")
    (folder / "apache.conf").write_text(f"""{modules}
        ServerName localhost
        Listen 127.0.0.1:{port}
        User #65534
        Group #65534
        PidFile {folder}/pid
        ErrorLog {folder}/errors
        TypesConfig {folder}/mime.types
        DocumentRoot {folder}/files
        Alias /stock {folder}/files
        Alias /fresh {folder}/files
        AddOutputFilterByType DEFLATE text/javascript
        DeflateCompressionLevel 1
        <Location /fresh>
            Header set Cache-Control max-age=3600
        </Location>
        """)
    return [tool("apache2"), "-X", "-d", folder, "-f", folder / "apache.conf"]


def express(folder, port):
    modules = ROOT / "build/deps/express/usr/share/nodejs"
    if not modules.is_dir():
        unavailable("needs Express, which tests/setup.sh provides")
    (folder / "server.js").write_text(f"""
        const express = require("express");
        express()
            .use(require("compression")({{level: 1}}))
            .use("/stock", express.static("{folder}/files"))
            .use("/fresh", express.static("{folder}/files", {{maxAge: "1h"}}))
            .listen({port}, "127.0.0.1");""")
    search = os.pathsep.join([str(modules), "/usr/share/nodejs"])
    return ["env", f"NODE_PATH={search}", tool("node"), folder / "server.js"]


SERVERS = {"nginx": nginx, "apache": apache, "express": express}


@contextlib.contextmanager
def running(name, folder):
    """Serves folder/files, and gives the address."""
    address = "127.0.0.1", free_port()

    def listening():
        assert process.poll() is None, f"{name} has exited"
        with socket.socket() as probe:
            return probe.connect_ex(address) == 0
    with subprocess.Popen(SERVERS[name](folder, address[1])) as process:
        try:
            wait_until(listening, f"{name} to listen")
            yield address
        finally:
            process.kill()
