"""The errors that halving the mesh shows erratically or not at all, for each `Goal`."""

import math
from typing import NamedTuple

import numpy as np

from gofd_mpi.discretisation.ghosted import GhostedMesh
from gofd_mpi.discretisation.transfer import set_unknowns
from gofd_mpi.estimates.defects import Defects, reactions, uncertain_share
from gofd_mpi.estimates.potential import Potential
from gofd_mpi.estimates.response import Response
from gofd_mpi.estimates.subcell import Subcell, ratio
from gofd_mpi.mesh.combination import redistributed
from gofd_mpi.mesh.function import MeshFunction
from gofd_mpi.mesh.local import LocalMesh
from gofd_mpi.parallel.algebra import Resources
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
def hidden_in_solution(solver: LinearSolver, steady: Steady) -> Hidden:
    """Return the hidden part of a solution's relative L² error, while its solver is open."""
    discrete = steady.discrete
    space = discrete.discretisation.space
    mesh = space.mesh
    u = steady.function
    jacobian = discrete.stiffness
    if discrete.nonlinearity:
        with Resources() as resources:
            jacobian = discrete.jacobian(set_unknowns(space, u, resources.keep(space.vector())))
    defects = Defects(discrete, jacobian, steady.source, u)
    response = Response(defects.subcell, jacobian, solver.preconditioner, u)

    squares = np.zeros(mesh.owned)
    spread = np.zeros(mesh.owned)
    floor = 0.0
    cause = ""
    for defect in defects:
        if defect.cause and defect.loads is not None:
            floor += global_sum(mesh.comm, response.to_loads(defect.loads).sum())
            cause = defect.cause
            continue
        if defect.squares is not None:
            squares += defect.squares[: mesh.owned]
        if defect.loads is not None:
            spread += response.to_loads(defect.loads)
        if defect.gaps is not None:
            spread += response.to_gaps(defect.gaps)
    # What is too fine for the mesh is orthogonal to what spreads over it.
    fine, wide = global_sum(mesh.comm, [squares.sum(), spread.sum()])
    total = math.hypot(math.sqrt(fine), wide)
    density = None
    if total:
        density = _density(mesh, (squares + wide * spread) / total * min(1, 1 / total))
    return Hidden(density, min(floor, 1), cause)


@collective
def hidden_in_eigenvalues(solver: LinearSolver, modes: Modes) -> Hidden:
    """Return the hidden part of the eigenvalues' relative error, while their solver is open."""
    stiffness = solver.stiffness
    subcell = Subcell(stiffness.discretisation)
    mesh = subcell.mesh
    features = reactions(subcell, stiffness)
    if not features:
        return Hidden()
    potential = Potential(subcell, stiffness.potential)
    uncertain = uncertain_share(subcell, stiffness) * potential.sizes
    shares = np.zeros(mesh.owned)
    worst = 0.0
    for mode, value in zip(modes.functions, modes.report.eigenvalues or (), strict=True):
        u = mode.combine({name: subcell.samples.hats @ x for name, x in mode.mesh.fields.items()})
        squares = potential.felt(u**2)
        errors = uncertain * squares
        for found, bottoms, missed, moved in features:
            coupling = potential.coupling(found, np.ones(len(bottoms)), bottoms, value)
            forces = found.masses * np.sqrt(squares)[mesh.local.cells[found.cells]]
            actual = potential.forces(found.cells, coupling, forces, mode.at_vertices())
            gaps = actual.sum(axis=1) * coupling.compliances
            energies = ratio(coupling.masses, found.masses) * forces * gaps[:, None]
            # A state that is missing would take the place of this one.
            energies += abs(value) * coupling.may_bind[:, None]
            errors += subcell.to_vertices(found.cells, energies)
            changes = missed * squares + moved * (subcell.means(u**2) - squares)
            own = changes[: mesh.owned]
            net, gross = global_sum(mesh.comm, [own.sum(), abs(own).sum()])
            errors += abs(changes * net / (gross or 1))
        errors = errors[: mesh.owned] / abs(value)
        shares += errors
        worst = max(worst, global_sum(mesh.comm, errors.sum()))
    total = global_sum(mesh.comm, shares.sum())
    return Hidden(_density(mesh, shares * min(worst, 1) / (total or 1)))


def _density(mesh: GhostedMesh, amounts: np.ndarray) -> MeshFunction:
    """Return the linear function that has these masses around the owned vertices."""
    measures = mesh.local.patch_measures[: mesh.owned] / (mesh.dim + 1)
    return MeshFunction(mesh.without_ghost_cells(v=mesh.with_ghosts(amounts / measures)))
