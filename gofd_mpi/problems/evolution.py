"""A run of the heat equation: its start, its frames, its checkpoints and its end."""

import time
from collections import deque
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gofd_mpi.common.messages import Concern, Diagnostic, option
from gofd_mpi.data.base import Data
from gofd_mpi.data.density import Density, Detail
from gofd_mpi.equations.adequacy import (
    data_warnings,
    layer_warnings,
    overshoot_warnings,
    source_response,
)
from gofd_mpi.equations.discrete import DiscreteEquation
from gofd_mpi.equations.equation import Equation
from gofd_mpi.equations.narrow_nonlinearity import nonlinearity_warnings
from gofd_mpi.equations.narrow_reaction import reaction_warnings
from gofd_mpi.errors import InputError, Interrupted
from gofd_mpi.io.write import TimeSeries
from gofd_mpi.io.write.destination import PathLike
from gofd_mpi.mesh.function import MeshFunction
from gofd_mpi.parallel.collective import collective, global_max, global_min, global_sum
from gofd_mpi.parallel.log import Heartbeat, say
from gofd_mpi.parallel.runtime import PETSc
from gofd_mpi.parallel.stopping import StopRequests
from gofd_mpi.problems.checkpoint import CheckpointFile, load_checkpoint, save_checkpoint
from gofd_mpi.reports.record import Record
from gofd_mpi.reports.report import Report
from gofd_mpi.solvers.linear import LinearSolver
from gofd_mpi.stepping.bdf import MIN_STEP, Stepper
from gofd_mpi.stepping.forcing import Forcing
from gofd_mpi.stepping.initial import set_initial_state

# The time left is judged by the pace of this many steps. With fewer the estimate jumps about.
_RECENT_STEPS = 20
_LONGEST_FORECAST = 1e7  # Seconds. Steps that would take longer will soon grow, or end the run.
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
def solve_heat(
    solver: LinearSolver,
    equation: Equation,
    u0: Data,
    resume_from: PathLike | None,
    schedule: Schedule,
    stop_requests: StopRequests,
) -> tuple[MeshFunction, Report]:
    """Go from u0, or from a checkpoint, to the end. Save and stop if that is requested."""
    # All attempts share this list, so that none repeats a time that has been observed.
    unobserved = sorted(schedule.times, reverse=True)
    path = schedule.checkpoint
    checkpoint = CheckpointFile(solver.comm, path, resume_from) if path else None

    def attempt(solver: LinearSolver) -> tuple[MeshFunction, Report]:
        return _Evolution(solver, equation, schedule, stop_requests, unobserved, checkpoint).run(
            u0, resume_from
        )

    return solver.recovering(attempt)


class _Evolution:
    """One attempt at a run."""

    def __init__(
        self,
        solver: LinearSolver,
        equation: Equation,
        schedule: Schedule,
        stop_requests: StopRequests,
        unobserved: list[float],
        checkpoint: CheckpointFile | None,
    ) -> None:
        self.comm = solver.comm
        self._discretisation = solver.discretisation
        self._discrete = DiscreteEquation(equation, solver.stiffness)
        self._preconditioner = solver.preconditioner
        self._record = Record(solver, equation, "heat")
        self._schedule = schedule
        self._stop_requests = stop_requests
        self._unobserved = unobserved
        self._checkpoint = checkpoint
        self._x = self._discretisation.vector()
        self._frame = self._discretisation.vector()
        self._t = 0.0
        self._first_instant = MIN_STEP * schedule.t_end  # A term may be undefined at t = 0.
        self._steps = 0
        self._iterations = 0
        self._residuals: list[float] = []
        self._series: TimeSeries | None = None
        self._initial_detail: Detail | None = None
        self._spikes: np.ndarray | None = None
        self._initial_range = -np.inf, np.inf

    def run(self, u0: Data, resume_from: PathLike | None) -> tuple[MeshFunction, Report]:
        with self._record.solving():
            if resume_from is None:
                self._start(u0)
            else:
                self._resume(resume_from)
            if self._discrete.nonlinearity:
                t = self._t or self._first_instant
                self._discrete.nonlinearity.require_admissible(self._discrete.u(self._x), "u", t)
            while self._unobserved and self._unobserved[-1] <= self._t:
                if self._unobserved.pop() == self._t:
                    self._schedule.observe(*self._describe(self._t, self._x))
            if self._t < self._schedule.t_end:
                self._advance()
        return self._save()

    def _start(self, u0: Data) -> None:
        density = u0.density(self._discretisation)
        self._initial_detail = density.detail
        self._note_spikes(density)
        values = np.r_[0, u0.at_samples(self._discretisation.samples)]
        self._initial_range = global_min(self.comm, values), global_max(self.comm, values)
        self._record.diagnostics += density.diagnostics + set_initial_state(
            self._discrete, density, self._initial_range, self._x, self._first_instant
        )
        if self._schedule.series:
            self._series = TimeSeries(self.comm, self._schedule.series)
            self._write_frame(self._series, 0.0, self._x)

    def _resume(self, path: PathLike) -> None:
        schedule = self._schedule
        self._t, self._steps, self._iterations, notices = load_checkpoint(
            path, self._discrete, self._x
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
        forcing = Forcing(self._discrete)
        stepper = Stepper(self._discrete, self._preconditioner, forcing, self._x, *timing)
        frame_times = [
            schedule.t_end * (k / schedule.frames) for k in range(schedule.frames, 0, -1)
        ]
        frame_times = [t for t in frame_times if t > self._t]
        times = self._unobserved
        heartbeat = Heartbeat(comm)
        last_saved = time.perf_counter()
        recent = deque([(last_saved, self._t)], _RECENT_STEPS)
        while self._t < schedule.t_end and stepper.has_steps_left:
            self._iterations += stepper.step()
            self._t = stepper.t
            self._steps += 1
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
        began, start = recent[0]
        now, t = recent[-1]
        t_end = self._schedule.t_end
        left = (now - began) * (t_end - t) / max(t - start, 1e-14 * t_end)
        if left > _LONGEST_FORECAST:
            return f"{t / t_end:.0%} done, in very short steps"
        number, unit = next((left / k, unit) for k, unit in _UNITS if left >= 2 * k or k == 1)
        return f"{t / t_end:.0%} done, about {number:,.0f} {unit} left"

    def _note_spikes(self, density: Density) -> None:
        """Add to the places where data were integrated, and so u may have spikes."""
        if density.loads is not None:
            self._spikes = abs(density.loads) + (0 if self._spikes is None else self._spikes)

    def _warnings(self, forcing: Forcing) -> tuple[Diagnostic, ...]:
        """Warn of an early end, and of what the mesh does not resolve at the time reached."""
        discrete = self._discrete
        stiffness = discrete.stiffness
        t = self._t
        u = discrete.function(self._x)
        lower, upper = self._initial_range
        gain = np.inf if discrete.may_grow() else 2 * forcing.strongest * t
        warnings = data_warnings(
            stiffness, "u0", self._initial_detail, u, lambda rates: np.exp(-rates * t)
        ) or overshoot_warnings(self._discretisation, u, lower - gain, upper + gain)
        if forcing.strongest:
            name = discrete.equation.source_name
            warnings += data_warnings(stiffness, name, forcing.latest.detail, u, source_response(t))
        has_layers = forcing.strongest or discrete.nonlinearity
        layers = layer_warnings(discrete, u, t) if has_layers else ()
        warnings += layers or reaction_warnings(stiffness, self._x, u, duration=t)
        warnings += nonlinearity_warnings(discrete, self._x, u, t)
        if t < self._schedule.t_end:
            text = f"-ts_max_steps ended the run at t = {t:g}, before {self._schedule.t_end:g}"
            warnings += (Diagnostic(Concern.ACCURACY, text),)
        return warnings

    def _write_frame(self, series: TimeSeries, t: float, x: PETSc.Vec) -> None:
        function = self._discrete.function(x, self._spikes)
        series.append(t, function.mesh.with_fields(u=function.at_vertices()))

    def _save(self) -> tuple[MeshFunction, Report]:
        """Describe the present state, and write the checkpoint if there is one."""
        checkpoint = self._checkpoint
        if not checkpoint:
            return self._describe(self._t, self._x)
        checkpoint.claim()
        diagnostics = self._record.diagnostics
        self._record.diagnostics += tuple(x for x in checkpoint.notices if x not in diagnostics)
        function, report = self._describe(self._t, self._x)
        save_checkpoint(checkpoint.path, self._discrete, self._x, function, report)
        return function, report

    def _describe(self, t: float, x: PETSc.Vec) -> tuple[MeshFunction, Report]:
        function = self._discrete.function(x, self._spikes)
        schedule = self._schedule
        return function, self._record.report(
            function,
            self._residuals,
            iterations=self._iterations,
            time=t,
            steps=self._steps,
            options={"dt": schedule.dt, "time_tol": schedule.tolerance},
        )
