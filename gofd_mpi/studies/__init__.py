"""Experiments that write tables and plots: those of the paper, and parallel scaling."""
