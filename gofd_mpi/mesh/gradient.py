"""The gradient of a function u = lift + δ^s v, recovered so that it is continuous."""

import numpy as np

from gofd_mpi.compiled.geometry import gradients
from gofd_mpi.mesh.function import MeshFunction, Probe
from gofd_mpi.parallel.collective import collective


@collective
class Gradient:
    """Each linear field has at a vertex the mean of its gradients around it, and δ^s is exact."""

    def __init__(self, function: MeshFunction) -> None:
        mesh = function.mesh
        self._s = function.s
        self.comm = mesh.comm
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
        s = self._s
        values = dict(zip(self._names, found[:, :count].T[..., None], strict=True))
        slopes = dict(zip(self._names, np.split(found[:, count:], count, axis=1), strict=True))
        result = slopes["v"]
        if "delta" in values:
            delta = np.maximum(values["delta"], 0)
            steep = s * values["v"] * slopes["delta"]
            with np.errstate(all="ignore"):  # On the boundary the gradient is infinite.
                result = delta**s * result + np.where(steep == 0, 0, steep * delta ** (s - 1))
        return result + slopes.get("lift", 0), inside
