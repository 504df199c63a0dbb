"""Between vectors of unknowns, loads and functions on the mesh."""

import numpy as np

from gofd_mpi.discretisation.discretise import Discretisation
from gofd_mpi.discretisation.ghosted import GhostedMesh
from gofd_mpi.discretisation.space import Space
from gofd_mpi.mesh.function import MeshFunction
from gofd_mpi.parallel import algebra
from gofd_mpi.parallel.collective import collective, global_max
from gofd_mpi.parallel.runtime import PETSc


def function_of(space: Space, v: np.ndarray, **more_fields: np.ndarray) -> MeshFunction:
    """Return the function w v, for values of v at this rank's vertices. It outlives the space."""
    weight = space.samples.basis.weight
    weight_fields = weight.own_fields(space.mesh.local.fields)
    return MeshFunction(space.mesh.without_ghost_cells(v=v, **more_fields, **weight_fields), weight)


@collective
def set_unknowns(space: Space, function: MeshFunction, out: PETSc.Vec) -> PETSc.Vec:
    """Set `out` to the unknowns of the part w v of a function on the space's mesh, and return it.

    The function may be distributed otherwise, and its δ may be that of a coarser mesh.
    """
    mesh = space.mesh
    weight = space.samples.basis.weight
    given = function.without_lift().mesh
    fields = {name: mesh.fetch(given, values) for name, values in given.fields.items()}
    # Both weights vanish on the boundary, so their ratio there is that in the cells around.
    old = function.weight.at(off_the_boundary(mesh, function.weight.own_fields(fields)))
    new = weight.at(off_the_boundary(mesh, weight.own_fields(mesh.local.fields)))
    space.set_unknowns(fields["v"] * old / new, out)
    return out


@collective
def off_the_boundary(
    mesh: GhostedMesh, fields: dict[str, np.ndarray], fraction: float = 1.0
) -> dict[str, np.ndarray]:
    """Return the fields with, at each boundary vertex, a fraction of their mean in its cells."""
    local = mesh.local
    moved = {}
    for name, values in fields.items():
        means = mesh.mean_around_vertices(values[local.cells.T].mean(axis=0))
        moved[name] = np.where(local.on_boundary, fraction * means, values)
    return moved


@collective
def solve_mass(discretisation: Discretisation, load: PETSc.Vec, out: PETSc.Vec) -> None:
    """Set `out` to the L² projection of the function with this load, which is spoiled."""
    shell = algebra.SymmetricShell(discretisation.space.solve_gram, discretisation.context.faults)
    scale = global_max(discretisation.comm, abs(load.array_r)) or 1.0
    load.array[:] /= scale  # Otherwise an inner product might overflow.
    with algebra.Resources() as resources:
        ksp = algebra.conjugate_gradients(discretisation.mass, "projection_", "python")
        resources.keep(ksp).getPC().setPythonContext(shell)
        ksp.setTolerances(rtol=1e-12, atol=0, max_it=500)
        algebra.solve_checked(ksp, load, out, "the projection onto the basis")
    out.scale(scale)
