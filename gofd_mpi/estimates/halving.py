"""A mesh and its uniform halving, on which solutions from the two are compared cell by cell."""

import math

import numpy as np

from gofd_mpi.estimates.recovery import interpolation_errors
from gofd_mpi.mesh.function import MeshFunction, quadratic_rule
from gofd_mpi.mesh.geometry import chunks
from gofd_mpi.mesh.local import LocalMesh
from gofd_mpi.mesh.refinement import refine
from gofd_mpi.operators.base import Operator
from gofd_mpi.parallel.collective import collective, global_max, global_sum


class Halving:
    """A `coarse` mesh, which must be balanced, and the `fine` one with its edges halved.

    Each of this rank's coarse cells has its children here too, and they follow one another. The
    results "by cell" have an entry for each coarse cell.
    """

    @collective
    def __init__(self, coarse: LocalMesh, operator: Operator) -> None:
        self.coarse = coarse
        self.fine = refine(coarse)
        self.operator = operator
        self.sizes = coarse.cell_measures ** (1 / coarse.dim)
        self.at_boundary = coarse.on_boundary[coarse.cells.T].any(axis=0)
        # A new vertex lies between the two old ones that share a cell with it.
        cells = self.fine.cells
        is_old = self.fine.ids < coarse.id_bound
        row, corner = np.nonzero(is_old[cells])
        neighbours = cells[row].ravel()
        old = np.repeat(cells[row, corner], cells.shape[1])
        self._parents = np.empty((2, len(is_old)), np.int32)
        self._parents[:, neighbours] = old
        is_other = self._parents[0, neighbours] != old
        self._parents[1, neighbours[is_other]] = old[is_other]

    def coarsened(self, u: MeshFunction) -> MeshFunction:
        """Return I_H u, whose fields interpolate those of u at the coarse vertices."""
        fields = u.mesh.fields
        return u.with_fields({name: x[self._parents].mean(axis=0) for name, x in fields.items()})

    def squares(self, u: MeshFunction, other: MeshFunction | None = None) -> np.ndarray:
        """Return by cell ∫ (u − other)², for functions that are distributed like `fine`."""
        return self._moments(u, other)[1]

    @collective
    def norm(self, u: MeshFunction) -> float:
        """Return the L² norm of a function that is distributed like `fine`."""
        peak = global_max(self.fine.comm, abs(u.at_vertices())) or 1.0  # Its square might overflow.
        return peak * math.sqrt(global_sum(self.fine.comm, self.squares(u.divided_by(peak)).sum()))

    @collective
    def split_squares(self, u: MeshFunction, other: MeshFunction) -> tuple[np.ndarray, np.ndarray]:
        """Return `squares` for the rough part of u − other, and for its mean around each cell."""
        integrals, squares = self._moments(u, other)
        measures = self.by_cell(self.fine.cell_measures)
        means = self._ratio_around(integrals, measures)
        smooth = means**2 * measures
        return (squares - 2 * means * integrals + smooth).clip(0), smooth

    def surplus(self, u: MeshFunction) -> np.ndarray:
        """Return by cell the hierarchical surplus ‖u − I_H u‖ of a fine function."""
        return np.sqrt(self.squares(u, self.coarsened(u)))

    def rates(self) -> np.ndarray:
        """Return by cell the operator's symbol at the wave number π / h of the coarse mesh."""
        return self.operator.rate(self.sizes / math.pi)

    @collective
    def contractions(self, coarse: MeshFunction, fine: MeshFunction) -> np.ndarray:
        """Return by cell the factor by which halving has multiplied a solution's local error.

        That is the ratio of the interpolation errors of the two solutions, which are distributed
        like their meshes.
        """
        after = self.by_cell(interpolation_errors(fine))
        return np.sqrt(self._ratio_around(after, interpolation_errors(coarse)))

    def by_cell(self, values: np.ndarray) -> np.ndarray:
        """Return by cell the sum of values that are given for the fine cells."""
        return values.reshape(-1, 2**self.fine.dim).sum(axis=1)

    def _moments(
        self, u: MeshFunction, other: MeshFunction | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return by cell the integrals of u − other and of its square."""
        fine = self.fine
        rule = quadratic_rule(fine.dim + 1)

        def at_rule(function: MeshFunction, vertices: np.ndarray) -> np.ndarray:
            fields = function.mesh.fields
            return function.combine({name: rule @ x[vertices] for name, x in fields.items()})

        means = np.empty((2, len(fine.cells)))
        for chunk in chunks(len(fine.cells)):
            vertices = fine.cells[chunk].T
            difference = at_rule(u, vertices) - (at_rule(other, vertices) if other else 0)
            means[:, chunk] = difference.mean(axis=0), (difference**2).mean(axis=0)
        means *= fine.cell_measures
        return self.by_cell(means[0]), self.by_cell(means[1])

    def _ratio_around(self, numerators: np.ndarray, denominators: np.ndarray) -> np.ndarray:
        """Return by cell the ratio of two sums, over the cells around each of its corners."""
        mesh = self.coarse
        sums = np.stack([mesh.sum_around_vertices(x) for x in (numerators, denominators)], axis=1)
        above, below = (x[mesh.cells.T].sum(axis=0) for x in mesh.vertex_copies().sum(sums).T)
        return above / np.where(below > 0, below, np.inf)
