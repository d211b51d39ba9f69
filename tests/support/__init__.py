"""Helpers shared by the tests."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
REFERENCE = ROOT.parent / "shared" / "reference"


def python_command(ranks, *arguments):
    """The command line that runs Python on `ranks` ranks."""
    command = [sys.executable, *map(str, arguments)]
    if ranks == 1:
        return command
    search = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    return [shutil.which("mpirun", path=search), "-n", str(ranks), *command]


def run_python(ranks, *arguments, timeout=120, env=None, **options):
    """Run Python in a new job and return the finished process. For tests marked `serial`."""
    # os.environ is the environment from before MPI started, which a new job needs.
    return subprocess.run(
        ["timeout", "-k", "5", str(timeout), *python_command(ranks, *arguments)],
        env=os.environ | (env or {}),
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        check=False,
        **options,
    )
