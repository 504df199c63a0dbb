"""Read a large mesh from XDMF, solve and save, and compare rank 0's peak memory with the median's.

Usage: . scripts/environment.sh; .venv/bin/python scripts/check_reading.py [CELLS [RANKS]]

By default it takes 4 million tetrahedra and 8 ranks. The vertices are numbered at random, as a mesh
generator might, so that no rank's rows of the file are near its cells.
"""

import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

MAX_RATIO = 1.2
BALL_CELLS = 60 * 0.7**3  # The ball has about this many cells, divided by h³.


def make(folder, cells):
    import gofd_mpi as gofd

    gofd.shapes.ball((BALL_CELLS / float(cells)) ** (1 / 3)).write(Path(folder, "ball.xdmf"))


def shuffle(folder):
    import h5py
    import numpy as np

    with h5py.File(Path(folder, "ball.h5"), "r+") as file:
        order = np.random.default_rng(0).permutation(len(file["points"]))
        file["points"][:] = file["points"][:][np.argsort(order)]
        file["cells"][:] = order[file["cells"][:]]


def measure(folder):
    import gofd_mpi as gofd
    from gofd_mpi.parallel.memory import peak_bytes

    mesh = gofd.Mesh.read(Path(folder, "ball.xdmf"))
    peaks = {}
    peaks["reading"] = mesh.comm.allgather(peak_bytes())
    u = gofd.solve(mesh, 0.75)
    peaks["solving"] = mesh.comm.allgather(peak_bytes())
    u.write(Path(folder, "u.xdmf"))
    peaks["saving"] = mesh.comm.allgather(peak_bytes())
    ratios = {stage: sizes[0] / statistics.median(sizes) for stage, sizes in peaks.items()}
    if mesh.comm.rank == 0:
        print(mesh, *mesh.notices, f"{u.report.iterations} iterations", sep="; ")
        for stage, sizes in peaks.items():
            megabytes = " ".join(f"{size / 2**20:5.0f}" for size in sizes)
            print(f"after {stage:<8} MB: {megabytes}; rank 0 has {ratios[stage]:.2f} of the median")
    sys.exit(ratios["saving"] > MAX_RATIO)


def main(cells="4e6", ranks="8"):
    launch = ["mpirun", "-n", ranks, sys.executable, __file__]
    with tempfile.TemporaryDirectory(prefix="gofd-") as folder:
        subprocess.run([*launch, "--make", folder, cells], check=True)
        shuffle(folder)
        sys.exit(subprocess.run([*launch, "--measure", folder], check=False).returncode)


if __name__ == "__main__":
    if stage := {"--make": make, "--measure": measure}.get("".join(sys.argv[1:2])):
        stage(*sys.argv[2:])
    else:
        main(*sys.argv[1:])
