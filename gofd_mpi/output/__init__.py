"""Write meshes, solutions and plots. All is collective, and replaces files atomically."""

from gofd_mpi.output.destination import check_destination
from gofd_mpi.output.formats import write_fields, write_function, write_mesh
from gofd_mpi.output.table import write_table

__all__ = ["check_destination", "write_fields", "write_function", "write_mesh", "write_table"]
