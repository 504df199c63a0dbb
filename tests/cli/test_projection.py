"""`gofd info --ranks` on a mesh that is not made, against the same on the real one."""

import numpy as np
import pytest
from meshes import rectangle

from gofd_mpi import Mesh, ResourceError
from gofd_mpi.cli import make_parser, projection

pytestmark = pytest.mark.mpi


def info(*words):
    args = make_parser().parse_command_line(["info", *map(str, words)])
    return projection.survey_or_project(args)


@pytest.fixture
def both(monkeypatch):
    """Return the real facts and those projected from a small sample, neither with a grid tried."""
    monkeypatch.setattr("gofd_mpi.cli.survey._MAX_BYTES_TO_SETTLE", 0)
    monkeypatch.setattr(projection, "_SAMPLE_CELLS", 2**14)

    def both(*words):
        real = info(*words, "--ranks", 8)
        monkeypatch.setattr(projection, "_SURVEY_BYTES_PER_CELL", 1e30)
        projected = info(*words, "--ranks", 8)
        assert (real["projected"], projected["projected"]) == (False, True)
        assert set(projected) == set(real)
        assert all(projected[k] == real[k] for k in ("vertices", "boundary_vertices", "cells"))
        return real, projected

    return both


@pytest.mark.parametrize(
    "line",
    [
        "interval --h 1e-5",
        "disk --h 0.03 --refine 2",
        "lshape --h 0.01 --basis linear --spacing guaranteed",
        "ball --h 0.06",
        "cube --h 0.08 --spacing 0.01",
    ],
)
def test_a_shape_is_sized_as_if_it_were_made(both, line):
    real, projected = both(*line.split())
    # Towards the L's corner the cells shrink a little faster than h, as its power 1.1.
    tolerance = 0.25 if "guaranteed" in line else 0.03
    for key in ("grid_points", "estimated_memory_bytes", "measure"):
        assert projected[key] == pytest.approx(real[key], rel=tolerance, abs=0), key


def test_a_graded_file_is_sized_with_its_levels(both, shared_path):
    ticks = np.linspace(0, 1, 12) ** 3
    Mesh(*rectangle(ticks, ticks)).write(shared_path / "a.vtu")
    real, projected = both(shared_path / "a.vtu", "--refine", 4)
    assert min(real["levels"], projected["levels"]) > 1
    assert 0.8 < projected["estimated_memory_bytes"] / real["estimated_memory_bytes"] < 2


def test_only_with_ranks_is_a_mesh_beyond_the_memory_sized():
    words = ["ball", "--h", "0.004", "--max-memory", "2G"]
    assert info(*words, "--ranks", 64)["cells"] == 60 * 175**3
    with pytest.raises(ResourceError, match="a mesh of"):
        info(*words)
