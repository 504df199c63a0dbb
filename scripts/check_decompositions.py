"""Check slabs and pencils on many ranks, and count what each rank sends. No figure is a time.

Usage: mpirun -n 48 .venv/bin/python scripts/check_decompositions.py answers balance
       mpirun -n 64 .venv/bin/python scripts/check_decompositions.py traffic

The cases run in turn on the first ranks, and those that need more ranks than there are are left
out. The ranks may be oversubscribed; each takes about 150 MB.
"""

import sys
import time
from contextlib import contextmanager

import numpy as np
from mpi4py_fft.pencil import Transfer

import gofd_mpi as gofd
from gofd_mpi.parallel.runtime import MPI, PETSc

WORLD = MPI.COMM_WORLD
LAYOUTS = ("slab", "pencil")
BALANCE = ((12, 0.05, 1.2), (48, 0.1, 1.35))  # Each has the ranks, h and the imbalance allowed.


def on_ranks(count, work, *arguments):
    """Run `work` on the first ranks while the others sleep, and return rank 0's result."""
    comm = WORLD.Split(0 if WORLD.rank < count else MPI.UNDEFINED)
    result = work(comm, *arguments) if comm else None
    request = WORLD.Ibarrier()
    while not request.Test():
        time.sleep(0.2)
    return WORLD.bcast(result)


def solve(comm, h, decomposition):
    return gofd.solve(gofd.shapes.ball(h, comm=comm), 0.75, decomposition=decomposition).report


def show(*cells):
    if WORLD.rank == 0:
        print("|", " | ".join(map(str, cells)), "|", flush=True)


def answers():
    """The iterations and the integral are those of one rank, on a grid that relaxes precision."""
    show("Ranks", "Layout", "Iterations", "Relative change of the integral")
    alone = on_ranks(1, solve, 0.06, "slab")
    is_right = True
    for ranks in (n for n in (1, 4, 6, 12) if n <= WORLD.size):
        for layout in LAYOUTS:
            report = on_ranks(ranks, solve, 0.06, layout)
            change = abs(report.integral / alone.integral - 1)
            show(ranks, report.decomposition, report.iterations, f"{change:.0e}")
            is_right &= report.iterations == alone.iterations and change < 1e-9
    return is_right


def balance():
    """No rank has much more than its share of a ball's unknowns."""
    show("Ranks", "h", "Planes", "Layout", "Imbalance: unknowns", "samples", "cells")
    is_right = True
    for ranks, h, allowed in (case for case in BALANCE if case[0] <= WORLD.size):
        alone, report = (on_ranks(count, solve, h, "auto") for count in (1, ranks))
        ratios = (f"{report.imbalance[key]:.2f}" for key in ("unknowns", "samples", "cells"))
        show(ranks, h, report.grid_shape[0], report.decomposition, *ratios)
        is_right &= report.imbalance["unknowns"] <= allowed
        is_right &= report.iterations == alone.iterations
        is_right &= abs(report.integral / alone.integral - 1) < 1e-9
    return is_right


@contextmanager
def counting_transposes(counts):
    """Add the messages and bytes that mpi4py-fft's datatypes describe, as they are sent."""

    def counted(move, types):
        def method(transfer, *arrays):
            sizes = np.delete([t.size for t in getattr(transfer, types)], transfer.comm.rank)
            counts[:] += np.count_nonzero(sizes), sizes.sum()
            move(transfer, *arrays)

        return method

    moves = Transfer.forward, Transfer.backward
    Transfer.forward, Transfer.backward = map(counted, moves, ("_subtypesA", "_subtypesB"))
    yield
    Transfer.forward, Transfer.backward = moves


def count_one_iteration(comm, decomposition):
    mesh = gofd.shapes.ball(0.05, comm=comm)
    with gofd.Solver(mesh, 0.75, decomposition=decomposition) as solver:
        x, y = solver.stiffness.createVecs()
        x.set(1)
        counts = np.zeros(4)
        event = PETSc.Log.Event(f"Count {comm.size} {decomposition}")
        with counting_transposes(counts[:2]), event:
            solver.stiffness.mult(x, y)
            solver.preconditioner.apply(y, x)
        # PETSc logs what is sent and what is received, which are the same over an iteration.
        logged = event.getPerfInfo()
        counts[2:] = logged["numMessages"] / 2, logged["messageLength"] / 2
        comm.Allreduce(MPI.IN_PLACE, counts, MPI.MAX)
        return solver._discretisation.decomposition, counts


def traffic():
    """Print the most that a rank sends in one iteration, in double precision."""
    PETSc.Log.begin()
    show("Ranks", "Layout", "Transposes: messages", "kB", "Neighbours: messages", "kB")
    for ranks in (n for n in (4, 16, 64) if n <= WORLD.size):
        for layout in LAYOUTS:
            (name, rows, columns), counts = on_ranks(ranks, count_one_iteration, layout)
            name += f"s, {rows} × {columns}" if layout == "pencil" else "s"
            show(ranks, name, *(f"{x:,.0f}" for x in counts / [1, 1024, 1, 1024]))
    return True


CHECKS = {check.__name__: check for check in (answers, balance, traffic)}
if not sys.argv[1:] or set(sys.argv[1:]) - set(CHECKS):
    sys.exit(__doc__ if WORLD.rank == 0 else 2)
if failed := [name for name in sys.argv[1:] if not CHECKS[name]()]:
    sys.exit(f"failed: {', '.join(failed)}" if WORLD.rank == 0 else 1)
