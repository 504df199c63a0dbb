"""Describe a mesh or an installation."""
