"""Whole runs of this checkout beside those of an earlier commit, taken in turns.

Usage: . scripts/environment.sh; .venv/bin/python scripts/benchmark_against.py COMMIT [JOB...]

Run it alone, on an idle machine. The job `wedges` needs GOFD_TEST_MESHES. A command's time is that
of its report, from meshing to the end, and then that from its launch to its exit.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import median

ROOT = Path(__file__).resolve().parent.parent
WEDGES = Path(os.environ.get("GOFD_TEST_MESHES", ""), "gmsh22bin_hex_wedge_large.msh").resolve()

DISK = ["solve", "disk", "--h", "0.01", "--s", "0.75"]
GRADED = ["solve", "lshape", "--h", "0.02", "--s", "0.5", "--adapt"]

#: Each job has its ranks, its rounds and its words.
JOBS = {
    "ball": (1, 3, ["solve", "ball", "--h", "0.028", "--s", "0.75"]),
    "ball2": (2, 3, ["solve", "ball", "--h", "0.028", "--s", "0.75"]),
    "disk": (1, 3, ["solve", "disk", "--h", "0.005", "--s", "0.75"]),
    "heat": (
        1,
        3,
        [
            "heat",
            "ball",
            "--h",
            "0.05",
            "--s",
            "0.75",
            "--u0",
            "1-r^2",
            "--t-end",
            "0.3",
            "--dt",
            "0.01",
        ],
    ),
    "eigen": (1, 3, ["eigen", "ball", "--h", "0.07", "--s", "0.75", "-k", "6"]),
    "graded": (1, 3, [*GRADED, "--c", "10*r^2", "--exterior", "exp(-r^2)"]),
    "nonlinear": (1, 3, [*DISK, "--f", "10", "--nonlinear", "u^3"]),
    "obstacle": (1, 3, [*DISK, "--f", "0", "--obstacle", "0.5-r"]),
    "plate": (1, 1, ["solve", ROOT / "tests/fixtures/meshes/plate.geo", "--s", "0.5"]),
    "wedges": (1, 1, ["solve", WEDGES, "--s", "0.5"]),
    "tolerance": (1, 1, ["solve", "lshape", "--s", "0.5", "--tol", "1e-4"]),
}


def export(commit, folder):
    archive = subprocess.run(["git", "archive", commit], cwd=ROOT, capture_output=True, check=True)
    subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
    if Path(folder, "setup.py").exists():
        subprocess.run(
            [sys.executable, "setup.py", "-q", "build_ext", "-i"], cwd=folder, check=True
        )


def run(folder, ranks, words):
    """Return the report of the package in a folder, with its times."""
    command = ["mpirun", "-n", str(ranks), sys.executable, "-m", "gofd_mpi", *words, "--json"]
    start = time.perf_counter()
    environment = os.environ | {"PYTHONPATH": str(folder)}
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    if done.returncode:
        sys.exit(done.stderr)
    report = json.loads(done.stdout)
    times = {"run": report["seconds"]["total"], "from launch": time.perf_counter() - start}
    if report["steps"]:
        times["step"] = report["seconds"]["solve"] / report["steps"]
    return report | {"times": times}


def compare(name, earlier):
    ranks, rounds, words = JOBS[name]
    pairs = [[run(folder, ranks, words) for folder in (earlier, ROOT)] for _ in range(rounds)]
    print(f"{name}, on {ranks}:")
    for key in pairs[0][0]["times"]:
        old, new = (median(pair[k]["times"][key] for pair in pairs) for k in (0, 1))
        print(f"    {key}: {old:.3g} s, now {new:.3g} s, {old / new:.2f} times as fast")
    for key in (
        "vertices",
        "levels",
        "iterations",
        "integral",
        "l2_error",
        "eigenvalues",
        "peak_memory_bytes",
    ):
        if pairs[0][0][key] is not None:
            print(f"    {key}: {pairs[0][0][key]}, now {pairs[0][1][key]}", flush=True)


commit, *names = sys.argv[1:] or sys.exit(__doc__)
with tempfile.TemporaryDirectory() as scratch:
    export(commit, scratch)
    run(scratch, 1, ["solve", "disk", "--s", "0.5"])  # This compiles its byte code.
    for name in names or [name for name in JOBS if name != "wedges" or WEDGES.exists()]:
        compare(name, scratch)
