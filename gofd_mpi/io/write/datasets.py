"""Write one HDF5 file, into which every rank writes its own rows.

Rank 0 lays out contiguous datasets, and the ranks fill them by plain writes at their offsets. So
h5py needs no MPI, and the file has the same form on any number of ranks.
"""

import fcntl
import os
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from gofd_mpi.common.rows import padded
from gofd_mpi.io.write.destination import writing_together
from gofd_mpi.mesh.distribution import oriented_cells
from gofd_mpi.mesh.local import LocalMesh
from gofd_mpi.mesh.repair.cleaning import NO_UNUSED_VERTICES
from gofd_mpi.parallel.collective import collective, global_sum, offset, share, share_owner
from gofd_mpi.parallel.routing import Route
from gofd_mpi.parallel.runtime import MPI


@dataclass
class Rows:
    """One rank's consecutive rows of a dataset, from the row `start` of `total`."""

    values: np.ndarray
    start: int
    total: int

    @classmethod
    @collective
    def of(cls, comm: MPI.Comm, values: np.ndarray) -> "Rows":
        """Return this rank's rows of the concatenation of all ranks' values."""
        return cls(values, offset(comm, len(values)), global_sum(comm, len(values)))

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.total, *self.values.shape[1:])


@collective
def mesh_rows(mesh: LocalMesh) -> tuple[Rows, Rows, dict[str, Rows]]:
    """Return the cells, the points with three coordinates and the fields, as `gather` would."""
    vertices = share(mesh.id_bound, mesh.comm)
    table = _vertex_table(mesh, vertices)
    index_type = np.int32 if mesh.id_bound < 2**31 else np.int64
    cells = mesh.ids.astype(index_type)[oriented_cells(mesh)]
    points = Rows(table[:, :3], vertices.start, mesh.id_bound)
    fields = {
        name: Rows(values, vertices.start, mesh.id_bound)
        for name, values in zip(mesh.fields, table.T[3:], strict=True)
    }
    return Rows.of(mesh.comm, cells), points, fields


@collective
def fill_together(
    comm: MPI.Comm,
    path: Path,
    draft: Path | None,
    datasets: Mapping[str, Rows],
    attributes: Mapping[str, Any],
) -> None:
    """Write the datasets to rank 0's `draft` of `path`, and wait until they are on the disk."""
    with writing_together(comm, path):
        layout = None
        if comm.rank == 0 and draft:
            layout = (draft.absolute(), _lay_out(draft, datasets, attributes))
    shared_draft, addresses = comm.bcast(layout)
    with writing_together(comm, path):
        _fill(shared_draft, datasets, addresses)


def _vertex_table(mesh: LocalMesh, vertices: range) -> np.ndarray:
    """Return x, y, z and the fields at this rank's share of the ids, as `gather` would."""
    table = np.zeros((len(vertices), 3 + len(mesh.fields)))

    def route_to_rows(ids: np.ndarray) -> tuple[Route, np.ndarray]:
        route = Route(mesh.comm, share_owner(ids, mesh.id_bound, mesh.comm))
        return route, route.forward(ids) - vertices.start

    def store(ids: np.ndarray, points: np.ndarray, *fields: np.ndarray) -> None:
        route, rows = route_to_rows(ids)
        table[rows] = route.forward(np.column_stack([padded(points), *fields]))

    store(mesh.ids, mesh.embedding.to_file(mesh.points), *mesh.fields.values())

    # A vertex that no cell uses gets the mean of the fields at its two parents, if it has any.
    unused = mesh.spare or NO_UNUSED_VERTICES
    has_parents = unused.parents[:, 0] >= 0
    route, rows = route_to_rows(unused.parents[has_parents].astype(np.int64).ravel())
    at_parents = route.backward(table[rows])
    fields = np.zeros((len(has_parents), len(mesh.fields)))
    fields[has_parents] = (at_parents[::2, 3:] + at_parents[1::2, 3:]) / 2
    store(unused.ids.astype(np.int64), unused.points, fields)
    return table


def _lay_out(
    path: Path, datasets: Mapping[str, Rows], attributes: Mapping[str, Any]
) -> dict[str, int]:
    """Create the file with its datasets allocated, and return the byte offset of each."""
    import h5py

    addresses = {}
    # Through a Python file, a full disk is an OSError, and HDF5 asks for no lock.
    with open(path, "w+b") as stream, h5py.File(stream, "w") as file:
        file.attrs.update(attributes)
        for name, rows in datasets.items():
            creation = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
            creation.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
            dataset = file.create_dataset(name, rows.shape, rows.values.dtype, dcpl=creation)
            addresses[name] = dataset.id.get_offset()
    return addresses


def _fill(path: Path, datasets: Mapping[str, Rows], addresses: Mapping[str, int]) -> None:
    with open(path, "r+b") as file:
        for name, rows in datasets.items():
            if len(rows.values):
                values = np.ascontiguousarray(rows.values)
                start = addresses[name] + rows.start * values[0].nbytes
                # NFS needs the lock where two nodes write to one page. Others may not offer it.
                with suppress(OSError):
                    fcntl.lockf(file, fcntl.LOCK_EX, values.nbytes, start)
                file.seek(start)
                file.write(values.data)
                file.flush()
        os.fsync(file.fileno())
