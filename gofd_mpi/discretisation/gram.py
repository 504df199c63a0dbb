"""Iᵀ and the Gram matrix M = Iᵀ m I, with an approximate inverse that is the same on any ranks."""

import math
from collections.abc import Callable
from contextlib import closing

import numpy as np
from scipy.sparse import csr_matrix

from gofd_mpi.compiled import assembly
from gofd_mpi.errors import ConvergenceError
from gofd_mpi.parallel import algebra
from gofd_mpi.parallel.collective import collective, offset
from gofd_mpi.parallel.links import Links
from gofd_mpi.parallel.runtime import MPI, PETSc

# The relative error of the Chebyshev inverse. A larger one adds outer iterations, and a smaller one
# costs more than it saves.
_ACCURACY = 0.1
# Lanczos's method takes this many steps, and its largest eigenvalue is raised by the safety factor.
# Both must suffice to make that an upper bound, or the Chebyshev polynomial is indefinite.
_LANCZOS_STEPS = 24
_SAFETY = 1.03


@collective
def gram_matrix(
    comm: MPI.Comm,
    basis: tuple[np.ndarray, np.ndarray],
    measure: np.ndarray | float,
    columns: np.ndarray,
    owned: int,
    diagonal: np.ndarray | None = None,
) -> PETSc.Mat:
    """Return Iᵀ m I plus a `diagonal`, where m is the `measure`.

    I is what `aij` makes of the `hat_arrays` in `basis`, with `columns` and `owned`. PETSc's own
    product takes longer on two ranks than on one, and twice the memory.
    """
    measure = np.broadcast_to(measure, len(basis[0]))

    def products(rows: np.ndarray, addend: csr_matrix) -> tuple[np.ndarray, ...]:
        return assembly.gram(*basis, measure, rows, algebra.compressed(addend), addend.shape[1])

    return algebra.aij(comm, *_own_rows(comm, products, columns, owned, columns, diagonal), owned)


@collective
def transposed_rows(
    comm: MPI.Comm, basis: tuple[np.ndarray, np.ndarray], columns: np.ndarray, owned: int
) -> tuple[csr_matrix, np.ndarray]:
    """Return this rank's rows of Iᵀ and their columns' numbers, for the I of `gram_matrix`."""

    def transpose(rows: np.ndarray, addend: csr_matrix) -> tuple[np.ndarray, ...]:
        return assembly.transpose(*basis, rows, algebra.compressed(addend))

    first = offset(comm, len(basis[0]))
    count = len(basis[0])
    samples = np.arange(first, first + count, dtype=PETSc.IntType)
    return _own_rows(comm, transpose, columns, owned, samples)


def _own_rows(
    comm: MPI.Comm,
    assemble: Callable[[np.ndarray, csr_matrix], tuple[np.ndarray, ...]],
    unknowns: np.ndarray,
    owned: int,
    numbers: np.ndarray,
    diagonal: np.ndarray | None = None,
) -> tuple[csr_matrix, np.ndarray]:
    """Return the owned rows of a sum over all ranks, and the global numbers of their columns.

    ``assemble(rows, addend)`` adds the terms of vertex v to row ``rows[v]`` of a matrix. They
    belong to the unknown ``unknowns[v]``, and their columns have the global `numbers`.
    """
    ends = np.cumsum(comm.allgather(owned))
    first = ends[comm.rank] - owned
    is_own = (unknowns >= first) & (unknowns < first + owned)
    is_foreign = ~is_own & (unknowns >= 0)

    def assembled(rows: np.ndarray, addend: csr_matrix) -> csr_matrix:
        if not addend.shape[0]:
            return addend
        starts, indices, entries = assemble(rows.astype(np.int32), addend)
        return csr_matrix((entries, indices, starts), addend.shape)

    # The few rows of other ranks' unknowns go first, so that their owners can add them as they go.
    nothing = csr_matrix((np.count_nonzero(is_foreign), len(numbers)))
    leaving = assembled(np.where(is_foreign, np.cumsum(is_foreign) - 1, -1), nothing).tocoo()
    rows = unknowns[is_foreign][leaving.row]
    with closing(Links.to_ranks(comm, np.searchsorted(ends, rows, side="right"))) as links:
        sent = rows, numbers[leaving.col], leaving.data
        added = [links.push(x.astype(float)).astype(x.dtype) for x in sent]
    if diagonal is not None:
        own = first + np.arange(owned)
        added = list(map(np.append, added, (own, own, diagonal)))
    rows, more_numbers, entries = added
    places = rows - first, len(numbers) + np.arange(len(rows))
    addend = csr_matrix((entries, places), (owned, len(numbers) + len(rows)))
    own_rows = assembled(np.where(is_own, unknowns - first, -1), addend)
    return own_rows, np.append(numbers, more_numbers)


@collective
def scaled_spectrum(gram: PETSc.Mat, ids: np.ndarray) -> tuple[float, float]:
    """Estimate the extreme eigenvalues of M over its diagonal, from the inside.

    `ids` names this rank's unknowns, so that the start does not depend on their distribution.
    """
    with algebra.Resources() as resources:
        ksp = resources.keep(algebra.conjugate_gradients(gram, "lanczos_", "jacobi"))
        ksp.setComputeEigenvalues(True)
        ksp.setNormType(PETSc.KSP.NormType.NATURAL)
        ksp.setTolerances(rtol=1e-10, divtol=1e100, max_it=_LANCZOS_STEPS)
        result, start = map(resources.keep, gram.createVecs())
        gram.getDiagonal(start)
        # The sines are a pseudo-random start.
        start.array[:] = np.sqrt(start.array_r) * np.sin(1.0 + (ids * 7919 % 65521) ** 2.0)
        try:
            algebra.solve_checked(ksp, start, result, "Lanczos's method", may_run_out=True)
        except ConvergenceError:  # M is singular to rounding.
            return 0.0, 1.0
        eigenvalues = np.real(ksp.computeEigenvalues())
    return (eigenvalues.min(), eigenvalues.max()) if len(eigenvalues) else (0.0, 1.0)


@collective
def chebyshev_inverse(gram: PETSc.Mat, smallest: float, largest: float) -> PETSc.KSP:
    """Return a fixed polynomial in M, for a scaled spectrum within these bounds."""
    largest *= _SAFETY
    steps = math.ceil(math.acosh(1 / _ACCURACY) / (2 * math.atanh(math.sqrt(smallest / largest))))
    ksp = PETSc.KSP().create(gram.comm)
    ksp.setOptionsPrefix(algebra.PREFIX + "gram_")
    ksp.setOperators(gram)
    ksp.setType(PETSc.KSP.Type.CHEBYSHEV)
    ksp.setNormType(PETSc.KSP.NormType.NONE)
    ksp.setTolerances(max_it=steps)
    ksp.getPC().setType("jacobi")
    # petsc4py has no other way to set the bounds.
    with algebra.inserted_options(
        {"gram_ksp_chebyshev_eigenvalues": f"{smallest:.17g},{largest:.17g}"}
    ):
        ksp.setFromOptions()
    return ksp
