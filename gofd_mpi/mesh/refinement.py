"""Uniform refinement by edgewise (Freudenthal) subdivision, in any dimension and in parallel."""

import math
from collections.abc import Callable
from dataclasses import replace
from itertools import combinations

import numpy as np

from gofd_mpi.common.messages import option
from gofd_mpi.common.rows import sorted_rows, unique_rows
from gofd_mpi.mesh.distribution import rebalance
from gofd_mpi.mesh.geometry import corner_chunks
from gofd_mpi.mesh.local import LocalMesh
from gofd_mpi.mesh.snapping import snapped
from gofd_mpi.parallel.collective import collective
from gofd_mpi.parallel.memory import MemoryLimit
from gofd_mpi.parallel.routing import Rendezvous

#: A blend maps vertex values, (n, d + 1) vertex indices and barycentric weights to n values.
Blend = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]

# Peak memory per fine cell, by dimension: allowances, not fitted to measurements. If too large,
# meshes that would fit are refused; if too small, a rank can run out of memory.
_PEAK_BYTES_PER_CELL = {1: 250, 2: 180, 3: 130}
# Squared diagonals within this ratio count as equal. If nearer to 1, rounding decides the cut; if
# larger, a longer diagonal may be chosen.
_TIE = 1.0001


def require_memory(limit: MemoryLimit, dim: int, cells: float, ranks: int) -> None:
    """Raise if a mesh with this global number of cells would exceed the memory limit."""
    limit.require(
        _PEAK_BYTES_PER_CELL[dim] * cells / ranks,
        f"a mesh of {cells:.3g} cells",
        f"Use a larger {option('h')} or a smaller {option('refine')}, or more nodes",
    )


@collective
def refine(mesh: LocalMesh, divisions: int = 2) -> LocalMesh:
    """Cut every edge into `divisions` equal pieces, and follow the true boundary.

    Existing vertices keep their ids.
    """
    mesh = rebalance(mesh)
    fine, parents, weights = _subdivide(mesh, divisions, range(divisions**mesh.dim), blend_linearly)
    boundary = mesh.curved_boundary
    if not boundary:
        return fine
    new = np.flatnonzero(fine.on_boundary & (fine.ids >= mesh.id_bound))
    parents = parents[new]
    weights = weights[new]
    dents = np.zeros(fine.points.shape)
    old_dents = boundary.offsets_of_vertices(mesh.ids, mesh.points, mesh.on_boundary)
    dents[new] = blend_linearly(old_dents, parents, weights)
    boundary = boundary.with_vertices(mesh.comm, fine.ids[new], mesh.ids[parents], weights)
    fine = replace(fine, boundary=boundary)
    return replace(fine, points=snapped(fine, mesh.id_bound, dents))


def blend_linearly(values: np.ndarray, parents: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Interpolate in straight cells. The sum has a fixed order, so all ranks round alike."""
    total = np.zeros((len(parents), *values.shape[1:]))
    for parent, weight in zip(parents.T, weights.T, strict=True):
        total += (values.take(parent, axis=0).T * weight).T
    return total


@collective
def subdivide(
    mesh: LocalMesh, divisions: int, children: range, place: Blend = blend_linearly
) -> LocalMesh:
    """Subdivide this rank's cells, and keep the given range of each one's divisions^d children."""
    return _subdivide(mesh, divisions, children, place)[0]


def _subdivide(
    mesh: LocalMesh, divisions: int, children: range, place: Blend
) -> tuple[LocalMesh, np.ndarray, np.ndarray]:
    """Return the fine mesh, and the parents and weights of which its vertices are the `Blend`."""
    mesh = _with_shortest_diagonals(mesh)
    lattice, template = _template(mesh.dim, divisions, children)
    lattice_ids, id_bound = _number_lattice(mesh, lattice, divisions)
    distinct, local = unique_rows(lattice_ids.reshape(-1, 1))
    local = local.astype(np.int32).reshape(lattice_ids.shape)

    cell, lattice_point = np.divmod(distinct, max(len(lattice), 1))
    # Order each cell's corners by id, so that all cells round a shared point alike. Sorting
    # 4 · id + corner and keeping the last two bits is an argsort.
    corners = mesh.dim + 1
    by_id = sorted_rows(4 * mesh.ids[mesh.cells] + np.arange(corners)).take(cell, axis=0) & 3
    parents = mesh.cells.take(corners * cell[:, None] + by_id)
    weights = (lattice / divisions).take(corners * lattice_point[:, None] + by_id)
    fine = replace(
        mesh,
        points=place(mesh.points, parents, weights),
        cells=local.take(template, axis=1).reshape(-1, mesh.dim + 1),
        ids=lattice_ids.ravel()[distinct],
        id_bound=id_bound,
        exposed=_inherited_facets(lattice, template)[mesh.exposed].ravel(),
        fields={name: blend_linearly(f, parents, weights) for name, f in mesh.fields.items()},
    )
    return fine.with_boundary_vertices(), parents, weights


def _with_shortest_diagonals(mesh: LocalMesh) -> LocalMesh:
    """Order corners so that the edge inside a cut tetrahedron, from mid-02 to mid-13, is short."""
    if mesh.dim < 3:
        return mesh
    orders = np.array([[0, 1, 2, 3], [0, 2, 1, 3], [0, 1, 3, 2]])
    shortest = np.empty(len(mesh.cells), int)
    for chunk, corners in corner_chunks(mesh.points, mesh.cells):
        a, b, c, d = (corners[:, orders[:, k]] for k in range(4))
        lengths = (((a - b) + (c - d)) ** 2).sum(axis=0)
        # Rounding must not break ties, or a scaled mesh would be cut differently.
        shortest[chunk] = np.argmax(lengths <= _TIE * lengths.min(axis=0), axis=0)
    order = orders[shortest]
    bits = (mesh.exposed[:, None] >> order & 1) << np.arange(4)
    cells = np.take_along_axis(mesh.cells, order, axis=1)
    return replace(mesh, cells=cells, exposed=bits.sum(axis=1).astype(np.uint8))


def _template(dim: int, divisions: int, children: range) -> tuple[np.ndarray, np.ndarray]:
    """Return integer barycentric coordinates of lattice points, and the children that join them.

    Each unit cube of [0, divisions]^d gives one Kuhn simplex, whose edges follow the axes in order.
    Sorting the coordinates folds these onto the simplex x₁ ≤ … ≤ x_d, which they then tile.
    """
    cubes = np.unravel_index(np.arange(children.start, children.stop), (divisions,) * dim)
    corners = np.stack(cubes, axis=1)[:, None] + np.tri(dim + 1, dim, -1, dtype=int)
    corners = sorted_rows(corners.reshape(-1, dim))
    distinct, template = unique_rows(corners)
    lattice = np.diff(corners[distinct], axis=1, prepend=0, append=divisions)
    return lattice, template.reshape(-1, dim + 1)


def _inherited_facets(lattice: np.ndarray, template: np.ndarray) -> np.ndarray:
    """Return the `exposed` bits of each child, indexed [parent's bits, child]."""
    corners = template.shape[1]
    on_parent_facets = np.packbits(lattice == 0, axis=1, bitorder="little")[:, 0][template.T]
    parent_bits = np.arange(2**corners, dtype=np.uint8)[:, None]
    table = np.zeros((2**corners, len(template)), np.uint8)
    for corner in range(corners):
        # A child's facet lies in those facets of the parent that hold all its vertices.
        shared = np.bitwise_and.reduce(np.delete(on_parent_facets, corner, axis=0))
        table |= ((shared & parent_bits) != 0).astype(np.uint8) << corner
    return table


def _number_lattice(mesh: LocalMesh, lattice: np.ndarray, divisions: int) -> tuple[np.ndarray, int]:
    """Return the global id of each lattice point in each cell, and the new bound on ids.

    A point lies inside one vertex, edge, face or cell. Its id follows from that simplex's
    number, and from its weights in the order of the simplex's vertex ids.
    """
    corner_ids = mesh.ids[mesh.cells]
    ids = np.empty((len(corner_ids), len(lattice)), np.int64)
    points, corners = np.nonzero(lattice == divisions)
    ids[:, points] = corner_ids[:, corners]

    id_bound = mesh.id_bound
    for size in range(2, min(mesh.dim + 1, divisions) + 1):
        faces = np.array(list(combinations(range(mesh.dim + 1), size)))
        keys = sorted_rows(corner_ids.take(faces, axis=1).reshape(-1, size))
        distinct, groups = unique_rows(keys)
        numbers, count = Rendezvous(mesh.comm, keys.take(distinct, axis=0), mesh.id_bound).number()
        inside_each = math.comb(divisions - 1, size - 1)
        first_ids = id_bound + inside_each * numbers[groups].reshape(-1, len(faces))
        inside_some = (lattice > 0).sum(axis=1) == size
        for face, first_id in zip(faces, first_ids.T, strict=True):
            points = np.flatnonzero(inside_some & (lattice[:, face] > 0).all(axis=1))
            if inside_each > 1:
                by_id = face[np.argsort(corner_ids[:, face], axis=1)]
                first_id = first_id + _composition_rank(lattice[points][:, by_id])
            ids[:, points] = np.atleast_2d(first_id).T
        id_bound += count * inside_each
    return ids, id_bound


def _composition_rank(weights: np.ndarray) -> np.ndarray:
    """Rank the compositions of an integer into positive terms (combinatorial number system)."""
    rank = 0
    cut = -1
    for k in range(weights.shape[-1] - 1):
        cut = cut + weights[..., k]
        rank = rank + math.prod(cut - j for j in range(k + 1)) // math.factorial(k + 1)
    return np.asarray(rank)
