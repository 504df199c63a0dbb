"""Data that are given by vertex."""

from dataclasses import dataclass, replace

import numpy as np

from gofd_mpi.data.base import Data
from gofd_mpi.discretisation.ghosted import GhostedMesh
from gofd_mpi.discretisation.samples import Samples
from gofd_mpi.mesh.function import MeshFunction
from gofd_mpi.mesh.local import LocalMesh
from gofd_mpi.mesh.splitting import split_pinned
from gofd_mpi.parallel.runtime import MPI


@dataclass(frozen=True, eq=False)
class VertexField(Data):
    """Piecewise linear data: the field `key` of a mesh, which carries it through refinement."""

    name: str
    key: str
    mesh: LocalMesh

    def on(self, mesh: LocalMesh) -> Data:
        return replace(self, mesh=mesh)

    def at_points(self, comm: MPI.Comm, points: np.ndarray) -> np.ndarray:
        return MeshFunction(self._alone()).at_points(points)[0]

    def at_vertices(self, mesh: GhostedMesh) -> np.ndarray:
        with_added_vertices = split_pinned(self._alone())
        return mesh.fetch(with_added_vertices, with_added_vertices.fields["v"])

    def at_samples(self, samples: Samples, t: float = 0.0, *, finite: bool = True) -> np.ndarray:
        return samples.hats @ self.at_vertices(samples.mesh)

    def signature_values(self, mesh: LocalMesh) -> np.ndarray:
        return mesh.fields[self.key]

    def _alone(self) -> LocalMesh:
        return self.mesh.with_fields(v=self.mesh.fields[self.key])
