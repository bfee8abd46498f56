"""What nginx as the origin and nginx as a rival have in common."""
import resource

from harness import tool


def nginx_command(daemon, http):
    """One worker, no logs, and no limit that a benchmark could reach."""
    files = min(resource.getrlimit(resource.RLIMIT_NOFILE)[1], 65536)
    temporary = " ".join(f"{kind}_temp_path {kind};"
                         for kind in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi"))
    configuration = daemon.write("nginx.conf", f"""
        daemon off; pid nginx.pid; worker_processes 1; worker_rlimit_nofile {files};
        events {{ worker_connections 4096; }}
        http {{
            {temporary}
            access_log off; sendfile on; tcp_nopush on;
            keepalive_requests 1000000000; keepalive_timeout 600s;
            open_file_cache max={max(files - 1000, 100)} inactive=600s;
            open_file_cache_valid 600s;
            {http}
        }}""")
    return [tool("nginx"), "-p", daemon.folder, "-e", "stderr", "-c", configuration]
