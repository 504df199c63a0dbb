"""The mesh, distributed to match a layout, with a layer of ghosts."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from gofd_mpi.compiled import geometry, grouping
from gofd_mpi.integration.gauges import Cells
from gofd_mpi.lattice.layout import Layout
from gofd_mpi.mesh.local import LocalMesh
from gofd_mpi.parallel.collective import collective
from gofd_mpi.parallel.context import RunContext
from gofd_mpi.parallel.routing import Ownership, Route, positions_in


class GhostedMesh(Ownership):
    """The cells that touch this rank's part of a layout.

    A rank owns the vertices in its part, and has every cell around them.

    Attributes
    ----------
    local : LocalMesh
        It has the owned vertices first. A cell across the border of two parts is on both ranks,
        so the sums over ranks that `local` offers mean nothing.
    lattice : (n, d) array
        These are the vertices in the coordinates of the layout's grid.
    owned : int
        The number of vertices that this rank owns.
    interior, owned_ids : (owned,) arrays
        They mark the owned vertices that are off the boundary, and give all their global numbers.
    """

    @collective
    def __init__(self, context: RunContext, mesh: LocalMesh, layout: Layout) -> None:
        self.layout = layout
        self.grid = layout.grid
        self.dim = mesh.dim
        grid = layout.grid
        rank = context.comm.rank
        if context.comm.size > 1:
            mesh = mesh.send_cells(*layout.holders(grid.to_lattice(mesh.points), mesh.cells))

        lattice = grid.to_lattice(mesh.points)
        owners = layout.owners(lattice)
        # Vertices in the grid's order keep the sparse products in cache.
        nearest = np.ravel_multi_index(tuple(np.rint(lattice.T).astype(int)), grid.shape, "clip")
        order = np.argsort(nearest + grid.size * (owners != rank), kind="stable")
        renumbered = np.empty(len(order), np.int32)
        renumbered[order] = np.arange(len(order))
        # The cells that this rank answers for come first, so that they can be had without a copy.
        is_ghost = geometry.corner_range(mesh.cells, owners)[0] != rank
        self._own_cells = len(is_ghost) - int(np.count_nonzero(is_ghost))
        by_kind = np.argsort(is_ghost, kind="stable")
        cells = mesh.cells.take(by_kind, axis=0)
        grouping.renumber(cells, renumbered, cells)
        self.local = replace(mesh, exposed=mesh.exposed[by_kind]).select_vertices(order, cells)
        self.lattice = lattice.take(order, axis=0)
        self._owners = owners[order]
        self.owned = int(np.count_nonzero(owners == rank))
        self.interior = ~self.local.on_boundary[: self.owned]
        self.owned_ids = self.local.ids[: self.owned]
        super().__init__(context, self.local.ids, self._owners)

    @collective
    def fetch(self, mesh: LocalMesh, values: np.ndarray) -> np.ndarray:
        """Bring vertex values from another distribution of the same mesh."""
        route = Route(self.comm, self.layout.owners(self.grid.to_lattice(mesh.points)))
        owned_values = np.empty(self.owned)
        owned_values[positions_in(self.owned_ids, route.forward(mesh.ids))] = route.forward(values)
        return self.with_ghosts(owned_values)

    def without_ghost_cells(self, **fields: np.ndarray) -> LocalMesh:
        """Return the mesh with these fields, and with each cell on one rank only.

        It shares its arrays with `local`, and so keeps the few vertices of the ghost cells too.
        """
        local = self.local.with_fields(**fields)
        own = slice(self._own_cells)
        if self.comm.size == 1:
            return local
        return replace(local, cells=local.cells[own], exposed=local.exposed[own])

    @cached_property
    def own_cells(self) -> Cells:
        """The cells that this rank answers for. Each is among them on exactly one rank."""
        return Cells(self.local.points, self.local.cells[: self._own_cells])

    @collective
    def mean_around_vertices(self, cell_values: np.ndarray) -> np.ndarray:
        """Return at each of this rank's vertices the mean over all the cells around it."""
        sums = self.local.sum_around_vertices(cell_values)
        counts = self.local.sum_around_vertices(np.ones(len(cell_values)))
        return self.with_ghosts(sums[: self.owned] / counts[: self.owned])

    @collective
    def nudged_outwards(self) -> np.ndarray:
        """Return the vertices, those on the boundary moved just past it, where data may jump."""
        local = self.local
        measures = local.sum_around_vertices(local.cell_measures)
        moments = [
            local.sum_around_vertices(local.cell_measures * x[local.cells.T].mean(axis=0))
            for x in local.points.T
        ]
        centres = np.stack(moments, axis=1) / measures[:, None]
        outwards = (local.points - centres) * local.on_boundary[:, None]
        return local.points + 1e-9 * self.with_ghosts(outwards[: self.owned])

    @collective
    def sum_over_ranks(self, values: np.ndarray) -> np.ndarray:
        """Return at each of this rank's vertices the sum of all ranks' values there."""
        return self.with_ghosts(self.sum_to_owners(values))
