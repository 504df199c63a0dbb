"""Plots show the true function, on the true domain."""

import numpy as np
import pytest
from matplotlib import colormaps, pyplot, rcParams
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

import gofd_mpi as gofd
from gofd_mpi.io import write as output
from gofd_mpi.io.write import sampling
from gofd_mpi.io.write.plots import draw_sections
from gofd_mpi.mesh.function import MeshFunction
from gofd_mpi.mesh.weight import Weight
from gofd_mpi.parallel.runtime import MPI


@pytest.fixture(autouse=True)
def coarse_rasters(monkeypatch):
    monkeypatch.setattr(sampling, "_RASTER_POINTS", {2: 82, 3: 40})


def hollow(shape, scale=1.0, shift=0.0):
    """(−1, 1)^d without (−½, ½)^d, with its cells in either orientation."""
    points, cells = shape(0.25, comm=MPI.COMM_SELF).gather()
    cells = cells[abs(points[cells].mean(axis=1)).max(axis=1) > 0.5]
    cells = np.random.default_rng(0).permuted(cells, axis=1)
    return gofd.Mesh(points * scale + shift, cells)._local_mesh


def linear(part, values):
    return MeshFunction(part.with_fields(v=values))


def enclosed_area(outline):
    return abs(np.linalg.det(outline).sum()) / 2


@pytest.mark.mpi
def test_a_curve_shows_the_power_at_the_ends_of_each_interval():
    part = gofd.Mesh([[0], [1], [2], [3], [4], [5]], [[0, 1], [2, 1], [3, 4], [4, 5]])._local_mesh
    x = part.points[:, 0]
    function = MeshFunction(
        part.with_fields(v=0 * x + 2, delta=1 - abs(x % 3 - 1), lift=x), Weight(0.3)
    )
    if curve := sampling.sample_curve(function):
        np.testing.assert_array_equal(curve.x[:, [0, -1]], [[0, 2], [3, 5]])
        exact = curve.x + 2 * (1 - abs(curve.x % 3 - 1)) ** 0.3
        np.testing.assert_allclose(curve.u, exact, rtol=1e-9)
        assert curve.x[0, 1] < 1e-4


@pytest.mark.mpi
def test_a_section_in_2d_has_the_hole_and_the_weight(comm):
    part = hollow(gofd.shapes.square)
    x, y = part.points.T
    sections = sampling.sample_sections(
        MeshFunction(part.with_fields(v=y, delta=x + 1), Weight(0.3))
    )
    assert len(sections) == (comm.rank == 0)
    for section in sections:
        x, y = np.meshgrid(section.x, section.y)
        inside = abs(np.maximum(abs(x), abs(y)) - 0.75) < 0.25
        exact = np.where(inside, y * abs(x + 1) ** 0.3, np.nan)
        np.testing.assert_allclose(section.u, exact, rtol=0, atol=1e-13)
        assert enclosed_area(section.outline) == pytest.approx(3, rel=1e-12, abs=0)


@pytest.mark.mpi
def test_slices_pass_through_the_largest_value(comm):
    part = hollow(gofd.shapes.cube)
    function = linear(part, -np.exp(-np.linalg.norm(part.points - [0.75, 0, -0.25], axis=1)))
    sections = sampling.sample_sections(function)
    if comm.rank == 0:
        assert [s.title for s in sections] == ["$z = -0.25$", "$y = 0$", "$x = 0.75$"]
        assert [s.labels for s in sections] == [["x", "y"], ["x", "z"], ["y", "z"]]
        assert [enclosed_area(s.outline) for s in sections] == pytest.approx(
            [3, 3, 4], rel=1e-12, abs=0
        )
        assert all(np.nanmin(s.u) < -0.9 for s in sections)


@pytest.mark.slow
@pytest.mark.parametrize(("scale", "shift"), [(1, 0), (1e-9, 0), (1, 1e7), ([1, 0.01], 0)])
@pytest.mark.parametrize(
    ("slope", "level", "colours", "left", "right"),
    [
        (1e-20, 1e-20, "viridis", 0.125, 0.875),
        (1, 0, "RdBu_r", 0.125, 0.875),
        (1, -1, "viridis", 0.875, 0.125),
        (0, 0, "RdBu_r", 0.5, 0.5),
    ],
)
def test_the_picture_has_the_right_colours(scale, shift, slope, level, colours, left, right):
    part = hollow(gofd.shapes.square, scale, shift)
    x = ((part.points - shift) / scale)[:, 0]
    figure = Figure()
    axes = figure.subplots()
    draw_sections([axes], sampling.sample_sections(linear(part, level + slope * x)))
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    image = np.asarray(canvas.buffer_rgba())[::-1] / 255

    def colour_at(x):
        column, row = axes.transData.transform(np.array([x, 0.1]) * scale + shift).astype(int)
        return image[row, column]

    np.testing.assert_allclose(colour_at(-0.75), colormaps[colours](left), rtol=0, atol=0.02)
    np.testing.assert_allclose(colour_at(0.75), colormaps[colours](right), rtol=0, atol=0.02)
    np.testing.assert_array_equal([colour_at(0), colour_at(0.46), colour_at(1.025)], 1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("shape", "name", "start"),
    [
        pytest.param("interval", "u.svg", b"<?xml", marks=pytest.mark.mpi),
        ("disk", "u.PDF", b"%PDF"),
        ("ball", "é.png", b"\x89PNG"),
    ],
)
def test_a_solution_is_saved_in_each_format(shared_path, shape, name, start):
    settings = rcParams["font.family"], rcParams["savefig.dpi"]
    gofd.solve(getattr(gofd.shapes, shape)(0.5), 0.5).plot(shared_path / name)
    assert (shared_path / name).read_bytes().startswith(start)
    assert (rcParams["font.family"], rcParams["savefig.dpi"]) == settings


def test_a_single_cell_is_plotted(shared_path):
    part = gofd.Mesh(np.eye(4, 3), [[0, 1, 2, 3]])._local_mesh
    output.plot({"": linear(part, part.points[:, 0])}, shared_path / "u.pdf")
    assert (shared_path / "u.pdf").read_bytes().startswith(b"%PDF")


@pytest.mark.mpi
def test_plots_go_onto_given_axes_and_name_s_and_the_time(comm):
    u, axes = gofd.heat(gofd.shapes.disk(0.5), 0.25, "1 - r^2", 0.5, dt=0.5), Figure().subplots(2)
    drawn = u.plot(ax=axes[0]), u.mesh.plot(ax=axes[1])
    assert drawn == (tuple(axes) if comm.rank == 0 else (None, None))
    if comm.rank == 0:
        assert axes[0].get_title() == "$s = 0.25$, $t$ = 0.5"
        assert len(axes[1].collections[0].get_paths()) == u.mesh.num_cells
    for bad in ("left", []):
        with pytest.raises(gofd.InputError, match="ax must be a Matplotlib axes"):
            u.plot(ax=bad)


@pytest.mark.parametrize("shape", ["interval", "cube"])
def test_all_modes_are_drawn_under_their_eigenvalues_with_no_path(shape):
    pytest.importorskip("slepc4py")
    pyplot.switch_backend("agg")
    pairs = gofd.eigen(getattr(gofd.shapes, shape)(0.25), 0.5, 2)
    axes = pairs.plot()
    assert axes[0].figure is pyplot.gcf()
    for ax, value in zip(axes, pairs.values, strict=True):
        assert f"= {value:.5g}" in ax.get_title()
    assert "cells" in pairs.functions[0].mesh.plot().get_title()
    pyplot.close("all")
