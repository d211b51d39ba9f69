"""A distributed mesh with its tagged boundaries, and the lengths that tolerances refer to."""

from dataclasses import dataclass, field

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh, MeshTags

from oedfenics.linalg.parallel import Array


@dataclass(frozen=True)
class Domain:
    """A mesh, the tags of its facets (None if it has none) and the tags' names."""

    mesh: Mesh
    facet_tags: MeshTags | None = None
    tag_names: dict[str, int] = field(default_factory=dict)

    def bounds(self) -> Array:
        """Return the lowest and highest corner of the bounding box, (2, gdim). Collective."""
        return bounding_box(self.mesh)

    def tags(self) -> list[int]:
        """Return the tags that some facet carries, in rising order. Collective."""
        local = [] if self.facet_tags is None else np.unique(self.facet_tags.values).tolist()
        return sorted(set().union(*self.mesh.comm.allgather(local)))


def bounding_box(mesh: Mesh) -> Array:
    """Return the lowest and highest corner of the box round the nodes, (2, gdim). Collective."""
    nodes = mesh.geometry.x[:, : mesh.geometry.dim]
    corners = np.array([nodes.min(axis=0, initial=np.inf), -nodes.max(axis=0, initial=-np.inf)])
    mesh.comm.Allreduce(MPI.IN_PLACE, corners, op=MPI.MIN)
    return corners * [[1.0], [-1.0]]


def longest_side(box: Array) -> float:
    """Return the longest side of a bounding box."""
    return float((box[1] - box[0]).max())


def format_point(point: Array) -> str:
    """Return a point as it is shown in messages."""
    return "(" + ", ".join(f"{value:.10g}" for value in point) + ")"


def rounding_length(box: Array) -> float:
    """Return the length below which coordinates in `box` differ by rounding alone."""
    return float(16 * np.finfo(float).eps * max(np.abs(box).max(), longest_side(box)))


def contact_length(box: Array) -> float:
    """Return the distance within which a point is on a wall; single precision is within it."""
    return 1e-7 * longest_side(box) + rounding_length(box)
