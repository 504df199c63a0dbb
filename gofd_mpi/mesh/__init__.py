"""The distributed simplicial mesh, with its repair, refinement, adaptation and functions."""
