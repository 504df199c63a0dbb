"""u ≥ ψ, against a closed form and against the conditions that define the solution."""

import warnings

import graded
import meshio
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from launching import run_gofd_report
from references import obstacle_problem

import gofd_mpi as gofd
from gofd_mpi.common.expressions import Expression
from gofd_mpi.operators.closed_forms import ball_constant

pytestmark = pytest.mark.filterwarnings("error::gofd_mpi.GofdWarning")


def gaps_and_contact(u, psi):
    """Return on all ranks the vertices, u − ψ there, and the contact set."""
    whole = u.to_meshio()
    points, data = u.mesh.comm.bcast(whole and (whole.points[:, : u.mesh.dim], whole.point_data))
    return points, data["u"] - Expression(psi, "xyzr", s=u.s)(points), data["contact"] > 0


@pytest.mark.parametrize("basis", ["weighted", "linear"])
@pytest.mark.parametrize(
    ("shape", "h", "s"),
    [
        ("interval", 0.02, 0.1),
        ("interval", 0.02, 0.9),
        pytest.param("disk", 0.07, 0.5, marks=pytest.mark.mpi),
        pytest.param("ball", 0.1, 0.75, marks=pytest.mark.slow),
    ],
)
def test_the_closed_form(shape, h, s, basis):
    mesh = getattr(gofd.shapes, shape)(h)
    (f, psi), exact = obstacle_problem(mesh.dim, s), ball_constant(mesh.dim, s)
    with gofd.Solver(mesh, s, basis=basis) as solver:
        u, plain = solver.solve(f, obstacle=psi), solver.solve(1)
    assert u.l2_error(exact) < 2 * plain.l2_error(exact) + h**2 / 4
    points, gaps, contact = gaps_and_contact(u, psi)
    radii = np.linalg.norm(points, axis=1)
    assert gaps.min() >= 0
    assert gaps[contact].max() < 1e-13
    assert contact[radii < 0.5 - h].all()
    assert not contact[radii > 0.5 + h].any()


@settings(max_examples=10)
@given(st.floats(0.1, 0.9), st.floats(-0.5, 0.5), st.floats(2, 9), st.floats(-3, 0.2))
def test_it_has_less_energy_than_its_neighbours_above_the_obstacle(s, centre, waves, f):
    mesh = gofd.shapes.interval(0.02)
    psi = f"cos({waves}*(x - {centre})) * (1 - x^2) - 0.1"
    with gofd.Solver(mesh, s) as solver:
        u, bump = solver.solve(f, obstacle=psi), solver.solve(1)
        higher = solver.solve(f + 0.5, obstacle=psi)
    assert gaps_and_contact(u, psi)[1].min() >= 0
    least = u.energy() / 2 - f * u.integral()
    for v in (u + 0.01 * bump, 0.9 * u + 0.1 * higher):
        assert v.energy() / 2 - f * v.integral() > least - 1e-4 * abs(least)


def test_an_obstacle_out_of_reach_changes_nothing():
    with gofd.Solver(gofd.shapes.disk(0.2), 0.5) as solver:
        u = solver.solve(obstacle="where(r < 0.5, 0, log(0*r))")
        assert (u - solver.solve()).l2_error(0) < 1e-7
    assert not u.to_meshio().point_data["contact"].any()


def test_an_obstacle_that_touches_the_boundary_bounds_u_in_its_cells_too():
    u = gofd.solve(gofd.shapes.interval(), 0.5, "x", obstacle=0)
    values = u(np.linspace(-1, 1, 999))
    assert values.min() == 0
    assert values.max() > 0.2


def test_with_exterior_data_and_a_nonlinear_term():
    """u = 1 + the closed form solves it, as the operator gives 0 on a constant."""
    (f, psi), exact = obstacle_problem(1, 0.5), "1 + sqrt(max(0, 1 - x^2))"
    options = {"obstacle": f"1 + {psi}", "nonlinear": "u^3", "exterior": 1}
    u = gofd.solve(gofd.shapes.interval(0.02), 0.5, f"{f} + ({exact})^3", **options)
    assert u.l2_error(exact) < 5e-4


@pytest.mark.slow
@pytest.mark.mpi
@pytest.mark.parametrize("options", [{}, {"max_levels": 3}, {"max_levels": 1}])
def test_on_a_graded_mesh_with_levels_shared_unknowns_or_the_grid_space(options):
    warnings.filterwarnings("ignore", "the grid is too coarse")
    mesh, (f, psi) = gofd.Mesh(*graded.towards((0.5,), 0.02, 1e6)), obstacle_problem(1, 0.5)
    u = gofd.solve(mesh, 0.5, f, obstacle=psi, **options)
    assert u.l2_error(ball_constant(1, 0.5)) < 1e-3
    assert gaps_and_contact(u, psi)[1].min() >= 0


def test_with_a_tolerance():
    f, psi = obstacle_problem(1, 0.75)
    u = gofd.solve(gofd.shapes.interval(), 0.75, f, obstacle=psi, tol=1e-4)
    assert u.l2_error(ball_constant(1, 0.75)) < 1e-4 * u.l2_error(0)
    assert gaps_and_contact(u, psi)[1].min() >= 0


def test_a_spike_between_the_vertices_gets_a_warning():
    with pytest.warns(gofd.GofdWarning, match=r"does not resolve the obstacle near \(0.2"):
        gofd.solve(gofd.shapes.interval(), 0.9, obstacle="3 * (abs(x - 0.25) < 0.02)")


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("psi", "message"), [("0.1", "is 0.1 on the boundary"), ("sqrt(x) - 2", "obstacle is nan at")]
)
def test_bad_obstacles_are_refused_on_all_ranks(psi, message):
    with pytest.raises(gofd.InputError, match=message):
        gofd.solve(gofd.shapes.disk(0.25), 0.5, obstacle=psi)


@pytest.mark.slow
def test_the_command_line_writes_the_contact_set(tmp_path):
    words = ["solve", "disk", "--s", "0.5", "--f", "0", "--obstacle", "0.5-r", "-o"]
    assert run_gofd_report(*words, tmp_path / "u.vtu")["outer_iterations"] > 1
    written = meshio.read(tmp_path / "u.vtu")
    radii = np.linalg.norm(written.points[written.point_data["contact"] == 1], axis=1)
    assert radii.min() == 0
    assert 0.1 < radii.max() < 0.5


@pytest.mark.mpi
@pytest.mark.parametrize(("shape", "s"), [("interval", 0.2), ("interval", 0.5), ("disk", 0.75)])
def test_a_spike_on_a_vertex_gets_a_warning(shape, s):
    warnings.simplefilter("ignore")
    u = gofd.solve(getattr(gofd.shapes, shape)(), s, 0, obstacle="exp(-(r/1e-3)^2)")
    assert "narrower than the cells" in u.report.warnings[0]
