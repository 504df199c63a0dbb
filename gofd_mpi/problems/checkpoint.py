"""Checkpoints of time stepping: a saved solution, with the unknowns that it came from."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from gofd_mpi.common.messages import Concern, Diagnostic
from gofd_mpi.common.rows import scramble
from gofd_mpi.data.functions import Function, PointFunction, VertexField
from gofd_mpi.data.rough import Density
from gofd_mpi.discretisation.system import System
from gofd_mpi.errors import InputError
from gofd_mpi.io import write as output
from gofd_mpi.io.write.destination import PathLike
from gofd_mpi.mesh.function import MeshFunction
from gofd_mpi.mesh.local import LocalMesh
from gofd_mpi.parallel.collective import collective, global_any, global_max, global_sum
from gofd_mpi.parallel.routing import Rendezvous
from gofd_mpi.parallel.runtime import PETSc
from gofd_mpi.reports.report import Report

FORMAT_VERSION = 2

# All are matters of taste. Adaptation ends within a tolerance, so it is repeated less closely.
# Meshes and fields are the same to this part of their size.
_CLOSE = 1e-9
_CLOSE_IF_ADAPTED = 1e-4
_PROJECTIONS = 4  # A field is known by its norm, and by so many sums with pseudo-random weights.


def stop_file(checkpoint: Path) -> Path:
    """Return the file whose presence asks the run with this checkpoint to save and stop."""
    return checkpoint.with_name(f"{checkpoint.name}.stop")


@collective
def save_checkpoint(
    path: PathLike,
    system: System,
    f: Function,
    x: PETSc.Vec,
    function: MeshFunction,
    report: Report,
) -> None:
    """Replace the checkpoint atomically."""
    arrays = {
        "keys": system.space.keys().astype(np.int64),
        "unknowns": x.array_r * system.space.scales,
    }
    header = {
        "format_version": FORMAT_VERSION,
        **_identity(system, report.options),
        **_grid(system),
        "fields": _fingerprints(system, f),
    }
    output.save(function, path, {"report": report.to_dict(), "checkpoint": header}, arrays)


@collective
def load_checkpoint(
    path: PathLike, system: System, f: Function, data: dict[str, Any], x: PETSc.Vec
) -> tuple[float, int, int, tuple[Diagnostic, ...]]:
    """Set x, and return the time, the steps and iterations so far, and any diagnostics."""
    function, metadata, arrays = output.load(system.comm, path)
    close = _CLOSE_IF_ADAPTED if system.input_mesh.history.is_adapted else _CLOSE
    try:
        header = metadata["checkpoint"]
        report = metadata["report"]
        _check({"sources": None, "nonlinear": None} | header, _identity(system, data))
        _check_mesh(function.mesh, system.mesh.without_ghost_cells(), close)
        diagnostics = _check_fields(header.get("fields"), _fingerprints(system, f), close)
        progress = float(report["time"]), int(report["steps"]), int(report["iterations"])
        same_grid = all(_same(header[name], value) for name, value in _grid(system).items())
        keys = arrays["keys"]
        unknowns = arrays["unknowns"]
    except (LookupError, TypeError):
        raise InputError(f"cannot resume from {path}: it is not a checkpoint") from None
    except InputError as error:
        raise InputError(f"cannot resume from {path}: {error}") from None
    if same_grid and (values := _matched(system, keys, unknowns)) is not None:
        x.array[:] = values / system.space.scales
        return *progress, diagnostics
    # Another memory limit, spacing or release has chosen another grid.
    system.project(Density(function.at_points(system.samples.positions())[0]), x)
    text = "The checkpoint had another grid, and was projected onto this one."
    return *progress, (*diagnostics, Diagnostic(Concern.NOTICE, text))


def _matched(system: System, keys: np.ndarray, unknowns: np.ndarray) -> np.ndarray | None:
    """Return the stored values of this rank's unknowns, or None unless the keys are the same."""
    both = np.concatenate([keys, system.space.keys()]).astype(np.int64)
    copies = Rendezvous(system.comm, both, int(global_max(system.comm, both)) + 1)
    signs = np.repeat([1, -1], [len(keys), system.space.owned])
    balances, values = copies.sum(np.c_[signs, np.pad(unknowns, (0, system.space.owned))]).T
    return None if global_any(system.comm, balances) else values[len(keys) :]


def _identity(system: System, data: dict[str, Any]) -> dict[str, Any]:
    mesh = system.input_mesh
    return {
        "vertices": mesh.num_vertices,
        "cells": mesh.num_cells,
        "measure": mesh.measure,
        "s": system.s,
        "f": data["f"],
        "sources": data.get("sources"),
        "nonlinear": data.get("nonlinear"),
        "c": system.c.text,
        "basis": system.options.basis,
        "kernel": system.options.kernel,
    }


def _grid(system: System) -> dict[str, Any]:
    return {"space": system.space.name, "spacing": system.grid.spacing}


def _same(stored: Any, value: Any) -> bool:
    return (
        math.isclose(stored, value, rel_tol=_CLOSE) if isinstance(value, float) else stored == value
    )


def _check(stored: dict[str, Any], identity: dict[str, Any]) -> None:
    if stored["format_version"] not in (1, FORMAT_VERSION):
        raise InputError(
            f"it has format {stored['format_version']}; this release reads up to {FORMAT_VERSION}"
        )
    for name, value in identity.items():
        if not _same(stored[name], value):
            raise InputError(f"it has {name} = {stored[name]}, and this run has {value}")


def _check_mesh(stored: LocalMesh, mesh: LocalMesh, close: float) -> None:
    """Refuse a mesh whose vertices, by number, lie elsewhere or make other cells."""
    comm = mesh.comm
    (lower, upper) = mesh.bounds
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


def _fingerprints(system: System, f: Function) -> dict[str, list[float]]:
    """Return a few numbers that tell f and c from any others, unless they are formulas."""
    mesh = system.input_mesh
    prints = {}
    for name, data in {"f": f, "c": system.c}.items():
        if not isinstance(data, PointFunction):
            is_counted = mesh.vertex_copies().is_first()
            values = (
                mesh.fields[data.name]
                if isinstance(data, VertexField)
                else data.at_points(mesh.points)
            )
            values = values[is_counted]
            keys = scramble(mesh.ids[is_counted])
            sums = [
                (scramble(keys + np.uint64(k)) / 2.0**63 - 1) @ values for k in range(_PROJECTIONS)
            ]
            square, *sums = global_sum(mesh.comm, [values @ values, *sums]).tolist()
            prints[name] = [math.sqrt(square), *sums]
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
