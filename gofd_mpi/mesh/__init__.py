"""The distributed simplicial mesh, and what can be done with it."""
