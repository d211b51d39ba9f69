"""Exit with 0 if this interpreter has DOLFINx 0.11 on real PETSc and SLEPc; else say why not."""

import importlib
import importlib.util
import sys


def shortcoming() -> str | None:
    """Return what keeps oedfenics from running here, if anything does."""
    try:
        names = ("mpi4py.MPI", "petsc4py.PETSc", "slepc4py.SLEPc", "dolfinx", "dolfinx.fem.petsc")
        _, petsc, _, dolfinx, _ = map(importlib.import_module, names)
    except (ImportError, OSError, RuntimeError) as error:
        return str(error)
    if not dolfinx.__version__.startswith("0.11."):
        return f"it is version {dolfinx.__version__}, and 0.11 is needed"
    if (scalar := petsc.ScalarType.__name__) != "float64":
        return f"its PETSc computes in {scalar}, and float64 is needed"
    return None


if __name__ == "__main__":
    if "--quiet-if-absent" in sys.argv and importlib.util.find_spec("dolfinx") is None:
        sys.exit(1)
    if reason := shortcoming():
        sys.exit(f"setup: the DOLFINx of {sys.executable} cannot be used: {reason}")
