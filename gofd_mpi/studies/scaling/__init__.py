"""Strong and weak scaling: one solve on several rank counts, and the table of their reports.

A process that has started MPI cannot call a launcher, so nothing here starts it.
"""
