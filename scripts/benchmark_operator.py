"""Time one operator application against a plain padded PFFT product, and against bare FFTW.

Usage: mpirun -n 2 .venv/bin/python scripts/benchmark_operator.py
"""

import time

import numpy as np
from mpi4py_fft import PFFT, newDistArray

import gofd_mpi as gofd
from gofd_mpi.parallel.runtime import MPI

COMM = MPI.COMM_WORLD
ROUNDS = 9


def median_seconds(**actions):
    """Run the actions in turns, so that a change in the machine's load hits them alike."""
    times = {name: [] for name in actions}
    for _ in range(ROUNDS):
        for name, action in actions.items():
            COMM.barrier()
            start = time.perf_counter()
            action()
            times[name].append(COMM.allreduce(time.perf_counter() - start, MPI.MAX))
    return {name: float(np.median(values)) for name, values in times.items()}


def padded_product(shape):
    """Return a product by PFFT with measured plans, at twice the size on every axis."""
    padded = [2 * count for count in shape]
    fft = PFFT(COMM, padded, dtype=float, grid=(-1,), collapse=True, planner_effort="FFTW_MEASURE")
    values = newDistArray(fft, False, val=1)
    spectrum = newDistArray(fft, True, val=1).real.copy()

    def product():
        modes = fft.forward(values, normalize=False)
        modes *= spectrum
        fft.backward()

    return product


def bare_transforms(convolution):
    """Return the FFTW calls of one convolution, with no copies, products or messages."""
    space = convolution._space
    modes = len(convolution._modes)
    ends = space.runs.first_runs
    ends = np.r_[ends[: -1 : len(convolution._along_points.padded)], ends[-1]]
    lines = [(convolution._along_last, 1)]
    if space.dim == 3:
        lines = [
            (convolution._along_lines, space.shape[0]),
            (convolution._along_last, len(convolution._rows)),
        ]
    calls = [(fft, round(modes * count / len(fft.padded))) for fft, count in lines]
    calls.append((convolution._along_points, np.count_nonzero(np.diff(ends))))

    def transforms():
        for lines, count in calls:
            for _ in range(count):
                lines.forward()
                lines.backward()

    return transforms


def compare(mesh, points):
    with gofd.Solver(mesh, 0.75, spacing=2 / (points + 0.5)) as solver:
        space = solver._discretisation.space
        grid_operator = solver._discretisation.grid_operator
        x, y = solver.stiffness.createVecs()
        x.set(1)
        values = np.ones(space.samples.count)
        seconds = median_seconds(
            operator=lambda: solver.stiffness.mult(x, y),
            convolution=lambda: grid_operator.apply(values),
            plain=padded_product(space.mesh.grid.shape),
            bare=bare_transforms(grid_operator.toeplitz),
        )
    if COMM.rank == 0:
        print(f"grid {space.mesh.grid}, {space.size:,} unknowns, {COMM.size} ranks")
        print("  " + ", ".join(f"{name} {1e3 * value:.1f} ms" for name, value in seconds.items()))
        print(f"  plain PFFT / operator:    {seconds['plain'] / seconds['operator']:.2f}")
        print(f"  plain PFFT / convolution: {seconds['plain'] / seconds['convolution']:.2f}")
        print(f"  operator / bare FFTW:     {seconds['operator'] / seconds['bare']:.2f}")


compare(gofd.shapes.ball(0.032), 108)
compare(gofd.shapes.disk(1 / 425), 2048)
