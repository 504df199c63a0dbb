"""What a preconditioner offers: an approximate inverse of a `Stiffness`."""

import numpy as np

from gofd_mpi.common.messages import Diagnostic
from gofd_mpi.discretisation.discretise import Discretisation
from gofd_mpi.equations.stiffness import Stiffness
from gofd_mpi.parallel.collective import collective
from gofd_mpi.parallel.runtime import PETSc


@collective
class Preconditioner:
    """The identity, from which the others derive. The discretisation's context frees them.

    Attributes
    ----------
    bytes_sent : int
        The number of bytes that this rank sends in the transposes of one application.
    diagnostics : tuple of Diagnostic
        What the set-up found.
    """

    bytes_sent = 0
    diagnostics: tuple[Diagnostic, ...] = ()

    def __init__(self, discretisation: Discretisation) -> None:
        self.comm = discretisation.comm
        self._tuned_for: Stiffness | None = None

    def tune(self, stiffness: Stiffness) -> None:
        """Prepare for a matrix, without the negative part of its potential, unless that is done."""
        if stiffness is not self._tuned_for:
            self._set_potential(np.maximum(stiffness.potential, 0))
            self._tuned_for = stiffness

    def apply(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Set y to the approximate inverse times x."""
        x.copy(y)

    def _set_potential(self, potential: np.ndarray | float) -> None:
        """Prepare for this q ≥ 0 at the samples."""
