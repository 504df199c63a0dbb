"""The discrete problem on one mesh: stiffness, mass, loads, and the way back to a function."""

import math
from collections.abc import Mapping
from copy import copy
from typing import cast

import numpy as np

from gofd_mpi.common.messages import Concern, Diagnostic, option
from gofd_mpi.data.functions import (
    EarlierSolution,
    Function,
    PointFunction,
    VertexField,
)
from gofd_mpi.data.rough import Density, Integrator
from gofd_mpi.discretisation.resolution import Search
from gofd_mpi.errors import InputError
from gofd_mpi.lattice.decomposition import Decomposition
from gofd_mpi.lattice.nested import NestedOperator
from gofd_mpi.lattice.operator import GridOperator, UniformOperator
from gofd_mpi.lattice.tiles import Tiles
from gofd_mpi.mesh.function import MeshFunction
from gofd_mpi.mesh.local import LocalMesh
from gofd_mpi.mesh.splitting import split_pinned
from gofd_mpi.parallel import algebra
from gofd_mpi.parallel.collective import (
    collective,
    fail_together,
    global_any,
    global_max,
    global_min,
    global_sum,
)
from gofd_mpi.parallel.context import RunContext
from gofd_mpi.parallel.log import say
from gofd_mpi.parallel.runtime import PETSc
from gofd_mpi.planning.options import Options
from gofd_mpi.planning.spacing import plan_grid

_SURE_PART = 0.9  # By taste, the discrete eigenvalue is sure to exceed this part of a true bound.


@collective
class System:
    """GoFD for (−Δ)^s + c, with the scaling of a Galerkin method. It never changes once made.

        stiffness = Iᵀ m (L + V + c ρ) I,    mass = Iᵀ m ρ I,    load = Iᵀ m f

    L is the grid operator, m holds the samples' quadrature weights, and ρ is the `density` of the
    basis's weight.

    Attributes
    ----------
    correction, reaction : (samples,) array or float
        These are V and c at this rank's samples.
    reaction_detail : Detail or None
        This is what varies of c within single cells, if c is rough.
    diagnostics : tuple of Diagnostic
        The set-up found these, and they hold for every solve.
    """

    def __init__(
        self, context: RunContext, input_mesh: LocalMesh, s: float, c: Function, options: Options
    ) -> None:
        self.context = context
        self.comm = context.comm
        clock = context.clock
        self.input_mesh = input_mesh
        self.s = s
        self.c = c
        self.options = options
        with clock.event("plan"):
            plan = plan_grid(input_mesh, s, options)
            search = Search(plan)
        found = search.resolve(context)
        self.basis = plan.basis
        self.budget = plan.budget
        self.space = found.space
        self.space_reason = found.reason
        self.samples = samples = self.space.samples
        self.mesh = samples.mesh
        self.grid = samples.mesh.grid
        self.overlay = samples.overlay
        if self.space.name == "grid" and "spectral" in options.kernel and input_mesh.dim > 1:
            raise InputError(
                f"the {options.kernel} kernel is not definite on the grid's shortest waves, so it "
                f"needs the mesh space, but {found.reason}. Use a smaller {option('spacing')}, or "
                "another kernel"
            )
        self.diagnostics = tuple(found.diagnostics)
        self.is_grid_limited = any(d.concern is Concern.COARSE_GRID for d in self.diagnostics)
        if added := plan.mesh.id_bound - input_mesh.id_bound:
            text = (
                f"Added {added:,} vertices, in interior edges, faces or cells that had all their "
                "vertices on the boundary."
            )
            self.diagnostics += (Diagnostic(Concern.NOTICE, text),)
        del plan, search
        self.decomposition = Decomposition.choose(
            options.decomposition, self.grid.shape, self.comm.size
        )
        if options.decomposition not in ("auto", self.decomposition.name):
            text = "The grid is cut into slabs, since only one in 3D has pencils."
            self.diagnostics += (Diagnostic(Concern.NOTICE, text),)
        self.unknowns: int = global_sum(self.comm, self.space.owned)
        self.local_sizes = {
            "cells": len(self.mesh.local.cells),
            "unknowns": self.space.owned,
            "grid_points": sum(block.window.size for block in samples.blocks),
            "samples": samples.count,
        }
        say(self.comm, f"{self.unknowns:,} unknowns in the {self.space.name} space")

        self.integrator = Integrator(self.space, input_mesh.num_cells)
        self.reaction: np.ndarray | float = self.sample(c) if c.constant is None else c.constant
        self.reaction_detail = None
        if isinstance(c, PointFunction) and c.constant is None:
            density = self.integrator.reaction(c, np.asarray(self.reaction))
            self.reaction = density.values
            self.reaction_detail = density.detail
            self.diagnostics += density.diagnostics
        with clock.event("kernel"):
            self.operator = self._make_operator()
        with clock.event("correction"):
            self.correction = self.basis.correction(self.operator, samples)
        context.faults.raise_any()
        self.stiffness = self.shell(self.apply_stiffness)
        self.mass = self.shell(self._apply_mass)

    def made_definite(self) -> "System | None":
        """Return a definite copy, without the negative part of V, or None if V has none."""
        if not global_any(self.comm, self.correction < 0):
            return None
        other = copy(self)
        other.correction = np.maximum(self.correction, 0)
        other.stiffness = other.shell(other.apply_stiffness)
        return other

    def is_definite(self, shift: np.ndarray | float = 0.0) -> bool:
        """Return whether stiffness + shift · mass is sure to be definite, whatever the domain."""
        # No domain has a lower eigenvalue than the ball of its measure, by Faber and Krahn. That
        # is at least 1 over the largest u for f = 1.
        half = self.mesh.dim / 2
        s = self.s
        volumes = self.input_mesh.measure * math.gamma(half + 1) / math.pi**half
        lowest = 4**s * math.gamma(1 + s) * math.gamma(half + s) / math.gamma(half)
        least = global_min(self.comm, np.atleast_1d(self.reaction + shift))
        return least > -_SURE_PART * lowest * volumes ** (-s / half)

    def shell(self, action: algebra.Action, owner: algebra.Resources | None = None) -> PETSc.Mat:
        """Return the symmetric matrix with this action, which its owner or the system frees."""
        matrix = algebra.shell_matrix(
            self.comm, self.space.owned, algebra.Shell(action, self.context.faults)
        )
        return (owner or self.context).keep(matrix)

    def vector(self) -> PETSc.Vec:
        """Return a new vector of unknowns, which lives as long as the system."""
        return self.context.keep(self.space.vector())

    def apply_stiffness(self, x: PETSc.Vec, y: PETSc.Vec, shift: np.ndarray | float = 0.0) -> None:
        """Set y = (stiffness + shift · mass) x, where the shift may vary between samples."""
        with self.context.clock.event("operator"):
            values = self.space.interpolate(x)
            product = self.operator.apply(values)
            with self.context.faults.held():
                diagonal = self.correction
                if np.ndim(shift) or shift or self.c.constant != 0:
                    diagonal = diagonal + (self.reaction + shift) * self.samples.weights.density
                values *= diagonal
                values += product
            self.space.integrate(values, y)

    def values(self, unknowns: PETSc.Vec) -> np.ndarray:
        """Return the function of a vector of unknowns at this rank's samples."""
        return self.space.interpolate(unknowns) * self.samples.weights.density

    def sample(self, f: Function, t: float = 0.0, mesh: LocalMesh | None = None) -> np.ndarray:
        """Return f at this rank's samples. A field is one of `mesh`, or else of the input mesh."""
        if isinstance(f, PointFunction):
            if f.constant is not None:
                return np.full(self.samples.count, f.constant)
            with fail_together(self.comm):
                values = f.sample(self.samples.positions(), self.samples.spacing, t)
            return values
        if isinstance(f, EarlierSolution):
            return f.at_points(self.samples.positions())
        return self.samples.hats @ self.at_vertices(f, mesh or self.input_mesh)

    def at_vertices(self, f: VertexField | EarlierSolution, mesh: LocalMesh) -> np.ndarray:
        """Return f at this rank's vertices. A field is one of `mesh`."""
        if isinstance(f, EarlierSolution):
            return f.at_points(self.mesh.local.points)
        mesh = split_pinned(mesh.with_fields(f=mesh.fields[f.name]))
        return self.mesh.fetch(mesh, mesh.fields["f"])

    def density(self, f: Function, t: float = 0.0, mesh: LocalMesh | None = None) -> Density:
        """Return f ready to be loaded: as by `sample`, but integrated wherever it is rough."""
        if isinstance(f, PointFunction) and f.constant is not None:
            return Density(np.broadcast_to(f.constant, self.samples.count))
        values = self.sample(f, t, mesh)
        if isinstance(f, PointFunction):
            return self.integrator.density(f, values, t)
        return Density(values)

    def reaction_at(self, points: np.ndarray) -> np.ndarray:
        """Return c at this rank's (n, d) points inside the domain, or 0 where it is not finite."""
        if isinstance(self.c, EarlierSolution):
            return self.c.at_points(points)
        if isinstance(self.c, VertexField):
            field = self.input_mesh.with_fields(v=self.input_mesh.fields[self.c.name])
            return MeshFunction(field, self.s).at_points(points)[0]
        with fail_together(self.comm), np.errstate(all="ignore"):
            values = self.c(points, finite=False)
        return np.where(np.isfinite(values), values, 0)

    def potential_energy(self, unknowns: PETSc.Vec) -> float:
        """Return ∫ c u² for a function of unit norm."""
        if self.c.constant is not None:
            return self.c.constant
        squares = self.space.interpolate(unknowns) ** 2 * self.samples.weights.density
        return global_sum(self.comm, (self.samples.measure * self.reaction * squares).sum())

    def load(self, density: Density, out: PETSc.Vec) -> PETSc.Vec:
        """Set `out` to the integrals of a density against the basis, and return it."""
        self.space.integrate(density.values, out)
        if density.loads is not None:
            self.space.add_vertex_loads(density.loads, out)
        return out

    def project(self, density: Density, out: PETSc.Vec) -> None:
        """Set `out` to the L² projection of a density."""
        with algebra.Resources() as resources:
            ksp = resources.keep(algebra.conjugate_gradients(self.mass, "projection_", "python"))
            ksp.getPC().setPythonContext(algebra.Shell(self.space.solve_gram, self.context.faults))
            ksp.setTolerances(rtol=1e-12, atol=0, max_it=500)
            load = self.load(density, resources.keep(self.space.vector()))
            scale = global_max(self.comm, abs(load.array_r)) or 1.0
            load.array[:] /= scale
            algebra.solve_checked(ksp, load, out, "the projection onto the basis")
        out.scale(scale)

    def function(
        self, unknowns: PETSc.Vec, loads: np.ndarray | None = None, **more_fields: np.ndarray
    ) -> MeshFunction:
        """Return the function that a vector of unknowns stands for.

        `loads` are those of the `Density` behind it, which tell where it may have spikes.
        """
        fields = {"v": self.space.vertex_values(unknowns), **more_fields}
        if loads is not None and self.space.name == "mesh":
            fields["v"] = self.integrator.conserving(fields["v"], loads)
        local = self.mesh.without_ghost_cells(**fields, **self.basis.fields(self.mesh))
        return MeshFunction(local, self.s)

    def unknowns_of(self, mesh: LocalMesh, fields: Mapping[str, np.ndarray]) -> PETSc.Vec:
        """Undo `function`, given its fields on the input mesh. Its δ may differ from this one's."""
        x = self.vector()
        ghosted = self.mesh
        local = self.mesh.local
        v = ghosted.fetch(mesh, fields["v"])
        if "delta" in fields:
            # Both weights vanish on the boundary, so their ratio there is that in the cells around.
            deltas = ghosted.fetch(mesh, fields["delta"]), self.basis.fields(ghosted)["delta"]
            old, new = (
                np.where(local.on_boundary, local.sum_around_vertices(d[local.cells.T].sum(0)), d)
                for d in deltas
            )
            v = ghosted.with_ghosts((v * (old / new) ** self.s)[: ghosted.owned])
        self.space.set_unknowns(v, x)
        return x

    def _make_operator(self) -> GridOperator:
        samples = self.samples
        context = self.context
        if self.overlay.finer:
            partition = np.asarray(samples.partition)
            return NestedOperator(
                context, self.overlay, samples.blocks, partition, self.s, self.decomposition
            )
        tiles = cast(Tiles, self.mesh.layout)
        kernel = self.options.make_kernel()
        return UniformOperator(context, tiles, samples.blocks[0].chosen, self.s, kernel)

    def _apply_mass(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        values = self.space.interpolate(x)
        values *= self.samples.weights.density
        self.space.integrate(values, y)
