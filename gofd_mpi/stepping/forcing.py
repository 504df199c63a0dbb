"""The source of the heat equation: its load at each time, and how large a u it can build up."""

import numpy as np

from gofd_mpi.common.messages import Diagnostic
from gofd_mpi.data.density import Density
from gofd_mpi.equations.discrete import DiscreteEquation
from gofd_mpi.parallel.collective import collective, global_max
from gofd_mpi.parallel.runtime import PETSc

# The source is first sized at these fractions of the run, which avoid round periods.
_PROBE_TIMES = [k / 7.3 for k in range(8)]
# A source that holds for this fraction of a time is taken to act for all of it. A lower value
# overrates pulses, and so loosens the steps' tolerance.
_LASTING = 0.01
_MAX_PROBES = 64  # The search for the top and the length of a pulse ends after this many rounds.


@collective
class Forcing:
    """The right-hand side of an equation, from t = 0 to `t_end`.

    Attributes
    ----------
    strongest, response : float
        The source raises u at up to twice this rate, and builds up about this size of u. Both go
        by the times seen so far.
    memory : float
        The time for which u keeps what the source gave it.
    latest : Density
        The source at the time of the latest load.
    diagnostics : tuple of Diagnostic
        The first that any load had.
    """

    def __init__(self, discrete: DiscreteEquation, t_end: float) -> None:
        discretisation = discrete.discretisation
        self.comm = discrete.comm
        self._discrete = discrete
        self._space = discretisation.space
        self._is_steady = all(term.is_steady for term in discrete.equation.sources)
        self._t_end = t_end
        self.diagnostics: tuple[Diagnostic, ...] = ()
        self._load = discretisation.vector()
        self._work = discretisation.vector()
        self._time: float | None = None
        self._strength = 0.0
        self.strongest = 0.0
        self.response = 0.0
        width = float(self._space.mesh.grid.box.extent.min())
        self.memory = min(t_end, 1 / discretisation.operator.rate(width))
        times = [0.0] if self._is_steady else [t_end * fraction for fraction in _PROBE_TIMES]
        self.look_at(max(times, key=self._strength_at))

    def load(self, t: float) -> PETSc.Vec:
        """Return the load at a time, in a vector that the next call may overwrite."""
        if self._time is None or (t != self._time and not self._is_steady):
            self._time = t
            density = self._discrete.source(t)
            self._strength = self._strength_of(density)
            self.latest = density
            self.diagnostics = self.diagnostics or density.diagnostics
            density.load(self._space, self._load)
        return self._load

    def look_at(self, t: float) -> None:
        """Raise `response` if the source is much stronger at this time than at any seen before."""
        strength = self._strength_at(t)
        if strength <= 2 * self.strongest:
            return
        # This may be the foot of a pulse, so climb it, and then find for how long its top lasts.
        duration = self.memory
        for _ in range(0 if self._is_steady else _MAX_PROBES):
            around = [x for x in t + _LASTING * duration * np.r_[-1, 1] if 0 <= x <= self._t_end]
            nearby, when = max((self._strength_at(x), float(x)) for x in around)
            if nearby > 2 * strength:
                strength = nearby
                t = when
            elif nearby < strength / 2:
                duration /= 4
            else:
                break
        self.strongest = strength
        self.response = max(self.response, strength * duration)

    def _strength_at(self, t: float) -> float:
        self.load(t)
        return self._strength

    def _strength_of(self, density: Density) -> float:
        """Return the largest rate at which the source raises u."""
        space = self._space
        strength = global_max(self.comm, abs(density.values))
        if density.loads is None:
            return strength
        self._load.zeroEntries()
        space.add_vertex_loads(density.loads, self._load)
        space.solve_gram(self._load, self._work)
        return strength + global_max(self.comm, abs(self._work.array_r * space.scales))
