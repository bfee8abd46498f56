"""Debian's WordPress, with MariaDB on a Unix socket and PHP's own server on loopback."""
import contextlib
import getpass
import os
import shutil
import socket
import subprocess
from pathlib import Path

from harness import ROOT, free_port, unavailable, wait_until

UNPACKED = ROOT / "build/deps/wordpress"
USER, PASSWORD = "editor", "a password for the test"
START_S = 60

CONFIGURATION = """<?php
{recipe_lines}
define('DB_NAME', 'wordpress');
define('DB_USER', 'wordpress');
define('DB_PASSWORD', '');
define('DB_HOST', 'localhost:{socket}');
define('WP_HOME', '{url}');
define('WP_SITEURL', '{url}');
define('WP_HTTP_BLOCK_EXTERNAL', true);
define('DISABLE_WP_CRON', true);
$table_prefix = 'wp_';
require_once ABSPATH . 'wp-settings.php';
"""

# WP_HTTP_BLOCK_EXTERNAL still lets WordPress call its own host name.
ISOLATION = """<?php
add_filter('pre_http_request', fn() => new WP_Error('blocked', 'This site calls nobody.'));
add_filter('pre_wp_mail', '__return_true');
"""
NETWORK_FUNCTIONS = "fsockopen,pfsockopen,stream_socket_client,gethostbyname,gethostbyaddr,mail"

INSTALLATION = f"""
define('WP_INSTALLING', true);
require 'wp-load.php';
require 'wp-admin/includes/upgrade.php';
wp_install('A blog', '{USER}', 'editor@example.com', false, '', '{PASSWORD}');
$wp_rewrite->set_permalink_structure('/%postname%/');
delete_option('rewrite_rules');
wp_insert_post(['post_title' => 'Diary', 'post_content' => 'For members only',
                'post_status' => 'private', 'post_author' => 1]);
wp_insert_post(['post_title' => 'Locked', 'post_content' => 'Behind the password',
                'post_status' => 'publish', 'post_password' => 'sesame', 'post_author' => 1]);
"""


def find(pattern):
    """A package that the machine has installed is not unpacked."""
    found = [path for root in (UNPACKED, Path("/")) for path in sorted(root.glob(pattern))]
    return found[0] if found else unavailable("needs WordPress: tests/setup.sh wordpress")


def php():
    extensions = find("usr/lib/php/*/mysqli.so").parent
    settings = [f"extension={extensions}/mysqlnd.so", f"extension={extensions}/mysqli.so",
                f"extension={find('usr/lib/php/*/ctype.so')}", "allow_url_fopen=0",
                f"disable_functions={NETWORK_FUNCTIONS}", "display_errors=0", "log_errors=1",
                "max_execution_time=0"]
    return [find("usr/bin/php[0-9]*"), "-n", *(f"-d{setting}" for setting in settings)]


def answers(family, address):
    with socket.socket(family) as probe:
        return probe.connect_ex(address) == 0


@contextlib.contextmanager
def serving(command, family, address, environment):
    with subprocess.Popen(command, env=environment) as process:
        try:
            wait_until(lambda: process.poll() is not None or answers(family, address),
                       f"{command[0]} to listen", START_S)
            assert process.poll() is None, f"{command[0]} did not start"
            yield
        finally:
            process.kill()


@contextlib.contextmanager
def running(folder, url, recipe_lines):
    """Installs a site whose address is `url`, and gives the URL of its server."""
    site, data, database_socket = folder / "site", folder / "data", str(folder / "db.sock")
    environment = {**os.environ, "LD_LIBRARY_PATH": ":".join(
        map(str, [*UNPACKED.glob("usr/lib/*-linux-gnu"), *UNPACKED.glob("lib/*-linux-gnu")]))}
    shutil.copytree(find("usr/share/wordpress"), site, symlinks=True)
    (site / "wp-config.php").unlink()
    (site / "wp-config.php").write_text(
        CONFIGURATION.format(recipe_lines=recipe_lines, socket=database_socket, url=url))
    (site / "wp-content/mu-plugins").mkdir()
    (site / "wp-content/mu-plugins/isolation.php").write_text(ISOLATION)
    (data / "wordpress").mkdir(parents=True)

    database = [find("usr/sbin/mariadbd"), "--no-defaults", "--skip-networking",
                "--skip-grant-tables", "--skip-innodb", "--default-storage-engine=MyISAM",
                f"--datadir={data}", f"--socket={database_socket}", f"--tmpdir={folder}",
                f"--user={getpass.getuser()}",
                f"--lc-messages-dir={find('usr/share/m*/english/errmsg.sys').parents[1]}"]
    port = free_port()
    with serving(database, socket.AF_UNIX, database_socket, environment):
        subprocess.run([*php(), "-r", INSTALLATION], cwd=site, env=environment, check=True)
        with serving([*php(), "-q", "-S", f"127.0.0.1:{port}", "-t", site], socket.AF_INET,
                     ("127.0.0.1", port), environment):
            yield f"http://127.0.0.1:{port}"
