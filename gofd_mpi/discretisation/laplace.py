"""Linear finite elements for the ordinary Laplacian: the torsion function, and extensions."""

from functools import cached_property

import numpy as np
from scipy.sparse import csr_matrix

from gofd_mpi.compiled.assembly import laplacian
from gofd_mpi.compiled.geometry import slope_integrals
from gofd_mpi.discretisation.bpx import LatticeBpx
from gofd_mpi.discretisation.ghosted import GhostedMesh
from gofd_mpi.errors import ConvergenceError
from gofd_mpi.mesh.weight import DELTA
from gofd_mpi.parallel.algebra import Resources, aij, conjugate_gradients
from gofd_mpi.parallel.collective import collective, global_max
from gofd_mpi.parallel.runtime import PETSc

# An inexact δ would do, but it must not depend on the ranks. BPX's iterates do not, so its
# tolerance can be loose; those of algebraic multigrid do. Tighter tolerances only cost time.
_RTOL = 1e-6
_RTOL_OF_MULTIGRID = 1e-9
_MAX_ITERATIONS = 1000  # BPX needs about 30 on good cells. After this many, multigrid takes over.
# Each vertex's residual is at most this fraction of its own terms. With a larger one, δ is noise in
# corners and tiny parts; a smaller one takes more corrections.
_LOCAL_TOLERANCE = 1e-4
_MAX_CORRECTIONS = 12


@collective
def torsion(mesh: GhostedMesh) -> np.ndarray:
    """Return at this rank's vertices the δ with −Δδ = 1 inside, and δ = 0 on the boundary."""
    with _Dirichlet(mesh) as problem:
        load = problem.measures
        delta = problem.solve(load, _RTOL)
        # A norm overlooks tiny parts and corners, where δ is far below its greatest value.
        for _ in range(_MAX_CORRECTIONS):
            residual = load - problem.apply(delta)
            terms = problem.diagonal * abs(delta) + load
            worst = global_max(mesh.comm, abs(residual) / terms)
            if worst < _LOCAL_TOLERANCE:
                break
            # What is small enough already would only drown out the rest again.
            residual -= residual.clip(-_RTOL * terms, _RTOL * terms)
            delta += problem.solve(residual, max(_RTOL, _LOCAL_TOLERANCE / (10 * worst)))
        # Obtuse cells can push δ below zero. On good cells this bound holds anyway.
        delta = np.maximum(delta, load / problem.diagonal)
    return _with_zeros(mesh, delta) * mesh.grid.spacing**2


@collective
def slopes(mesh: GhostedMesh, delta: np.ndarray) -> np.ndarray:
    """Return at this rank's vertices the mean of |∇δ| over their cells."""
    local = mesh.local
    integrals = slope_integrals(local.points, local.cells, delta)
    return mesh.with_ghosts(integrals[: mesh.owned] / local.patch_measures[: mesh.owned])


@collective
def attach_distance(mesh: GhostedMesh) -> None:
    """Give the mesh δ and its slope as fields, with the ``thickness`` and the ``distance``.

    δ is scaled to at most 1. The distance is smooth, and is true near the boundary.
    """
    if DELTA in mesh.local.fields:
        return
    delta = torsion(mesh)
    slope = slopes(mesh, delta)
    largest = global_max(mesh.comm, delta)
    # In a plate of thickness t, 8δ + 4|∇δ|² = t² everywhere.
    thickness = np.sqrt(8 * delta + 4 * slope**2)
    mesh.local.fields[DELTA] = delta / largest
    mesh.local.fields.update(
        slope=slope / largest,
        thickness=thickness,
        distance=2 * delta / thickness,
    )


@collective
def harmonic_extension(mesh: GhostedMesh, values: np.ndarray) -> np.ndarray:
    """Return the harmonic function that has these vertex values on the boundary."""
    values = np.where(mesh.local.on_boundary, values, 0)
    with _Dirichlet(mesh) as problem:
        return values + _with_zeros(mesh, problem.solve(-(problem.to_boundary @ values), _RTOL))


def _with_zeros(mesh: GhostedMesh, interior_values: np.ndarray) -> np.ndarray:
    """Extend values at the owned interior vertices to all of this rank's vertices."""
    values = np.zeros(mesh.owned)
    values[mesh.interior] = interior_values
    return mesh.with_ghosts(values)


@collective
class _Dirichlet(Resources):
    """The stiffness matrix of the interior vertices, in the grid's units.

    Attributes
    ----------
    measures, diagonal : arrays
        These are the integrals of the owned ones' hat functions, and their diagonal entries.
    to_boundary : csr_matrix
        This couples them to the boundary, and has a column for each of this rank's vertices.
    """

    def __init__(self, mesh: GhostedMesh) -> None:
        super().__init__()
        self.comm = mesh.comm
        local = mesh.local
        interior = np.flatnonzero(mesh.interior)
        self._points = mesh.lattice.take(interior, axis=0)
        self.measures = local.patch_measures[interior] / (mesh.dim + 1)
        self.measures /= mesh.grid.spacing**mesh.dim
        rows = np.full(len(mesh.lattice), -1, np.int32)
        rows[interior] = np.arange(len(interior))
        starts, indices, entries = laplacian(mesh.lattice, local.cells, rows)
        stiffness = csr_matrix((entries, indices, starts), (len(interior), len(rows)))
        columns = mesh.with_ghosts(mesh.number(mesh.interior))
        self._matrix = self.keep(aij(self.comm, stiffness, columns, len(interior)))
        self._x, self._y = map(self.keep, self._matrix.createVecs())
        self.diagonal = self._matrix.getDiagonal(self._y).array_r.copy()
        outer = np.flatnonzero(local.on_boundary[indices])
        places = np.searchsorted(starts, outer, side="right") - 1, indices[outer]
        self.to_boundary = csr_matrix((entries[outer], places), stiffness.shape)

    def apply(self, values: np.ndarray) -> np.ndarray:
        """Return the matrix times values at the owned interior vertices."""
        self._x.array[:] = values
        self._matrix.mult(self._x, self._y)
        return self._y.array_r.copy()

    def solve(self, load: np.ndarray, rtol: float) -> np.ndarray:
        """Return the solution at the owned interior vertices."""
        self._y.array[:] = load
        if not self._matrix.size[0]:
            return load.copy()
        if self._converges(self._bpx, rtol) or self._converges(self._gamg, _RTOL_OF_MULTIGRID):
            return self._x.array_r.copy()
        raise ConvergenceError(
            "Laplace's equation could not be solved on this mesh; look for nearly flat cells"
        )

    def _converges(self, ksp: PETSc.KSP, rtol: float) -> bool:
        ksp.setNormType(PETSc.KSP.NormType.PRECONDITIONED)
        ksp.setTolerances(rtol=rtol, max_it=_MAX_ITERATIONS)
        ksp.setFromOptions()
        ksp.solve(self._y, self._x)
        return ksp.getConvergedReason() > 0

    @cached_property
    def _bpx(self) -> PETSc.KSP:
        sizes = self.measures ** (1 / self._points.shape[1])
        leakage = -(self.to_boundary @ np.ones(self.to_boundary.shape[1]))
        ksp = self.keep(conjugate_gradients(self._matrix, "laplace_", "python"))
        ksp.getPC().setPythonContext(
            LatticeBpx(self.comm, self._points, sizes, self.diagonal, leakage)
        )
        return ksp

    @cached_property
    def _gamg(self) -> PETSc.KSP:
        return self.keep(conjugate_gradients(self._matrix, "laplace_", "gamg"))
