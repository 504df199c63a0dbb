"""A run of the heat equation: its start, its frames, its checkpoints and its end."""

import time
from collections import deque
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gofd_mpi.common.messages import Concern, Diagnostic, option
from gofd_mpi.data.functions import Function
from gofd_mpi.data.point_sources import PointSources
from gofd_mpi.data.rough import Density, Detail
from gofd_mpi.discretisation.system import System
from gofd_mpi.equations.adequacy import (
    data_warnings,
    layer_warnings,
    overshoot_warnings,
    source_response,
)
from gofd_mpi.equations.nonlinear import Nonlinearity
from gofd_mpi.errors import InputError, Interrupted
from gofd_mpi.io.write import TimeSeries
from gofd_mpi.io.write.destination import PathLike
from gofd_mpi.mesh.function import MeshFunction
from gofd_mpi.parallel.collective import collective, global_max, global_min, global_sum
from gofd_mpi.parallel.log import Heartbeat, say
from gofd_mpi.parallel.runtime import PETSc
from gofd_mpi.parallel.stopping import StopRequests
from gofd_mpi.problems.checkpoint import load_checkpoint, save_checkpoint
from gofd_mpi.reports.record import Record
from gofd_mpi.reports.report import Report
from gofd_mpi.solvers.preconditioners.base import Preconditioner
from gofd_mpi.stepping.bdf import Stepper
from gofd_mpi.stepping.forcing import Forcing
from gofd_mpi.stepping.kinetics import Kinetics

_RECENT_STEPS = 20  # By taste, the time left is judged by the pace of so many steps.
_UNITS = ((3600, "h"), (60, "min"), (1, "s"))


class Schedule(NamedTuple):
    """How far to go, in what steps, what to write on the way, and when to `observe` u."""

    t_end: float
    dt: float | None
    tolerance: float
    series: Path | None
    frames: int
    checkpoint: Path | None
    checkpoint_every: float
    times: Sequence[float]
    observe: Callable[[MeshFunction, Report], object]


@collective
class Evolution:
    """One run of the heat equation, which saves and stops when `stop_requests` asks for that."""

    def __init__(
        self,
        system: System,
        preconditioner: Preconditioner,
        f: Function,
        sources: PointSources | None,
        nonlinearity: Nonlinearity | None,
        schedule: Schedule,
        stop_requests: StopRequests,
    ) -> None:
        self.comm = system.comm
        self._system = system
        self._f = f
        self._sources = sources
        self._data = {"f": f.text, **(sources.as_options() if sources else {})}
        self._data |= {"nonlinear": nonlinearity.text or "a callable"} if nonlinearity else {}
        self._kinetics = Kinetics(system, nonlinearity, schedule.t_end)
        self._preconditioner = preconditioner
        self._record = Record(system, preconditioner, "heat")
        self._schedule = schedule
        self._stop_requests = stop_requests
        self._x = self._system.vector()
        self._frame = self._system.vector()
        self._t = 0.0
        self._steps = 0
        self._iterations = 0
        self._residuals: list[float] = []
        self._series: TimeSeries | None = None
        self._initial_detail: Detail | None = None
        self._spikes: np.ndarray | None = None
        self._initial_range = -np.inf, np.inf

    def run(self, u0: Function, resume_from: PathLike | None) -> tuple[MeshFunction, Report]:
        """Go from u0, or from a checkpoint, to the end."""
        with self._record.solving():
            if resume_from is None:
                self._start(u0)
            else:
                self._resume(resume_from)
            if self._kinetics.term:
                self._kinetics.term.require_finite(self._x, "u", self._t)
            if self._t in self._schedule.times:
                self._schedule.observe(*self._describe(self._t, self._x))
            if self._t < self._schedule.t_end:
                self._advance()
        return self._save()

    def _start(self, u0: Function) -> None:
        density = self._system.density(u0)
        self._system.project(density, self._x)
        self._initial_detail = density.detail
        values = np.r_[0, self._system.sample(u0)]
        self._note_spikes(density)
        self._initial_range = global_min(self.comm, values), global_max(self.comm, values)
        self._record.diagnostics += density.diagnostics
        if self._schedule.series:
            self._series = TimeSeries(self.comm, self._schedule.series)
            self._write_frame(self._series, 0.0, self._x)

    def _resume(self, path: PathLike) -> None:
        system = self._system
        schedule = self._schedule
        self._t, self._steps, self._iterations, notices = load_checkpoint(
            path, system, self._f, self._data, self._x
        )
        self._record.diagnostics += notices
        if self._t > schedule.t_end:
            raise InputError(f"{path} is at t = {self._t:g}, past t_end = {schedule.t_end:g}")
        say(self.comm, f"resuming from t = {self._t:g}")
        if schedule.series:
            self._series = TimeSeries(self.comm, schedule.series, resume_from=self._t)

    def _advance(self) -> None:
        schedule = self._schedule
        comm = self.comm
        timing = self._t, schedule.t_end, schedule.dt, schedule.tolerance
        forcing = Forcing(self._system, self._f, self._sources, schedule.t_end)
        stepper = Stepper(
            self._system, self._preconditioner, forcing, self._kinetics, self._x, *timing
        )
        frame_times = [
            schedule.t_end * (k / schedule.frames) for k in range(schedule.frames, 0, -1)
        ]
        frame_times = [t for t in frame_times if t > self._t]
        times = sorted((t for t in schedule.times if t > self._t), reverse=True)
        heartbeat = Heartbeat(comm)
        last_saved = time.perf_counter()
        recent = deque([(last_saved, self._t)], _RECENT_STEPS)
        while self._t < schedule.t_end and stepper.has_steps_left:
            self._iterations += stepper.step()
            self._t = stepper.t
            self._steps = self._steps + 1
            self._residuals = stepper.residuals
            self._note_spikes(forcing.latest)
            recent.append((time.perf_counter(), self._t))
            heartbeat(f"t = {self._t:.6g} after {self._steps} steps: {self._progress(recent)}")
            while times and times[-1] <= self._t:
                t = times.pop()
                schedule.observe(*self._describe(t, stepper.interpolate(t, self._frame)))
            while self._series and frame_times and frame_times[-1] <= self._t:
                t = frame_times.pop()
                self._write_frame(self._series, t, stepper.interpolate(t, self._frame))

            is_due = time.perf_counter() > last_saved + schedule.checkpoint_every
            is_due = global_sum(comm, int(is_due))
            must_stop = self._stop_requests.cause()
            if schedule.checkpoint and (is_due or must_stop) and self._t < schedule.t_end:
                self._save()
                last_saved = time.perf_counter()
                if must_stop:
                    raise Interrupted(
                        f"stopped by {must_stop} at t = {self._t:g}; {option('resume')} goes on "
                        f"from {schedule.checkpoint}"
                    )
        self._record.diagnostics += stepper.diagnostics + forcing.diagnostics
        self._record.diagnostics += self._warnings(forcing)

    def _progress(self, recent: Sequence[tuple[float, float]]) -> str:
        """Tell what is done and left, from the clock's and the run's times at the latest steps."""
        (began, start) = recent[0]
        (now, t) = recent[-1]
        t_end = self._schedule.t_end
        left = (now - began) * (t_end - t) / max(t - start, 1e-14 * t_end)
        number, unit = next((left / k, unit) for k, unit in _UNITS if left >= 2 * k or k == 1)
        return f"{t / t_end:.0%} done, about {number:,.0f} {unit} left"

    def _note_spikes(self, density: Density) -> None:
        """Add to the places where data were integrated, and so u may have spikes."""
        if density.loads is not None:
            self._spikes = abs(density.loads) + (0 if self._spikes is None else self._spikes)

    def _warnings(self, forcing: Forcing) -> tuple[Diagnostic, ...]:
        """Warn of an early end, and of what the mesh does not resolve at the time reached."""
        system = self._system
        t = self._t
        u = self._system.function(self._x)
        (least, most) = self._initial_range
        gain = 2 * forcing.strongest * t
        gain = np.inf if self._kinetics.may_grow else gain
        warnings = data_warnings(
            system, "u0", self._initial_detail, u, lambda rates: np.exp(-rates * t)
        ) or overshoot_warnings(system, u, least - gain, most + gain)
        if forcing.strongest:
            name = "the source" if self._sources else "f"
            warnings += data_warnings(system, name, forcing.latest.detail, u, source_response(t))
        if forcing.strongest or self._kinetics.term:
            warnings += layer_warnings(system, u, self._kinetics.term, t)
        if t < self._schedule.t_end:
            text = f"-ts_max_steps ended the run at t = {t:g}, before {self._schedule.t_end:g}"
            warnings += (Diagnostic(Concern.ACCURACY, text),)
        return warnings

    def _write_frame(self, series: TimeSeries, t: float, x: PETSc.Vec) -> None:
        function = self._system.function(x, self._spikes)
        series.append(t, function.mesh.with_fields(u=function.at_vertices()))

    def _save(self) -> tuple[MeshFunction, Report]:
        """Describe the present state, and write the checkpoint if there is one."""
        function, report = self._describe(self._t, self._x)
        if path := self._schedule.checkpoint:
            save_checkpoint(path, self._system, self._f, self._x, function, report)
        return function, report

    def _describe(self, t: float, x: PETSc.Vec) -> tuple[MeshFunction, Report]:
        function = self._system.function(x, self._spikes)
        schedule = self._schedule
        return function, self._record.report(
            function,
            self._residuals,
            iterations=self._iterations,
            time=t,
            steps=self._steps,
            options={**self._data, "dt": schedule.dt, "time_tol": schedule.tolerance},
        )
