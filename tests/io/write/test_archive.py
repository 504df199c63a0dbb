"""Saved solutions load without loss, and anything else is refused."""

import json
import math
import pickle
import tracemalloc
from pathlib import Path

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from references import DISK_INTEGRAL, DISK_PEAK

import gofd_mpi as gofd
from gofd_mpi.io import write as output
from gofd_mpi.mesh.distribution import find_boundary, gather
from gofd_mpi.mesh.function import MeshFunction
from gofd_mpi.mesh.weight import Weight
from gofd_mpi.parallel.runtime import MPI
from gofd_mpi.reports.report import report_from_dict

FIXTURES = Path(__file__).parents[2] / "fixtures"
STORED = FIXTURES / "solution_v1.npz"


@pytest.fixture(params=[".npz", ".gofd"])
def path(request, shared_path):
    return shared_path / f"u{request.param}"


@pytest.mark.mpi
@pytest.mark.parametrize(("shape", "h"), [("interval", 0.2), ("square", 0.4), ("ball", 0.5)])
def test_a_solution_loads_on_any_number_of_ranks(comm, path, shape, h):
    u = gofd.solve(getattr(gofd.shapes, shape)(h), 0.3, "1 + x")
    u.write(path)
    points = np.random.default_rng(0).uniform(-1.1, 1.1, (50, u.report.dim))
    values, error = u(points), u.l2_error("x")
    for ranks in (comm, MPI.COMM_SELF):
        loaded = gofd.Solution.load(path, comm=ranks)
        assert loaded.report == u.report
        np.testing.assert_allclose(loaded(points), values, rtol=1e-12)
        assert loaded._function.integral() == pytest.approx(u.integral(), rel=1e-13, abs=0)
        assert loaded.l2_error("x") == pytest.approx(error, rel=1e-13, abs=0)
        part = loaded._function.mesh
        np.testing.assert_array_equal(part.exposed, find_boundary(part).exposed)
        assert part.is_unit_ball == (shape != "square")


@pytest.mark.mpi
def test_every_bit_of_a_function_is_kept(comm, tilted, path):
    part, file_points, u = tilted
    values = part.fields["u"]
    part = part.with_fields(v=values / 3, delta=values / 7, lift=-values, u=values, s=2 * values)
    state = np.arange(6).reshape(2, 3)
    output.save(MeshFunction(part, Weight(0.3)), path, {"t": 0.1}, {"points": state + comm.rank})
    loaded, metadata, extra = output.load(comm, path)
    assert (loaded.weight.exponent, metadata, loaded.mesh.num_vertices) == (0.3, {"t": 0.1}, 4)
    before, after = (p.select_vertices(np.argsort(p.ids), p.cells) for p in (part, loaded.mesh))
    np.testing.assert_array_equal(after.points, before.points)
    np.testing.assert_equal(after.fields, before.fields)
    np.testing.assert_array_equal(loaded.mesh.exposed, find_boundary(loaded.mesh).exposed)
    rows = np.concatenate(comm.allgather(extra["points"]))
    np.testing.assert_equal(rows, np.concatenate([state + rank for rank in range(comm.size)]))
    if whole := gather(loaded.mesh):
        np.testing.assert_allclose(whole.points, file_points, rtol=1e-15)
        np.testing.assert_array_equal(whole.fields["u"], u)
    with (np.load if path.suffix == ".npz" else h5py.File)(path) as file:
        plain = file["u"][:]
    np.testing.assert_allclose(plain[:6], (u / 3 * (u / 7) ** 0.3 - u)[:6], rtol=1e-14)


@pytest.mark.mpi
@pytest.mark.parametrize("path", sorted(FIXTURES.glob("solution_v*")), ids=lambda p: p.name)
def test_stored_solutions_still_load(path):
    """They hold u = (2/π) √(1 − r²), on a disk of about 30 sides."""
    u = gofd.Solution.load(path)
    points = np.array([[0, 0], [0.3, 0.4], [0, -0.8], [1, 1]])
    exact = DISK_PEAK * np.sqrt([1, 0.75, 0.36, 0])
    np.testing.assert_allclose(u(points), exact, rtol=0.03)
    assert u._function.integral() == pytest.approx(DISK_INTEGRAL, rel=0.03)
    assert u._function.integral() == pytest.approx(u.report.integral, rel=1e-9, abs=0)
    if "v3" not in path.name:  # That disk is from a geometry file, so its report has no error.
        error = u.l2_error("2/pi*sqrt(1 - r^2)")
        assert error == pytest.approx(u.report.l2_error, rel=1e-9, abs=0)


@pytest.mark.parametrize("path", sorted(FIXTURES.glob("pickles_v*")), ids=lambda p: p.name)
def test_stored_pickles_still_load(path):
    """They hold the interval at s = ½: u for f = 1, two modes, and a sum with exterior data."""
    stored = pickle.loads(path.read_bytes())
    for x in (stored, pickle.loads(pickle.dumps(stored))):
        assert x["mesh"].num_vertices == x["report"].vertices == 9
        assert x["solution"]([0, 0.6]) == pytest.approx([1, 0.8], rel=0.02)
        assert x["pairs"].values == pytest.approx([1.1578, 2.7548], rel=0.01)
        assert x["sum"]([3]) == pytest.approx(math.tanh(3) - 2 / (1 + 3**2), rel=1e-14)


@pytest.mark.parametrize("path", sorted(FIXTURES.glob("report_v*.json")), ids=lambda p: p.name)
def test_stored_reports_still_load(path):
    report = report_from_dict(json.loads(path.read_text()))
    assert (report.dim, report.s) == (2, 0.5)
    assert (report.levels, report.grid_points) == (1, math.prod(report.grid_shape))
    stored = json.loads(path.read_text())
    assert all(getattr(report, key) == stored[key] for key in stored.keys() - {"format_version"})
    # The stored disk is a regular polygon of 30 sides.
    assert report.measure == pytest.approx(15 * math.sin(math.pi / 15), rel=1e-12, abs=0)
    assert report.integral == pytest.approx(DISK_INTEGRAL, rel=0.03)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"format_version": 2, "gofd_mpi": "9.0"}, "9.0 wrote it in format 2"),
        ({"gofd_mpi": None}, "not a .npz file written by gofd-mpi"),
        ({"field_v": None}, "lacks the array field_v"),
        ({"field_delta": np.ones(3)}, "field_delta has the wrong type or shape"),
        ({"cells": [[0, 1, 10**6]]}, "describe no mesh"),
        ({"s": 1.5}, "s must lie"),
        ({"metadata": "[1"}, "not a JSON object"),
        ({"metadata": '{"report": {"format_version": 7}}'}, "report of format 7"),
        ({"extra_code": np.array([print], object)}, "damaged"),
    ],
)
def test_altered_archives_are_refused(comm, shared_path, changes, cause):
    path = shared_path / "u.npz"
    if comm.rank == 0:
        arrays = {**np.load(STORED), **changes}
        np.savez(path, **{name: array for name, array in arrays.items() if array is not None})
    with pytest.raises(gofd.InputError, match=f"cannot load {path}: .*{cause}"):
        gofd.Solution.load(path)


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("name", "cause"),
    [("absent.npz", "No such file"), (".", "not a file"), ("report_v1.json", "not a .npz file")],
)
def test_other_files_are_refused(name, cause):
    with pytest.raises(gofd.InputError, match=cause):
        gofd.Solution.load(FIXTURES / name)


def test_a_damaged_shape_does_not_drop_cells(tmp_path):
    part = gofd.shapes.interval(0.0005)._local_mesh
    output.save(MeshFunction(part.with_fields(v=part.points[:, 0])), tmp_path / "u.npz", {})
    data = (tmp_path / "u.npz").read_bytes()
    (tmp_path / "u.npz").write_bytes(data.replace(b"(4000, 2)", b"(1000, 2)"))
    with pytest.raises(gofd.InputError, match="damaged"):
        output.load(MPI.COMM_SELF, tmp_path / "u.npz")


@given(place=st.integers(0, STORED.stat().st_size - 1), truncate=st.booleans())
def test_a_damaged_archive_is_refused_or_unharmed(tmp_path_factory, place, truncate):
    data = bytearray(STORED.read_bytes())
    data[place] ^= 0x11
    path = tmp_path_factory.getbasetemp() / "damaged.npz"
    path.write_bytes(data[:place] if truncate else data)
    try:
        loaded = output.load(MPI.COMM_SELF, path)[0]
    except gofd.InputError:
        return
    assert not truncate
    np.testing.assert_equal(loaded.mesh.fields, output.load(MPI.COMM_SELF, STORED)[0].mesh.fields)


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda file: file["field_v"].write_direct(np.zeros(1), None, 90), "checksum of field_v"),
        (lambda file: file["cells"].write_direct(file["cells"][:][::-1].copy()), "of cells"),
        (lambda file: file.pop("points"), "damaged"),
        (lambda file: file.attrs.update(gofd="{}"), "checksum of its header"),
        (lambda file: file.attrs.clear(), "not a .gofd file"),
        (None, "truncated"),
    ],
)
def test_an_altered_file_in_parts_is_refused(comm, shared_path, change, cause):
    path = shared_path / "u.gofd"
    if comm.rank == 0:
        path.write_bytes((FIXTURES / "solution_v2.gofd").read_bytes()[: None if change else -8])
        if change:
            with h5py.File(path, "r+") as file:
                change(file)
    with pytest.raises(gofd.InputError, match=cause):
        gofd.Solution.load(path)


@pytest.mark.mpi(min_size=2)
def test_no_rank_holds_the_whole_of_a_file_in_parts(comm, shared_path):
    peaks = []
    for ranks, name in (comm, "all.gofd"), (MPI.COMM_SELF, f"{comm.rank}.gofd"):
        part = gofd.shapes.square(0.04, comm=ranks).refine(2)._local_mesh
        tracemalloc.start()
        output.save(MeshFunction(part.with_fields(v=part.points[:, 0])), shared_path / name, {})
        output.load(ranks, shared_path / name)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    together = comm.allgather(peaks[0])
    assert together[0] < 1.2 * np.median(together[1:])
    assert max(together) < 1.6 * peaks[1] / comm.size
