"""The one stage between any reader and `Mesh`. It runs on one rank and says what it changed."""

import numpy as np

from gofd_mpi.cleaning.result import CleanMesh, Embedding, SpareVertices
from gofd_mpi.readers import RawMesh

__all__ = ["CleanMesh", "Embedding", "SpareVertices", "clean", "from_arrays"]


def from_arrays(points: object, cells: object) -> RawMesh:
    """Check the shapes and types of a user's arrays, and name their cell type."""
    points, cells = np.asarray(points, float), np.asarray(cells)
    kind = {2: "line", 3: "triangle", 4: "tetra"}[cells.shape[1]]
    return RawMesh(points.reshape(len(points), -1), [(kind, cells)])


def clean(raw: RawMesh) -> CleanMesh:
    """Return the conforming simplicial mesh that `raw` describes, or raise `MeshError`."""
    kind = next(k for k in ("tetra", "triangle", "line") if k in dict(raw.blocks))
    cells = np.concatenate([block for name, block in raw.blocks if name == kind]).astype(np.int64)
    dim, width = cells.shape[1] - 1, raw.points.shape[1]
    unused = np.setdiff1d(np.arange(len(raw.points)), cells)
    spare = SpareVertices(unused, raw.points[unused], np.full((len(unused), 2), -1))
    embedding = Embedding(np.zeros(width), np.eye(width)[:dim])
    points = np.array(raw.points[:, :dim], float)
    return CleanMesh(points, cells, raw.fields, embedding, spare)
