"""The error that is left in a fine result, from the change that a halving made and its rates."""

import numpy as np

from gofd_mpi.equations.equation import Equation
from gofd_mpi.estimates.estimate import MIN_CONTRACTION, Floor, Part, shares
from gofd_mpi.estimates.halving import Halving
from gofd_mpi.estimates.slivers import sliver_errors
from gofd_mpi.mesh.function import MeshFunction
from gofd_mpi.parallel.collective import collective, global_sum

# A best fit in L² leaves about this fraction of the interpolation error, except at the boundary.
_BEST_FIT = 0.5
# Unless the data impose a lower one, no error is taken to fall at less than this order. A feature
# that is not resolved yet shows any order, and 0 would make the estimate infinite.
_MIN_ORDER = 0.5

_COARSE_RECORD = "the first mesh is too coarse to record the curved boundary that well"


@collective
class Extrapolation:
    """The errors of a fine function u of norm 1, given the coarse one on both meshes of a halving.

    The errors of the mesh and of the lattice may cancel in the change u_h − u_H. They do not in the
    surplus u_h − I_H u_h, which therefore bounds each kind of change from below.

    Attributes
    ----------
    contractions : (coarse cells,) array
        The factor q by which the halving has multiplied the local error in L².
    """

    def __init__(
        self, halving: Halving, equation: Equation, u: MeshFunction, coarse: MeshFunction
    ) -> None:
        self.comm = halving.fine.comm
        self._halving = halving
        self._u = u
        self._surplus = halving.surplus(u)
        self._energies = halving.rates() * self._surplus**2
        slowest = 2 ** -min(equation.error_order(u.mesh.dim), _MIN_ORDER)
        observed = halving.contractions(coarse, u)
        self.contractions = observed.clip(MIN_CONTRACTION, slowest)
        of_energy = 2**equation.operator.order * observed**2
        self._of_energy = of_energy.clip(MIN_CONTRACTION, slowest)

    def of_solution(
        self, coarse: MeshFunction, z: MeshFunction, source_norm: float
    ) -> tuple[Part, Part, Part, Floor]:
        """Return in L² the local error, the one that has spread, the slivers' and the geometry's.

        The second is coherent, and the first and third are orthogonal. `coarse` is on the fine
        mesh, z is the response to the change, and `source_norm` is ‖A u‖.
        """
        halving = self._halving
        at_boundary = halving.at_boundary
        rough, smooth = halving.split_squares(self._u, coarse)

        # The local changes of successive halvings are orthogonal, so their squares add up.
        q = self.contractions
        rough = np.maximum(rough, (np.where(at_boundary, 1, _BEST_FIT) * self._surplus) ** 2)
        local = Part.extrapolated(rough, q**2)

        # A smooth change arises where neither u nor z is resolved. At the boundary z is as singular
        # as u, so what spreads from there behaves like an energy.
        slivers = sliver_errors(halving, self._u, z)
        causes = halving.rates() * self._surplus * halving.surplus(z) + slivers.changes
        square, energy = global_sum(self.comm, [smooth.sum(), self._energies.sum()])
        # Galerkin's error has a(e, e) = (A u, e), and so ‖e‖ ≥ a(e, e) / ‖A u‖.
        change = max(square**0.5, energy / source_norm)
        q = np.maximum(q, at_boundary * self._of_energy)
        spread = Part.extrapolated(change * shares(self.comm, causes), q)

        # A sliver's width is of second order, and u is like dist^β in it.
        q_of_slivers = max(2 ** -(2 * halving.operator.boundary_exponent + 1), MIN_CONTRACTION)
        at_slivers = Part(slivers.squares, q_of_slivers**2)
        return local, spread, at_slivers, Floor(slivers.lasting_error, _COARSE_RECORD)

    def of_eigenvalue(self, coarse_value: float, value: float) -> tuple[Part, Floor]:
        """Return the relative error of a mode's eigenvalue, and the geometry's."""
        slivers = sliver_errors(self._halving, self._u, self._u)
        # A best fit gains less in energy as the order rises, and nothing for the Laplacian's.
        fit = _BEST_FIT ** (2 - self._halving.operator.order)
        causes = np.where(self._halving.at_boundary, 1, fit) * self._energies + slivers.changes
        change = max(abs(coarse_value - value), global_sum(self.comm, causes.sum())) / abs(value)
        part = Part.extrapolated(change * shares(self.comm, causes), self._of_energy)
        return part, Floor(slivers.lasting_change / abs(value), _COARSE_RECORD)
