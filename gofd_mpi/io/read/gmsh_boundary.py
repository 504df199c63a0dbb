"""Record the curves and surfaces of Gmsh's model as `Bulges` over the mesh that it has made.

They stand alone, so refinement needs neither Gmsh nor the file.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gofd_mpi.common.rows import sorted_rows, unique_rows
from gofd_mpi.mesh.boundary.bulges import Bulges, Sampler, beyond_edges, fit, merged
from gofd_mpi.mesh.repair.curvature import FLAT
from gofd_mpi.mesh.repair.families import QUAD_HALVES

# The boundary is recorded to this fraction of the model's size, by the mesh's dimension. It is
# about the gap between the boundary and the finest mesh that memory allows, and less takes longer.
_ACCURACY = {2: 1e-11, 3: 1e-7}
# The degrees that are tried in turn. The highest serve splines with knots inside a cell. More steps
# repeat the sampling, and fewer store more modes than are needed.
_CURVE_DEGREES = (4, 8, 16, 64, 256)
_EDGE_DEGREES = (4, 7, 12, 24)
_FACE_DEGREES = (4, 7, 12)
# The limits on the steps of regula falsi and of Gauss–Newton. With fewer, points of coarse cells
# are left inexact, or to Gmsh's slow search; more are wasted where they cannot converge.
_MAX_CURVE_STEPS = 40
_MAX_SURFACE_STEPS = 12
# Parameters are trusted if they lead to within this fraction of a simplex's size of it. If larger,
# those across a seam pass; if smaller, more go to Gmsh's slow search.
_NEAR = 0.3


def record_boundary(gmsh: Any, points: np.ndarray) -> list[Bulges] | None:
    """Return the bulges of the curved entities, given the nodes in the order of their tags.

    It is None if the model is only a mesh, or has no boundary that could be curved.
    """
    dim = gmsh.model.getDimension()
    if dim < 2:
        return None
    model = _Model(gmsh, points, _ACCURACY[dim] * float(np.linalg.norm(np.ptp(points, axis=0))))
    kinds = {
        entity: gmsh.model.getType(*entity)
        for entity_dim in range(1, dim)
        for entity in gmsh.model.getEntities(entity_dim)
    }
    exact = [entity for entity, kind in kinds.items() if not kind.startswith("Discrete")]
    curves = [group for d, tag in exact if d == 1 for group in _curve(model, tag)]
    surfaces = [_Surface(model, tag) for d, tag in exact if d == 2 and kinds[d, tag] != "Plane"]
    surfaces = [surface for surface in surfaces if not surface.is_flat]
    groups = merged(curves)
    if surfaces:
        on_curves = Bulges.straight(model.simplices(1, -1), 3)
        rims = list(groups)
        groups += [group for surface in surfaces for group in surface.bulges(on_curves, rims)]
    return merged(groups) or ([] if len(exact) == len(kinds) > 0 else None)


class _Model:
    """Gmsh's meshed model, in which a node is known by its row in `points`."""

    def __init__(self, gmsh: Any, points: np.ndarray, tolerance: float) -> None:
        self.api = gmsh.model
        self.points = points
        self.tolerance = tolerance
        self._tags = np.unique(gmsh.model.mesh.getNodes(returnParametricCoord=False)[0])

    def simplices(self, dim: int, tag: int) -> np.ndarray:
        """Return an entity's lines or triangles. A quadrilateral gives all four of its halves."""
        blocks = [np.empty((0, dim + 1), np.int64)]
        codes, _, node_tags = self.api.mesh.getElements(dim, tag)
        for code, tags in zip(codes, node_tags, strict=True):
            _, _, _, size, _, corners = self.api.mesh.getElementProperties(code)
            nodes = np.searchsorted(self._tags, tags.reshape(-1, size)[:, :corners])
            blocks.append(nodes[:, QUAD_HALVES].reshape(-1, 3) if corners == 4 else nodes)
        simplices = np.vstack(blocks)
        return simplices[(np.diff(sorted_rows(simplices)) > 0).all(axis=1)]

    def parameters(self, dim: int, tag: int, nodes: np.ndarray) -> np.ndarray:
        """Return the parameters that Gmsh holds for some nodes. Not all meshers set them."""
        tags, _, values = self.api.mesh.getNodes(dim, tag, includeBoundary=True)
        if not len(tags) or len(values) != dim * len(tags):
            return np.zeros((*nodes.shape, dim))
        order = np.argsort(tags)
        places = np.searchsorted(tags[order], self._tags[nodes]).clip(max=len(tags) - 1)
        return values.reshape(-1, dim)[order[places]]

    def at(self, dim: int, tag: int, parameters: np.ndarray) -> np.ndarray:
        """Return the (n, 3) points of an entity at n rows of parameters."""
        return np.reshape(self.api.getValue(dim, tag, parameters.ravel()), (-1, 3))

    def sizes(self, simplices: np.ndarray) -> np.ndarray:
        """Return the longest edge of each simplex."""
        corners = self.points[simplices]
        return np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2).max(axis=1)

    def fit(self, simplices: np.ndarray, sample: Sampler, degrees: Sequence[int]) -> list[Bulges]:
        """Fit the samples. A simplex that Gmsh fails on stays flat, with an error to match."""
        sizes = self.sizes(simplices)
        has_failed = np.zeros(len(simplices), bool)

        def checked(rows: np.ndarray, weights: np.ndarray) -> np.ndarray:
            try:
                values = sample(rows, weights)
            except Exception as error:
                if type(error) is not Exception:  # Gmsh raises nothing more specific.
                    raise
                values = np.full((len(rows), len(weights), 3), np.nan)
            has_failed[rows] |= ~(np.linalg.norm(values, axis=2).max(axis=1) <= sizes[rows])
            return np.where(has_failed[rows, None, None], 0, values)

        groups = fit(simplices, checked, degrees, self.tolerance)
        # This is the sagitta of an arc of about 60°.
        return _with_errors(groups, simplices, has_failed * sizes / 8)


def _with_errors(groups: list[Bulges], simplices: np.ndarray, errors: np.ndarray) -> list[Bulges]:
    """Return the groups with these further errors of their simplices."""
    if not errors.any():
        return groups
    index = Bulges.straight(simplices, 3)
    return [
        Bulges(b.corners, b.coefficients, b.errors + errors[index.find(b.corners)]) for b in groups
    ]


def _is_flat(points: np.ndarray, dim: int, size: float) -> bool:
    """Return whether points lie in one line or plane, as seen by simplices of this size."""
    offsets = points - points.mean(axis=0)
    if not np.isfinite(offsets).all():
        return False
    normals = np.linalg.svd(offsets, full_matrices=False)[2][dim:]
    return bool(abs(offsets @ normals.T).max(initial=0) <= FLAT * size)


def _curve(model: _Model, tag: int) -> list[Bulges]:
    """Return the bulges of a curve's edges, or nothing if it is straight."""
    (lower,), (upper,) = model.api.getParametrizationBounds(1, tag)
    edges = model.simplices(1, tag)
    if not len(edges):
        return []
    sizes = model.sizes(edges)
    # A script's Line may have corners, and a spline may be straight.
    probes = model.at(1, tag, np.linspace(lower, upper, 4 * len(edges) + 8))
    if _is_flat(probes, 1, sizes.max()):
        return []

    nodes = model.points[edges]
    ends = model.parameters(1, tag, edges)[:, :, 0]
    is_off = np.linalg.norm(model.at(1, tag, ends) - nodes.reshape(-1, 3), axis=1) > model.tolerance
    if is_off.any():
        ends.flat[is_off] = model.api.getParametrization(
            1, tag, nodes.reshape(-1, 3)[is_off].ravel()
        )
    at_limits = np.linalg.norm(nodes[:, :, None] - probes[[0, -1]], axis=3) < _NEAR**4 * sizes.min()
    # The node that closes a curve has both limits as its parameter.
    is_seam = at_limits.all(axis=2)
    rises = np.sign(np.diff(ends[~is_seam.any(axis=1)])).sum() >= 0
    ends = np.where(at_limits[:, :, 0], lower, np.where(at_limits[:, :, 1], upper, ends))
    ends = np.where(is_seam, [lower, upper] if rises else [upper, lower], ends)
    tips = model.at(1, tag, ends).reshape(-1, 2, 3)

    def sample(rows: np.ndarray, weights: np.ndarray) -> np.ndarray:
        each = rows.repeat(len(weights))
        found = _divide(model, tag, ends[each], tips[each], np.tile(weights[:, 1], len(rows)))
        return found.reshape(len(rows), -1, 3) - weights @ tips[rows]

    misses = np.linalg.norm(tips - nodes, axis=2).max(axis=1)
    return _with_errors(model.fit(edges, sample, _CURVE_DEGREES), edges, misses)


def _divide(
    model: _Model, tag: int, ends: np.ndarray, tips: np.ndarray, fractions: np.ndarray
) -> np.ndarray:
    """Return the points x of arcs from a to b at which |x − a| : |x − b| = t : (1 − t).

    Unlike the curve's own parameter, t runs evenly. The search is the Illinois variant of regula
    falsi, which stays between the arc's `ends`.
    """
    lengths = np.linalg.norm(tips[:, 1] - tips[:, 0], axis=1)
    kept, last = ends.T.copy()
    kept_residuals = -fractions * lengths
    last_residuals = (1 - fractions) * lengths
    found = tips[:, 0].copy()
    rows = np.flatnonzero(lengths > 0)
    for _ in range(_MAX_CURVE_STEPS):
        share = last_residuals[rows] / (last_residuals[rows] - kept_residuals[rows])
        trial = last[rows] + share * (kept[rows] - last[rows])
        found[rows] = model.at(1, tag, trial)
        distances = np.linalg.norm(found[rows, None] - tips[rows], axis=2)
        residuals = distances[:, 0] - fractions[rows] * distances.sum(axis=1)
        has_crossed = residuals * last_residuals[rows] < 0
        kept[rows] = np.where(has_crossed, last[rows], kept[rows])
        kept_residuals[rows] = np.where(has_crossed, last_residuals[rows], kept_residuals[rows] / 2)
        last[rows] = trial
        last_residuals[rows] = residuals
        rows = rows[abs(residuals) > model.tolerance / 100]
        if not len(rows):
            break
    return found


class _Surface:
    """One surface of the model, with its triangles."""

    def __init__(self, model: _Model, tag: int) -> None:
        self._model = model
        self._tag = tag
        self._triangles = model.simplices(2, tag)
        self.is_flat = not len(self._triangles)
        if self.is_flat:
            return
        corners = model.points[self._triangles]
        sizes = model.sizes(self._triangles)
        self._parameters = model.parameters(2, tag, self._triangles)
        middles = model.at(2, tag, self._parameters.mean(axis=1))
        self.is_flat = _is_flat(np.vstack([*corners.swapaxes(0, 1), middles]), 2, sizes.max())
        self._is_astray = ~(np.linalg.norm(middles - corners.mean(axis=1), axis=1) <= _NEAR * sizes)

    def bulges(self, on_curves: Bulges, rims: list[Bulges]) -> list[Bulges]:
        """Return the bulges of the triangles, and of those edges that do not lie on curves."""
        model = self._model
        triangles = self._triangles
        parameters = self._parameters
        if self._is_astray.any():
            centres = model.points[triangles[self._is_astray]].mean(axis=1)
            parameters[self._is_astray] = self._search(centres)[1][:, None]

        pairs = [[0, 1], [1, 2], [2, 0]]
        edges = triangles[:, pairs].reshape(-1, 2)
        inner = unique_rows(sorted_rows(edges))[0]
        inner = inner[on_curves.find(edges[inner]) < 0]
        edges = edges[inner]
        ends = parameters[:, pairs].reshape(-1, 2, 2)[inner]

        def over_edges(rows: np.ndarray, weights: np.ndarray) -> np.ndarray:
            straight = weights @ model.points[edges[rows]]
            return self._nearest(straight, weights @ ends[rows]) - straight

        def over_triangles(rows: np.ndarray, weights: np.ndarray, near: np.ndarray) -> np.ndarray:
            return self._nearest(near, weights @ parameters[rows])

        groups = model.fit(edges, over_edges, _EDGE_DEGREES)
        sample = beyond_edges([*rims, *groups], triangles, model.points, over_triangles)
        return groups + model.fit(triangles, sample, _FACE_DEGREES)

    def _nearest(self, points: np.ndarray, guesses: np.ndarray) -> np.ndarray:
        """Return the feet of points on the surface, by Gauss–Newton steps from these parameters.

        That keeps to the sheet of the surface that the triangle lies on, and is far faster than
        Gmsh's global search, which is left only the poles and the seams.
        """
        model = self._model
        targets = points.reshape(-1, 3)
        parameters = guesses.reshape(-1, 2)
        feet = np.full(targets.shape, np.nan)
        rows = np.arange(len(targets))
        best = np.full(len(rows), np.inf)
        for _ in range(_MAX_SURFACE_STEPS):
            here = model.at(2, self._tag, parameters)
            derivatives = model.api.getDerivative(2, self._tag, parameters.ravel())
            du, dv = np.reshape(derivatives, (-1, 2, 3)).swapaxes(0, 1)
            misses = targets[rows] - here
            e, f, g, p, q, squares = (
                np.einsum("nd,nd->n", a, b)
                for a, b in [
                    (du, du),
                    (du, dv),
                    (dv, dv),
                    (du, misses),
                    (dv, misses),
                    (misses,) * 2,
                ]
            )
            with np.errstate(all="ignore"):
                steps = np.column_stack([g * p - f * q, e * q - f * p]) / (e * g - f * f)[:, None]
                shifts = steps[:, :1] * du + steps[:, 1:] * dv
                lengths = np.linalg.norm(shifts, axis=1)
            distances = np.sqrt(squares)
            descends = (distances <= best + model.tolerance) & (lengths <= 2 * distances)
            is_done = descends & (lengths <= model.tolerance)
            feet[rows[is_done]] = (here + shifts)[is_done]
            goes_on = descends & ~is_done
            rows = rows[goes_on]
            parameters = (parameters + steps)[goes_on]
            best = distances[goes_on]
            if not len(rows):
                break
        is_left = np.isnan(feet[:, 0])
        if is_left.any():
            feet[is_left] = self._search(targets[is_left])[0]
        return feet.reshape(points.shape)

    def _search(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the nearest points and their parameters by Gmsh's search, or NaN if it fails."""
        try:
            feet, parameters = self._model.api.getClosestPoint(2, self._tag, points.ravel())
        except Exception:  # Gmsh raises nothing more specific.
            feet = parameters = []
        if len(feet) != points.size:
            return np.full(points.shape, np.nan), np.zeros((len(points), 2))
        return np.reshape(feet, (-1, 3)), np.reshape(parameters, (-1, 2))
