"""What a preconditioner offers: an approximate inverse of stiffness + shift · mass."""

import numpy as np

from gofd_mpi.common.messages import Diagnostic
from gofd_mpi.discretisation.system import System
from gofd_mpi.parallel.algebra import Shell
from gofd_mpi.parallel.collective import collective
from gofd_mpi.parallel.runtime import PETSc


@collective
class Preconditioner:
    """The identity, from which the others derive. The system's run context frees them.

    Attributes
    ----------
    bytes_sent : int
        This rank sends so much in the transposes of one application.
    diagnostics : tuple of Diagnostic
        The set-up found these.
    """

    bytes_sent = 0
    diagnostics: tuple[Diagnostic, ...] = ()

    def __init__(self, system: System) -> None:
        self.comm = system.comm
        self._context = system.context

    def set_shift(self, shift: np.ndarray | float) -> None:
        """Prepare for c + shift, or for 0 where that is negative. Call it before `apply`."""

    def apply(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Set y to the approximate inverse times x."""
        x.copy(y)

    def install(self, pc: PETSc.PC) -> None:
        """Make `pc` a shell that applies this preconditioner."""
        pc.setType(PETSc.PC.Type.PYTHON)
        timed = self._context.clock.event("preconditioner")(self.apply)
        pc.setPythonContext(Shell(timed, self._context.faults))
