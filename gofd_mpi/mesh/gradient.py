"""The gradient of a function u = lift + w v, recovered so that it is continuous."""

import numpy as np

from gofd_mpi.compiled.geometry import gradients
from gofd_mpi.mesh.function import MeshFunction, Probe
from gofd_mpi.parallel.collective import collective


@collective
class Gradient:
    """∇u = ∇lift + w ∇v + v ∇w, where each linear field's gradient is averaged to the vertices."""

    def __init__(self, function: MeshFunction) -> None:
        mesh = function.mesh
        self.comm = mesh.comm
        self._weight = function.weight
        self._probe = Probe(mesh)
        self._names = list(mesh.fields)
        sums = [mesh.patch_measures]
        for values in mesh.fields.values():
            slopes = gradients(mesh.points, mesh.cells, np.ascontiguousarray(values))
            sums += [mesh.sum_around_vertices(row * mesh.cell_measures) for row in slopes]
        totals = mesh.vertex_copies().sum(np.stack(sums, axis=1))
        self._table = np.column_stack([*mesh.fields.values(), totals[:, 1:] / totals[:, :1]])

    def at_points(self, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the (n, d) gradients at this rank's targets, 0 outside, and which lie inside."""
        found, inside = self._probe(self._table, targets)
        count = len(self._names)
        values = dict(zip(self._names, found[:, :count].T[..., None], strict=True))
        slopes = dict(zip(self._names, np.split(found[:, count:], count, axis=1), strict=True))
        gradient = self._weight.at(values) * slopes["v"]
        gradient += self._weight.gradient_times(values["v"], values, slopes)
        return gradient + slopes.get("lift", 0), inside
