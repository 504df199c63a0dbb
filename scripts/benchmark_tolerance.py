"""The true errors that `tol` leaves, and what tight tolerances cost.

Usage: . scripts/environment.sh; .venv/bin/python scripts/benchmark_tolerance.py [PART...]

It needs Gmsh. Where there is no closed form, the reference is a run with a much smaller `tol`. If
GOFD_REFERENCES names a folder, those runs are kept there. The status is 1 if an error exceeds its
tolerance with no warning.
"""

import math
import os
import statistics
import sys
import warnings
from pathlib import Path

import numpy as np
from scipy.interpolate import CubicSpline

sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))

import graded
import references

import gofd_mpi as gofd
from gofd_mpi.operators.closed_forms import ball_mixed, gaussian_peak

#: A reference's tolerance is this many times smaller than the smallest that it judges.
MARGIN = 10
BALLS = {1: "interval", 2: "disk", 3: "ball"}
ratios = []


def record(name, s, tol, error, report):
    warned = any("was not reached" in text for text in report.warnings)
    ratios.append(math.nan if warned else error / tol)
    print(
        f"| {name} | {s} | {tol:g} | {report.vertices:,} | {report.estimated_error / tol:.2f} | "
        f"{error / tol:.2f} | {report.seconds['total']:.1f} |",
        *report.warnings,
        flush=True,
    )


def sliver_norm(mesh, exact):
    """Return the L² norm of a function between a mesh and the unit sphere around it."""
    (points, cells) = mesh.gather()
    dim = mesh.dim
    on_sphere = (np.linalg.norm(points, axis=1) > 1 - 1e-12)[cells]
    is_exposed = on_sphere.sum(axis=1) == dim
    facets = points[cells[is_exposed][on_sphere[is_exposed]].reshape(-1, dim)]
    rng = np.random.default_rng(0)
    feet = np.einsum("qk,fka->fqa", rng.dirichlet(np.ones(dim), 64), facets)
    reach = 1 / np.linalg.norm(feet, axis=2) - 1
    values = exact((feet * (1 + reach * rng.random(reach.shape))[..., None]).reshape(-1, dim))
    cones = abs(np.linalg.det(facets)) / math.factorial(dim - 1)
    return math.sqrt(max(0, cones @ (reach * values.reshape(reach.shape) ** 2).mean(axis=1)))


def on_ball(name, dim, s, tols, f, exact, h=0.1, **options):
    for tol in tols:
        u = gofd.solve(getattr(gofd.shapes, BALLS[dim])(h), s, f, tol=tol, **options)
        error = math.hypot(u.l2_error(exact), sliver_norm(u.mesh, exact))
        record(f"{BALLS[dim]}, {name}", s, tol, error / u.l2_error(0), u.report)


def against_finer(name, mesh, s, tols, f=1.0, margin=MARGIN, **options):
    folder = os.environ.get("GOFD_REFERENCES")
    finest = min(tols) / margin
    path = Path(folder or "", f"{name} {s} {finest:g}.npz")
    if folder and path.exists():
        reference = gofd.Solution.load(path)
    else:
        reference = gofd.solve(mesh, s, f, tol=finest, **options)
        if folder:
            reference.write(path)
    assert reference.report.estimated_error <= finest
    for tol in tols:
        u = gofd.solve(mesh, s, f, tol=tol, **options)
        record(name, s, tol, u.l2_error(reference) / u.l2_error(0), u.report)


def smooth():
    for s in (0.1, 0.5, 0.9):
        on_ball("cubic", 1, s, (1e-3, 1e-5), *ball_mixed(1, s))
        on_ball("cubic", 2, s, (3e-2, 3e-3, 5e-4), *ball_mixed(2, s))
    on_ball("f = x", 2, 0.1, (1e-3,), "x", references.linear_source_solution(2, 0.1))
    for s in (0.25, 0.75):
        on_ball("cubic", 3, s, (3e-2,), *ball_mixed(3, s), h=0.25)
        on_ball("cubic, linear basis", 2, s, (3e-2,), *ball_mixed(2, s), basis="linear")


def jumps():
    for dim, radius, s, tols in [
        (1, 0.13, 0.25, (1e-2,)),
        (1, 0.13, 0.75, (1e-3, 1e-5)),
        (1, 0.21, 0.9, (2e-6,)),
        (2, 0.2, 0.25, (3e-2, 1e-2)),
        (2, 0.2, 0.5, (1e-2, 2e-3)),
        (2, 0.2, 0.9, (3e-3, 3e-4)),
        (2, 0.01, 0.75, (1e-2, 1e-3)),
        (3, 0.3, 0.75, (3e-2,)),
    ]:
        exact = references.patch_solution(dim, s, radius)
        on_ball(f"r < {radius}", dim, s, tols, f"r < {radius}", exact, h=0.25 if dim == 3 else 0.1)
    against_finer("interval, x > 0.13", gofd.shapes.interval(), 0.1, (3e-2, 3e-3), "x > 0.13", 30)
    against_finer("square, c jumps", gofd.shapes.square(), 0.75, (1e-2, 3e-3), c="30*(x > 0.13)")


def tabulated(radial, centre):
    """Move a radial function to a centre. A spline is far faster than SciPy's hyp1f1."""
    radii = np.r_[0, np.geomspace(1e-6, 3, 20000)]
    spline = CubicSpline(radii, radial(radii[:, None]))
    return lambda x: spline(np.linalg.norm(x - centre, axis=1))


def peaks():
    for dim, width, s, tols in [
        (1, 1e-3, 0.1, (1e-2, 1e-4)),
        (1, 1e-3, 0.9, (1e-3,)),
        (2, 0.05, 0.1, (1e-2, 1e-3)),
        (2, 0.002, 0.25, (3e-2, 3e-3)),
        (2, 0.01, 0.5, (1e-2, 1e-3)),
        (2, 0.002, 0.9, (1e-2,)),
    ]:
        centre = np.array([0.31, 0.13][:dim])
        (f, exact) = gaussian_peak(dim, s, width)
        on_ball(f"peak of {width}", dim, s, tols, *(tabulated(g, centre) for g in (f, exact)))
    spot = "hypot(x - .31, y - .13) < 0.005"
    for s in (0.3, 0.75):
        against_finer("square, 1 and a spot", gofd.shapes.square(), s, (2e-2,), f"1 + 300*({spot})")


def corners():
    strip = gofd.Mesh(*graded.polygon(((0, 0), (1, 0), (1, 0.05), (0, 0.05)), 0.05))
    for s in (0.1, 0.5, 0.9):
        against_finer("L-shape", gofd.shapes.lshape(), s, (3e-2, 5e-3, 1e-3))
        against_finer("notch", gofd.Mesh(*graded.notch()), s, (3e-2, 2e-2), margin=5)
        against_finer("strip", strip, s, (3e-2, 5e-3))


def solids():
    for s in (0.25, 0.75):
        against_finer("cut cube", gofd.Mesh(*graded.cut_cube(0.25)), s, (3e-2,), margin=5)


def eigenvalues():
    for shape, h, s, tol in [
        ("interval", 0.1, 0.25, 1e-5),
        ("disk", 0.1, 0.5, 1e-3),
        ("disk", 0.1, 0.75, 2e-4),
        ("lshape", 0.1, 0.75, 2e-3),
        ("ball", 0.25, 0.5, 1e-2),
    ]:
        exact = references.eigenvalues(shape, s)
        found = gofd.eigen(getattr(gofd.shapes, shape)(h), s, len(exact), tol=tol)
        record(f"{shape}, eigenvalues", s, tol, abs(found.values / exact - 1).max(), found.report)


PARTS = {part.__name__: part for part in (smooth, jumps, peaks, corners, solids, eigenvalues)}

warnings.simplefilter("ignore", gofd.GofdWarning)
print("| Case | s | tol | Vertices | Estimate / tol | Error / tol | Seconds |")
for name in sys.argv[1:] or PARTS:
    PARTS[name]()
judged = [ratio for ratio in ratios if not math.isnan(ratio)]
print(
    f"{len(ratios)} cases, {len(ratios) - len(judged)} with a warning. "
    f"Error / tol: median {statistics.median(judged):.2f}, largest {max(judged):.2f}"
)
sys.exit(max(judged) > 1)
