"""Approximate inverses of the stiffness matrix."""
