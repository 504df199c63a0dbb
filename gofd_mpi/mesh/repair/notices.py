"""The notices that report changes to a mesh, shared by the serial and the distributed repair.

Each `of_` function returns a list, which is empty if there is nothing to report.
"""

import numpy as np

from gofd_mpi.mesh.repair.embedding import Embedding
from gofd_mpi.mesh.repair.raw import RawMesh


def counted(count: int, noun: str) -> str:
    """Return, for example, ``"1 cell"`` or ``"1,200 unused vertices"``."""
    plural = noun.removesuffix("ex") + "ices" if noun.endswith("vertex") else noun + "s"
    return f"{count:,} {noun if count == 1 else plural}"


def of_reader(raw: RawMesh) -> list[str]:
    """Report what the reader did, and what it left out."""
    ignored = ", ".join(counted(count, noun) for noun, count in raw.ignored.items() if count)
    return raw.notices + ([f"Ignored {ignored}."] if ignored else [])


def of_lower_cells(count: int, dim: int) -> list[str]:
    """Report the cells whose dimension is below the mesh's."""
    return [f"Ignored {counted(count, 'cell')} of dimension below {dim}."] if count else []


def of_embedding(embedding: Embedding) -> list[str]:
    """Report a flat mesh's axes, unless they are the file's first ones."""
    dim, width = embedding.axes.shape
    if np.array_equal(embedding.axes, np.eye(width)[:dim]):
        return []
    axes = " and ".join(
        f"{name} along ({', '.join(f'{x + 0:.6g}' for x in axis.round(12))})"
        for name, axis in zip("xy", embedding.axes, strict=False)
    )
    return [f"The mesh is flat, and is solved in {dim}D with {axes}."]


def of_merging(count: int) -> list[str]:
    """Report the vertices that were merged into coincident ones."""
    vertices = counted(count, "vertex")
    return [f"Merged {vertices} into coincident ones: a seam is not a boundary."] if count else []


def of_narrow_gaps(facets: int) -> list[str]:
    """Report the facets that nearly touch others."""
    if not facets:
        return []
    return [
        f"Kept a very narrow gap, along {counted(facets, 'facet')}, as a boundary with u = 0. "
        "If it is a seam that does not match, mesh the parts together."
    ]


def of_unused_vertices(count: int) -> list[str]:
    """Report the vertices that belong to no cell."""
    return [f"Ignored {counted(count, 'unused vertex')}."] if count else []
