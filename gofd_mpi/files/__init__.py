"""Atomic files, figures and tables, written by one process. Nothing here starts MPI."""
