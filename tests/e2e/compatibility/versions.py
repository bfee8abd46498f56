"""Running one version's binary, and changing the version of a node."""
import subprocess

from harness import PATIENCE_S


def run(binary, *arguments, **options):
    return subprocess.run([binary, *map(str, arguments)], capture_output=True, text=True,
                          timeout=PATIENCE_S, **options)


def succeed(binary, *arguments, **options):
    """Returns what the command printed."""
    result = run(binary, *arguments, **options)
    assert result.returncode == 0, f"{binary} {arguments}: {result.stdout}{result.stderr}"
    return result.stdout


def command(node, *arguments):
    """Runs a subcommand of the node's own version against it."""
    return succeed(node.binary, *arguments, "--control", node.control_path)


def switch(node, binary, ending="stop"):
    """Ends the node by "stop" or "kill", and starts another binary on all that it left."""
    getattr(node, ending)()
    node.binary = binary
    return node.start()
