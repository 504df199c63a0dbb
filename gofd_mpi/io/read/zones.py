"""Make one mesh of a file's zones, grids or blocks."""

from collections.abc import Iterable

import numpy as np

from gofd_mpi.mesh.repair.cells import named
from gofd_mpi.mesh.repair.families import FAMILIES
from gofd_mpi.mesh.repair.raw import Blocks, RawMesh, join


def combine(zones: Iterable[RawMesh], noun: str) -> RawMesh:
    """Join the zones of the highest dimension, and count the others as ignored.

    Zones on the same points are regions, markers or steps of one mesh, whose last fields stand.
    The notices call a zone by the format's own `noun`.
    """
    distinct: dict[bytes, RawMesh] = {}
    for zone in zones:
        first_on_points = distinct.setdefault(zone.points.tobytes(), zone)
        absorb(first_on_points, zone)
    dim = max((dimension(zone.blocks) for zone in distinct.values()), default=0)
    parts = [zone for zone in distinct.values() if dimension(zone.blocks) == dim]
    mesh = join(parts)
    if len(parts) > 1:
        mesh.notices.append(f"Joined {len(parts)} {noun}s.")
    mesh.ignored[f"lower-dimensional {noun}"] += len(distinct) - len(parts)
    return mesh


def absorb(mesh: RawMesh, zone: RawMesh) -> None:
    """Give a mesh the fields of a zone on the same points, and the blocks that it lacks."""
    mesh.fields |= zone.fields
    mesh.notices += [notice for notice in zone.notices if notice not in mesh.notices]
    mesh.ignored |= zone.ignored
    mesh.has_control_points |= zone.has_control_points
    mesh.blocks = mesh.blocks + [block for block in zone.blocks if not _holds(mesh, block[1])]


def dimension(blocks: Blocks) -> int:
    """Return the highest dimension of any cell."""
    families = [named(kind, cells[:1])[0] for kind, cells in blocks if len(cells)]
    return max((FAMILIES[family][0] for family in families), default=0)


def _holds(mesh: RawMesh, cells: np.ndarray) -> bool:
    return any(np.array_equal(cells, others) for _, others in mesh.blocks)
