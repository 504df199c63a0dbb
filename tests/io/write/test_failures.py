"""Bad destinations are refused, and a failed write leaves the old files as they were."""

import errno
import os
import resource
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest

import gofd_mpi as gofd
from gofd_mpi.io import write as output
from gofd_mpi.mesh.function import MeshFunction


@pytest.fixture
def function():
    part = gofd.shapes.interval(0.002)._local_mesh
    return MeshFunction(part.with_fields(v=np.cos(part.points[:, 0])))


def write(function, path):
    if path.suffix in (".msh", ".vtk"):
        output.write_mesh(function.mesh, path)
    elif path.suffix == ".pdf":
        output.plot({"": function}, path)
    else:
        output.write_function(function, path, {})


def contents(comm, folder):
    comm.barrier()
    files = {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}
    comm.barrier()
    return files


@contextmanager
def full_disk(is_full):
    """Let no file of this process grow beyond 3000 bytes."""
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (3000, limits[1]) if is_full else limits)
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("name", "kind", "cause"),
    [
        ("u.txt", "solution", r"extensions are \.vtu, \.pvtu"),
        ("u", "plot", r"extensions are \.png"),
        ("missing/u.vtu", "mesh", "no directory"),
        ("folder.vtu", "solution", "is a directory"),
        ("u" * 300 + ".csv", "table", "too long"),
        ("u\0.csv", "table", "name of a file"),
        ("other.xdmf", "solution", r"would replace .*other\.h5"),
        ("other.pvd", "series", "in the way"),
    ],
)
def test_bad_destinations_are_refused(comm, shared_path, name, kind, cause):
    if comm.rank == 0:
        (shared_path / "folder.vtu").mkdir()
        (shared_path / "other.h5").touch()
        (shared_path / "other_pvd").touch()
    with pytest.raises(gofd.InputError, match=cause):
        output.check_destination(comm, shared_path / name, kind)


def test_a_read_only_directory_is_refused(comm, shared_path, monkeypatch):
    def refuse(path):  # Permissions would not stop the superuser.
        raise OSError(errno.EROFS, os.strerror(errno.EROFS))

    monkeypatch.setattr(Path, "touch", refuse)
    with pytest.raises(gofd.InputError, match="not writable"):
        output.check_destination(comm, shared_path / "u.vtu", "solution")


@pytest.mark.parametrize(
    ("suffix", "failing_rank"),
    [
        *[(suffix, 0) for suffix in (".npz", ".csv", ".msh", ".vtk", ".pdf")],
        *[
            pytest.param(*case, marks=pytest.mark.mpi)
            for case in [(".vtu", 0), (".xdmf", 0), (".xdmf", -1), (".pvtu", -1)]
        ],
    ],
)
def test_a_full_disk_leaves_the_old_files(comm, shared_path, function, suffix, failing_rank):
    path = shared_path / f"u{suffix}"
    write(function, path)
    before = contents(comm, shared_path)
    other = MeshFunction(function.mesh.with_fields(v=function.mesh.points[:, 0]))
    with (
        pytest.raises(gofd.GofdError, match=f"cannot write {path}: (File too large|.* written)"),
        full_disk(comm.rank == failing_rank % comm.size),
    ):
        write(other, path)
    assert contents(comm, shared_path) == before


@pytest.mark.mpi
@pytest.mark.parametrize("name", ["u.pvtu", "u.xdmf"])
def test_a_failed_first_write_leaves_nothing(comm, shared_path, function, name):
    with pytest.raises(gofd.GofdError, match="cannot write"), full_disk(comm.rank == 0):
        write(function, shared_path / name)
    comm.barrier()
    assert not list(shared_path.iterdir())


@pytest.mark.mpi
def test_no_index_stands_over_old_and_new_pieces(comm, shared_path, function, monkeypatch):
    def refuse(draft, path):
        raise OSError(errno.EIO, os.strerror(errno.EIO))

    write(function, shared_path / "u.pvtu")
    if comm.rank == comm.size - 1:
        monkeypatch.setattr(Path, "replace", refuse)
    with pytest.raises(gofd.GofdError, match="cannot write"):
        write(function, shared_path / "u.pvtu")
    assert {path.suffix for path in contents(comm, shared_path)} == {".vtu"}


def test_permissions_follow_the_umask(comm, shared_path, function):
    umask = os.umask(0o027)
    try:
        for name in ("u.vtu", "u.pvtu", "u.xdmf", "u.npz"):
            write(function, shared_path / name)
    finally:
        os.umask(umask)
    assert {path.stat().st_mode & 0o777 for path in contents(comm, shared_path)} == {0o640}
