"""From a mesh and options to a frozen plan of the overlay, before anything large is allocated."""
