"""Record in each file how it was made, and by which version."""

import json
from collections.abc import Mapping
from typing import Any

from gofd_mpi.version import __version__

FORMAT_VERSION = 1
#: The format version of a solution that is saved in parts, as a .gofd file.
PARTS_VERSION = 2
#: The version of a saved solution of either kind that also holds the patches of a curved boundary.
PATCHES_VERSION = 3

Metadata = Mapping[str, Any]


def stamp(metadata: Metadata) -> str:
    """Return `metadata` as JSON in ASCII, with the versions of the format and the package."""
    return json.dumps({**metadata, "format_version": FORMAT_VERSION, "gofd_mpi": __version__})
