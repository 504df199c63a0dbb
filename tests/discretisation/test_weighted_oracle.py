"""The weighted basis against dense matrices, built from the formulas of docs/method.md.

Only the grid's points and the kernel's entries come from the package.
"""

import math

import numpy as np
import pytest
from matrices import dense
from meshes import arrays
from scipy.special import ive

import gofd_mpi as gofd
from gofd_mpi.parallel.algebra import inserted_options

pytestmark = pytest.mark.mpi


def hurwitz(z, q, terms=2000):
    """Sum the series, and add the first terms of Euler and Maclaurin's remainder."""
    far = q + terms
    series = ((q[:, None] + np.arange(terms)) ** -z).sum(axis=1)
    return series + far ** (1 - z) / (z - 1) + far**-z / 2 + z * far ** (-z - 1) / 12


def oracle(points, cells, grid, s, c, layer):
    dim, h = points.shape[1], grid.spacing
    inverses = np.linalg.inv(np.pad(points[cells], ((0, 0), (0, 0), (1, 0)), constant_values=1))
    gradients, measures = inverses[:, 1:], abs(1 / np.linalg.det(inverses)) / math.factorial(dim)
    incidence = np.eye(len(points))[cells]
    facets = np.sort(np.concatenate([np.delete(cells, k, axis=1) for k in range(dim + 1)]), axis=1)
    facets, counts = np.unique(facets, axis=0, return_counts=True)
    free = np.setdiff1d(np.arange(len(points)), facets[counts == 1])

    slopes = gradients @ incidence
    laplacian = np.einsum("c,cav,caw->vw", measures, slopes, slopes, optimize=True)
    around = measures @ incidence.sum(axis=1)
    delta = np.zeros(len(points))
    delta[free] = np.linalg.solve(laplacian[np.ix_(free, free)], around[free] / (dim + 1))
    slope = (np.linalg.norm(slopes @ delta, axis=1) * measures) @ incidence.sum(axis=1) / around
    slope, delta = slope / delta.max(), delta / delta.max()

    indices = np.indices(grid.shape).reshape(dim, -1).T
    positions = grid.to_space(indices)
    barycentric = np.einsum("pa,cak->pck", np.c_[np.ones(len(indices)), positions], inverses)
    cell = barycentric.min(axis=2).argmax(axis=1)
    barycentric = barycentric[np.arange(len(cell)), cell]
    inside = barycentric.min(axis=1) > -1e-12
    indices, positions, cell = indices[inside], positions[inside], cell[inside]
    hats = np.einsum("pk,pkv->pv", barycentric[inside], incidence[cell])

    depth = hats @ delta / (h * hats @ slope)
    true = (hats @ delta) ** s
    rise = h * abs((slopes @ delta)[cell] @ grid.box.axes.T).max(axis=1)
    theta = hats @ delta / rise
    weight = true - ((theta < 1) & (depth < 2)) * rise**s * hurwitz(-s, theta)
    if dim == 1:
        for first, second in (0, 1), (-1, -2):
            moment = theta[first] * (true[first] - weight[first])
            weight[[first, second]] += -moment, moment

    offsets = tuple(abs(indices.T[:, :, None] - indices.T[:, None]))
    operator = gofd.stiffness(s, grid.shape)[offsets] / h ** (2 * s)
    start, width = layer
    gaussian = math.prod(ive(np.arange(max(grid.shape)), width**2)[offset] for offset in offsets)
    core, on_weight = depth > start, operator @ weight
    extended = np.maximum(gaussian @ (core * on_weight) / (gaussian @ core), 0)
    potential = ~core * (extended - on_weight) / weight + c(positions) * true / weight
    basis = weight[:, None] * hats
    stiffness = basis.T @ (operator + np.diag(potential)) @ basis
    return [h**dim * a for a in (stiffness, basis.T @ (true[:, None] * hats), basis.sum(axis=0))]


@pytest.mark.slow
@pytest.mark.parametrize("s", [0.2, 0.8])
@pytest.mark.parametrize(
    ("shape", "h", "spacing", "layer"),
    [
        ("interval", 0.125, 0.0213, (3, 2)),
        ("disk", 0.17, 0.043, (3, 2)),
        ("lshape", 0.34, 0.071, (1, 0.7)),
        ("ball", 0.35, 0.13, (1, 0.7)),
    ],
)
def test_weighted_matrices_are_those_of_the_formulas(comm, shape, h, spacing, layer, s):
    def c(x):
        return 1 + x[:, 0] ** 2

    points, cells = arrays(shape, h)
    with (
        inserted_options({"laplace_ksp_rtol": 1e-13}),
        gofd.Solver(gofd.Mesh(points, cells), s, c=c, spacing=spacing) as solver,
    ):
        space = solver._discretisation.space
        ids = np.concatenate(comm.allgather(space.keys()))
        assert sorted(ids) == list(range(len(points)))
        stiffness, mass, load = oracle(points, cells, space.mesh.grid, s, c, layer)
        found = [dense(matrix.mult, matrix) for matrix in (solver.stiffness, solver.mass)]
        found.append(np.concatenate(comm.allgather(solver.load().array_r)))
    expected = stiffness[np.ix_(ids, ids)], mass[np.ix_(ids, ids)], load[ids]
    for ours, theirs in zip(found, expected, strict=True):
        # The package's ζ has six digits, and enters only next to the boundary.
        assert abs(ours - theirs).max() < 1e-6 * abs(theirs).max()
