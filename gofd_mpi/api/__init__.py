"""The public classes and functions, which `gofd_mpi` exports."""
