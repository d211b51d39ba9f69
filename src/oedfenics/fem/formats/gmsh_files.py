"""gmsh's .msh and .geo files, read by gmsh itself."""

import codecs
import re
import subprocess
import sys
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from dolfinx import cpp
from dolfinx.mesh import CellType

from oedfenics.errors import ComputationError, InputError
from oedfenics.fem.formats.raw import SHAPES, Elements, RawMesh, as_utf8, temporary_copy

_KINDS = {
    1: "line",
    2: "triangle",
    3: "quad",
    4: "tetra",
    5: "hexahedron",
    6: "wedge",
    7: "pyramid",
    8: "line3",
    9: "triangle6",
    10: "quad9",
    11: "tetra10",
    12: "hexahedron27",
    16: "quad8",
    17: "hexahedron20",
}

_INSTALL = """\
gmsh needs its Python package (pip install gmsh) and some system libraries:
  Debian, Ubuntu:  apt-get install libgl1 libglu1-mesa libxcursor1 libxinerama1 libxft2 libgomp1
  Fedora, RHEL:    dnf install mesa-libGL mesa-libGLU libXcursor libXinerama libXft libgomp
Meshes in XDMF, VTU or DOLFIN XML are read without gmsh."""


def read_msh(path: Path) -> RawMesh:
    """Read a .msh file of any version, text or binary."""
    content = as_utf8(path.read_bytes()).lstrip()
    if re.match(rb"\$MeshFormat\s+\S+\s+0\s", content):  # text, not binary
        content = content.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    # gmsh would run anything else as a script, and takes some cut files for whole ones.
    if not content.startswith((b"$MeshFormat", b"$Comments", b"$NOD")):
        raise InputError("it is not a gmsh mesh: it does not begin with $MeshFormat")
    if not content[-200:].rstrip().rpartition(b"\n")[2].lower().startswith(b"$end"):
        raise InputError("it is cut short: its last section has no $End line")
    # The copy also keeps gmsh from running an options script that lies beside the file.
    with temporary_copy(f"{path.stem}.msh", content) as copy:
        return _raw_mesh(_run_gmsh(copy, {}))


def read_geo(path: Path, numbers: Mapping[str, float] | None = None) -> RawMesh:
    """Mesh a .geo script in its highest dimension, with `numbers` set as its constants."""
    content = path.read_bytes()
    if not content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return _raw_mesh(_run_gmsh(path, numbers or {}))
    # gmsh does not read UTF-16, and a copy elsewhere would not find the files that it names.
    if re.search(rb'\b(Include|Merge|ShapeFromFile)\W*"', as_utf8(content)):
        raise InputError("it is saved as UTF-16, which gmsh does not read; save it as UTF-8")
    with temporary_copy(path.name, as_utf8(content)) as copy:
        return _raw_mesh(_run_gmsh(copy, numbers or {}))


def _run_gmsh(source: Path, numbers: Mapping[str, float]) -> dict[str, Any]:
    script = Path(__file__).with_name("gmsh_process.py")
    settings = [f"{name}={float(value)!r}" for name, value in numbers.items()]
    with tempfile.TemporaryDirectory() as folder:
        result = Path(folder) / "result.npz"
        process = subprocess.run(
            [sys.executable, "-P", str(script), str(source.absolute()), str(result), *settings],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.PIPE,
            check=False,
        )
        if process.returncode != 0 or not result.exists():
            last_words = process.stderr.decode(errors="replace").strip().splitlines()[-1:]
            raise InputError(
                " ".join([f"gmsh stopped on it with status {process.returncode}.", *last_words])
            )
        with np.load(result) as archive:
            arrays = dict(archive)
    if "missing" in arrays:
        raise ComputationError(f"gmsh could not be loaded: {arrays['missing']}\n{_INSTALL}")
    if "error" in arrays:
        reason = str(arrays["error"]).replace(str(source.absolute()), source.name)
        raise InputError(f"gmsh could not read it: {reason}")
    return arrays


def _raw_mesh(arrays: dict[str, Any]) -> RawMesh:
    order = np.argsort(arrays["numbers"])
    numbers = arrays["numbers"][order]
    elements = []
    for index, (code, dimension, tag) in enumerate(arrays["blocks"].tolist()):
        nodes = np.searchsorted(numbers, arrays[f"block{index}"])
        kind = _KINDS.get(code, f"{nodes.shape[1]}-node gmsh type {code}")
        if kind in SHAPES:
            nodes = nodes[:, cpp.io.perm_gmsh(CellType[SHAPES[kind].name], nodes.shape[1])]
        elements.append(Elements(kind, dimension, nodes, np.full(len(nodes), tag)))
    names: dict[int, dict[str, int]] = {}
    for (dimension, tag), name in zip(arrays["groups"].tolist(), arrays["names"], strict=True):
        if name:
            names.setdefault(dimension, {})[str(name)] = tag
    point_data = {
        key.removeprefix("data:"): values[order]
        for key, values in arrays.items()
        if key.startswith("data:")
    }
    return RawMesh(arrays["points"][order], elements, names, point_data, int(arrays["dimension"]))
