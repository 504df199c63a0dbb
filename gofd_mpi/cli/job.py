"""What comes before and after the solve of a command. Importing this module starts MPI."""

import argparse
import time
from dataclasses import replace
from pathlib import Path

import numpy as np

from gofd_mpi.api.eigen import Eigenpairs
from gofd_mpi.api.mesh import Mesh, read_within
from gofd_mpi.api.solution import Solution
from gofd_mpi.cli.console import Console
from gofd_mpi.common import arguments
from gofd_mpi.common.arguments import SHAPES
from gofd_mpi.errors import InputError, MeshError
from gofd_mpi.io.read.points import read_points
from gofd_mpi.io.write import check_destination, refuse_overlaps, write_table
from gofd_mpi.mesh.builtin import mesh_shape
from gofd_mpi.mesh.polygons import is_wkt
from gofd_mpi.parallel.collective import collective, fail_together, global_max, on_root
from gofd_mpi.parallel.log import say
from gofd_mpi.parallel.memory import MemoryLimit, peak_bytes
from gofd_mpi.parallel.routing import require_gatherable
from gofd_mpi.parallel.runtime import MPI
from gofd_mpi.shapes import DEFAULT_H, polygon

_GATHERED = (".vtu", ".npz", ".csv")  # Rank 0 writes these formats alone.
_OUTPUTS = ("output", "plot", "probe_output", "series", "checkpoint")


@collective
class Job:
    """The files of one run. They are checked and read at once, so that no solve is wasted."""

    def __init__(self, args: argparse.Namespace, console: Console) -> None:
        self._args = args
        self._console = console
        self._comm = MPI.COMM_WORLD
        if args.probe_output is not None and args.probe is None:
            raise InputError("--probe-output needs --probe")
        kinds = {"solution": args.output, "plot": args.plot, "table": args.probe_output}
        for kind, path in kinds.items():
            if path is not None:
                check_destination(self._comm, path, kind)
        self._points = np.empty((0, 0))
        with fail_together(self._comm):
            if args.probe is not None and self._comm.rank == 0:
                self._points = read_points(Path(args.probe))
        mesh = load_mesh(args)
        self.mesh = mesh
        outputs = {name: getattr(args, name, None) for name in _OUTPUTS}
        refuse_overlaps(self._comm, [*mesh._local_mesh.history.files, args.probe], outputs)
        resume = getattr(args, "resume", None)
        if isinstance(resume, str):
            refuse_overlaps(self._comm, [resume], outputs | {"checkpoint": None})
        if args.output is not None and Path(args.output).suffix.lower() in _GATHERED:
            refinements = arguments.integer("refine", args.refine or 0, 0, 64)
            cells = mesh.num_cells * 2.0 ** (mesh.dim * refinements)
            require_gatherable(cells, f"cells for {args.output}")
        width = self._comm.bcast(self._points.shape[1])
        file_dim = len(mesh._local_mesh.embedding.origin)
        if args.probe is not None and width not in (mesh.dim, file_dim):
            raise InputError(
                f"{args.probe} has {width} coordinates a point, but the mesh is {mesh.dim}D"
            )

    def finish(self, u: Solution, result: Solution | Eigenpairs) -> None:
        """Write the files, and print the report with their time and memory counted in."""
        args = self._args
        comm = self._comm
        start = time.perf_counter()
        for notice in u.report.notices:
            if notice not in self.mesh.notices:  # Those were printed when the mesh was read.
                say(comm, f"note: {notice}")
        for path, write in ((args.output, result.write), (args.plot, result.plot)):
            if path is not None:
                write(path)
                say(comm, f"wrote {path}")
        if getattr(args, "k", None) not in (None, 1) and args.probe is not None:
            say(comm, "note: --probe gives the first mode only; --output holds them all")
        values = None if args.probe is None else u(self._points)
        if values is not None and args.probe_output is not None:
            write_table(comm, args.probe_output, self._points, values)

        usage = np.array([[time.perf_counter() - start, peak_bytes()]])
        elapsed, memory = global_max(comm, usage)
        seconds = {**u.report.seconds, "output": float(elapsed)}
        seconds["total"] += seconds["output"]
        report = replace(u.report, seconds=seconds, peak_memory_bytes=int(memory))
        if values is not None and args.probe_output is None and not self._console.is_json:
            say(comm, str(report))
            write_table(comm, None, self._points, values)
        else:
            probe = {} if values is None else {"probe": values.tolist()}
            self._console.result(str(report), report.to_dict() | probe)


@collective
def load_mesh(args: argparse.Namespace) -> Mesh:
    """Mesh the shape or read the file that MESH names, and print its size and notices."""
    comm = MPI.COMM_WORLD
    arguments.fractional_order(args.s)
    limit = MemoryLimit.of(comm, getattr(args, "max_memory", None))
    if args.mesh in SHAPES:
        h = DEFAULT_H if args.h is None else arguments.positive("h", args.h)
        mesh = Mesh._wrap(mesh_shape(args.mesh, h, comm, limit))
    elif is_wkt(args.mesh):
        mesh = polygon(args.mesh, h=args.h)
    elif on_root(comm, lambda: not Path(args.mesh).suffix and not Path(args.mesh).exists()):
        raise MeshError(f"{args.mesh}: no such file, and the shapes are {', '.join(SHAPES)}")
    else:
        mesh = Mesh._wrap(read_within(limit, args.mesh, args.h, comm))
    say(comm, f"mesh: {mesh.dim}D, {mesh.num_vertices:,} vertices, {mesh.num_cells:,} cells")
    for notice in mesh.notices:
        say(comm, f"note: {notice}")
    return mesh
