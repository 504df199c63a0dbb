"""Have VTK, which is an optional extra, read a file in a child process.

VTK reports a failure only as text and goes on with what it has, or else it aborts.
"""

import importlib
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from gofd_mpi.errors import InstallationError
from gofd_mpi.io.read.isolation import failure, isolated, limit
from gofd_mpi.io.read.vtk_cells import mesh_of_cells
from gofd_mpi.io.read.zones import combine
from gofd_mpi.mesh.repair.raw import RawMesh, whole

#: Each format has a module of VTK, and a reader in it.
_READERS = {
    "CGNS": ("vtkIOCGNSReader", "vtkCGNSReader"),
    "PLY": ("vtkIOPLY", "vtkPLYReader"),
    "VTKHDF": ("vtkIOHDF", "vtkHDFReader"),
    "legacy VTK": ("vtkIOLegacy", "vtkGenericDataObjectReader"),
    "VTK XML": ("vtkIOXML", "vtkXMLGenericDataObjectReader"),
}


def read_with_vtk(path: Path, form: str = "VTKHDF") -> RawMesh:
    """Read all blocks of a file in the format `form`, at its last time."""
    return isolated(_read, path.absolute(), form)


def _read(path: Path, form: str) -> RawMesh:
    module, name = _READERS[form]
    try:
        from vtkmodules import vtkCommonCore, vtkCommonExecutionModel, vtkFiltersCore  # noqa: F401

        reader = getattr(importlib.import_module(f"vtkmodules.{module}"), name)()
    except ImportError as error:
        raise InstallationError(
            f"reading this {form} file needs VTK, which does not load ({error}). "
            "Install it with: pip install vtk"
        ) from None
    log = vtkCommonCore.vtkStringOutputWindow()
    vtkCommonCore.vtkOutputWindow.SetInstance(log)
    limit(path.stat().st_size)
    reader.SetFileName(str(path))
    reader.UpdateInformation()
    if form == "CGNS":
        reader.EnableAllBases()
        reader.EnableAllPointArrays()
    steps = vtkCommonExecutionModel.vtkStreamingDemandDrivenPipeline.TIME_STEPS()
    if times := reader.GetOutputInformation(0).Get(steps):
        reader.UpdateTimeStep(times[-1])
    else:
        reader.Update()
    # A warning too may stand for a zone or a section that was skipped.
    complaint = re.search(r"(?:ERROR|Warning): In .*\n(?:\w+ \(\w+\): )?(.*)", log.GetOutput())
    if complaint:
        raise failure(f"VTK failed ({complaint[1].strip()[:200]})")
    return combine(_blocks(reader.GetOutputDataObject(0)), f"{form} block")


def _blocks(data: Any) -> Iterator[RawMesh]:
    """Yield the data sets in `data`, which may be a tree of them."""
    from vtkmodules.util.numpy_support import vtk_to_numpy
    from vtkmodules.vtkFiltersCore import vtkAppendFilter

    def arrays(attributes: Any) -> dict[str, Any]:
        found = map(attributes.GetArray, range(attributes.GetNumberOfArrays()))
        return {array.GetName(): vtk_to_numpy(array) for array in found if array is not None}

    if data is not None and data.IsA("vtkCompositeDataSet"):
        leaves = data.NewIterator()
        leaves.InitTraversal()
        while not leaves.IsDoneWithTraversal():
            yield from _blocks(leaves.GetCurrentDataObject())
            leaves.GoToNextItem()
    elif data is None or not data.IsA("vtkDataSet"):
        raise failure("VTK found no points and cells")
    elif data.GetNumberOfCells():
        unstructured = vtkAppendFilter()
        unstructured.SetOutputPointsPrecision(unstructured.DOUBLE_PRECISION)
        unstructured.SetInputData(data)
        unstructured.Update()
        grid = unstructured.GetOutput()
        # Newer releases have renamed this method.
        types = getattr(grid, "GetCellTypesArray", grid.GetCellTypes)()
        yield mesh_of_cells(
            vtk_to_numpy(grid.GetPoints().GetData()),
            whole(vtk_to_numpy(grid.GetCells().GetConnectivityArray())),
            whole(vtk_to_numpy(grid.GetCells().GetOffsetsArray()))[1:],
            vtk_to_numpy(types),
            arrays(grid.GetPointData()),
            arrays(grid.GetCellData()),
        )
