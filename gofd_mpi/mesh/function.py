"""Functions u = lift + w v on a distributed mesh: their integrals, and their values at points."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import permutations, product

import numpy as np

from gofd_mpi.compiled.quadrature import interpolate, weighted_norm
from gofd_mpi.mesh.geometry import chunks, corner_chunks, scaled_gradients, signed_measures
from gofd_mpi.mesh.local import LocalMesh
from gofd_mpi.mesh.weight import Fields, Weight
from gofd_mpi.parallel.collective import collective, fail_together, global_max, global_sum
from gofd_mpi.parallel.routing import Route

# Quadrature points in one batch. Larger batches leave the cache, and smaller ones pay for Python.
_POINTS_AT_ONCE = 2**15
# Gauss points on the way to the boundary. With fewer, the error on dist^s shows in the integrals.
_GRADED_POINTS = 8

# A barycentric coordinate may be this far below 0 inside a cell, or rounding would lose the points
# on a facet. A larger value would count points outside the mesh as inside.
_TOLERANCE = 1e-9
_NOISE = 1e-14  # A smaller coordinate is rounding and becomes 0, since its power need not be small.
_REACH = 1.001  # The search goes this far beyond a cell's box, to allow for the tolerance.
# This bounds the memory of the candidate pairs, of which a target has many more in 3D.
_TARGETS_AT_ONCE = {1: 4096, 2: 4096, 3: 1024}
_TARGETS_PER_EXCHANGE = 2**16  # More take memory, and fewer take more messages.


@dataclass(frozen=True, eq=False)
class MeshFunction:
    """The function u = lift + w v, where w is the `weight`, and lift and v are piecewise linear.

    `mesh` has the fields ``v`` and ``lift``, and those of the weight. Without ``lift`` that term is
    0. The field ``contact`` marks an obstacle's contact set.
    """

    mesh: LocalMesh
    weight: Weight = Weight()  # noqa: RUF009 (it is immutable)

    def combine(self, fields: Fields) -> np.ndarray:
        """Return u from values of the fields at any points."""
        u = fields["v"] * self.weight.at(fields)
        return u + fields["lift"] if "lift" in fields else u

    def with_fields(self, fields: Fields) -> "MeshFunction":
        """Return the function with the same mesh and weight, and these fields."""
        return MeshFunction(self.mesh.with_fields(**fields), self.weight)

    def without_lift(self) -> "MeshFunction":
        """Return w v alone, which vanishes on the boundary."""
        fields = self.mesh.fields
        return self.with_fields({"v": fields["v"], **self.weight.own_fields(fields)})

    def divided_by(self, divisor: float) -> "MeshFunction":
        """Return u / divisor."""
        fields = self.mesh.fields
        quotients = {name: fields[name] / divisor for name in ("v", "lift") if name in fields}
        return self.with_fields(fields | quotients)

    def at_vertices(self) -> np.ndarray:
        """Return u at this rank's vertices."""
        return self.combine(self.mesh.fields)

    def point_data(self) -> dict[str, np.ndarray]:
        """Return what files show at this rank's vertices: u, and the contact set if it has one."""
        contact = {name: x for name, x in self.mesh.fields.items() if name == "contact"}
        return {"u": self.at_vertices(), **contact}

    @collective
    def at_points(self, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return u at this rank's (n, d) `targets`, 0 outside the mesh, and which lie inside."""
        fields = self.mesh.fields
        sampled, inside = self._probe(np.stack(list(fields.values()), axis=1), targets)
        return self.combine(dict(zip(fields, sampled.T, strict=True))), inside

    def at_found(self, cells: np.ndarray, hats: np.ndarray) -> np.ndarray:
        """Return u at the points that a `CellFinder` has found on this rank, and 0 at others."""
        is_inside = cells >= 0
        vertices = self.mesh.cells[cells[is_inside]]
        fields = {
            name: np.einsum("nk,nk->n", hats[is_inside], field[vertices])
            for name, field in self.mesh.fields.items()
        }
        values = np.zeros(len(cells))
        values[is_inside] = self.combine(fields)
        return values

    @collective
    def integral(self) -> float:
        """Return the integral of u over the whole mesh."""
        total = sum(w @ self._in_cells(cells, p) @ m for cells, m, p, w in quadrature(self.mesh))
        return global_sum(self.mesh.comm, float(total))

    @collective
    def l2_distance(self, other: Callable[[np.ndarray], np.ndarray] | None = None) -> float:
        """Return the L² norm over the mesh of u − other, for a callable on (n, d) points."""
        return self.integral_and_distance(other)[1]

    @collective
    def integral_and_distance(
        self, other: Callable[[np.ndarray], np.ndarray] | None
    ) -> tuple[float, float]:
        """Return `integral` and `l2_distance`, for the cost of the latter."""
        mesh = self.mesh
        total = 0.0
        norm = 0.0
        with fail_together(mesh.comm):
            for cells, measures, points, weights in quadrature(mesh):
                u = self._in_cells(cells, points)
                total += weights @ u @ measures
                if other:
                    positions = interpolate(mesh.points, cells, points).reshape(mesh.dim, -1)
                    u -= other(positions.T).reshape(u.shape)
                norm = math.hypot(norm, weighted_norm(u, weights, measures))
        return global_sum(mesh.comm, total), math.hypot(*mesh.comm.allgather(norm))

    def _in_cells(self, cells: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Return u at barycentric points, indexed [point, cell]."""
        fields = self.mesh.fields
        return self.combine(
            {name: interpolate(f[:, None], cells, points)[0] for name, f in fields.items()}
        )

    @cached_property
    def _probe(self) -> "Probe":
        return Probe(self.mesh)


def quadrature(mesh: LocalMesh) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]]:
    """Yield groups of this rank's cells, each with a rule that suits powers of dist(x, boundary).

    A group is its (m, d + 1) vertices and (m,) measures, then the rule's (q, d + 1) barycentric
    points and (q,) weights, which sum to 1.
    """
    corner_bits = mesh.corner_bits(mesh.on_boundary)
    for bits in np.flatnonzero(np.bincount(corner_bits)):
        points, weights = graded_rule(tuple(bool(bits >> k & 1) for k in range(mesh.dim + 1)))
        group = np.flatnonzero(corner_bits == bits)
        for chunk in chunks(len(group), _POINTS_AT_ONCE // len(weights)):
            cells = mesh.cells.take(group[chunk], axis=0)
            yield cells, abs(signed_measures(mesh.points, cells)), points, weights


@cache
def graded_rule(on_boundary: tuple[bool, ...]) -> tuple[np.ndarray, np.ndarray]:
    """Join a rule on the boundary corners to one on the others, crowded towards the former."""
    outer = sum(on_boundary)
    inner = len(on_boundary) - sum(on_boundary)
    if not outer or not inner:
        return quintic_rule(len(on_boundary))
    # With t = τ³ between the two, a factor t^s is smooth enough for Gauss's rule.
    tau, tau_weights = np.polynomial.legendre.leggauss(_GRADED_POINTS)
    tau = (tau + 1) / 2
    t = tau**3
    t_weights = tau_weights * tau**2 * t ** (inner - 1) * (1 - t) ** (outer - 1)
    a, a_weights = quintic_rule(outer)
    b, b_weights = quintic_rule(inner)
    points = np.empty((len(t), len(a), len(b), len(on_boundary)))
    points[..., np.array(on_boundary)] = (1 - t)[:, None, None, None] * a[:, None]
    points[..., ~np.array(on_boundary)] = t[:, None, None, None] * b
    weights = np.einsum("t,a,b->tab", t_weights, a_weights, b_weights).ravel()
    return points.reshape(-1, len(on_boundary)), weights / weights.sum()


def quadratic_rule(corners: int) -> np.ndarray:
    """Return the points of a rule of degree 2 with equal weights, one towards each corner."""
    outer = (1 - (corners + 1) ** -0.5) / corners
    return outer + (1 - corners * outer) * np.eye(corners)


def quintic_rule(corners: int) -> tuple[np.ndarray, np.ndarray]:
    """Return a symmetric rule of degree 5: Gauss's, Radon's, or one with 14 points."""
    root = math.sqrt(15)
    orbits: list[tuple[tuple[float, ...], float]] = [((1.0,), 1.0)]
    if corners == 2:
        orbits = [((0.5, 0.5), 4 / 9), ((0.5 - root / 10, 0.5 + root / 10), 5 / 18)]
    elif corners == 3:
        orbits = [((1 / 3,) * 3, 9 / 40)]
        for sign in (-1, 1):
            a = (6 + sign * root) / 21
            orbits.append(((a, a, 1 - 2 * a), (155 + sign * root) / 1200))
    elif corners == 4:
        a = 0.3108859192633006
        b = 0.09273525031089123
        c = 0.04550370412564965
        orbits = [
            ((a, a, a, 1 - 3 * a), 0.11268792571801585),
            ((b, b, b, 1 - 3 * b), 0.07349304311636195),
            ((c, c, 0.5 - c, 0.5 - c), 0.042546020777081466),
        ]
    rule = [(p, weight) for orbit, weight in orbits for p in sorted(set(permutations(orbit)))]
    return np.array([point for point, _ in rule]), np.array([weight for _, weight in rule])


class CellFinder:
    """A search tree that locates points in the cells of one rank, however graded they are."""

    def __init__(self, points: np.ndarray, cells: np.ndarray) -> None:
        from scipy.spatial import KDTree

        self._columns = np.ascontiguousarray(points.T)
        self._cells = cells
        centres = np.empty((len(cells), points.shape[1]))
        radii = np.empty(len(cells))
        for chunk, corners in corner_chunks(points, cells):
            lower = corners.min(axis=1)
            upper = corners.max(axis=1)
            centres[chunk] = (lower + upper).T / 2
            radii[chunk] = (upper - lower).max(axis=0) / 2
        # One tree for each size of cell keeps large cells from widening the search among small.
        sizes = np.floor(2 * np.log2(radii))
        groups = [np.flatnonzero(sizes == size) for size in np.unique(sizes)]
        self._trees = [
            (group, KDTree(centres[group], balanced_tree=False), _REACH * radii[group].max())
            for group in groups
        ]

    def find(self, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each finite target's cell, or -1, and its (n, d + 1) barycentric coordinates."""
        from scipy.spatial import KDTree

        found = np.full(len(targets), -1)
        weights = np.zeros((len(targets), self._cells.shape[1]))
        batches = chunks(len(targets), _TARGETS_AT_ONCE[len(self._columns)])
        for (group, tree, radius), chunk in product(self._trees, batches):
            pending = chunk.start + np.flatnonzero(found[chunk] < 0)
            pairs = KDTree(targets[pending]).sparse_distance_matrix(
                tree, radius, p=np.inf, output_type="ndarray"
            )
            target = pending[pairs["i"]]
            cell = group[pairs["j"]]
            corners = self._columns.take(self._cells[cell].T, axis=1)
            normals, determinants = scaled_gradients(corners)
            offsets = targets[target].T - corners[:, 0]
            barycentric = np.einsum("akc,ac->kc", normals, offsets) / determinants
            barycentric[0] += 1
            inside = barycentric.min(axis=0) >= -_TOLERANCE
            found[target[inside]] = cell[inside]
            weights[target[inside]] = barycentric.T[inside]
        weights[abs(weights) < _NOISE] = 0
        return found, weights


@collective
class Probe:
    """An interpolator of the vertex data of a distributed mesh, at any rank's points."""

    def __init__(self, mesh: LocalMesh) -> None:
        self._local_mesh = mesh
        self._finder = CellFinder(mesh.points, mesh.cells)
        margin = _TOLERANCE * np.ptp(mesh.bounds, axis=0).max()
        lower = mesh.points.min(0, initial=np.inf)
        upper = mesh.points.max(0, initial=-np.inf)
        self._boxes = mesh.comm.allgather((lower - margin, upper + margin))

    def __call__(self, values: np.ndarray, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Interpolate (vertices, k) `values` at (n, d) `targets`; say which are in the mesh."""
        result = np.empty((len(targets), values.shape[1]))
        inside = np.empty(len(targets), bool)
        most = int(global_max(self._local_mesh.comm, np.array([len(targets)])))
        for batch in chunks(most, _TARGETS_PER_EXCHANGE):
            result[batch], inside[batch] = self._exchange(values, targets[batch])
        return result, inside

    def _exchange(self, values: np.ndarray, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Send one batch of targets to the ranks that may hold them, and collect the answers."""
        asked = [
            np.flatnonzero(((targets >= lower) & (targets <= upper)).all(axis=1))
            for lower, upper in self._boxes
        ]
        route = Route(self._local_mesh.comm, np.repeat(range(len(asked)), [len(a) for a in asked]))
        questions = np.concatenate(asked)
        cells, weights = self._finder.find(route.forward(targets[questions]))
        here = cells >= 0
        corner_values = values[self._local_mesh.cells[cells[here]]]
        answers = np.zeros((len(cells), values.shape[1]))
        answers[here] = np.einsum("nc,nck->nk", weights[here], corner_values)

        answered = route.backward(here)
        result = np.zeros((len(targets), values.shape[1]))
        inside = np.zeros(len(targets), bool)
        result[questions[answered]] = route.backward(answers)[answered]
        inside[questions[answered]] = True
        return result, inside
