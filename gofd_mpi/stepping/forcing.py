"""The source of the heat equation, at each time."""

import numpy as np

from gofd_mpi.common.messages import Diagnostic
from gofd_mpi.data.density import Density
from gofd_mpi.equations.discrete import DiscreteEquation
from gofd_mpi.parallel.collective import collective, global_max
from gofd_mpi.parallel.runtime import PETSc


@collective
class Forcing:
    """The right-hand side of an equation. It is never asked for at t = 0 unless it is steady.

    Attributes
    ----------
    strongest : float
        The largest rate at which it has been seen to raise u.
    latest : Density
        The source at the time of the latest load.
    diagnostics : tuple of Diagnostic
        The first that any load had.
    """

    latest: Density

    def __init__(self, discrete: DiscreteEquation) -> None:
        self.comm = discrete.comm
        self.is_steady = all(term.is_steady for term in discrete.equation.sources)
        self.strongest = 0.0
        self.diagnostics: tuple[Diagnostic, ...] = ()
        self._discrete = discrete
        self._space = discrete.discretisation.space
        self._load = discrete.discretisation.vector()
        self._work = discrete.discretisation.vector()
        self._time: float | None = None
        self._rates = np.empty(0)

    def load(self, t: float) -> PETSc.Vec:
        """Return the load at a time, in a vector that the next call may overwrite."""
        if self._time is None or (t != self._time and not self.is_steady):
            self._time = t
            self.latest = self._discrete.source(t)
            self.diagnostics = self.diagnostics or self.latest.diagnostics
            self._rates = self._rates_of(self.latest)
            self.strongest = max(self.strongest, global_max(self.comm, abs(self._rates)))
            self.latest.load(self._space, self._load)
        return self._load

    def rates(self, t: float) -> np.ndarray:
        """Return the rates at which the source raises u at the samples."""
        self.load(t)
        return self._rates

    def _rates_of(self, density: Density) -> np.ndarray:
        if density.loads is None:
            return density.values
        self._load.zeroEntries()
        self._space.add_vertex_loads(density.loads, self._load)
        self._space.solve_gram(self._load, self._work)
        return density.values + self._space.values(self._work)
