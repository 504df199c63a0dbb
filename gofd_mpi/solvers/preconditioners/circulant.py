"""The circulant preconditioner, M⁻¹ Iᵀ m C⁻¹ I M⁻¹, where M is the Gram matrix Iᵀ m I."""

import numpy as np

from gofd_mpi.common.messages import Concern, Diagnostic, option
from gofd_mpi.discretisation.discretise import Discretisation
from gofd_mpi.lattice.nested import NestedOperator
from gofd_mpi.parallel.collective import global_any, global_min
from gofd_mpi.parallel.runtime import PETSc
from gofd_mpi.solvers.preconditioners.bands import BandedInverse, TruncatedInverse
from gofd_mpi.solvers.preconditioners.base import Preconditioner
from gofd_mpi.solvers.preconditioners.multilevel import MultilevelInverse


class Circulant(Preconditioner):
    """The default preconditioner, whose C has the lattice's own symbol on every level."""

    def __init__(self, discretisation: Discretisation) -> None:
        super().__init__(discretisation)
        self._space = discretisation.space
        self._weight = discretisation.samples.weight.values
        self._inverse = self._make_inverse(discretisation)
        self._inner = discretisation.vector()
        self._scaling = discretisation.vector()
        # In the grid space V acts on single unknowns, where the mesh space averages it out.
        self._correction: np.ndarray | float = 0.0
        if self._space.name == "grid":
            self._correction = np.maximum(discretisation.correction, 0)

    def _set_potential(self, potential: np.ndarray | float) -> None:
        self._inverse.set_reaction(potential)
        self.bytes_sent = self._inverse.bytes_sent
        # Each unknown is scaled for the part of the diagonal around it that the bands leave out.
        left_out = self._inverse.left_out + self._correction / self._inverse.diagonal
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

    def _make_inverse(self, discretisation: Discretisation) -> BandedInverse | MultilevelInverse:
        grid_operator = discretisation.grid_operator
        samples = discretisation.samples
        if isinstance(grid_operator, NestedOperator):
            return MultilevelInverse(grid_operator, samples)
        if samples.distance is None:
            return BandedInverse(grid_operator.base, samples.weight.depth)
        return BandedInverse(grid_operator.base, samples.distance / samples.spacing)


class TruncatedCirculant(Circulant):
    """The paper's variant, whose C is the kernel in use, cut off at half the grid."""

    def _make_inverse(self, discretisation: Discretisation) -> BandedInverse:
        base = discretisation.grid_operator.base
        inverse = TruncatedInverse(base, discretisation.samples.weight.depth)
        lowest = global_min(self.comm, inverse.eigenvalues.ravel())
        if lowest <= 0:
            text = (
                "the truncated circulant is indefinite (least eigenvalue "
                f"{lowest / base.operator.rate(base.grid.spacing):.3g}); "
                f"{option('preconditioner', 'circulant')} is not"
            )
            self.diagnostics = (Diagnostic(Concern.INDEFINITE_PRECONDITIONER, text),)
        return inverse
