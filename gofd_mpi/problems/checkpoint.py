"""Checkpoints of time stepping: a saved solution, with the unknowns that it came from."""

import math
import os
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np

from gofd_mpi.common.atomic import naming_failures
from gofd_mpi.common.messages import Concern, Diagnostic, option
from gofd_mpi.common.rows import scramble
from gofd_mpi.data.density import Density
from gofd_mpi.discretisation.discretise import Discretisation
from gofd_mpi.discretisation.space import Space
from gofd_mpi.equations.discrete import DiscreteEquation
from gofd_mpi.errors import InputError
from gofd_mpi.io import write as output
from gofd_mpi.io.write.destination import PathLike, as_path
from gofd_mpi.mesh.function import MeshFunction
from gofd_mpi.mesh.local import LocalMesh
from gofd_mpi.parallel.collective import collective, global_any, global_max, global_sum, on_root
from gofd_mpi.parallel.log import say
from gofd_mpi.parallel.routing import Rendezvous
from gofd_mpi.parallel.runtime import MPI, PETSc
from gofd_mpi.reports.report import Report

FORMAT_VERSION = 2

# Meshes and fields count as the same if they agree to this fraction of their size, which allows for
# rounding on other ranks. Adaptation ends within a tolerance, and so is repeated less closely.
_CLOSE = 1e-9
_CLOSE_IF_ADAPTED = 1e-4
_PROJECTIONS = 4  # A field is known by its norm, and by this many sums with pseudo-random weights.
# All other entries of the header must agree with the run that resumes.
_NOT_OF_IDENTITY = ("format_version", "space", "spacing", "fields")


def stop_file(checkpoint: Path) -> Path:
    """Return the file whose presence asks the run with this checkpoint to save and stop."""
    return checkpoint.with_name(f"{checkpoint.name}.stop")


@collective
class CheckpointFile:
    """Where a run saves. An earlier run's file there is kept, unless this run resumes from it."""

    def __init__(self, comm: MPI.Comm, path: Path, resume_from: PathLike | None) -> None:
        self.comm = comm
        self.path = path
        self.notices: tuple[Diagnostic, ...] = ()
        self._is_foreign = on_root(comm, lambda: path.exists() and not _is_same(path, resume_from))

    def claim(self) -> None:
        """Move that file aside. Do so only just before saving, so that a failed run leaves it."""
        if self._is_foreign:
            self._is_foreign = False
            kept = on_root(self.comm, lambda: _move_aside(self.path))
            if kept:
                text = f"This run did not {option('resume')} {self.path}, which is kept as {kept}."
                say(self.comm, f"moved {self.path} to {kept}")  # The run may end with no report.
                self.notices = (Diagnostic(Concern.NOTICE, text),)


def _is_same(path: Path, other: PathLike | None) -> bool:
    return other is not None and as_path(other).exists() and path.samefile(as_path(other))


def _move_aside(path: Path) -> Path | None:
    """Rename state.npz to the first free name of state.old1.npz, state.old2.npz and so on."""
    names = (path.with_name(f"{path.stem}.old{number}{path.suffix}") for number in count(1))
    with naming_failures(path):
        kept = next(name for name in names if not os.path.lexists(name))
        return path.rename(kept) if path.exists() else None


@collective
def save_checkpoint(
    path: PathLike, discrete: DiscreteEquation, x: PETSc.Vec, u: MeshFunction, report: Report
) -> None:
    """Replace the checkpoint atomically."""
    space = discrete.discretisation.space
    arrays = {"keys": space.keys().astype(np.int64), "unknowns": x.array_r * space.scales}
    header = {
        "format_version": FORMAT_VERSION,
        **_identity(discrete),
        **_grid(discrete.discretisation),
        "fields": _fingerprints(discrete),
    }
    output.save(u, path, {"report": report.to_dict(), "checkpoint": header}, arrays)


@collective
def load_checkpoint(
    path: PathLike, discrete: DiscreteEquation, x: PETSc.Vec
) -> tuple[float, int, int, tuple[Diagnostic, ...]]:
    """Set x, and return the time, the steps and iterations so far, and any diagnostics."""
    discretisation = discrete.discretisation
    space = discretisation.space
    function, metadata, arrays = output.load(discrete.comm, path)
    close = _CLOSE_IF_ADAPTED if discretisation.input_mesh.history.is_adapted else _CLOSE
    try:
        header = metadata["checkpoint"]
        report = metadata["report"]
        _check(header, _identity(discrete))
        _check_mesh(function.mesh, space.mesh.without_ghost_cells(), close)
        diagnostics = _check_fields(header.get("fields"), _fingerprints(discrete), close)
        progress = float(report["time"]), int(report["steps"]), int(report["iterations"])
        same_grid = all(_same(header[name], x) for name, x in _grid(discretisation).items())
        keys = arrays["keys"]
        unknowns = arrays["unknowns"]
    except (LookupError, TypeError):
        raise InputError(f"cannot resume from {path}: it is not a checkpoint") from None
    except InputError as error:
        raise InputError(f"cannot resume from {path}: {error}") from None
    values = _matched(space, keys, unknowns) if same_grid else None
    if values is not None:
        x.array[:] = values / space.scales
        return *progress, diagnostics
    # Another memory limit, spacing or release has chosen another grid.
    at_samples = function.at_points(space.samples.positions())[0]
    Density(at_samples - discrete.lift).project(discretisation, x)
    text = "The checkpoint had another grid, and was projected onto this one."
    return *progress, (*diagnostics, Diagnostic(Concern.NOTICE, text))


def _matched(space: Space, keys: np.ndarray, unknowns: np.ndarray) -> np.ndarray | None:
    """Return the stored values of this rank's unknowns, or None unless the keys are the same."""
    both = np.concatenate([keys, space.keys()]).astype(np.int64)
    copies = Rendezvous(space.comm, both, int(global_max(space.comm, both)) + 1)
    signs = np.repeat([1, -1], [len(keys), space.owned])
    balances, values = copies.sum(np.c_[signs, np.pad(unknowns, (0, space.owned))]).T
    return None if global_any(space.comm, balances) else values[len(keys) :]


def _identity(discrete: DiscreteEquation) -> dict[str, Any]:
    mesh = discrete.discretisation.input_mesh
    options = discrete.discretisation.options
    return {
        "vertices": mesh.num_vertices,
        "cells": mesh.num_cells,
        "measure": mesh.measure,
        **discrete.equation.identity(),
        "basis": options.basis,
        "kernel": options.kernel,
    }


def _grid(discretisation: Discretisation) -> dict[str, Any]:
    space = discretisation.space
    return {"space": space.name, "spacing": space.mesh.grid.spacing}


def _same(stored: Any, value: Any) -> bool:
    if isinstance(stored, float) and isinstance(value, float):
        return math.isclose(stored, value, rel_tol=_CLOSE)
    return stored == value


def _check(stored: dict[str, Any], identity: dict[str, Any]) -> None:
    if stored["format_version"] not in (1, FORMAT_VERSION):
        raise InputError(
            f"it has format {stored['format_version']}; this release reads up to {FORMAT_VERSION}"
        )
    for name in identity | stored:
        old = stored.get(name)
        new = identity.get(name)
        if name not in _NOT_OF_IDENTITY and not _same(old, new):
            raise InputError(f"it has {name} = {old}, and this run has {new}")


def _check_mesh(stored: LocalMesh, mesh: LocalMesh, close: float) -> None:
    """Refuse a mesh whose vertices, by number, lie elsewhere or make other cells."""
    comm = mesh.comm
    lower, upper = mesh.bounds
    if stored.dim != mesh.dim:
        raise InputError(f"its mesh is {stored.dim}D, and this run's is {mesh.dim}D")
    copies = Rendezvous(
        comm, np.concatenate([stored.ids, mesh.ids]), max(stored.id_bound, mesh.id_bound)
    )
    known = np.c_[np.ones(len(stored.ids)), stored.points - lower]
    sums = copies.sum(np.pad(known, ((0, len(mesh.ids)), (0, 0))))[len(known) :]
    misses = abs(sums[:, 1:] / np.maximum(sums[:, :1], 1) - (mesh.points - lower))
    reach = close * (upper - lower).max() + 8 * np.spacing(abs(np.r_[lower, upper]).max())
    if global_any(comm, misses > reach):
        raise InputError("its mesh has other vertices than this run's, or numbers them differently")
    if _hash_of_cells(stored) != _hash_of_cells(mesh):
        raise InputError("its mesh joins the vertices into other cells than this run's")


def _hash_of_cells(mesh: LocalMesh) -> int:
    """Return a number that depends on the order neither of the cells nor of their corners."""
    by_cell = scramble(mesh.ids)[mesh.cells].sum(axis=1)
    return global_sum(mesh.comm, scramble(by_cell).sum())


def _fingerprints(discrete: DiscreteEquation) -> dict[str, list[float]]:
    """Return a few numbers that tell each of the data from any other, unless it is a formula."""
    mesh = discrete.discretisation.input_mesh
    prints = {}
    for data in discrete.equation.data():
        values = data.signature_values(mesh)
        if values is None:
            continue
        is_counted = mesh.vertex_copies().is_first()
        values = values[is_counted]
        keys = scramble(mesh.ids[is_counted])
        sums = [(scramble(keys + np.uint64(k)) / 2.0**63 - 1) @ values for k in range(_PROJECTIONS)]
        square, *sums = global_sum(mesh.comm, [values @ values, *sums]).tolist()
        prints[data.name] = [math.sqrt(square), *sums]
    return prints


def _check_fields(
    stored: dict[str, list[float]] | None, prints: dict[str, list[float]], close: float
) -> tuple[Diagnostic, ...]:
    if stored is None:
        text = (
            f"a checkpoint of format 1 cannot tell whether it had the same {' and '.join(prints)}"
        )
        return (Diagnostic(Concern.ACCURACY, text),) if prints else ()
    for name in sorted(stored | prints):
        old = stored.get(name)
        new = prints.get(name)
        if not (old and new and np.allclose(old, new, rtol=0, atol=close * new[0])):
            raise InputError(f"it has other values of {name} at the vertices than this run")
    return ()
