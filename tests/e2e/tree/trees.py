"""Running make as a newcomer would, in this tree or in a copy of some of it."""
import os
import shutil
import subprocess

from harness import ROOT

# Nothing of the make that started these tests.
ENVIRONMENT = {name: value for name, value in os.environ.items()
               if not name.startswith(("MAKE", "MFLAGS", "PYTEST_"))
               and name not in ("VARIANT", "ORIGIN", "ARGS")}


def output_of(*command, cwd=ROOT):
    return subprocess.run(command, cwd=cwd, env=ENVIRONMENT, check=True, text=True,
                          stdout=subprocess.PIPE).stdout


def run(*command, cwd=ROOT, **variables):
    """Gives a CompletedProcess with both streams in stdout. A variable that is None is unset."""
    environment = {name: str(value) for name, value in {**ENVIRONMENT, **variables}.items()
                   if value is not None}
    return subprocess.run(command, cwd=cwd, env=environment, text=True, stdout=subprocess.PIPE,
                          stderr=subprocess.STDOUT)


def copy_of(tree, *names):
    """Copies those files and folders into `tree`, where make then has nothing to set up."""
    for name in {"tests/setup.sh", *names}:
        (tree / name).parent.mkdir(parents=True, exist_ok=True)
        if (ROOT / name).is_dir():
            shutil.copytree(ROOT / name, tree / name, symlinks=True, dirs_exist_ok=True,
                            ignore=shutil.ignore_patterns("__pycache__"))
        else:
            shutil.copy2(ROOT / name, tree / name)
    (tree / "build/deps").mkdir(parents=True)
    (tree / "build/deps/build.stamp").touch()
    return tree


def script(path, text):
    path.parent.mkdir(exist_ok=True)
    path.write_text(f"#!/bin/sh\n{text}\n")
    path.chmod(0o755)
