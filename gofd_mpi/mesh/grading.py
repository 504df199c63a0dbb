"""Local refinement to a field of cell sizes."""

import numpy as np

from gofd_mpi.mesh.bisection import bisect
from gofd_mpi.mesh.local import LocalMesh
from gofd_mpi.parallel.collective import collective, global_any

_SIZE = "gofd:size"
_FACTOR = "gofd:factor"


@collective
def graded(mesh: LocalMesh, factors: np.ndarray) -> LocalMesh:
    """Bisect the cells until those at each vertex have shrunk by about its factor.

    The wanted size is interpolated linearly. So around a vertex with a tiny factor the cells grow
    in proportion to their distance from it, and their number is only logarithmic in that factor.
    """
    dim = mesh.dim
    sums = np.stack([mesh.patch_measures, mesh.sum_around_vertices(np.ones(len(mesh.cells)))], 1)
    measures, counts = mesh.vertex_copies().sum(sums).T
    sizes = factors * (measures / np.maximum(counts, 1)) ** (1 / dim)
    own_names = list(mesh.fields)
    mesh = mesh.with_fields(**mesh.fields, **{_SIZE: sizes, _FACTOR: factors})
    refined = mesh
    while global_any(mesh.comm, generations := _generations(refined)):
        refined = bisect(refined, generations)
    if refined is mesh:  # The means over cells have hidden a small request.
        refined = bisect(mesh, (factors[mesh.cells.T].min(axis=0) < 1).astype(int))
    return refined.with_fields(**{name: refined.fields[name] for name in own_names})


def _generations(mesh: LocalMesh) -> np.ndarray:
    """Return how many bisections bring each cell nearest to the size that its corners want."""
    size, factor = (mesh.fields[name][mesh.cells.T].mean(axis=0) for name in (_SIZE, _FACTOR))
    generations = np.round(np.log2(mesh.cell_measures / size**mesh.dim)).clip(0).astype(int)
    # Where nothing is asked for, a cell that is larger than its neighbours stays so.
    return generations * (factor < 1 - 1e-9)
