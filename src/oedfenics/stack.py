"""The libraries underneath: whether they are there, their versions, and ending an MPI job."""

import importlib
import importlib.util
import platform
import sys
import time
from types import TracebackType

_FORWARDING_SECONDS = 1.0
_INSTALL_ROUTES = """\
Install DOLFINx 0.11 with real-scalar petsc4py and slepc4py by one of these routes:
  pip:     pip install ".[wheels]"   (in the oedfenics folder; Python 3.12 or newer)
  conda:   conda env create -f environment.yml
  Spack:   spack install py-fenics-dolfinx@0.11+petsc4py+slepc4py
  Debian:  apt install python3-dolfinx python3-slepc4py   (where it is version 0.11)
  Docker:  the image dolfinx/dolfinx:v0.11.0"""


def require_stack() -> None:
    """Start MPI, and raise ImportError with the install routes if a library is missing."""
    needed = ("mpi4py", "petsc4py", "slepc4py", "dolfinx")
    if missing := [name for name in needed if importlib.util.find_spec(name) is None]:
        raise ImportError(f"oedfenics needs {', '.join(missing)}.\n{_INSTALL_ROUTES}")
    # PETSc and DOLFINx must find MPI already loaded.
    importlib.import_module("mpi4py.MPI")


def versions() -> dict[str, str]:
    """Return the version of oedfenics and of each library that bears on a result."""
    require_stack()
    names = ("oedfenics", "dolfinx", "petsc4py", "slepc4py", "mpi4py", "numpy", "scipy")
    found = {name: str(importlib.import_module(name).__version__) for name in names}
    vendor, release = sys.modules["mpi4py.MPI"].get_vendor()
    mpi = f"{vendor} {'.'.join(map(str, release))}"
    return found | {"mpi": mpi, "python": platform.python_version()}


def end_all_ranks_on_uncaught_exception() -> None:
    """Make an uncaught exception abort the MPI job, where other ranks would wait for ever."""
    report = sys.excepthook

    def report_and_abort(
        kind: type[BaseException], error: BaseException, trace: TracebackType | None
    ) -> None:
        report(kind, error, trace)
        mpi = sys.modules.get("mpi4py.MPI")
        if mpi and mpi.Is_initialized() and not mpi.Is_finalized() and mpi.COMM_WORLD.size > 1:
            sys.stdout.flush()
            sys.stderr.flush()
            # The launcher drops output that it has not yet forwarded when the job is aborted.
            time.sleep(_FORWARDING_SECONDS)
            mpi.COMM_WORLD.Abort(1)

    sys.excepthook = report_and_abort
