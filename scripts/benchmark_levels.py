"""The nested overlay: its errors beside a serial prototype's, its costs, and its balance.

Usage: . scripts/environment.sh; .venv/bin/python scripts/benchmark_levels.py [PART...]

Run it alone, on an idle machine. It needs Gmsh. The row of the graded specimen runs if
GOFD_TEST_MESHES names a folder with that file. If GOFD_REFERENCES names a folder, the fine L-shapes
are kept there, since Gmsh takes minutes for them.
"""

import math
import os
import statistics
import sys
import tempfile
import time
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))

import graded
import numpy as np
from launching import run_gofd_report
from oracle import LSHAPE, Oracle, riesz

import gofd_mpi as gofd
from gofd_mpi.operators.closed_forms import ball_constant, gaussian_peak

DISKS = ("disk", 1 / 22, [[0, 0], [300, 0], [150, 260]])
BALLS = ("ball", 0.14, [[0, 0, 0], [30, 0, 0], [15, 26, 0], [15, 9, 24]])


def row(name, mesh, prototype, error, source=lambda s: 1.0, **options):
    """Print the error at s = ½, and over the prototype's (vertices, error) at the same count."""
    u, steep = (gofd.solve(mesh, s, source(s), **options) for s in (0.5, 0.9))
    report = u.report
    (vertices, theirs) = prototype
    ours = error(u)
    ratio = ours / theirs * (report.vertices / vertices) ** (2 / mesh.dim)
    print(
        f"| {name} | {report.vertices:,} | {report.levels} | {report.grid_points:.1e} | "
        f"{report.iterations}, {steep.report.iterations} | {ours:.1e} | {ratio:.2f} |",
        *report.warnings,
        flush=True,
    )


def relative(exact):
    return lambda u: u.l2_error(exact) / u.l2_error(0)


def peaks():
    """Peaks. Columns: vertices, levels, points, iterations at s = ½ and 0.9, error and ratio."""
    for dim, width, k, *prototype in [
        (2, 1e-3, 0.1, 5755, 1.4e-3),
        (2, 1e-4, 0.2, 2154, 5.4e-3),
        (2, 1e-4, 0.1, 8205, 1.4e-3),
        (2, 1e-4, 0.05, 31913, 3.5e-4),
        (3, 0.02, 0.25, 3071, 2.3e-2),
    ]:
        row(
            f"{dim}D peak, ε = {width:g}, k = {k}",
            gofd.Mesh(*graded.peak(dim, width, k, reach=0.5 if dim == 2 else 0.8)),
            prototype,
            relative(gaussian_peak(dim, 0.5, width)[1]),
            lambda s, dim=dim, width=width: gaussian_peak(dim, s, width)[0],
        )


def domains():
    """Far-apart parts, corners and boundary layers, with the same columns."""
    for name, case, integral, prototype in [
        ("3 disks, 300 apart", DISKS, 4.0, (4612, 8e-4)),
        ("4 balls, 30 apart", BALLS, math.pi**2 / 2, (5331, 1.8e-2)),
    ]:
        mesh = gofd.Mesh(*graded.apart(*case))
        row(name, mesh, prototype, lambda u, exact=integral: abs(u.integral() / exact - 1))

    reference = Oracle(LSHAPE, riesz(0.5)).solve()
    for k, *prototype in [(0.145, 1789, 1.6e-3), (0.073, 6900, 3.7e-4), (0.037, 26286, 1e-4)]:
        row("L-shape", gofd.Mesh(*graded.lshape(k)), prototype, relative(reference))

    exact = ball_constant(2, 0.5)
    for h, *prototype in [(0.107, 3883, 5e-3), (0.0505, 19000, 1.3e-3), (0.023, 94906, 3.7e-4)]:
        mesh = gofd.Mesh(*graded.boundary_layer(h))
        row("Disk graded to its boundary", mesh, prototype, relative(exact), basis="linear")
    mesh = gofd.adapt(gofd.shapes.disk(0.025), 0.5)
    row("Adapted disk", mesh, (4921, 9.7e-4), lambda u: u.l2_error(exact), basis="linear")

    path = Path(os.environ.get("GOFD_TEST_MESHES", ""), "abaqus_graded_specimen.inp")
    limit = 11500  # The prototype's three integrals extrapolate to this.
    for times, (vertices, integral) in enumerate([(1098, 11380), (4241, 11467), (16662, 11492)]):
        if path.exists():
            mesh = gofd.Mesh.read(path).refine(times)
            theirs = (vertices, 1 - integral / limit)
            row("Graded specimen", mesh, theirs, lambda u: abs(1 - u.integral() / limit))


def fine_lshape(k):
    folder = os.environ.get("GOFD_REFERENCES")
    if not folder:
        return graded.efficient_lshape(k)
    path = Path(folder, f"lshape_{k}.npz")
    if not path.exists():
        np.savez(path, *graded.efficient_lshape(k))
    return np.load(path).values()


def order():
    """Fine L-shapes against the oracle. Columns as above, then the error's bound and the time."""
    error = relative(Oracle(LSHAPE, riesz(0.5)).solve())
    for k, bound in (0.025, 7.5e-5), (0.0125, 2.3e-5), (0.00625, 8e-6):
        mesh = gofd.Mesh(*fine_lshape(k))
        start = time.process_time()
        u = gofd.solve(mesh, 0.5)
        elapsed = time.process_time() - start
        report = u.report
        print(
            f"| {report.vertices:,} | {report.levels} | {report.grid_points:.1e} | "
            f"{report.iterations} | {error(u):.2e} | {bound:.1e} | {elapsed:.1f} s |",
            *report.warnings,
            flush=True,
        )


def seconds(*meshes):
    """Return the median process time of a solve on each mesh, with the runs taken in turns."""

    def timed(mesh):
        start = time.process_time()
        gofd.solve(mesh, 0.5)
        return time.process_time() - start

    return map(statistics.median, zip(*([timed(m) for m in meshes] for _ in range(5)), strict=True))


def report_of(arrays, *flags, ranks=1):
    with tempfile.TemporaryDirectory() as folder:
        gofd.Mesh(*arrays).write(path := Path(folder, "mesh.vtu"))
        return run_gofd_report("solve", path, "--s", 0.5, *flags, ranks=ranks)


def memory(report):
    peak = report["peak_memory_bytes"]
    return f"{peak / 2**20:.0f} MB, estimate / peak {report['estimated_memory_bytes'] / peak:.2f}"


def costs():
    """Times as ratios to uniform meshes, and peak memory, on one rank."""
    for k in (0.2, 0.1, 0.05):
        mesh = gofd.Mesh(*graded.peak(2, 1e-4, k))
        nested, uniform = seconds(mesh, gofd.shapes.disk(math.sqrt(3 / mesh.num_vertices)))
        print(f"peak, k = {k}: {nested:.2f} s, {nested / uniform:.1f} times a uniform mesh's")
    for shape, h, centres in (DISKS, BALLS):
        arrays = graded.apart(shape, h, centres)
        nested, one = seconds(gofd.Mesh(*arrays), getattr(gofd.shapes, shape)(h))
        ratio = nested / one / len(centres)
        print(
            f"{shape}s: {nested:.2f} s, {ratio:.1f} times one by one, {memory(report_of(arrays))}"
        )


def adapted():
    """The paper's adapted disk within 1.5 GB."""
    flags = "solve disk --h 0.0125 --s 0.5 --basis linear --adapt --max-memory 1.5G"
    report = run_gofd_report(*flags.split())
    print(
        f"{report['space']} space, {report['levels']} levels, {report['grid_points']:.1e} points, "
        f"{report['iterations']} iterations, L2 error {report['l2_error']:.2e}, {memory(report)}",
        *report["warnings"],
    )


def balance():
    """The largest rank's load over the mean, for the 3D peak on 8 ranks."""
    print(report_of(graded.peak(3, 0.02, 0.25, reach=0.8), ranks=8)["imbalance"])


PARTS = {part.__name__: part for part in (peaks, domains, order, costs, adapted, balance)}

for name in sys.argv[1:] or PARTS:
    print(f"\n## {name}: {PARTS[name].__doc__}", flush=True)
    PARTS[name]()
