"""The discretisation of an operator on a mesh."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np

from gofd_mpi.common.messages import Concern, Diagnostic, option
from gofd_mpi.discretisation.bases import make_basis
from gofd_mpi.discretisation.resolution import Resolution, resolve
from gofd_mpi.discretisation.samples import Samples
from gofd_mpi.discretisation.space import Space
from gofd_mpi.errors import InputError
from gofd_mpi.lattice.decomposition import Decomposition
from gofd_mpi.lattice.nested import NestedOperator
from gofd_mpi.lattice.operator import GridOperator, UniformOperator
from gofd_mpi.lattice.tiles import Tiles
from gofd_mpi.mesh.local import LocalMesh
from gofd_mpi.operators.base import Operator
from gofd_mpi.parallel import algebra
from gofd_mpi.parallel.collective import collective, global_any
from gofd_mpi.parallel.context import RunContext
from gofd_mpi.parallel.log import say
from gofd_mpi.parallel.runtime import MPI, PETSc
from gofd_mpi.planning.budget import Budget
from gofd_mpi.planning.footprint import Footprint
from gofd_mpi.planning.options import Options
from gofd_mpi.planning.plan import make_plan


@dataclass(frozen=True, eq=False)
class Discretisation:
    """GoFD for an operator A, with the scaling of a Galerkin method.

        A ≈ Iᵀ m (L + V) I,    mass = Iᵀ m ρ I,    load of f = Iᵀ m f

    I is the `space`'s interpolation to the samples, m holds their quadrature weights, and ρ is the
    `density` of the basis's weight. L is the `grid_operator`, and V the diagonal `correction`. The
    `context` owns all PETSc objects.

    Attributes
    ----------
    input_mesh : LocalMesh
        The mesh as it was given. The space has its own distribution of it.
    diagnostics : tuple of Diagnostic
        What the set-up found, which holds for every solve.
    """

    context: RunContext
    input_mesh: LocalMesh
    operator: Operator
    options: Options
    budget: Budget
    decomposition: Decomposition
    space: Space
    space_reason: str
    grid_operator: GridOperator
    correction: np.ndarray | float
    diagnostics: tuple[Diagnostic, ...]

    @property
    def comm(self) -> MPI.Comm:
        return self.context.comm

    @property
    def samples(self) -> Samples:
        return self.space.samples

    @cached_property
    def mass(self) -> PETSc.Mat:
        """The matrix of the L² product. Its first use is collective."""
        return self.matrix(self.space.apply_mass)

    @cached_property
    def may_be_indefinite(self) -> bool:
        """Whether V has a negative part, which might outweigh L. Its first use is collective."""
        return global_any(self.comm, self.correction < 0)

    @cached_property
    def min_eigenvalue(self) -> float:
        """A lower bound on the operator's eigenvalues, from the domain's measure alone."""
        return self.operator.min_eigenvalue(self.input_mesh.measure, self.input_mesh.dim)

    def made_definite(self) -> "Discretisation":
        """Return a copy without the negative part of V, and with a warning that says so."""
        text = (
            "the corrected operator proved indefinite, so the negative part of the boundary "
            "correction was dropped; the result may be of first order only"
        )
        diagnostics = (*self.diagnostics, Diagnostic(Concern.ACCURACY, text))
        return replace(self, correction=np.maximum(self.correction, 0), diagnostics=diagnostics)

    @collective
    def at_samples(self, v: np.ndarray) -> np.ndarray:
        """Return (L + V) v, for values at this rank's samples."""
        return self.grid_operator.apply(v) + self.correction * v

    @collective
    def matrix(self, action: algebra.Action, owner: algebra.Resources | None = None) -> PETSc.Mat:
        """Return the symmetric matrix with this action, which its owner or the context frees."""
        shell = algebra.SymmetricShell(action, self.context.faults)
        matrix = algebra.shell_matrix(self.comm, self.space.owned, shell)
        return (owner or self.context).keep(matrix)

    @collective
    def vector(self) -> PETSc.Vec:
        """Return a new vector of unknowns, which the context frees."""
        return self.context.keep(self.space.vector())


@collective
def discretise(
    context: RunContext, mesh: LocalMesh, operator: Operator, options: Options, footprint: Footprint
) -> Discretisation:
    """Plan the overlay, and build the space and the corrected operator on it."""
    clock = context.clock
    basis = make_basis(options.basis, operator)
    with clock.event("plan"):
        plan = make_plan(mesh, basis.needs, options, footprint)
    found = resolve(context, plan, basis)
    _require_definite_kernel(found, options)
    space = found.space
    reason = found.reason
    budget = replace(plan.budget, unknowns=space.size)
    budget.admit(space.samples.overlay)
    decomposition = found.plan.decomposition
    diagnostics = found.diagnostics + _notices(found, options)
    del plan, found  # They hold earlier distributions of the mesh.
    say(context.comm, f"{space.size:,} unknowns in the {space.name} space")

    with clock.event("kernel"):
        grid_operator = _grid_operator(context, space.samples, operator, options, decomposition)
    with clock.event("correction"):
        correction = basis.correction(grid_operator, space.samples)
    context.faults.raise_any()
    return Discretisation(
        context=context,
        input_mesh=mesh,
        operator=operator,
        options=options,
        budget=budget,
        decomposition=decomposition,
        space=space,
        space_reason=reason,
        grid_operator=grid_operator,
        correction=correction,
        diagnostics=diagnostics,
    )


def _require_definite_kernel(found: Resolution, options: Options) -> None:
    if found.space.name == "grid" and "spectral" in options.kernel and found.plan.mesh.dim > 1:
        raise InputError(
            f"the {options.kernel} kernel is not definite on the grid's shortest waves, so it "
            f"needs the mesh space, but {found.reason}. Use a smaller {option('spacing')}, or "
            "another kernel"
        )


def _notices(found: Resolution, options: Options) -> tuple[Diagnostic, ...]:
    texts = []
    grids = found.plan.grids
    added = grids.mesh.id_bound - grids.input_id_bound
    if added:
        texts.append(
            f"Added {added:,} vertices, in interior edges, faces or cells that had all their "
            "vertices on the boundary."
        )
    ledger = grids.budget.ledger
    if ledger.has_changed_plan:
        texts.append(
            f"The preferred grid did not fit in memory ({ledger.limit.source}), so more memory may "
            "change the result."
        )
    if options.decomposition not in ("auto", found.plan.decomposition.name):
        texts.append("The grid is cut into slabs, since only one in 3D has pencils.")
    return tuple(Diagnostic(Concern.NOTICE, text) for text in texts)


def _grid_operator(
    context: RunContext,
    samples: Samples,
    operator: Operator,
    options: Options,
    decomposition: Decomposition,
) -> GridOperator:
    overlay = samples.overlay
    if overlay.finer:
        partition = np.asarray(samples.partition)
        return NestedOperator(context, overlay, samples.blocks, partition, operator, decomposition)
    tiles = cast(Tiles, samples.mesh.layout)
    chosen = samples.blocks[0].chosen
    return UniformOperator(context, tiles, chosen, operator, options.make_kernel())
