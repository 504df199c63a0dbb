"""The gradient of a function u = lift + w v, recovered so that it is continuous."""

import numpy as np

from gofd_mpi.compiled.geometry import gradients
from gofd_mpi.mesh.function import MeshFunction, Probe
from gofd_mpi.mesh.local import LocalMesh
from gofd_mpi.parallel.collective import collective


@collective
def recovered_gradient(mesh: LocalMesh, values: np.ndarray) -> np.ndarray:
    """Return as (d, vertices) the mean gradient of a linear field in the cells at each vertex."""
    slopes = gradients(mesh.points, mesh.cells, np.ascontiguousarray(values))
    sums = [mesh.sum_around_vertices(row * mesh.cell_measures) for row in slopes]
    measures, *totals = mesh.vertex_copies().sum(np.stack([mesh.patch_measures, *sums], axis=1)).T
    return np.array(totals) / measures


@collective
class Gradient:
    """∇u = ∇lift + w ∇v + v ∇w, where each linear field's gradient is averaged to the vertices."""

    def __init__(self, function: MeshFunction) -> None:
        mesh = function.mesh
        self.comm = mesh.comm
        self._weight = function.weight
        self._probe = Probe(mesh)
        self._names = list(mesh.fields)
        slopes = [recovered_gradient(mesh, values).T for values in mesh.fields.values()]
        self._table = np.column_stack([*mesh.fields.values(), *slopes])

    def at_points(self, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the (n, d) gradients at this rank's targets, 0 outside, and which lie inside."""
        found, inside = self._probe(self._table, targets)
        count = len(self._names)
        values = dict(zip(self._names, found[:, :count].T[..., None], strict=True))
        slopes = dict(zip(self._names, np.split(found[:, count:], count, axis=1), strict=True))
        gradient = self._weight.at(values) * slopes["v"]
        gradient += self._weight.gradient_times(values["v"], values, slopes)
        return gradient + slopes.get("lift", 0), inside
