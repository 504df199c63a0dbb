"""Checkpoints resume the run that they came from, and no other, however that run ended."""

import json
import os
import signal
from xml.etree.ElementTree import parse

import meshio
import numpy as np
import pytest
from launching import ROOT, run_gofd, run_python
from meshes import arrays, rectangle

import gofd_mpi as gofd
from gofd_mpi.parallel.runtime import MPI

pytestmark = pytest.mark.filterwarnings("ignore::gofd_mpi.GofdWarning")

FIXTURES = ROOT / "tests/fixtures"


@pytest.mark.slow
@pytest.mark.mpi
@pytest.mark.parametrize("options", [{}, {"spacing": 0.11}], ids=str)
def test_a_signal_saves_a_checkpoint_that_resumes(comm, shared_path, options):
    mesh, series = gofd.shapes.interval(0.1), shared_path / "u.pvd"
    files = {"checkpoint": shared_path / "state.npz", "series": series, "frames": 4, **options}
    sent = []

    def source(x, t):
        if 0.3 < t < 0.35 and not sent and comm.rank == comm.size - 1:
            sent.append(os.kill(os.getpid(), signal.SIGUSR1))
        return np.sin(t) + x[:, 0]

    with pytest.raises(gofd.Interrupted, match=r"t = 0\.3"):
        gofd.heat(mesh, 0.5, "1 - x^2", 1.0, source, **files)
    resumed = gofd.heat(mesh, 0.5, "1 - x^2", 1.0, source, resume=True, **files)
    unbroken = gofd.heat(mesh, 0.5, "1 - x^2", 1.0, source, **options)
    assert resumed.integral() == pytest.approx(unbroken.integral(), rel=1e-4)
    assert signal.getsignal(signal.SIGUSR1) == signal.SIG_DFL
    frames = list(parse(series).iter("DataSet"))
    assert [float(frame.get("timestep")) for frame in frames] == [0, 0.25, 0.5, 0.75, 1]
    if comm.size == 1:
        halfway = meshio.read(shared_path / frames[2].get("file"))
        expected = gofd.heat(mesh, 0.5, "1 - x^2", 0.5, source, **options)(halfway.points[:, 0])
        assert np.allclose(halfway.point_data["u"], expected, rtol=0, atol=2e-4)
    with pytest.raises(gofd.InputError, match=r"it has s = 0\.5, and this run has 0\.6"):
        gofd.heat(mesh, 0.6, "1 - x^2", 1.0, source, resume=True, **files)


KILLED = """
import os, signal, sys
import gofd_mpi as gofd
from gofd_mpi.stepping import bdf as stepping

step = stepping.Stepper.step
def fatal_step(self):
    if self.t > 0.4:
        os.kill(os.getpid(), signal.SIGKILL)
    return step(self)
stepping.Stepper.step = fatal_step
mesh = gofd.shapes.disk(0.2)
gofd.heat(mesh, 0.5, "1-r^2", 1, "sin(t)", checkpoint=sys.argv[1], checkpoint_every=1e-9)
"""


@pytest.mark.slow
def test_a_killed_run_resumes_on_another_number_of_ranks(tmp_path):
    state = tmp_path / "state.npz"
    assert run_python("-c", KILLED, state, ranks=2).returncode != 0
    assert 0.4 < gofd.Solution.load(state).report.time < 0.5
    flags = ["--h", 0.2, "--s", 0.5, "--u0", "1-r^2", "--t-end", 1, "--f", "sin(t)", "--json"]
    resumed = json.loads(run_gofd("heat", "disk", *flags, "--resume", state, ranks=3).stdout)
    unbroken = gofd.heat(gofd.shapes.disk(0.2), 0.5, "1-r^2", 1, "sin(t)")
    assert resumed["integral"] == pytest.approx(unbroken.integral(), rel=1e-4)


@pytest.mark.mpi
@pytest.mark.parametrize(("options", "accuracy"), [({}, 1e-4), ({"spacing": 0.011}, 2e-3)], ids=str)
@pytest.mark.parametrize("stored", sorted(FIXTURES.glob("checkpoint_v*")), ids=lambda p: p.name)
def test_a_stored_checkpoint_resumes_on_its_grid_or_another(stored, options, accuracy):
    mesh = gofd.shapes.interval(0.25)
    resumed = gofd.heat(mesh, 0.5, "1 - x^2", 1.0, resume=stored, **options)
    unbroken = gofd.heat(mesh, 0.5, "1 - x^2", 1.0, **options)
    assert resumed.integral() == pytest.approx(unbroken.integral(), rel=accuracy)
    assert resumed.report.notices or not options


def test_only_a_checkpoint_resumes(tmp_path):
    mesh = gofd.shapes.interval()
    gofd.solve(mesh, 0.5).write(tmp_path / "u.npz")
    for resume, message in [("u.npz", "not a checkpoint"), ("absent.npz", "No such file")]:
        with pytest.raises(gofd.InputError, match=message):
            gofd.heat(mesh, 0.5, 1, 1, resume=tmp_path / resume)


@pytest.mark.mpi
@pytest.mark.parametrize("cause", ["file", signal.SIGINT, signal.SIGTERM])
def test_every_request_to_stop_saves(comm, shared_path, cause):
    state, stop = shared_path / "state.gofd", shared_path / "state.gofd.stop"
    sent = []

    def source(x, t):
        if 0.3 < t < 0.35 and not sent and comm.rank == 0:
            sent.append(stop.touch() if cause == "file" else os.kill(os.getpid(), cause))
        return 1.0

    # The source is probed two steps ahead.
    with pytest.raises(gofd.Interrupted, match=r"(a signal|gofd\.stop) at t = 0\.28"):
        gofd.heat(gofd.shapes.interval(), 0.5, 0, 1, source, dt=0.04, checkpoint=state)
    assert gofd.Solution.load(state).report.steps == 7
    assert not stop.exists()


KILLED_WHILE_WRITING = """
import os, signal, sys
import gofd_mpi as gofd
from gofd_mpi.io.write import datasets

mesh, fill, calls = gofd.shapes.disk(0.2), datasets._fill, []
def fatal_fill(path, rows, addresses):
    calls.append(path)
    if len(calls) == 3 and mesh.comm.rank == 1:
        fill(path, dict(list(rows.items())[:2]), addresses)
        os.kill(os.getpid(), signal.SIGKILL)
    fill(path, rows, addresses)
datasets._fill = fatal_fill
gofd.heat(mesh, 0.5, "1-r^2", 0.1, dt=0.01, checkpoint=sys.argv[1], checkpoint_every=1e-9)
"""


@pytest.mark.slow
def test_a_run_killed_while_it_writes_resumes_from_the_checkpoint_before(tmp_path):
    state, run = tmp_path / "state.gofd", (gofd.shapes.disk(0.2), 0.5, "1-r^2", 0.1)
    assert run_python("-c", KILLED_WHILE_WRITING, state, ranks=2).returncode != 0
    assert len(list(tmp_path.glob(".gofd-*.part"))) == 1
    assert gofd.Solution.load(state).report.steps == 2
    resumed = gofd.heat(*run, dt=0.01, checkpoint=state, resume=True)
    assert resumed.integral() == pytest.approx(gofd.heat(*run, dt=0.01).integral(), rel=1e-4)
    assert not resumed.report.notices
    assert list(tmp_path.iterdir()) == [state]


@pytest.mark.mpi
@pytest.mark.parametrize("suffix", [".npz", ".gofd"])
@pytest.mark.parametrize("options", [{}, {"adapt": True}, {"spacing": 0.3}], ids=str)
def test_the_state_is_restored_on_other_ranks(comm, shared_path, suffix, options):
    points, cells = arrays("square", 0.25)
    data = {"f": 1 + points[:, 0], "c": points[:, 1] ** 2, "dt": 0.05, **options}
    state = shared_path / f"state{suffix}"
    saved = gofd.heat(gofd.Mesh(points, cells), 0.5, "x", 0.1, checkpoint=state, **data)
    # The order of the cells, and of their corners, is no part of a mesh's identity.
    cells = cells if options.get("adapt") else cells[::-1, ::-1]
    for ranks in comm, MPI.COMM_SELF:
        u = gofd.heat(gofd.Mesh(points, cells, comm=ranks), 0.5, 0, 0.1, resume=state, **data)
        assert u.l2_error("x") == pytest.approx(saved.l2_error("x"), rel=1e-6)
        assert u.report.notices == saved.report.notices


@pytest.mark.mpi
def test_another_mesh_or_field_is_refused(shared_path):
    points, cells = rectangle(*2 * [np.linspace(-1, 1, 5)])
    state, f = shared_path / "state.npz", 1 + points[:, 0]
    gofd.heat(gofd.Mesh(points, cells), 0.5, "x", 0.1, f, dt=0.1, checkpoint=state)
    order = np.random.default_rng(0).permutation(len(points))
    inner = np.flatnonzero(abs(points).max(axis=1) < 1)[0]
    moved, bumped = points.copy(), f.copy()
    moved[inner] += 1e-4
    bumped[inner] += 1e-4
    mirrored = np.array([np.argmin(abs(points - x).sum(axis=1)) for x in points * [-1, 1]])
    for mesh, data, message in [
        ((points[order], np.argsort(order)[cells]), {"f": f[order]}, "numbers them differently"),
        ((moved, cells), {"f": f}, "other vertices"),
        ((points, mirrored[cells]), {"f": f}, "other (cells|vertices)"),
        ((points, cells), {"f": bumped}, "other values of f"),
        ((points, cells), {"f": f[mirrored]}, "other values of f"),
        ((points, cells), {"f": lambda x, t: 1.0}, "other values of f"),
        ((points, cells), {"f": gofd.solve(gofd.shapes.disk(0.5), 0.5)}, "other values of f"),
        ((points, cells), {"f": f, "sources": [(0, 0)]}, "sources = None"),
    ]:
        with pytest.raises(gofd.InputError, match=message):
            gofd.heat(gofd.Mesh(*mesh), 0.5, "x", 0.2, resume=state, **data)


@pytest.mark.mpi
def test_format_1_is_refused_on_a_renumbered_mesh():
    points, cells = arrays("interval", 0.25)
    with pytest.raises(gofd.InputError, match="numbers them differently"):
        gofd.heat(gofd.Mesh(-points, cells), 0.5, 0, 1, resume=FIXTURES / "checkpoint_v1.npz")


@pytest.mark.mpi
@pytest.mark.parametrize("suffix", [".npz", ".gofd"])
def test_starting_again_keeps_the_old_checkpoint(shared_path, suffix):
    mesh, path = gofd.shapes.interval(), shared_path / f"state{suffix}"

    def run(t_end, **options):
        return gofd.heat(mesh, 0.5, 1, t_end, checkpoint=path, dt=0.05, **options).report.notices

    def time_in(name):
        return gofd.Solution.load(shared_path / f"{name}{suffix}").report.time

    assert run(0.1) == run(0.2, resume=True) == []
    with pytest.raises(gofd.InputError):
        run(0.3, f="sqrt(-1 - t)")
    assert time_in("state") == 0.2
    (notice,) = run(0.3, checkpoint_every=1e-9)
    assert f"kept as {shared_path / 'state.old1'}{suffix}" in notice
    assert len(run(0.4, resume=shared_path / f"state.old1{suffix}")) == 1
    assert [time_in(name) for name in ("state.old1", "state.old2", "state")] == [0.2, 0.3, 0.4]
