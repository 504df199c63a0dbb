"""What a mesh is like, and what a solve on it would need."""

from dataclasses import replace
from typing import Any

from gofd_mpi.api.mesh import Mesh
from gofd_mpi.discretisation.bases import make_basis
from gofd_mpi.discretisation.resolution import resolve
from gofd_mpi.lattice.decomposition import useful_ranks
from gofd_mpi.lattice.overlay import Overlay
from gofd_mpi.mesh.geometry import qualities
from gofd_mpi.operators.base import Operator
from gofd_mpi.parallel.collective import collective, global_min, global_sum
from gofd_mpi.parallel.context import RunContext
from gofd_mpi.planning.budget import Budget
from gofd_mpi.planning.options import Options
from gofd_mpi.planning.plan import make_plan
from gofd_mpi.planning.spacing import smallest_height

FORMAT_VERSION = 1

# A grid that needs more is not tried out, since that would take about as long as the solve.
_MAX_BYTES_TO_SETTLE = 2**30


@collective
def survey_mesh(mesh: Mesh) -> dict[str, Any]:
    """Return the sizes and the quality of a mesh."""
    local = mesh._local_mesh
    comm = mesh.comm
    quality = qualities(local.points, local.cells)
    on_boundary = local.vertex_copies().is_first() & local.on_boundary
    return {
        "format_version": FORMAT_VERSION,
        "dim": mesh.dim,
        "vertices": mesh.num_vertices,
        "boundary_vertices": global_sum(comm, on_boundary.sum()),
        "cells": mesh.num_cells,
        "measure": mesh.measure,
        "bounding_box": [corner.tolist() for corner in local.bounds],
        "min_height": smallest_height(local),
        "min_quality": global_min(comm, quality),
        "mean_quality": global_sum(comm, quality.sum()) / mesh.num_cells,
        "fields": list(local.fields),
        "notices": list(mesh.notices),
    }


@collective
def survey_solve(mesh: Mesh, operator: Operator, options: Options, ranks: int) -> dict[str, Any]:
    """Return the grid and the memory of a solve on this many ranks, without solving.

    Where that is cheap, the grid is tried as a solve would try it, which also settles the space.
    """
    basis = make_basis(options.basis, operator)
    plan = make_plan(mesh._local_mesh, basis.needs, options)
    budget = plan.budget
    space = None
    warnings = []
    if budget.fits(plan.overlay) and budget.bytes_per_rank(plan.overlay) < _MAX_BYTES_TO_SETTLE:
        with RunContext(mesh.comm) as context:
            found = resolve(context, plan, basis)
        plan = found.plan
        space = found.space.name
        warnings = [diagnostic.text for diagnostic in found.diagnostics]
    return sizes_of_solve(plan.overlay, replace(budget, ranks=ranks)) | {
        "space": space,
        "warnings": warnings,
    }


def sizes_of_solve(overlay: Overlay, budget: Budget) -> dict[str, Any]:
    """Return the sizes of an overlay, and the memory and the ranks that suit it."""
    grid = overlay.grid
    useful = useful_ranks(budget.options.decomposition, grid.shape)
    if overlay.finer:  # Each box is whole on one rank.
        useful = max(useful, round((overlay.points - grid.size) / overlay.largest_box))
    return {
        "ranks": budget.ranks,
        "grid_shape": list(grid.shape),
        "grid_spacing": grid.spacing,
        "levels": len(overlay.levels),
        "grid_points": overlay.points,
        "estimated_memory_bytes": int(budget.limit.baseline + budget.bytes_per_rank(overlay)),
        "useful_ranks": useful,
    }
