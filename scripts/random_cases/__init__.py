"""Seeded random problems with independent answers, for scripts/check_random.py.

No module here imports gofd_mpi. A case holds the text of a program that does, so what is run is
exactly what a failure prints.
"""
