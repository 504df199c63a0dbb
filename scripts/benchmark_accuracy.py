"""Errors against closed forms and reference values, and the time that each basis takes.

Usage: .venv/bin/python scripts/benchmark_accuracy.py
"""

import math
import tempfile
import time
from pathlib import Path

import gofd_mpi as gofd
from gofd_mpi.operators.closed_forms import ball_mixed

ORDERS = (0.25, 0.5, 0.75)
INTEGRALS = {
    "square": (2.859927212, 1.819015321, 1.052394334),
    "lshape": (1.88446040, 1.02388818, 0.49281421),
}


def gmsh_mesh(dim, h):
    body = "Disk(1) = {0, 0, 0, 1};" if dim == 2 else "Sphere(1) = {0, 0, 0, 1};"
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "ball.geo")
        path.write_text(f'SetFactory("OpenCASCADE");\n{body}\nMesh.MeshSizeMin = {h};\n')
        return gofd.Mesh.read(path, h=h)


def measure(mesh, s, basis, repeats=1):
    """Return the error for a cubic f, and the least time of set-up and solve."""
    f, exact = ball_mixed(mesh.dim, s)
    seconds = math.inf
    for _ in range(repeats):
        start = time.perf_counter()
        u = gofd.solve(mesh, s, f, basis=basis)
        seconds = min(seconds, time.perf_counter() - start)
    return u.l2_error(exact), seconds


def compare_bases(name, mesh):
    print(f"{name}, {mesh.num_vertices:,} vertices")
    for s in ORDERS:
        (linear, slow), (weighted, own) = (
            measure(mesh, s, basis, 3 if s == 0.5 else 1) for basis in ("linear", "weighted")
        )
        times = f", {slow:.3f} s → {own:.3f} s, ratio {own / slow:.2f}" * (s == 0.5)
        print(f"    s = {s}: linear {linear:.1e} → weighted {weighted:.1e}{times}", flush=True)


def time_to_reach(error, basis, rings):
    while (result := measure(gofd.shapes.disk(1 / rings), 0.5, basis))[0] > error:
        rings = round(1.1 * rings)
    seconds = measure(gofd.shapes.disk(1 / rings), 0.5, basis, 3)[1]
    print(f"{basis}: {result[0]:.2e} on {6 * rings**2:,} cells in {seconds:.3f} s")
    return seconds


for dim, h in [(2, 0.05), (2, 0.025), (2, 0.0125), (3, 0.1), (3, 0.06)]:
    compare_bases(f"Gmsh, {dim}D, h = {h}", gmsh_mesh(dim, h))
for name, h in [
    ("disk", 1 / 22),
    ("disk", 1 / 44),
    ("disk", 1 / 88),
    ("ball", 0.1),
    ("ball", 0.064),
]:
    compare_bases(f"{name} --h {h:.3g}", getattr(gofd.shapes, name)(h))

for name, references in INTEGRALS.items():
    mesh = getattr(gofd.shapes, name)(0.025)
    pairs = zip(ORDERS, references, strict=True)
    print(name, "∫u off by", *(f"{gofd.solve(mesh, s).integral() / r - 1:.1e}" for s, r in pairs))

ratio = time_to_reach(2e-3, "linear", 242) / time_to_reach(2e-3, "weighted", 12)
print(f"the weighted basis reaches 2e-3 {ratio:.0f} times sooner")
