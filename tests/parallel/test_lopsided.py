"""Features that lie on one rank alone must not keep the others from a collective call."""

import json

import pytest
from launching import run_python

PROGRAM = """
import json
import numpy as np
import gofd_mpi as gofd

mesh, spot = gofd.shapes.disk(0.2), "(hypot(x - .8, y - .1) < 0.04)"
field = np.arange(mesh.num_vertices) % 2 if mesh.comm.rank == 0 else None
called = lambda x, t=0: 50.0 * (np.hypot(x[:, 0] - 0.8, x[:, 1] - 0.1) < 0.04)
stepping = dict(t_end=0.02, dt=0.01)
runs = {
    "source": lambda: gofd.solve(mesh, 0.8, 0, sources=[(0.8, 0.1)], tol=5e-2),
    "source, c by vertex": lambda: gofd.solve(mesh, 0.8, c=field, sources=[(0.8, 0.1)], tol=5e-2),
    "spot": lambda: gofd.solve(mesh, 0.3, f"1 + 50*{spot}", tol=0.1),
    "callable spot": lambda: gofd.solve(mesh, 0.5, called),
    "reaction": lambda: gofd.solve(mesh, 0.5, c=f"1e3*{spot}", tol=0.1),
    "negative reaction": lambda: gofd.solve(mesh, 0.5, c=f"-9*{spot}"),
    "exterior": lambda: gofd.solve(mesh, 0.5, 0, exterior="hypot(x - 1.2, y) < 0.1"),
    "nonlinear": lambda: gofd.solve(mesh, 0.5, f"50*{spot}", nonlinear="u^3"),
    "obstacle": lambda: gofd.solve(mesh, 0.5, 0, obstacle="0.2 - 9*hypot(x - .7, y)^2"),
    "narrow N and obstacle": lambda: gofd.solve(
        mesh, 0.5, nonlinear=f"9*{spot}*u", obstacle="(hypot(x - .5, y) < .1) - .1", tol=0.2
    ),
    "heat": lambda: gofd.heat(mesh, 0.5, spot, f=f"{spot}*(t > 0.005)", **stepping),
    "heat, callable": lambda: gofd.heat(mesh, 0.5, called, f=called, **stepping),
    "apply": lambda: gofd.apply(mesh, 0.5, "exp(-99*hypot(x - .6, y)^2)"),
    "well": lambda: gofd.eigen(mesh, 0.5, c=f"-9*{spot}", tol=5e-2).functions[0],
}
results = {name: run().integral() for name, run in runs.items()}
if mesh.comm.rank == 0:
    print(json.dumps(results))
"""


def integrals_on(ranks):
    debugging = {"GOFD_DEBUG": "1", "GOFD_DEBUG_SECONDS": "60"}
    run = run_python("-W", "ignore", "-c", PROGRAM, ranks=ranks, env=debugging, timeout=300)
    assert run.returncode == 0, run.stderr
    return json.loads(run.stdout)


@pytest.mark.slow
def test_three_ranks_make_the_same_calls_and_find_what_one_does():
    pytest.importorskip("slepc4py")
    assert integrals_on(3) == pytest.approx(integrals_on(1), rel=1e-4)
