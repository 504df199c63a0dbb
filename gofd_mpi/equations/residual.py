"""The residual of a steady equation, which Newton's and the active-set method share."""

from gofd_mpi.equations.discrete import DiscreteEquation
from gofd_mpi.parallel.algebra import Resources
from gofd_mpi.parallel.collective import collective
from gofd_mpi.parallel.runtime import PETSc


@collective
class Residual(Resources):
    """The function stiffness · x + N(x) − load, where N may be absent.

    Attributes
    ----------
    size : float
        The norm of the largest of the three terms, at the x last evaluated.
    """

    def __init__(self, discrete: DiscreteEquation, load: PETSc.Vec) -> None:
        super().__init__()
        self.comm = discrete.comm
        self.discrete = discrete
        self._load = load
        self._load_norm = load.norm()
        self._work = self.vector()
        self.size = self._load_norm

    def vector(self) -> PETSc.Vec:
        """Return a new vector of unknowns, which lives as long as this."""
        return self.keep(self.discrete.discretisation.space.vector())

    def evaluate(self, x: PETSc.Vec, out: PETSc.Vec) -> None:
        """Set `out` to the residual at x."""
        nonlinearity = self.discrete.nonlinearity
        self.discrete.stiffness.apply(x, out)
        self.size = max(self._load_norm, out.norm())
        if nonlinearity:
            out.axpy(1, nonlinearity.load(x, self._work))
            self.size = max(self.size, self._work.norm())
        out.axpy(-1, self._load)
