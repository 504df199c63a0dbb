"""The fractional heat equation."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

from gofd_mpi.api.inputs import Inputs
from gofd_mpi.api.mesh import Mesh, local_mesh_of
from gofd_mpi.api.solution import Solution
from gofd_mpi.common import arguments
from gofd_mpi.common.messages import option
from gofd_mpi.data.base import DataLike
from gofd_mpi.data.point_sources import Sources
from gofd_mpi.equations.nonlinear import NonlinearLike
from gofd_mpi.errors import InputError
from gofd_mpi.io.write import check_destination, refuse_overlaps
from gofd_mpi.io.write.destination import PathLike
from gofd_mpi.parallel.collective import collective
from gofd_mpi.parallel.log import warn
from gofd_mpi.parallel.stopping import StopRequests
from gofd_mpi.problems.checkpoint import stop_file
from gofd_mpi.problems.evolution import Schedule, solve_heat
from gofd_mpi.problems.footprints import HEAT
from gofd_mpi.stepping.bdf import MIN_STEP


@collective
def heat(
    mesh: Mesh,
    s: float,
    u0: DataLike,
    t_end: float,
    f: DataLike = None,
    *,
    f_field: str | None = None,
    sources: Sources = None,
    nonlinear: NonlinearLike = None,
    dt: float | None = None,
    time_tol: float = 1e-5,
    series: PathLike | None = None,
    frames: int = 20,
    times: Iterable[float] = (),
    callback: Callable[[float, Solution], object] | None = None,
    checkpoint: PathLike | None = None,
    checkpoint_every: float = 600.0,
    resume: bool | PathLike = False,
    **options: Any,
) -> Solution:
    """Solve u_t + (−Δ)^s u + c u + N(x, u, t) = f from t = 0, with u = 0 outside the mesh.

    Parameters
    ----------
    mesh : Mesh
        This is the domain.
    s : float
        The order lies strictly between 0 and 1.
    u0 : data
        This is u at t = 0, given like the data of `solve`.
    t_end : float
        The run ends at this time.
    f : data, optional
        The source is 0 by default. An expression may use t, and a callable takes it second.
    f_field : str, optional
        f is taken from this point field of the mesh's file instead.
    sources : list, optional
        These steady point sources add to f, as in `solve`.
    nonlinear : expression or callable, optional
        This is N, as in `solve`. An expression may use t, and a callable may take it third.
    dt : float, optional
        This fixes the step, until it would pass over a pulse of the data.
    time_tol : float
        Without `dt`, the steps adapt so that each has this relative error.
    series : path, optional
        This .pvd or .xdmf file gets u at the start, and at `frames` equally spaced times.
    frames : int
        The last of them is at `t_end`.
    times : list of float, optional
        At each of these, from 0 to `t_end`, the `callback` is called.
    callback : callable, optional
        All ranks call it with the time and the `Solution`, which it may keep.
    checkpoint : path, optional
        The state is saved in this .npz or .gofd file at the end. SIGUSR1, SIGTERM, Ctrl-C, or a
        file with its name plus ".stop", save it after the step under way and raise `Interrupted`.
    checkpoint_every : float
        It is also saved at this interval, in seconds.
    resume : bool or path
        The run goes on from `checkpoint`, or from this file, on any number of ranks.
    **options
        These are those of `solve`.

    Returns
    -------
    Solution
        This is u at `t_end`.

    Examples
    --------
    >>> masses = []
    >>> u = gofd.heat(
    ...     gofd.shapes.interval(), s=0.5, u0=1, t_end=4,
    ...     times=[3, 4], callback=lambda t, u: masses.append(u.integral()),
    ... )
    >>> print(np.log(masses[0] / masses[1]).round(2))  # It decays at the lowest eigenvalue.
    1.16
    """
    inputs = Inputs(mesh, s, options)
    comm = mesh.comm
    source = inputs.source(f, f_field, 0.0, timed=True)
    start = inputs.data("u0", u0)
    terms = inputs.terms(source, sources, nonlinear, timed=True)
    t_end = arguments.positive("t_end", t_end)
    if resume is True and checkpoint is None:
        raise InputError(f"{option('resume')} needs a checkpoint to resume from")
    resume_from = (checkpoint if resume is True else resume) or None
    schedule = Schedule(
        t_end=t_end,
        dt=None if dt is None else arguments.positive("dt", dt),
        tolerance=arguments.positive("time_tol", time_tol, below=1),
        series=None if series is None else check_destination(comm, series, "series"),
        frames=arguments.integer("frames", frames, 1, 999_999),
        checkpoint=None if checkpoint is None else check_destination(comm, checkpoint, "archive"),
        checkpoint_every=arguments.positive("checkpoint_every", checkpoint_every),
        times=_checked_times(times, t_end, callback),
        observe=lambda u, report: callback and callback(report.time or 0.0, Solution(u, report)),
    )
    if schedule.dt and schedule.dt < MIN_STEP * schedule.t_end:
        raise InputError(
            f"{option('dt', schedule.dt)} would take more than {1 / MIN_STEP:.0e} steps to reach "
            f"{option('t_end', schedule.t_end)}"
        )
    read = local_mesh_of(mesh).history.files
    written = {"series": series, "checkpoint": checkpoint}
    refuse_overlaps(comm, read, written)
    refuse_overlaps(comm, [resume_from], {"series": series})
    requests = StopRequests(comm, schedule.checkpoint and stop_file(schedule.checkpoint))
    with requests.listening():
        local = local_mesh_of(inputs.mesh())
        equation = inputs.equation(local, terms)
        with inputs.set_up(local, equation, HEAT) as solver:
            result = solve_heat(solver, equation, start.on(local), resume_from, schedule, requests)
    u = Solution(*result)
    warn(comm, u.report.warnings)
    return u


def _checked_times(times: Iterable[float], t_end: float, callback: object) -> list[float]:
    if not isinstance(times, Iterable):
        raise InputError(f"times must be a list of numbers, not {times!r}")
    checked = [arguments.finite("each of the times", t) for t in times]
    if callable(callback) != bool(checked):
        raise InputError("times and a callable callback must be given together")
    if outside := [t for t in checked if not 0 <= t <= t_end * (1 + 1e-12)]:
        raise InputError(
            f"the times must lie between 0 and t_end = {t_end:g}, unlike {outside[0]:g}"
        )
    return sorted({min(t, t_end) for t in checked})
