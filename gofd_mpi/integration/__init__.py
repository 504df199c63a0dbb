"""Adaptive quadrature on simplices, and the detection of where a function is non-smooth."""
