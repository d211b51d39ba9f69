"""Let the new virtual environment VENV import all that this interpreter imports.

    python share_packages.py VENV

`venv --system-site-packages` does not do that for an interpreter that is itself in a virtual
environment, as that of the DOLFINx image is.
"""

import shlex
import site
import sys
import sysconfig
from pathlib import Path

venv, prefix = Path(sys.argv[1]), Path(sys.prefix)

folders = [folder for folder in site.getsitepackages() if Path(folder).is_dir()]
if site.ENABLE_USER_SITE:
    folders.insert(0, site.getusersitepackages())
packages = Path(sysconfig.get_path("purelib", "venv", {"base": venv}))
# A .pth file is read in the order of names, and this checkout must come before another copy.
(packages / "zz_shared_packages.pth").write_text(
    "".join(f"import site; site.addsitedir({folder!r})\n" for folder in folders)
)

if sys.prefix != sys.base_prefix:
    # A wheel of MPI puts its libraries in the prefix, which is where mpi4py looks for them.
    for library in (prefix / "lib").iterdir():
        if not (link := venv / "lib" / library.name).exists():
            link.symlink_to(library)
    # pip will not install these again, and activating VENV takes the other prefix off PATH.
    for name in ("mpirun", "ruff", "mypy", "lint-imports", "shellcheck"):
        if (tool := prefix / "bin" / name).exists():
            wrapper = venv / "bin" / name
            wrapper.write_text(f'#!/bin/sh\nexec {shlex.quote(str(tool))} "$@"\n')
            wrapper.chmod(0o755)
