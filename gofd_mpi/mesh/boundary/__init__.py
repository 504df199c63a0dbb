"""The true boundary that a mesh's facets stand for, in its several kinds."""
