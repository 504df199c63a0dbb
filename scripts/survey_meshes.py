"""Solve on every mesh that a folder's facts.json lists, with both bases and after refinement.

Usage: . scripts/environment.sh; .venv/bin/python scripts/survey_meshes.py FOLDER [NAME...]
"""

import json
import subprocess
import sys
from pathlib import Path


def solve(path, *flags):
    command = ["mpirun", "-n", "2", sys.executable, "-m", "gofd_mpi", "solve", path, "--s", "0.5"]
    run = subprocess.run([*command, *flags, "--json", "--quiet"], capture_output=True, text=True)
    return json.loads(run.stdout) if run.returncode == 0 else run.stderr.splitlines()[0]


folder = Path(sys.argv[1])
for name, facts in json.loads((folder / "facts.json").read_text())["files"].items():
    if name not in (sys.argv[2:] or [name]):
        continue
    report = solve(folder / name)
    if isinstance(report, str):
        print(name, report, flush=True)
        continue
    finer = solve(folder / name, "--refine", "2")
    linear = [solve(folder / name, "--basis", "linear", "--refine", k) for k in "02"]
    gaps = [other["integral"] / finer["integral"] - 1 for other in (report, *linear)]
    print(
        f"{name}: {report['space']} space, {report['iterations']} iterations, "
        f"{report['seconds']['total']:.1f} s, {report['peak_memory_bytes'] / 2**20:.0f} MB a rank, "
        f"measure off by {report['measure'] / facts['total_measure'] - 1:.0e}; against the twice "
        "refined integral: weighted {:+.1%}, linear {:+.1%}, linear refined {:+.1%}".format(*gaps),
        *report["warnings"],
        flush=True,
    )
