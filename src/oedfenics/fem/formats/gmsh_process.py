"""A script: open a .msh file or mesh a .geo file with gmsh, and save the arrays.

    python gmsh_process.py SOURCE RESULT.npz [NAME=NUMBER ...]

gmsh has a process of its own because it keeps global state, replaces signal handlers, prints,
and can crash on a damaged file. If it fails, `error` in the result says why.
"""

import sys
from typing import Any

import numpy as np


def extract(gmsh: Any, grouped_only: bool) -> dict[str, Any]:
    """Return the current model's nodes, elements by entity and group, and group names.

    With `grouped_only`, elements outside all physical groups are left out.
    """
    numbers, coordinates, _ = gmsh.model.mesh.getNodes(returnParametricCoord=False)
    arrays = {"numbers": numbers, "points": np.reshape(coordinates, (-1, 3))}
    arrays["dimension"] = np.array(gmsh.model.getDimension())
    blocks: dict[tuple[int, int], list[Any]] = {}
    for dimension, entity in gmsh.model.getEntities():
        groups = gmsh.model.getPhysicalGroupsForEntity(dimension, entity)
        types, elements, nodes = gmsh.model.mesh.getElements(dimension, entity)
        for code, members, rows in zip(types, elements, nodes, strict=True):
            for tag in np.abs(groups) if len(groups) or grouped_only else [-1]:
                blocks.setdefault((code, tag), []).append(np.reshape(rows, (len(members), -1)))
    descriptions = []
    for index, ((code, tag), parts) in enumerate(blocks.items()):
        arrays[f"block{index}"] = np.concatenate(parts)
        descriptions.append((code, gmsh.model.mesh.getElementProperties(code)[1], tag))
    arrays["blocks"] = np.array(descriptions, dtype=np.int64)
    groups = gmsh.model.getPhysicalGroups()
    arrays["groups"] = np.array(groups, dtype=np.int64)
    arrays["names"] = np.array([group_name(gmsh, *group) for group in groups], dtype=str)
    return arrays | node_data(gmsh, numbers)


def group_name(gmsh: Any, dimension: int, tag: int) -> str:
    """Return a group's name. If it is not UTF-8, it is taken to be from Western Windows."""
    try:
        return str(gmsh.model.getPhysicalName(dimension, tag))
    except UnicodeDecodeError as error:
        return error.object.decode("cp1252", errors="replace")


def node_data(gmsh: Any, numbers: Any) -> dict[str, Any]:
    """Return the first step of each view that has a value at every node."""
    arrays = {}
    for view in gmsh.view.getTags():
        kind, nodes, values, _, width = gmsh.view.getHomogeneousModelData(view, 0)
        if kind == "NodeData" and np.isin(numbers, nodes).all():
            order = np.argsort(nodes)
            rows = order[np.searchsorted(nodes, numbers, sorter=order)]
            name = gmsh.view.option.getString(view, "Name")
            arrays[f"data:{name}"] = np.reshape(values, (-1, width))[rows]
    return arrays


def run(source: str, settings: list[str]) -> dict[str, Any]:
    """Return the arrays of `source`, or `missing` or `error` with a message."""
    try:
        import gmsh
    except (ImportError, OSError) as error:
        return {"missing": str(error)}
    try:
        gmsh.initialize(readConfigFiles=False)
        for setting in settings:
            name, value = setting.split("=")
            gmsh.parser.setNumber(name, [float(value)])
        gmsh.merge(source)
        dimension = gmsh.model.getDimension()
        is_script = source.lower().endswith(".geo")
        if is_script and not gmsh.model.mesh.getElementTypes(dimension).size:
            # With one thread, the same geometry gives the same mesh each time.
            gmsh.option.setNumber("General.NumThreads", 1)
            gmsh.model.mesh.generate(dimension)
        # As when gmsh saves a mesh: a building may be a surface that is left out of the groups.
        has_groups = is_script and bool(gmsh.model.getPhysicalGroups(dimension))
        return extract(gmsh, has_groups and not gmsh.option.getNumber("Mesh.SaveAll"))
    except Exception as error:  # gmsh raises nothing more specific
        return {"error": str(error)}


if __name__ == "__main__":
    np.savez(sys.argv[2], **run(sys.argv[1], sys.argv[3:]))
