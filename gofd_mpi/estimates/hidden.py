"""The errors that halving the mesh shows erratically or not at all, for each `Goal`."""

import math
from typing import NamedTuple

import numpy as np

from gofd_mpi.discretisation.ghosted import GhostedMesh
from gofd_mpi.equations.equation import Equation
from gofd_mpi.estimates.data_error import data_error
from gofd_mpi.mesh.combination import redistributed
from gofd_mpi.mesh.function import MeshFunction
from gofd_mpi.mesh.local import LocalMesh
from gofd_mpi.parallel.collective import collective, global_sum
from gofd_mpi.problems.modes import Modes
from gofd_mpi.problems.steady import Steady
from gofd_mpi.solvers.linear import LinearSolver


class Hidden(NamedTuple):
    """A bound on a relative error of the result on a fine mesh. It outlives the solver.

    Attributes
    ----------
    density : MeshFunction or None
        Its integral is the part that refinement lowers, and it is large where that must happen.
    floor : float
        The part that no refinement lowers.
    cause : str
        What makes the floor, as the end of a warning.
    """

    density: MeshFunction | None = None
    floor: float = 0.0
    cause: str = ""

    @collective
    def by_cell(self, fine: LocalMesh) -> np.ndarray:
        """Return the density's integral on each coarse cell, given the `fine` mesh of a halving."""
        means = np.zeros(len(fine.cells))
        if self.density:
            means = redistributed(self.density, fine).at_vertices()[fine.cells.T].mean(axis=0)
        return (means * fine.cell_measures).reshape(-1, 2**fine.dim).sum(axis=1)


@collective
def hidden_in_solution(solver: LinearSolver, equation: Equation, steady: Steady) -> Hidden:
    """Return the hidden part of a solution's relative L² error, while its solver is open."""
    mesh = solver.discretisation.space.mesh
    source = steady.source
    if source.detail is None:
        return Hidden()
    norm = steady.function.l2_distance() or 1.0
    squares = data_error(solver.stiffness, equation, source.detail, norm)
    total = global_sum(mesh.comm, squares.sum())
    # The error of the source's integral arises where the source is rough, too.
    error = math.hypot(math.sqrt(total), min(source.error, 1))
    return Hidden(_density(mesh, squares * error / (total or 1)))


@collective
def hidden_in_eigenvalues(solver: LinearSolver, modes: Modes) -> Hidden:
    """Return the hidden part of the eigenvalues' relative error, while their solver is open."""
    return Hidden()


def _density(mesh: GhostedMesh, amounts: np.ndarray) -> MeshFunction:
    """Return the linear function that has these masses around the owned vertices."""
    measures = mesh.local.patch_measures[: mesh.owned] / (mesh.dim + 1)
    return MeshFunction(mesh.without_ghost_cells(v=mesh.with_ghosts(amounts / measures)))
