"""How far an error that is made in one place spreads: solves with the linearised equation."""

import math
from functools import partial

import numpy as np

from gofd_mpi.equations.stiffness import Stiffness
from gofd_mpi.estimates.subcell import Subcell
from gofd_mpi.mesh.function import MeshFunction
from gofd_mpi.parallel.algebra import Resources
from gofd_mpi.parallel.collective import collective, global_any, global_sum
from gofd_mpi.parallel.runtime import PETSc
from gofd_mpi.solvers.linear import LinearSolver
from gofd_mpi.solvers.preconditioners.base import Preconditioner

# A response needs two digits. But the long waves that make up its norm are a small part of a narrow
# load, so a looser solve may overlook them.
_RTOL = 3e-3


@collective
class Response:
    """The equation linearised at u, which stays fixed where it touches an obstacle.

    Each method returns shares by owned vertex. They sum to the L² norm of the response, and go to
    its causes in proportion to their work on it.
    """

    def __init__(
        self, subcell: Subcell, jacobian: Stiffness, preconditioner: Preconditioner, u: MeshFunction
    ) -> None:
        self.comm = subcell.comm
        self._subcell = subcell
        self._space = jacobian.discretisation.space
        self._jacobian = jacobian
        self._preconditioner = preconditioner
        self._contact = u.mesh.fields.get("contact")

    def to_loads(self, masses: np.ndarray) -> np.ndarray:
        """Respond to sources with these masses by vertex."""
        space = self._space
        owned = space.mesh.owned
        loads = (masses * self._subcell.weights)[:owned]
        if not global_any(self.comm, loads):
            return np.zeros(owned)
        with Resources() as resources:
            load = resources.keep(space.vector())
            space.add_vertex_loads(loads, load)
            x = resources.keep(space.vector())
            self._solve(load, x, self._contact)
            return self._shares(x, abs(loads * space.vertex_values(x)[:owned]))

    def to_gaps(self, gaps: np.ndarray) -> np.ndarray:
        """Respond to u being held higher by these gaps, at the vertices that have one."""
        space = self._space
        owned = space.mesh.owned
        if not global_any(self.comm, gaps):
            return np.zeros(owned)
        assert self._contact is not None
        with Resources() as resources:
            held, load, x = (resources.keep(space.vector()) for _ in range(3))
            held.array[:] = space.lower_bounds(gaps / self._subcell.weights)
            self._jacobian.apply(held, load)
            self._solve(load, x, self._contact + (gaps > 0))
            x.aypx(-1, held)
            # Each gap does the work of a lone hat function, as far as they differ in that.
            measures = space.mesh.local.patch_measures[:owned]
            rates = self._jacobian.discretisation.operator.rate(measures ** (1 / space.mesh.dim))
            return self._shares(x, gaps[:owned] ** 2 * measures * rates)

    def _solve(self, load: PETSc.Vec, x: PETSc.Vec, fixed: np.ndarray | None) -> None:
        """Solve for an x that is 0 at the vertices where `fixed` is positive."""
        is_fixed = None
        if fixed is not None:
            is_fixed = self._space.lower_bounds(fixed) > 0
            load.array[is_fixed] = 0
        with LinearSolver(self._jacobian, self._preconditioner) as solver:
            solver.recovering(partial(_solve_with, load=load, x=x, is_fixed=is_fixed))

    def _shares(self, x: PETSc.Vec, work: np.ndarray) -> np.ndarray:
        space = self._space
        square = space.samples.sum(space.values(x) ** 2)
        square, total = global_sum(self.comm, [square, work.sum()])
        return work / (total or 1) * math.sqrt(square)


def _solve_with(
    solver: LinearSolver, load: PETSc.Vec, x: PETSc.Vec, is_fixed: np.ndarray | None
) -> None:
    solver.set_operator(solver.stiffness, is_fixed=is_fixed)
    solver.solve(load, x, rtol=_RTOL)
