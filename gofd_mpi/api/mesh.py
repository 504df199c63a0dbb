"""The mesh that users hold, and its adaptation."""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from gofd_mpi.api.pickling import packed, unpacked
from gofd_mpi.common import arguments
from gofd_mpi.common.messages import option
from gofd_mpi.errors import InputError, MeshError
from gofd_mpi.estimates.slivers import leading_record_error
from gofd_mpi.io import write as output
from gofd_mpi.io.read import RawMesh, files_of, has_parts, read_mesh, read_part
from gofd_mpi.io.write.destination import PathLike
from gofd_mpi.mesh import adapt as adaptation
from gofd_mpi.mesh.conformity import NeedsWholeMesh
from gofd_mpi.mesh.distribution import distribute, gather
from gofd_mpi.mesh.function import MeshFunction
from gofd_mpi.mesh.local import History, LocalMesh
from gofd_mpi.mesh.parts import assemble
from gofd_mpi.mesh.refinement import require_memory
from gofd_mpi.mesh.repair import clean, from_arrays
from gofd_mpi.mesh.repair.cleaning import cleaning_bytes
from gofd_mpi.mesh.repair.raw import from_meshio, is_meshio_mesh
from gofd_mpi.mesh.snapping import deepest_dent
from gofd_mpi.mesh.splitting import refine_without_dents
from gofd_mpi.operators.base import Operator
from gofd_mpi.operators.fractional import Riesz
from gofd_mpi.parallel.collective import collective, fail_together, on_root
from gofd_mpi.parallel.memory import MemoryLimit
from gofd_mpi.parallel.runtime import MPI

if TYPE_CHECKING:
    import meshio

# The measured peak of adaptation, by dimension. Lower values let it exceed a memory limit, and
# higher ones refuse a mesh that would fit.
_ADAPTATION_BYTES_PER_CELL = {1: 600, 2: 850, 3: 2200}
_HELD_BACK = "Refinement held back some vertices from the curved boundary"
_COARSE_RECORD = "Refinement follows a record of the curved boundary that may be off"
_OF_REFINING = (_HELD_BACK, _COARSE_RECORD)


@collective
class Mesh:
    """A mesh of a domain in 1D, 2D or 3D, spread over the ranks.

    On one rank it can be pickled. On several, all ranks must call each method.

    Parameters
    ----------
    points : (n, d) array, or meshio.Mesh
        These are the vertices. A mesh of meshio's has its cells too, and brings its point data.
    cells : (m, k) array of int
        Each row has the vertices of a cell. Only rank 0's arguments are used, and the other ranks
        may pass None.
    comm : mpi4py communicator, optional
        The mesh is spread over these ranks, which are the world by default.

    Attributes
    ----------
    comm : mpi4py communicator
        These ranks hold the mesh.
    dim, num_vertices, num_cells : int
        They count the dimensions, and the vertices and simplices on all ranks.
    measure : float
        This is the length, area or volume.
    notices : tuple of str
        They say what was changed to make a conforming mesh of simplices.

    Examples
    --------
    >>> gofd.Mesh([[0, 0], [2, 0], [0, 1]], [[0, 1, 2]]).measure
    1.0
    """

    def __init__(
        self,
        points: ArrayLike | meshio.Mesh,
        cells: ArrayLike | None = None,
        *,
        comm: MPI.Comm | None = None,
    ) -> None:
        def load() -> RawMesh:
            is_meshio = cells is None and is_meshio_mesh(points)
            return from_meshio(points) if is_meshio else from_arrays(points, cells)

        self._adopt(clean_on_root(comm, load))

    @classmethod
    def read(cls, path: PathLike, *, h: float | None = None, comm: MPI.Comm | None = None) -> Mesh:
        """Read a mesh file, or have Gmsh mesh a geometry file.

        Parameters
        ----------
        path : str or Path
            Its extension names the format.
        h : float, optional
            A geometry is meshed with edges of about this length.
        comm : mpi4py communicator, optional
            The mesh is spread over these ranks, which are the world by default.

        Returns
        -------
        Mesh
            It conforms and has only simplices, whatever cells the file had.

        Examples
        --------
        >>> gofd.shapes.square(h=0.5).write("square.msh")
        >>> gofd.Mesh.read("square.msh")
        <Mesh: 2D, 25 vertices, 32 cells>
        """
        comm = MPI.COMM_WORLD if comm is None else comm
        return cls._wrap(read_within(MemoryLimit.of(comm), path, h, comm))

    def refine(self, times: int = 1) -> Mesh:
        """Halve every edge, in parallel.

        New vertices on the boundary go onto the round shape or the geometry that the mesh was made
        from, or onto the curved faces of its higher-order cells.

        Parameters
        ----------
        times : int
            Each time multiplies the cells by 2^d, or by more in the rare case that cells must be
            split to follow a curved boundary.

        Returns
        -------
        Mesh
            It is a new mesh, in which the old vertices keep their numbers.

        Examples
        --------
        >>> gofd.shapes.square(h=0.5).refine(2).num_cells
        512
        """
        times = arguments.integer("refine", times, 0, 64)
        cells = self.num_cells * 2.0 ** (self.dim * times)
        require_memory(MemoryLimit.of(self.comm), self.dim, cells, self.comm.size)
        local = self._local_mesh
        start = time.perf_counter()
        for _ in range(times):
            local = refine_without_dents(local)
        notices = tuple(text for text in self.notices if not text.startswith(_OF_REFINING))
        if depth := deepest_dent(local):
            remedy = f"Start from a smaller {option('h')}, or mend the cells there."
            notices += (f"{_HELD_BACK} by up to {depth:.2g}, so as to crush no cell. {remedy}",)
        if error := leading_record_error(local):
            remedy = f"Start from a smaller {option('h')}."
            notices += (f"{_COARSE_RECORD} by up to {error:.2g}, and keeps that error. {remedy}",)
        return self._wrap(local.made_since(start, notices=notices))

    def gather(self) -> tuple[np.ndarray, np.ndarray] | None:
        """Collect the whole mesh on rank 0.

        Returns
        -------
        tuple of two arrays, or None
            These are the (n, D) points, in the order and the coordinates of the file, and the
            (m, d + 1) cells. Other ranks get None.

        Examples
        --------
        >>> points, cells = gofd.shapes.square(h=0.5).gather()
        >>> points.shape, cells.shape
        ((25, 2), (32, 3))
        """
        whole = gather(self._local_mesh.with_fields())
        return None if whole is None else (whole.points, whole.cells)

    def write(self, path: PathLike) -> None:
        """Write the mesh to a file, with its point fields.

        Parameters
        ----------
        path : str or Path
            Its extension names the format, such as .vtu, .xdmf or .msh.

        Examples
        --------
        >>> gofd.shapes.disk().write("disk.vtu")
        """
        output.write_mesh(self._local_mesh, path)

    def plot(self, path: PathLike | None = None, *, ax: Any = None) -> Any:
        """Draw the cells, or in 3D the surface.

        Parameters
        ----------
        path : str or Path, optional
            The picture is saved as this .png, .pdf or .svg file. Without it, a notebook shows the
            picture, and so does ``matplotlib.pyplot.show()``.
        ax : Matplotlib axes, optional
            Rank 0 draws on them. A 3D mesh needs ``projection="3d"``.

        Returns
        -------
        Matplotlib axes or None
            Ranks other than 0 get None.

        Examples
        --------
        >>> gofd.shapes.square(h=0.5).plot("mesh.png").get_title()
        '25 vertices, 32 cells'
        """
        return output.plot_mesh(self._local_mesh, path, ax)

    def __repr__(self) -> str:
        return f"<Mesh: {self.dim}D, {self.num_vertices:,} vertices, {self.num_cells:,} cells>"

    def __reduce__(self) -> tuple[Any, ...]:
        local = self._local_mesh
        fields = {f"user {name}": values for name, values in local.fields.items()}
        zero = MeshFunction(local.with_fields(v=np.zeros(len(local.ids)), **fields))
        return Mesh._unpickled, (packed(zero, asdict(local.history), "Mesh"),)

    def __copy__(self, _: object = None) -> Mesh:
        return self  # Nothing in it ever changes.

    __deepcopy__ = __copy__

    @classmethod
    def _unpickled(cls, data: bytes) -> Mesh:
        function, history = unpacked(data)
        fields = {k.removeprefix("user "): x for k, x in function.mesh.fields.items() if k != "v"}
        history = history | {"notices": tuple(history["notices"])}
        return cls._wrap(replace(function.mesh, fields=fields, history=History(**history)))

    @classmethod
    def _wrap(cls, local: LocalMesh) -> Mesh:
        mesh = cls.__new__(cls)
        mesh._adopt(local)
        return mesh

    def _adopt(self, local: LocalMesh) -> None:
        self._local_mesh = local
        self.comm = local.comm
        self.dim = local.dim
        self.notices = local.history.notices
        self.num_vertices = local.num_vertices
        self.num_cells = local.num_cells
        self.measure = local.measure


def local_mesh_of(mesh: Mesh) -> LocalMesh:
    """Return this rank's part of what a user has passed as a mesh."""
    if is_meshio_mesh(mesh):
        raise InputError("this is a mesh of meshio's; convert it with gofd_mpi.Mesh(mesh)")
    if not isinstance(mesh, Mesh):
        raise InputError(f"mesh must be a Mesh, such as Mesh.read(path), not {type(mesh).__name__}")
    return mesh._local_mesh


def _in_parts(path: Path) -> Path | None:
    """Return the path by which all ranks can find a file, if they can each read a part of it."""
    return path.absolute() if has_parts(path) else None


@collective
def read_within(limit: MemoryLimit, path: PathLike, h: float | None, comm: MPI.Comm) -> LocalMesh:
    """Read a file as `Mesh.read` does, but refuse a mesh that is too large to repair."""
    h = None if h is None else arguments.positive("h", h)
    start = time.perf_counter()
    remarks = []
    files = on_root(comm, lambda: files_of(Path(path)))
    if comm.size > 1 and (file := on_root(comm, lambda: h is None and _in_parts(Path(path)))):
        try:
            return assemble(comm, partial(read_part, file)).made_since(start, files=files)
        except NeedsWholeMesh as reason:
            remarks = [f"Rank 0 read the whole mesh, as {reason}."]

    def load() -> RawMesh:
        raw = read_mesh(Path(path), h)
        remedy = "Allow more memory, or use a coarser mesh"
        limit.alone().require(cleaning_bytes(raw), f"checking the cells of {path}", remedy)
        return raw

    whole = clean_on_root(comm, load, f"{path}: ", remarks)
    return whole.made_since(time.perf_counter(), files=files)


@collective
def clean_on_root(
    comm: MPI.Comm | None,
    load: Callable[[], RawMesh],
    error_prefix: str = "",
    remarks: Sequence[str] = (),
) -> LocalMesh:
    """Repair the mesh that rank 0 loads, and spread it over the ranks."""
    start = time.perf_counter()
    comm = MPI.COMM_WORLD if comm is None else comm
    with fail_together(comm):
        try:
            cleaned = clean(load()) if comm.rank == 0 else None
        except MeshError as error:
            raise MeshError(f"{error_prefix}{error}") from error.__cause__
    notices = comm.bcast((*cleaned.notices, *remarks) if cleaned else None)
    return distribute(comm, cleaned).made_since(start, notices=notices)


@collective
def adapt(mesh: Mesh, s: float, *, min_height: float | None = None) -> Mesh:
    """Move the vertices of a mesh to resolve dist(x, boundary)^s, as the linear basis needs.

    Parameters
    ----------
    mesh : Mesh
        It is left as it is.
    s : float
        This is the order of the problem to be solved, strictly between 0 and 1.
    min_height : float, optional
        No cell's smallest altitude falls below this, or below what it was if that is less.
        By default the grading stops at about (mesh size)² / (the domain's radius).

    Returns
    -------
    Mesh
        It has the same cells, numbering and domain.

    Examples
    --------
    >>> mesh = gofd.adapt(gofd.shapes.interval(h=0.1), s=0.5)
    >>> bool(np.diff(np.sort(mesh.gather()[0][:, 0])).min() < 0.05)
    True
    """
    return adapted_for(Riesz(arguments.fractional_order(s)), mesh, min_height)


@collective
def adapted_for(
    operator: Operator, mesh: Mesh, min_height: float | None, max_memory: str | float | None = None
) -> Mesh:
    """Return the mesh that `adapt` gives, for the solutions of any operator."""
    local = local_mesh_of(mesh)
    min_height = None if min_height is None else arguments.positive("min_height", min_height)
    MemoryLimit.of(local.comm, max_memory).require(
        _ADAPTATION_BYTES_PER_CELL[local.dim] * local.num_cells / local.comm.size,
        f"adapting a mesh of {local.num_cells:,} cells",
        "Use a coarser mesh, or more nodes",
    )
    start = time.perf_counter()
    adapted = adaptation.adapt(local, operator.boundary_exponent, min_height)
    return Mesh._wrap(adapted.made_since(start, is_adapted=True))
