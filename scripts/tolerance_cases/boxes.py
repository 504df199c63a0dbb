"""Corners, slots, gaps and layers on unions of boxes, against the hp oracle."""

import os
import pickle
from functools import partial
from pathlib import Path

import graded
import numpy as np
from meshes import side_by_side
from oracle import LSHAPE, Oracle

import gofd_mpi as gofd
from tolerance_cases.case import Case, EigenvalueCase

SIDE = (-1, 1)
#: The oracle's layers, degree and far layers by dimension. Its errors are then below about 1e-8,
#: 2e-6 and 3e-4.
RESOLUTIONS = {1: (20, 10, 14), 2: (12, 8, 11), 3: (8, 5, 4)}


def slot(width):
    """Return the square with a slot from its top edge to its centre."""
    half = width / 2
    return [[SIDE, (-1, 0)], [(-1, -half), SIDE], [(half, 1), SIDE]]


def apart(dim, gap):
    """Return two unit intervals or squares with a gap between them."""
    half = gap / 2
    return [[side, (0, 1)][:dim] for side in [(-1 - half, -half), (half, 1 + half)]]


DOMAINS = {
    "interval": [[SIDE]],
    "square": [[SIDE, SIDE]],
    "lshape": LSHAPE,
    "cube": [[SIDE] * 3],
    "cross": [[SIDE, (-0.3, 0.3)], [(-0.3, 0.3), SIDE]],
    "tee": [[SIDE, (0.5, 1)], [(-0.2, 0.2), SIDE]],
    "frame": [[SIDE, (-1, -0.4)], [SIDE, (0.4, 1)], [(-1, -0.4), SIDE], [(0.4, 1), SIDE]],
    "strip": [[(0, 1), (0, 0.05)]],
    "slab": [[SIDE, SIDE, (0, 0.5)]],
    "cut cube": [[(-1, 0) if axis == k else SIDE for axis in range(3)] for k in range(3)],
    **{f"slot of {width}": slot(width) for width in (0.2, 0.02, 0.002)},
    **{f"intervals {gap} apart": apart(1, gap) for gap in (2e-4, 1e-2)},
    **{f"squares {gap} apart": apart(2, gap) for gap in (1e-3, 3e-2)},
}


def mesh_of(name):
    """Return a built-in shape, or else a mesh by Gmsh or of equal intervals."""
    boxes = np.array(DOMAINS[name], float)
    dim = boxes.shape[1]
    h = 0.25 if dim == 3 else 0.1
    if hasattr(gofd.shapes, name):
        return getattr(gofd.shapes, name)(h)
    if dim == 1:
        cells = np.c_[:10, 1:11]
        return gofd.Mesh(*side_by_side(*[(np.linspace(*box.T, 11), cells) for box in boxes]))

    def build(occ):
        tags = [
            occ.addBox(*low, *(high - low)) if dim == 3 else occ.addRectangle(*low, 0, *high - low)
            for low, high in boxes.swapaxes(1, 2)
        ]
        if len(tags) > 1:
            occ.fuse([(dim, tags[0])], [(dim, tag) for tag in tags[1:]])

    return gofd.Mesh(*graded.meshed(dim, build, lambda _: h))


def oracle_of(boxes, s, c=0):
    return Oracle(boxes, lambda k2: k2**s + c, *RESOLUTIONS[len(boxes[0])])


def kept(key, compute):
    """Return a reference, from the folder GOFD_REFERENCES if that is set and has it."""
    if "GOFD_REFERENCES" not in os.environ:
        return compute()
    path = Path(os.environ["GOFD_REFERENCES"], f"{key}.pickle")
    if not path.exists():
        path.write_bytes(pickle.dumps(compute()))
    return pickle.loads(path.read_bytes())


def on_boxes(domain, s, tol, *, c=0, patch=None):
    """Return the case with f = 1, or with f = 1 on the box `patch` and 0 elsewhere."""
    name = domain + f", c = {c}" * bool(c) + ", f on a patch" * bool(patch)
    options = {"c": c} if c else {}
    if patch:
        sides = zip(patch, "xy", strict=False)
        options["f"] = " * ".join(f"({low} < {x} < {high})" for (low, high), x in sides)

    def f(*coordinates):
        inside = 1.0
        for (low, high), x in zip(patch or [], coordinates, strict=False):
            inside = inside * (low < x) * (x < high)
        return inside

    def solve():
        return oracle_of(DOMAINS[domain] + [patch] * bool(patch), s, c).solve(f)

    exact = partial(kept, f"{name} {patch} {s}", solve)
    return Case(name, partial(mesh_of, domain), s, tol, exact, options)


def corners():
    for row in [
        ("square", 0.1, 2e-3),
        ("square", 0.3, 3e-4),
        ("square", 0.5, 1e-4),
        ("square", 0.9, 2e-4),
        ("lshape", 0.1, 2e-3),
        ("lshape", 0.2, 1e-3),
        ("lshape", 0.5, 3e-5),
        ("lshape", 0.4, 2e-4),
        ("lshape", 0.75, 2e-4),
        ("lshape", 0.9, 1e-3),
        ("cross", 0.25, 1e-3),
        ("cross", 0.5, 5e-4),
        ("cross", 0.9, 5e-4),
        ("cross", 0.7, 3e-3),
        ("tee", 0.6, 1e-3),
        ("tee", 0.15, 3e-3),
        ("frame", 0.4, 3e-3),
        ("frame", 0.8, 5e-4),
        ("strip", 0.1, 5e-3),
        ("strip", 0.5, 2e-3),
        ("strip", 0.9, 2e-3),
        ("strip", 0.7, 1e-2),
    ]:
        yield on_boxes(*row)


def gaps():
    for row in [
        ("slot of 0.2", 0.5, 1e-3),
        ("slot of 0.2", 0.8, 1e-3),
        ("slot of 0.02", 0.2, 3e-3),
        ("slot of 0.02", 0.5, 3e-3),
        ("slot of 0.02", 0.75, 3e-3),
        ("slot of 0.02", 0.35, 1e-2),
        ("slot of 0.002", 0.5, 1e-2),
        ("slot of 0.002", 0.1, 1e-2),
        ("slot of 0.002", 0.9, 1e-2),
        ("slot of 0.002", 0.65, 2e-2),
        ("intervals 0.0002 apart", 0.5, 1e-2),
        ("intervals 0.0002 apart", 0.3, 1e-3),
        ("intervals 0.0002 apart", 0.7, 1e-3),
        ("intervals 0.0002 apart", 0.55, 1e-4),
        ("intervals 0.01 apart", 0.15, 1e-3),
        ("intervals 0.01 apart", 0.85, 1e-4),
        ("squares 0.001 apart", 0.25, 1e-2),
        ("squares 0.001 apart", 0.6, 2e-2),
        ("squares 0.03 apart", 0.45, 2e-3),
        ("squares 0.03 apart", 0.3, 3e-3),
    ]:
        yield on_boxes(*row)


def layers():
    for domain, s, tol, c in [
        ("interval", 0.5, 1e-4, 100),
        ("interval", 0.8, 1e-4, 1e4),
        ("square", 0.75, 2e-3, 200),
        ("square", 0.4, 2e-3, 20),
        ("lshape", 0.5, 1e-3, -2),
        ("lshape", 0.7, 1e-3, 10),
    ]:
        yield on_boxes(domain, s, tol, c=c)
    for domain, s, tol, patch in [
        ("interval", 0.1, 3e-3, [(0.13, 1)]),
        ("interval", 0.5, 1e-5, [(-0.42, 0.13)]),
        ("square", 0.3, 5e-3, [(0.13, 1), SIDE]),
        ("square", 0.75, 5e-4, [(0.13, 0.44), (-0.21, 0.33)]),
        ("square", 0.6, 3e-3, [(0.31, 0.32), (0.13, 0.14)]),
        ("square", 0.15, 2e-2, [(-1, 0.27), (-0.56, 1)]),
    ]:
        yield on_boxes(domain, s, tol, patch=patch)


def solids():
    for row in [
        ("cube", 0.5, 3e-3),
        ("cube", 0.25, 1e-2),
        ("cube", 0.8, 5e-3),
        ("slab", 0.6, 1e-2),
        ("cut cube", 0.25, 2e-2),
        ("cut cube", 0.75, 2e-2),
    ]:
        yield on_boxes(*row)


def eigenvalues():
    for domain, s, tol in [
        ("lshape", 0.75, 3e-4),
        ("lshape", 0.25, 1e-4),
        ("square", 0.5, 3e-5),
        ("cross", 0.6, 1e-3),
        ("intervals 0.0002 apart", 0.45, 1e-2),
        ("intervals 0.0002 apart", 0.6, 1e-3),
        ("slot of 0.02", 0.4, 2e-3),
        ("cube", 0.5, 1e-3),
    ]:

        def solve(domain=domain, s=s):
            return [oracle_of(DOMAINS[domain], s).lowest_eigenvalue()]

        name = f"{domain}, eigenvalue"
        exact = partial(kept, f"{name} {s}", solve)
        yield EigenvalueCase(name, partial(mesh_of, domain), s, tol, exact)
