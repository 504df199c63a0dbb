"""The circulant preconditioner, M⁻¹ Iᵀ m C⁻¹ I M⁻¹, where M is the Gram matrix Iᵀ m I."""

import numpy as np

from gofd_mpi.common.messages import Concern, Diagnostic, option
from gofd_mpi.discretisation.system import System
from gofd_mpi.lattice.nested import NestedOperator
from gofd_mpi.parallel.collective import global_any, global_min
from gofd_mpi.parallel.runtime import PETSc
from gofd_mpi.solvers.preconditioners.bands import BandedInverse, TruncatedInverse
from gofd_mpi.solvers.preconditioners.base import Preconditioner
from gofd_mpi.solvers.preconditioners.multilevel import MultilevelInverse


class Circulant(Preconditioner):
    """The default preconditioner, whose C has the lattice's own symbol on every level."""

    def __init__(self, system: System) -> None:
        super().__init__(system)
        self._space = system.space
        self._weight = system.samples.weights.weight
        self._inverse = self._make_inverse(system)
        self._reaction = system.reaction
        self._inner = system.vector()
        self._scaling = system.vector()
        # In the grid space V acts on single unknowns, where the mesh space averages it out.
        self._potential = np.maximum(system.correction, 0) if system.space.name == "grid" else 0.0

    def set_shift(self, shift: np.ndarray | float) -> None:
        self._inverse.set_reaction(np.maximum(self._reaction + shift, 0))
        self.bytes_sent = self._inverse.bytes_sent
        # Each unknown is scaled for the part of the diagonal around it that the bands leave out.
        left_out = self._inverse.left_out + self._potential / self._inverse.diagonal
        self._scaling.set(1)
        if global_any(self.comm, left_out):
            total = self._space.integrate(self._weight * (1 + left_out), self._inner)
            self._scaling.pointwiseDivide(self._space.integrate(self._weight, self._scaling), total)
            self._scaling.sqrtabs()

    def apply(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        space = self._space
        inner = self._inner
        y.pointwiseMult(self._scaling, x)
        space.solve_gram(y, inner)
        space.integrate(self._inverse.apply(space.interpolate(inner)), inner)
        space.solve_gram(inner, y)
        y.pointwiseMult(self._scaling, y)

    def _make_inverse(self, system: System) -> BandedInverse | MultilevelInverse:
        if isinstance(system.operator, NestedOperator):
            return MultilevelInverse(system.operator, system.samples)
        samples = system.samples
        depth = (
            samples.weights.depth
            if samples.distance is None
            else samples.distance / samples.spacing
        )
        return BandedInverse(system.operator.base, depth)


class TruncatedCirculant(Circulant):
    """The paper's variant, whose C is the kernel in use, cut off at half the grid."""

    def _make_inverse(self, system: System) -> BandedInverse:
        depth = system.samples.weights.depth
        inverse = TruncatedInverse(system.operator.base, depth)
        least = global_min(self.comm, inverse.eigenvalues.ravel())
        if least <= 0:
            text = (
                "the truncated circulant is indefinite (least eigenvalue "
                f"{least * system.grid.spacing ** (2 * system.s):.3g}); "
                f"{option('preconditioner', 'circulant')} is not"
            )
            self.diagnostics = (Diagnostic(Concern.INDEFINITE_PRECONDITIONER, text),)
        return inverse
