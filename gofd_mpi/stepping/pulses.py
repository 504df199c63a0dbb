"""Keep time steps from passing over a pulse of any term."""

from gofd_mpi.equations.discrete import DiscreteEquation
from gofd_mpi.equations.terms import SourceTerm
from gofd_mpi.integration.pulses import Pulses
from gofd_mpi.parallel.collective import collective
from gofd_mpi.stepping.scale import ErrorScale

# A callable may hide a pulse from its probes, and so gets at least this many adaptive steps.
_STEPS_FOR_CALLABLE = 50
# The first step takes no note of this first fraction of the run, in which a source may be singular.
_FIRST_INSTANT = 1e-14


@collective
class PulseWatch:
    """The pulses of an equation's terms, up to `t_end`.

    Attributes
    ----------
    longest_step : float
        A bound on the adaptive steps.
    """

    def __init__(
        self, discrete: DiscreteEquation, scale: ErrorScale, tolerance: float, t_end: float
    ) -> None:
        self.comm = discrete.comm
        self.longest_step = t_end
        self._scale = scale
        self._tolerance = tolerance
        self._first_instant = _FIRST_INSTANT * t_end
        self._of_sources: list[Pulses] = []
        self._of_reactions: list[Pulses] = []
        for term in discrete.equation.terms:
            pulses = term.pulses(discrete.discretisation, t_end)
            group = self._of_sources if isinstance(term, SourceTerm) else self._of_reactions
            group.extend(pulses)
            if not (term.is_steady or any(x.is_exhaustive for x in pulses)):
                self.longest_step = t_end / _STEPS_FOR_CALLABLE

    def hides_one(self, t: float, dt: float, height: float, is_first: bool) -> bool:
        """Return whether a step passes over a pulse of this relative height that would matter."""
        start = t
        first_seen = t
        if is_first:  # The first step sees the terms at its middle, not at its start.
            start += min(self._first_instant, dt / 2)
            first_seen += dt / 2

        def hidden(all_pulses: list[Pulses]) -> float:
            return max((x.hidden(start, t + dt, first_seen, height) for x in all_pulses), default=0)

        size = self._scale.of_interest
        # A pulse in N may be a source, or a rate in proportion to u.
        if hidden(self._of_reactions) * dt > self._tolerance * min(1, size):
            return True
        return hidden(self._of_sources) * min(dt, self._scale.memory) > self._tolerance * size
