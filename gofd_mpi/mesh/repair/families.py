"""The corners, edges and faces of each family of cells, numbered as in VTK."""

#: Each family of cells has a dimension and a number of corners; a polygon has any number.
FAMILIES = {
    "vertex": (0, 1),
    "line": (1, 2),
    "triangle": (2, 3),
    "quad": (2, 4),
    "polygon": (2, 0),
    "tetra": (3, 4),
    "pyramid": (3, 5),
    "wedge": (3, 6),
    "hexahedron": (3, 8),
}


def _parts(**families: str) -> dict[str, list[tuple[int, ...]]]:
    """Parse words of one-digit corner numbers: "01 12" becomes [(0, 1), (1, 2)]."""
    return {
        family: [tuple(map(int, part)) for part in parts.split()]
        for family, parts in families.items()
    }


#: The edges are in the order of their mid-edge nodes.
EDGES = _parts(
    line="01",
    triangle="01 12 20",
    quad="01 12 23 30",
    tetra="01 12 20 03 13 23",
    pyramid="01 12 23 30 04 14 24 34",
    wedge="01 12 20 34 45 53 03 14 25",
    hexahedron="01 12 23 30 45 56 67 74 04 15 26 37",
)
#: All the faces of a cell are oriented consistently.
FACES = _parts(
    triangle="012",
    quad="0123",
    tetra="021 013 123 203",
    pyramid="0321 014 124 234 304",
    wedge="021 345 0143 1254 2035",
    hexahedron="0321 4567 0154 1265 2376 3047",
)
#: The triangles into which either diagonal cuts a quadrilateral.
QUAD_HALVES = [[0, 1, 2], [0, 2, 3], [1, 2, 3], [1, 3, 0]]
