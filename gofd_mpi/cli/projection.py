"""Size a solve on a shape or a refinement that is too large to make here.

The counts follow from the coarse mesh, as subdivision is regular. The rest is scaled up from a
sample, which is the same mesh with fewer divisions.
"""

import argparse
import math
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any

import numpy as np

from gofd_mpi.api.inputs import Inputs
from gofd_mpi.api.mesh import Mesh
from gofd_mpi.cli import flags
from gofd_mpi.cli.job import load_mesh
from gofd_mpi.cli.survey import sizes_of_solve, survey_mesh, survey_solve
from gofd_mpi.common import arguments
from gofd_mpi.common.arguments import SHAPES
from gofd_mpi.discretisation.bases import make_basis
from gofd_mpi.errors import ResourceError
from gofd_mpi.lattice.covering import MAX_BOX_POINTS
from gofd_mpi.lattice.grid import Grid
from gofd_mpi.lattice.overlay import Overlay
from gofd_mpi.mesh.builtin import mesh_shape, shape_divisions
from gofd_mpi.mesh.local import LocalMesh
from gofd_mpi.mesh.refinement import refine
from gofd_mpi.operators.base import Operator
from gofd_mpi.parallel.collective import collective
from gofd_mpi.parallel.memory import Ledger, MemoryLimit
from gofd_mpi.parallel.routing import Rendezvous
from gofd_mpi.parallel.runtime import MPI
from gofd_mpi.planning.options import Options
from gofd_mpi.planning.plan import Plan, make_plan
from gofd_mpi.planning.spacing import POINTS_PER_VERTEX
from gofd_mpi.shapes import DEFAULT_H

# A sample has at most this many cells, unless the file has more. A larger one takes longer, and a
# smaller one says less about the boxes of the levels.
_SAMPLE_CELLS = 2**19
_SAMPLE_BYTES_PER_CELL = 280  # A sample is halved until this fits, which allows for its plan.
_SURVEY_BYTES_PER_CELL = 400  # A mesh is made only if this fits, which allows for its survey.
_MAX_CELLS = 1e15  # A larger mesh is refused as any solve would refuse it.


@collective
def survey_or_project(args: argparse.Namespace, comm: MPI.Comm = MPI.COMM_WORLD) -> dict[str, Any]:
    """Return the facts of `gofd info`. With --ranks, a mesh that does not fit is not made."""
    ranks = arguments.integer("ranks", comm.size if args.ranks is None else args.ranks, 1)
    shape = args.mesh if args.mesh in SHAPES else None
    h = DEFAULT_H if args.h is None else args.h
    if shape:
        coarse = Mesh._wrap(mesh_shape(shape, math.inf, comm, MemoryLimit.of(comm)))
        divisions = shape_divisions(shape, arguments.positive("h", h))
    else:
        coarse = load_mesh(args)
        divisions = 1
    inputs = Inputs(coarse, args.s, flags.keywords(args))
    local = coarse._local_mesh
    divisions <<= inputs.refine
    cells = coarse.num_cells * divisions**coarse.dim
    limit = MemoryLimit.of(comm, inputs.options.max_memory)
    # How adaptation grades a mesh depends on its size, so no sample can stand for it.
    may_project = args.ranks is not None and not args.adapt and divisions > 1
    is_too_large = not limit.allows(_SURVEY_BYTES_PER_CELL * min(cells, _MAX_CELLS) / comm.size)
    if may_project and is_too_large and cells < _MAX_CELLS:
        size = min(cells, _SAMPLE_CELLS)
        while size > local.num_cells and not limit.allows(
            _SAMPLE_BYTES_PER_CELL * size / comm.size
        ):
            size //= 2
        sample = _sample(local, shape, h, size)
        facts = project(local, divisions, sample, inputs.operator, inputs.options, ranks)
    else:
        inputs = Inputs(load_mesh(args), args.s, flags.keywords(args)) if shape else inputs
        mesh = inputs.mesh()
        facts = survey_mesh(mesh) | survey_solve(mesh, inputs.operator, inputs.options, ranks)
    return facts | {"fields": list(local.fields), "projected": facts.get("projected", False)}


def _sample(coarse: LocalMesh, shape: str | None, h: float, cells: int) -> LocalMesh:
    """Return a mesh that is made as the large one would be, but has at most this many cells."""
    sample = coarse.with_fields()
    if shape:
        max_divisions = max(1, int((cells / coarse.num_cells) ** (1 / coarse.dim)))
        coarser = h * max(1, shape_divisions(shape, h) / max_divisions)
        sample = mesh_shape(shape, coarser, coarse.comm, MemoryLimit.of(coarse.comm))
    while sample.num_cells * 2**coarse.dim <= cells:
        sample = refine(sample)
    return sample


@collective
def project(
    coarse: LocalMesh,
    divisions: int,
    sample: LocalMesh,
    operator: Operator,
    options: Options,
    ranks: int,
) -> dict[str, Any]:
    """Return the facts of a mesh with its edges cut into `divisions`, given a sample of it."""
    cells = coarse.num_cells * divisions**coarse.dim
    vertices = _lattice_points(coarse, coarse.cells, divisions)
    finer = (cells / sample.num_cells) ** (1 / coarse.dim)
    facts = survey_mesh(Mesh._wrap(sample))

    plan = make_plan(
        sample, make_basis(options.basis, operator).needs, replace(options, max_memory=None)
    )
    overlay = _scaled(plan, finer, vertices)
    unlimited = replace(plan.budget.limit, per_rank=math.inf)
    budget = replace(
        plan.budget, cells=cells, unknowns=vertices, ranks=ranks, ledger=Ledger(unlimited)
    )
    warnings = []
    try:
        budget.admit(overlay)
    except ResourceError as error:
        warnings.append(str(error))
    notice = (
        "The mesh is too large to be made here. Its counts are exact, and the rest is "
        f"scaled from a sample of {sample.num_cells:,} cells."
    )
    return (
        facts
        | sizes_of_solve(overlay, budget)
        | {
            "vertices": vertices,
            "boundary_vertices": _lattice_points(coarse, coarse.boundary_facets()[0], divisions),
            "cells": cells,
            "min_height": facts["min_height"] / finer,
            "notices": [*facts["notices"], notice],
            "space": None,
            "warnings": warnings,
            "projected": True,
        }
    )


def _lattice_points(mesh: LocalMesh, simplices: np.ndarray, divisions: int) -> int:
    """Count the vertices that some of a mesh's simplices have once their edges are divided."""
    ids = np.sort(mesh.ids[simplices], axis=1)
    total = 0
    for size in range(1, ids.shape[1] + 1):
        faces = ids[:, list(combinations(range(ids.shape[1]), size))].reshape(-1, size)
        count = Rendezvous(mesh.comm, faces, mesh.id_bound).number()[1]
        total += count * math.comb(divisions - 1, size - 1)
    return total


@dataclass(frozen=True, eq=False)
class _ScaledLevels(Overlay):
    """These levels count as if each box had `growth` times its points, and were cut up as usual."""

    growth: float = 1.0

    @property
    def points(self) -> int:
        return self.grid.size + round(self.growth * (super().points - self.grid.size))

    @property
    def largest_box(self) -> int:
        return min(round(self.growth * super().largest_box), MAX_BOX_POINTS[len(self.grid.shape)])


def _scaled(plan: Plan, finer: float, vertices: int) -> Overlay:
    """Return the overlay for a mesh with this many vertices, which is `finer` than the plan's."""
    overlay = plan.overlay
    rule = plan.budget.options.spacing
    mesh = plan.grids.mesh
    grid = overlay.grid
    if not isinstance(rule, str):
        return overlay
    spacing = grid.spacing / finer
    if overlay.finer:
        growth = finer**mesh.dim
        samples = (overlay.samples or 0) * growth
        return _ScaledLevels(Grid(grid.box, spacing), overlay.finer, samples, growth)
    if rule == "auto":
        usual, usual_in_sample = (
            (mesh.measure / (POINTS_PER_VERTEX[mesh.dim] * count)) ** (1 / mesh.dim)
            for count in (vertices, mesh.num_vertices)
        )
        # The number of vertices sets the spacing, unless small cells ask for less and may have it.
        if not plan.grids.resolves or grid.spacing * (1 + 1 / grid.shape[0]) >= usual_in_sample:
            spacing = min(usual, grid.spacing)
    return Overlay(Grid.fitted(grid.box, spacing, plan.budget.needs.inset))
