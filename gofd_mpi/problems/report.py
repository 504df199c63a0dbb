"""Released pickles name the report's class by this module."""

from gofd_mpi.reports.report import Report

__all__ = ["Report"]
