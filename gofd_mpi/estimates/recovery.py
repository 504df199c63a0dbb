"""How far a function is from the smooth one that it stands for, by gradient recovery."""

from itertools import combinations

import numpy as np

from gofd_mpi.mesh.function import MeshFunction, quadratic_rule
from gofd_mpi.mesh.geometry import corner_chunks
from gofd_mpi.mesh.gradient import recovered_gradient
from gofd_mpi.parallel.collective import collective


@collective
def interpolation_errors(u: MeshFunction) -> np.ndarray:
    """Return for each cell ∫ (Q u − u)², where Q makes each of u's linear fields quadratic.

    The quadratic's slopes along an edge from a to b are those of the recovered gradient G. So at
    the midpoint it exceeds the linear function by (G(a) − G(b)) · (b − a) / 8.
    """
    mesh = u.mesh
    weight_fields = u.weight.own_fields(mesh.fields)
    fields = {name: x for name, x in mesh.fields.items() if name in ("v", "lift", *weight_fields)}
    slopes = {name: recovered_gradient(mesh, values) for name, values in fields.items()}
    rule = quadratic_rule(mesh.dim + 1)
    a, b = np.transpose(list(combinations(range(mesh.dim + 1), 2)))
    bubbles = 4 * rule[:, a] * rule[:, b]

    means = np.empty(len(mesh.cells))
    for chunk, corners in corner_chunks(mesh.points, mesh.cells):
        vertices = mesh.cells[chunk].T
        edges = corners[:, b] - corners[:, a]
        linear = {name: rule @ values[vertices] for name, values in fields.items()}
        quadratic = {}
        for name in fields:
            at_corners = slopes[name].take(vertices, axis=1)
            surplus = np.einsum("aec,aec->ec", at_corners[:, a] - at_corners[:, b], edges) / 8
            if name in weight_fields:  # The weight vanishes all along the boundary.
                on_boundary = mesh.on_boundary[vertices]
                surplus[on_boundary[a] & on_boundary[b]] = 0
            quadratic[name] = linear[name] + bubbles @ surplus
        means[chunk] = ((u.combine(quadratic) - u.combine(linear)) ** 2).mean(axis=0)
    return means * mesh.cell_measures
