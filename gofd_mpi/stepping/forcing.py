"""The source of the heat equation: its load at each time, and how large a u it can build up."""

from contextlib import suppress
from functools import partial, reduce

import numpy as np

from gofd_mpi.common.expressions import Expression
from gofd_mpi.common.messages import Diagnostic
from gofd_mpi.common.separation import separate
from gofd_mpi.data.functions import Function, PointFunction
from gofd_mpi.data.point_sources import PointSources
from gofd_mpi.data.rough import Density
from gofd_mpi.discretisation.system import System
from gofd_mpi.errors import InputError
from gofd_mpi.integration.pulses import IntervalPulses, Pulses, SampledPulses
from gofd_mpi.parallel.collective import collective, global_max
from gofd_mpi.parallel.runtime import PETSc

# All are matters of taste.
_PROBE_TIMES = [k / 7.3 for k in range(8)]  # These parts of a run avoid round periods.
STEPS_FOR_CALLABLE = 50  # A callable gets at least so many adaptive steps.
_WATCHED_VERTICES = 1024  # Between the steps it is probed at about so many vertices.
_MAX_PRODUCTS = 4  # A sum of so many products g(t) h(x) has each h integrated only once.
_LASTING = 0.01  # A source that holds for this part of a time is taken to act for all of it.
_MAX_PROBES = 64  # The search for the top and the length of a pulse ends after so many rounds.


@collective
class Forcing:
    """The source f and any point sources, from t = 0 to `t_end`.

    Attributes
    ----------
    pulses : Pulses or None
        They are those of an f that depends on time.
    longest_step : float
        This bounds the adaptive steps, since the probes of a callable can miss a pulse.
    strongest, response : float
        The source raises u at up to twice this rate, and builds up about this size of u. Both go
        by the times seen so far.
    memory : float
        For about so long, u keeps what the source gave it.
    latest : Density
        This is the source at the time of the latest load.
    diagnostics : tuple of Diagnostic
        These are the first that any load had.
    """

    def __init__(
        self, system: System, f: Function, sources: PointSources | None, t_end: float
    ) -> None:
        self.comm = system.comm
        self._system = system
        self._f = f
        self._t_end = t_end
        self._points = sources and sources.density(system.samples)
        self.pulses: Pulses | None = None
        self.longest_step = t_end
        self._products = list[tuple[Expression, Density]]()
        if isinstance(f, PointFunction) and not f.is_steady:
            if f.expression:
                self.pulses = IntervalPulses(f.expression, system.input_mesh.bounds, t_end)
                with suppress(
                    InputError
                ):  # If a factor fails, the whole formula has the last word.
                    self._products = _products(system, f.expression)
            else:
                mesh = system.mesh
                stride = 1 + system.input_mesh.num_vertices // _WATCHED_VERTICES
                is_watched = mesh.interior & (mesh.owned_ids % stride == 0)
                values = partial(f, mesh.local.points[: mesh.owned][is_watched], finite=False)
                self.pulses = SampledPulses(self.comm, values, t_end)
                self.longest_step /= STEPS_FOR_CALLABLE
        self.diagnostics: tuple[Diagnostic, ...] = ()
        self._load = system.vector()
        self._work = system.vector()
        self._time: float | None = None
        self._strength = self.strongest = self.response = 0.0
        self.memory = min(t_end, float(system.grid.box.extent.min()) ** (2 * system.s))
        times = [0.0] if f.is_steady else [t_end * part for part in _PROBE_TIMES]
        self.look_at(max(times, key=self._strength_at))

    def load(self, t: float) -> PETSc.Vec:
        """Return the load at a time, in a vector that the next call may overwrite."""
        if self._time is None or (t != self._time and not self._f.is_steady):
            self._time = t
            density = self._density(t).plus(self._points)
            self._strength = self._strength_of(density)
            self.latest = density
            self.diagnostics = self.diagnostics or density.diagnostics
            self._system.load(density, self._load)
        return self._load

    def look_at(self, t: float) -> None:
        """Raise `response` if the source is much stronger at this time than at any seen before."""
        if (strength := self._strength_at(t)) <= 2 * self.strongest:
            return
        # This may be the foot of a pulse, so climb it, and then find for how long its top lasts.
        duration = self.memory
        for _ in range(0 if self._f.is_steady else _MAX_PROBES):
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

    def _density(self, t: float) -> Density:
        factors = [g(np.zeros((1, 1)), t=t)[0] for g, _ in self._products]
        if not factors or not np.isfinite(factors).all():
            return self._system.density(self._f, t)
        return reduce(Density.plus, map(Density.times, (h for _, h in self._products), factors))

    def _strength_at(self, t: float) -> float:
        self.load(t)
        return self._strength

    def _strength_of(self, density: Density) -> float:
        """Return the largest rate at which the source raises u."""
        space = self._system.space
        strength = global_max(self.comm, abs(density.values))
        if density.loads is None:
            return strength
        self._load.zeroEntries()
        space.add_vertex_loads(density.loads, self._load)
        space.solve_gram(self._load, self._work)
        return strength + global_max(self.comm, abs(self._work.array_r * space.scales))


def _products(system: System, f: Expression) -> list[tuple[Expression, Density]]:
    """Return the pairs of g and h, if f is a short sum of products g(t) h(x)."""
    products = []
    for g, h in separate(f.term, _MAX_PRODUCTS) or ():
        factor = f.part(h)
        function = PointFunction("f", factor, h.value, expression=factor)
        products.append((f.part(g), system.density(function)))
    return products
