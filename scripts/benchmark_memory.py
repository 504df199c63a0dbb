"""The estimate of memory over the measured peak, for each driver on one grid and with levels.

The constants of planning/budget.py and problems/footprints.py are fitted to the cases of
--fitting. The others only check them. Names of files are looked up in $GOFD_TEST_MESHES.

Usage: . scripts/environment.sh; .venv/bin/python scripts/benchmark_memory.py [--fitting] [WORD...]
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

# The first iterations allocate all that a solve needs, so loose tolerances and few steps suffice.
DRIVERS = {
    "linear": "solve --rtol 0.01",
    "nonlinear": "solve --rtol 0.01 --nonlinear u^3+x*u/100",
    "obstacle": "solve --rtol 0.01 --f=-1 --obstacle=-0.01-x^2/100",
    "exterior": "solve --rtol 0.01 --exterior 1/(1+r^2)",
    "rough": "solve --rtol 0.01 --f sin(9*x)>0.1",
    "eigen": "eigen --rtol 0.1 -k 4",
    "heat": "heat --rtol 0.01 --u0 cos(x) --f sin(x+t) --t-end 0.012 --dt 0.001",
    "apply": "apply --u cos(x)",
}

# A plate of one layer of prisms, with small cells at a hole.
PLATE = """SetFactory("OpenCASCADE");
Rectangle(1) = {{-1, -1, 0, 2, 2}};
Disk(2) = {{0.1, 0, 0, 0.1}};
BooleanDifference(3) = {{Surface{{1}}; Delete;}}{{Surface{{2}}; Delete;}};
MeshSize{{PointsOf{{Surface{{3}};}}}} = 0.3;
MeshSize{{Point In BoundingBox{{-0.1, -0.2, -1, 0.3, 0.2, 1}}}} = {size};
Extrude {{0, 0, {height}}} {{ Surface{{3}}; Layers{{1}}; }}
"""
PLATES = {
    "thin_plate.geo": PLATE.format(size=0.004, height=0.15),
    "thick_plate.geo": PLATE.format(size=0.008, height=0.4),
}

# Each case is a mesh with its flags, and a number of ranks. Every driver runs on it.
FITTING = [
    ("interval --h 5e-5 --s 0.5", 1),
    ("disk --h 0.006 --s 0.5", 1),
    ("ball --h 0.04 --s 0.5", 1),
    ("vtk_graded_apartment.vtk --refine 3 --s 0.5", 1),
    ("thin_plate.geo --s 0.5", 1),
]
CHECKING = [
    ("lshape --h 0.006 --s 0.75", 1),
    ("exodus_cylinder_tet10.gen --refine 2 --s 0.3", 1),
    ("abaqus_graded_specimen.inp --refine 2 --s 0.75", 1),
    ("thick_plate.geo --s 0.4", 1),
    ("cube --h 0.04 --s 0.6", 2),
    ("medit_sliver_cylinder_in_box.mesh --refine 1 --s 0.5", 2),
]
FITTING_TOLERANCES = [
    ("solve lshape --s 0.5 --tol 2e-4", 1),
    ("solve ball --h 0.2 --s 0.5 --tol 5e-3", 1),
]
CHECKING_TOLERANCES = [
    ("solve square --s 0.3 --tol 3e-4", 1),
    ("solve disk --s 0.7 --tol 3e-5 --max-levels 1", 1),
    ("eigen lshape --s 0.5 -k 2 --tol 1e-4", 1),
    ("solve cube --h 0.2 --s 0.5 --tol 5e-3", 2),
]


def commands(is_fitting):
    """Yield the driver, the words of the command and the ranks of each run."""
    for mesh, ranks in FITTING if is_fitting else CHECKING:
        for driver, words in DRIVERS.items():
            command, *flags = words.split()
            yield driver, [command, *mesh.split(), *flags], ranks
    for words, ranks in FITTING_TOLERANCES if is_fitting else CHECKING_TOLERANCES:
        yield "tol", words.split(), ranks


def located(mesh, folder):
    """Return the shape or the path that a case names, or None if there is no such file."""
    if mesh in PLATES:
        (folder / mesh).write_text(PLATES[mesh])
        return str(folder / mesh)
    if "." not in mesh:
        return mesh
    path = Path(os.environ.get("GOFD_TEST_MESHES", folder)) / mesh
    return str(path) if path.exists() else None


def measure(words, ranks):
    """Return the report of a run in processes of its own."""
    command = ["mpirun", "-n", str(ranks), sys.executable, "-m", "gofd_mpi", *words, "--json"]
    run = subprocess.run(command, capture_output=True, text=True)
    if run.returncode:
        sys.exit(f"{' '.join(words)}: {run.stderr}")
    return json.loads(run.stdout)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--fitting", action="store_true", help="run the cases of the fit")
    parser.add_argument("only", nargs="*", metavar="WORD", help="drivers or meshes to run")
    args = parser.parse_args()
    ratios = {}
    with tempfile.TemporaryDirectory() as folder:
        for driver, (command, mesh, *flags), ranks in commands(args.fitting):
            if args.only and not {driver, mesh} & set(args.only):
                continue
            path = located(mesh, Path(folder))
            if path is None:
                print(f"{driver:10}{mesh:35}is missing")
                continue
            report = measure([command, path, *flags], ranks)
            peak = report["peak_memory_bytes"]
            ratio = report["estimated_memory_bytes"] / peak
            ratios.setdefault((driver, report["levels"] > 1), []).append(ratio)
            sizes = f"{ranks} ranks, {report['levels']:2} levels, {peak / 2**20:4.0f} MB"
            print(f"{driver:10}{mesh:35}{sizes}: {ratio:.2f}", flush=True)

    print("\n| Driver | One grid | Levels |\n|---|---|---|")
    for driver in dict.fromkeys(driver for driver, _ in ratios):
        groups = [ratios.get((driver, has_levels)) for has_levels in (False, True)]
        cells = [f"{min(group):.2f} to {max(group):.2f}" if group else "" for group in groups]
        print(f"| {driver} | {' | '.join(cells)} |")


if __name__ == "__main__":
    main()
